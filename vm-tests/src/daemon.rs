//! The mcastd under test.

use std::ffi::OsString;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Host, PATIENCE, Process, Signal, Supervisor, eventually, mcastd, mcastd_path};

/// How a daemon is to be started.
pub struct Launch {
    host: Host,
    wrapper: Vec<OsString>,
    arguments: Vec<OsString>,
    supervisor: Option<Supervisor>,
    directory: TempDir,
}

impl Launch {
    /// `mcastd run` with these arguments, and a control socket of its own.
    pub fn with_arguments(host: &Host, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(OsString::from).collect();
        let directory = TempDir::new_in("/run").unwrap();
        Self {
            host: host.clone(),
            wrapper: Vec::new(),
            arguments,
            supervisor: None,
            directory,
        }
    }

    pub fn with_config(host: &Host, config: impl Into<Value>) -> Self {
        let mut launch = Self::with_arguments(host, &["--config"]);
        launch.arguments.push(launch.config_path().into());
        launch.write_config(config.into());
        launch
    }

    /// Under a stand-in for systemd.
    pub fn supervised(self) -> Self {
        Self {
            supervisor: Some(Supervisor::new(self.directory.path())),
            ..self
        }
    }

    /// Through a program that ends by executing its arguments, such as `setpriv`.
    pub fn wrapped_in(self, words: &[&str]) -> Self {
        Self {
            wrapper: words.iter().map(OsString::from).collect(),
            ..self
        }
    }

    /// Returns when the daemon is ready.
    #[track_caller]
    pub fn start(self) -> Daemon {
        let mut daemon = Daemon {
            process: self.spawn(),
            launch: self,
        };
        daemon.wait_until_ready();
        daemon
    }

    /// For a start that is meant to fail: the exit status and standard error.
    #[track_caller]
    pub fn run_to_end(self) -> (ExitStatus, String) {
        let mut process = self.spawn();
        (process.wait(), process.log())
    }

    fn spawn(&self) -> Process {
        let mut words = self.wrapper.clone();
        words.push(mcastd_path().into());
        words.push("run".into());
        words.extend_from_slice(&self.arguments);
        let mut command = match &self.supervisor {
            Some(supervisor) => supervisor.command(&words[0]),
            None => {
                // The tests themselves may be running under a service manager.
                let mut command = Command::new(&words[0]);
                command.env_remove("NOTIFY_SOCKET").env_remove("RUNTIME_DIRECTORY");
                command
            }
        };
        command.args(&words[1..]).arg("--socket").arg(self.socket_path());
        command.env("STATE_DIRECTORY", self.directory.path());
        Process::spawn(&self.host, &mut command)
    }

    fn write_config(&self, config: Value) {
        fs::write(self.config_path(), config.to_string()).unwrap();
    }

    fn config_path(&self) -> PathBuf {
        self.directory.path().join("mcastd.yaml")
    }

    fn socket_path(&self) -> PathBuf {
        self.directory.path().join("mcastd.sock")
    }
}

#[must_use = "the daemon is killed when this is dropped"]
pub struct Daemon {
    pub process: Process,
    launch: Launch,
}

impl Daemon {
    /// Unsupervised; [`Launch`] has the other ways.
    #[track_caller]
    pub fn start(host: &Host, config: impl Into<Value>) -> Self {
        Launch::with_config(host, config).start()
    }

    #[track_caller]
    fn wait_until_ready(&mut self) {
        eventually("mcastd is ready", || {
            assert!(self.process.is_running(), "mcastd has ended");
            match &self.launch.supervisor {
                Some(supervisor) => supervisor.has_heard("READY=1"),
                None => self.answers(),
            }
        });
    }

    /// The kernel accepts a connection while the start is still under way. Only the event loop answers.
    fn answers(&self) -> bool {
        let Ok(mut socket) = UnixStream::connect(self.socket_path()) else {
            return false;
        };
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(b"\"local-joins\"\n").is_ok() && socket.read_exact(&mut [0]).is_ok()
    }

    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process.signal(signal);
        self.process.wait()
    }

    /// Starts it again after [`Daemon::stop`], with the same files and stored descriptors.
    #[track_caller]
    pub fn start_again(&mut self) {
        self.process = self.launch.spawn();
        self.wait_until_ready();
    }

    /// Stops it, does something while no process runs, and starts it again.
    #[track_caller]
    pub fn restart<T>(&mut self, signal: Signal, meanwhile: impl FnOnce(&Self) -> T) -> T {
        let status = self.stop(signal);
        assert!(
            status.success() || signal == Signal::SIGKILL,
            "mcastd ended with {status}"
        );
        let outcome = meanwhile(self);
        self.start_again();
        outcome
    }

    /// For a start after [`Daemon::stop`] that is meant to fail: its standard error.
    #[track_caller]
    pub fn fail_to_start_again(&mut self) -> String {
        self.process = self.launch.spawn();
        assert_eq!(self.process.wait().code(), Some(1));
        self.process.log()
    }

    /// Replaces the file, and does not tell the daemon.
    pub fn write_config(&self, config: impl Into<Value>) {
        self.launch.write_config(config.into());
    }

    /// Returns when the configuration is in force.
    #[track_caller]
    pub fn reload(&self, config: impl Into<Value>) {
        self.write_config(config);
        self.output(&["reload"]);
    }

    /// [`Daemon::reload`] by SIGHUP.
    #[track_caller]
    pub fn reload_by_signal(&mut self, config: impl Into<Value>) {
        let reloads = |process: &Process| process.log().matches("the configuration is reloaded").count();
        let before = reloads(&self.process);
        self.write_config(config);
        self.process.signal(Signal::SIGHUP);
        eventually("the reload is logged", || reloads(&self.process) > before);
    }

    /// Waits until one line of the latest process's log has all these words.
    #[track_caller]
    pub fn expect_log(&self, words: &[&str]) {
        let has_them = |line: &str| words.iter().all(|word| line.contains(word));
        eventually(&format!("the log has a line with {words:?}"), || {
            self.process.log().lines().any(has_them)
        });
    }

    #[track_caller]
    pub fn supervisor(&self) -> &Supervisor {
        self.launch.supervisor.as_ref().expect("the daemon is supervised")
    }

    pub fn config_path(&self) -> PathBuf {
        self.launch.config_path()
    }

    pub fn socket_path(&self) -> PathBuf {
        self.launch.socket_path()
    }

    /// Where a supervised daemon keeps its restart state.
    pub fn state_path(&self) -> PathBuf {
        self.launch.directory.path().join("restart-state.json")
    }

    pub fn edits_path(&self) -> PathBuf {
        self.launch.directory.path().join("edits.json")
    }

    /// A subcommand that is aimed at this daemon.
    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = mcastd();
        command.args(words).arg("--socket").arg(self.socket_path());
        command
    }

    /// Runs a subcommand against this daemon, in its host.
    pub fn call(&self, words: &[&str]) -> Output {
        self.launch.host.inside(|| self.command(words).output()).unwrap()
    }

    /// The output of a subcommand that has to succeed.
    #[track_caller]
    pub fn output(&self, words: &[&str]) -> String {
        let result = self.call(words);
        assert!(
            result.status.success(),
            "mcastd {words:?} failed: {}",
            String::from_utf8_lossy(&result.stderr)
        );
        String::from_utf8(result.stdout).unwrap()
    }

    /// The operational tree.
    #[track_caller]
    pub fn state(&self) -> Value {
        serde_json::from_str(&self.output(&["show", "--json"])).unwrap()
    }

    /// Whether one row of `show TOPIC` has all these words, in this order.
    #[track_caller]
    pub fn shows(&self, topic: &str, words: &[&str]) -> bool {
        let table = self.output(&["show", topic]);
        table.lines().any(|row| has_in_order(row, words))
    }

    #[track_caller]
    pub fn expect_row(&self, topic: &str, words: &[&str]) {
        eventually(&format!("`show {topic}` has a row with {words:?}"), || {
            self.shows(topic, words)
        });
    }
}

fn has_in_order(row: &str, words: &[&str]) -> bool {
    let mut missing = words.iter().peekable();
    for cell in row.split_whitespace() {
        if missing.peek() == Some(&&cell) {
            missing.next();
        }
    }
    missing.peek().is_none()
}
