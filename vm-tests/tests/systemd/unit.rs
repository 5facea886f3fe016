//! `mcastd.service` on a machine, as its administrator sees it.

use std::fs;
use std::time::Duration;

use crate::prelude::*;

/// Covers the watchdog's time, or a start on a busy emulated processor.
const RESTART_PATIENCE: Duration = Duration::from_secs(60);

impl Machine {
    /// In one step, since the service may be starting.
    pub fn configure(&self, config: impl Into<Value>) {
        fs::write(self.path("/new.yaml"), config.into().to_string()).unwrap();
        self.run("chmod 644 /new.yaml; install -d /etc/mcastd; mv /new.yaml /etc/mcastd/mcastd.yaml");
    }

    #[track_caller]
    pub fn property(&self, name: &str) -> String {
        self.run(&format!("systemctl show mcastd --value --property {name}"))
            .trim()
            .to_owned()
    }

    /// The daemon's process id in the machine, if it is ready.
    #[track_caller]
    pub fn ready_process(&self) -> Option<u32> {
        let properties = self.run("systemctl show mcastd --property MainPID,SubState");
        if !properties.contains("SubState=running") {
            return None;
        }
        let id = properties.lines().find_map(|line| line.strip_prefix("MainPID="))?;
        id.parse().ok()
    }

    /// Runs a command that ends the daemon's process, and returns when another is ready.
    #[track_caller]
    pub fn replace_process(&self, script: &str) {
        let old = self.ready_process().expect("the service is running");
        self.run(script);
        // Asking systemd all the while would keep an emulated processor busy.
        let has_ended = || (!self.path(&format!("/proc/{old}")).exists()).then_some(());
        wait_up_to(RESTART_PATIENCE, &format!("`{script}` ends the process"), has_ended);
        self.wait_until_ready();
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        wait_up_to(RESTART_PATIENCE, "the service is ready", || self.ready_process());
    }

    /// Waits for a message with these fields and this text.
    #[track_caller]
    pub fn expect_logged(&self, fields: &str, text: &str) {
        eventually(&format!("the journal has `{text}` with {fields}"), || {
            self.run(&format!("journalctl --output cat {fields}")).contains(text)
        });
    }
}
