//! A reload, from the request to its outcome.

use std::task::Context;

use mcastd_config::{Config, LoadError};
use tracing::{error, info};

use super::loader::Loader;
use super::{Phase, log_warnings};
use crate::daemon::drivers::{Fault, NotBuilt, Occasion, check_built};
use crate::daemon::kernel::clock;
use crate::daemon::management::control::Reply;
use crate::daemon::{Daemon, Failure};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the daemon runs without a file; write one with `mcastd init`, and restart with --config")]
    NoFile,
    #[error("the daemon is stopping")]
    Stopping,
    #[error(transparent)]
    Invalid(#[from] LoadError),
    #[error(transparent)]
    Interrupted(#[from] tokio::task::JoinError),
    #[error(transparent)]
    NotBuilt(#[from] NotBuilt),
    #[error("another device has the name {0}, so choose a different one")]
    DeviceNameTaken(String),
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("the reload is refused, and nothing has changed:\n{0}")]
    Refused(#[from] Refusal),
    #[error("the configuration is applied, but parts of it cannot run:\n{}", lines(.0))]
    Incomplete(Vec<Fault>),
    #[error(transparent)]
    Failed(#[from] Failure),
}

fn lines(faults: &[Fault]) -> String {
    let lines: Vec<_> = faults.iter().map(Fault::to_string).collect();
    lines.join("\n")
}

impl Daemon {
    /// Without a `reply`, the outcome is only logged.
    pub(in crate::daemon) fn begin_reload(&mut self, reply: Option<Reply>) {
        match &mut self.loader {
            Some(loader) => loader.request(reply),
            None => self.finish_reload(Err(Refusal::NoFile), Vec::from_iter(reply)),
        }
    }

    /// Returns whether a file has been read.
    pub(in crate::daemon) fn poll_reload(&mut self, context: &mut Context<'_>) -> bool {
        let Some((config, askers)) = self.loader.as_mut().and_then(|loader| loader.poll(context)) else {
            return false;
        };
        self.finish_reload(config, askers);
        true
    }

    fn finish_reload(&mut self, config: Result<Config, Refusal>, askers: Vec<Reply>) {
        let answer = self.apply(config).map_err(|error| error.to_string());
        match &answer {
            Ok(_) => {
                self.events.reloads += 1;
                info!("the configuration is reloaded");
            }
            Err(reason) => {
                self.events.failed_reloads += 1;
                for line in reason.lines() {
                    error!("{line}");
                }
            }
        }
        for reply in askers {
            reply.send(answer.clone());
        }
    }

    /// Returns the warnings.
    fn apply(&mut self, config: Result<Config, Refusal>) -> Result<Vec<String>, Error> {
        if self.phase != Phase::Running {
            return Err(Refusal::Stopping.into());
        }
        let config = config?;
        self.check_applicable(&config)?;
        let warnings = log_warnings(&config, self.loader.as_ref().map(Loader::path));
        self.config = config;

        let now = clock::now();
        let known_faults = std::mem::take(&mut self.faults);
        self.drivers.bring_up(
            now,
            &self.config,
            Occasion::Reload,
            self.links.get_mut(),
            &mut self.store,
        )?;
        self.follow_links(now);
        let mut new_faults = self.faults.clone();
        new_faults.retain(|fault| !known_faults.contains(fault));
        if !new_faults.is_empty() {
            return Err(Error::Incomplete(new_faults));
        }
        Ok(warnings)
    }

    fn check_applicable(&self, config: &Config) -> Result<(), Refusal> {
        check_built(config)?;
        let links = self.links.get_ref().links();
        for name in config.devices() {
            // Only a tun device, which has no hardware address, can be taken over.
            if links.named(name).is_some_and(|link| !link.hardware_address.is_empty()) {
                return Err(Refusal::DeviceNameTaken(name.to_owned()));
            }
        }
        Ok(())
    }
}
