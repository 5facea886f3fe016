//! A reload or a remote edit, from the request to its outcome.

use std::task::Context;

use mcastd_config::{Config, LoadError};
use mcastd_netlink::{Link, Links};
use tracing::{error, info};

use super::loader::{Loader, Origin, StoredEdits};
use super::{Phase, log_warnings};
use crate::daemon::drivers::{Fault, Occasion};
use crate::daemon::kernel::clock;
use crate::daemon::management::control::Reply;
use crate::daemon::management::events;
use crate::daemon::{Daemon, Failure};
use crate::state::event::Event;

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
    #[error("another device has the name {0}, so choose a different one")]
    DeviceNameTaken(String),
    #[error("{0}")]
    Restconf(String),
}

/// What a valid configuration may still run into on this box. It is a copy, for the loader's thread.
pub struct Applicability {
    /// Only a tun device, which has no hardware address, can be taken over.
    taken_names: Vec<String>,
}

impl Applicability {
    pub(super) fn on(links: &Links) -> Self {
        let taken = links.iter().filter(|link| !link.hardware_address.is_empty());
        Self {
            taken_names: taken.flat_map(Link::names).cloned().collect(),
        }
    }

    pub fn check(&self, config: &Config) -> Result<(), Refusal> {
        match config
            .devices()
            .find(|name| self.taken_names.iter().any(|taken| taken == name))
        {
            Some(name) => Err(Refusal::DeviceNameTaken(name.to_owned())),
            None => Ok(()),
        }
    }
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

fn log_failure(reason: &str) {
    for line in reason.lines() {
        error!("{line}");
    }
}

impl Daemon {
    /// Without a `reply`, the outcome is only logged.
    pub(in crate::daemon) fn begin_reload(&mut self, reply: Option<Reply>, edits: StoredEdits) {
        match &mut self.loader {
            Some(loader) => loader.request(reply, edits),
            None => self.finish_reload(Err(Refusal::NoFile), Vec::from_iter(reply)),
        }
    }

    /// Returns whether the loader has finished a job.
    pub(in crate::daemon) fn poll_reload(&mut self, context: &mut Context<'_>) -> bool {
        let Some(loader) = &mut self.loader else { return false };
        let applicability = || Applicability::on(self.links.get_ref().links());
        if loader.is_idle() && loader.is_reload_requested() {
            loader.begin_reload(applicability());
        } else if loader.is_idle()
            && let Some(edit) = self.restconf.poll_edit(context)
        {
            loader.begin_edit(edit, applicability());
        }
        let Some((outcome, origin)) = loader.poll(context) else {
            return false;
        };
        match (outcome.transpose(), origin) {
            (None, _) => {}
            (Some(config), Origin::Reload(askers)) => self.finish_reload(config, askers),
            (Some(config), Origin::Edit { user, in_force }) => {
                self.finish_edit(config, &user);
                // The client may have hung up.
                let _ = in_force.send(());
            }
        }
        true
    }

    /// It is stored by now, so it stands even if a part of it cannot run yet.
    fn finish_edit(&mut self, config: Result<Config, Refusal>, user: &str) {
        self.events.edits += 1;
        if let Err(error) = self.apply(config, Some(user)) {
            log_failure(&error.to_string());
        }
    }

    fn finish_reload(&mut self, config: Result<Config, Refusal>, askers: Vec<Reply>) {
        let answer = self.apply(config, None).map_err(|error| error.to_string());
        match &answer {
            Ok(_) => {
                self.events.reloads += 1;
                info!("the configuration is reloaded");
            }
            Err(reason) => {
                self.events.failed_reloads += 1;
                log_failure(reason);
            }
        }
        for reply in askers {
            reply.send(answer.clone());
        }
    }

    /// Returns the warnings.
    fn apply(&mut self, config: Result<Config, Refusal>, user: Option<&str>) -> Result<Vec<String>, Error> {
        if self.phase != Phase::Running {
            return Err(Refusal::Stopping.into());
        }
        let config = config?;
        let warnings = log_warnings(&config, self.loader.as_ref().map(Loader::path));
        self.config = config;
        events::publish(&Event::Configuration { user });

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
}
