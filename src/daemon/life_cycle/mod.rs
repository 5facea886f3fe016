//! Starting, reloading and stopping.

mod background;
pub mod launch;
pub mod loader;
pub mod manner;
mod pid_file;
pub mod reload;
pub mod restart_state;
pub mod service;
pub mod user;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mcastd_config::Config;
use mcastd_mroute::OpenError;
use mcastd_netlink::LinkMonitor;
use tracing::{info, warn};

use self::loader::Loader;
use self::reload::Applicability;
use self::restart_state::{RestartState, StateFile};
use self::service::ServiceManager;
use super::drivers::{Drivers, Ending, Occasion};
use super::event_loop::Signals;
use super::kernel::clock::{self, Alarm};
use super::kernel::store::Store;
use super::kernel::{link_socket, watch};
use super::management::control::ControlSocket;
use super::management::log::RateLimit;
use super::management::metrics::Metrics;
use super::management::restconf::{Datastore, Restconf};
use super::{Daemon, Failure, Options};
use crate::state::EventCounts;
use crate::time::Time;

/// The longest that a stop waits for its leaves to be sent and repeated.
const FAREWELL_TIME: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Running,
    /// Ending, with everything left in place for the next process.
    HandingOver,
    /// Ending, once the upstreams and relays have been told.
    Leaving {
        until: Time,
    },
    /// Ending at once, after one leave. A repetition could undo the joins of the next process.
    Left,
}

/// Returns the lines that it has logged.
fn log_warnings(config: &Config, path: Option<&Path>) -> Vec<String> {
    let file = path.map(|path| path.display().to_string()).unwrap_or_default();
    let lines: Vec<_> = config.warnings.iter().map(|warning| warning.in_file(&file)).collect();
    for line in &lines {
        warn!("{line}");
    }
    lines
}

/// The service's runtime directory, or else the control socket's.
fn state_folder(socket: &Path) -> PathBuf {
    let runtime = std::env::var_os("RUNTIME_DIRECTORY").and_then(|folders| std::env::split_paths(&folders).next());
    runtime.unwrap_or_else(|| socket.with_file_name(""))
}

fn check_capabilities() -> Result<(), OpenError> {
    match link_socket::packet_socket() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(OpenError::MissingCapability {
            capability: "CAP_NET_RAW",
        }),
        _ => Ok(()),
    }
}

impl Daemon {
    /// A failure leaves whatever was inherited as it is, so streams flow on while the cause is mended.
    pub(super) fn start(options: Options, mut store: Store, mut control: ControlSocket) -> Result<Self, Failure> {
        let Options {
            config,
            file,
            socket,
            manner,
            ..
        } = options;
        let signals = Signals::catch(manner)?;
        check_capabilities()?;
        control.check_free()?;
        let mut links = watch(LinkMonitor::open()?)?;
        let edits_path = file.as_ref().and_then(|file| file.edits_path.clone());
        let (datastore, config) = Datastore::open(config, edits_path, &Applicability::on(links.get_ref().links()));
        log_warnings(&config, file.as_ref().map(|file| file.path.as_path()));

        let now = clock::now();
        let manager = ServiceManager::find(now);
        let state_file = manager.is_some().then(|| StateFile::new(now, &state_folder(&socket)));
        let has_predecessor = store.has_inheritance();
        let mut saved = match &state_file {
            Some(file) => file.read(has_predecessor),
            None => RestartState::default(),
        };
        let mut drivers = Drivers::new();
        let occasion = Occasion::Start {
            saved: &mut saved,
            has_predecessor,
        };
        if let Err(failure) = drivers.bring_up(now, &config, occasion, links.get_mut(), &mut store) {
            datastore.tell_of_edits();
            return Err(failure);
        }
        control.open(now)?;

        let mut daemon = Self {
            config,
            loader: file.map(|file| Loader::new(file, datastore.clone())),
            manner,
            started: now,
            phase: Phase::Running,
            drivers,
            faults: Vec::new(),
            retry_at: None,
            links,
            control,
            metrics: Metrics::new(),
            restconf: Restconf::new(datastore),
            manager,
            store,
            state_file,
            alarm: Alarm::new()?,
            signals,
            events: EventCounts::default(),
            buffer: vec![0; 1 << 16],
            log: RateLimit::default(),
        };
        daemon.follow_links(now);
        info!("mcastd {} is ready", env!("CARGO_PKG_VERSION"));
        Ok(daemon)
    }

    /// Brings sockets and devices in line with the links and the configuration.
    pub(super) fn follow_links(&mut self, now: Time) {
        if self.phase != Phase::Running {
            return;
        }
        self.faults = self
            .drivers
            .follow_links(now, self.links.get_ref().links(), &mut self.store);
        self.faults.extend(self.metrics.serve_on(self.config.metrics));
        self.faults.extend(self.restconf.serve(&self.config));
        self.retry_at = (!self.faults.is_empty()).then_some(now + RETRY_INTERVAL);
        self.store.sweep();
    }

    /// Under a service manager, SIGTERM is half of a restart, so everything stays as it is. If no process follows after
    /// all, the manager closes the descriptors, and the kernel cleans up.
    pub(super) fn stop(&mut self, now: Time, may_restart: bool) {
        if let Some(manager) = &self.manager {
            manager.stopping();
        }
        if may_restart && self.manager.is_some() {
            info!("stopping, and leaving the streams to the service manager");
            self.drivers.stop(now, Ending::HandOver);
            self.phase = Phase::HandingOver;
        } else if self.manner.is_stand_in() {
            info!("stopping, and leaving all groups");
            // The successor may be waiting. Once it has the kernel's table, it is to find the socket free too.
            self.control.close();
            self.drivers.stop(now, Ending::Leave);
            self.drivers.advance(now, self.links.get_ref().links(), &mut self.store);
            self.phase = Phase::Left;
        } else {
            info!("stopping, and leaving all groups");
            self.drivers.stop(now, Ending::Leave);
            self.phase = Phase::Leaving {
                until: now + FAREWELL_TIME,
            };
        }
    }

    pub(super) fn revision(&self) -> u64 {
        self.drivers.revision() + self.events.reloads + self.events.edits
    }

    fn restart_state(&self) -> RestartState {
        let mut state = self.drivers.save();
        state.is_final = self.phase == Phase::HandingOver;
        state
    }

    pub(super) fn next_save(&self) -> Option<Time> {
        if self.phase != Phase::Running {
            return None;
        }
        self.state_file.as_ref()?.deadline(self.revision())
    }

    pub(super) fn save(&mut self) {
        let began = clock::now();
        let revision = self.revision();
        let state = self.restart_state();
        if let Some(file) = &mut self.state_file {
            file.save(began, revision, state);
        }
    }

    pub(super) async fn finish(mut self) {
        let state = (self.phase == Phase::HandingOver).then(|| self.restart_state());
        if state.is_none() {
            self.drivers = Drivers::new();
            self.store.sweep();
        }
        if let Some(file) = self.state_file.take() {
            file.finish(state).await;
        }
    }
}
