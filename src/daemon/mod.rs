//! The running service, with its sockets, clock and signals. Control runs on one thread, and tunnel data on those of
//! `datapath`.
// What the drivers share is partly unused in a build that leaves some out.
#![cfg_attr(
    not(all(feature = "amt", feature = "mvpn", feature = "pim", feature = "restconf")),
    allow(dead_code)
)]

mod drivers;
mod event_loop;
mod kernel;
mod life_cycle;
mod management;

use std::io;
use std::path::PathBuf;

use mcastd_config::Config;
use mcastd_mroute::OpenError;
use mcastd_netlink::LinkMonitor;
use tokio::io::unix::AsyncFd;

use self::drivers::{Drivers, Fault};
use self::event_loop::Signals;
use self::kernel::clock::Alarm;
use self::kernel::store::Store;
pub use self::kernel::sysctl;
use self::life_cycle::Phase;
pub use self::life_cycle::launch::run;
pub use self::life_cycle::loader::ConfigFile;
use self::life_cycle::loader::Loader;
pub use self::life_cycle::manner::Manner;
use self::life_cycle::restart_state::StateFile;
use self::life_cycle::service::ServiceManager;
use self::life_cycle::user;
use self::management::control::ControlSocket;
use self::management::log::RateLimit;
pub use self::management::log::{Facility, LogSettings, LogTarget, Syslog};
use self::management::metrics::Metrics;
use self::management::restconf::Restconf;
pub use self::management::restconf::check_certificates;
use crate::state::EventCounts;
use crate::time::Time;

pub struct Options {
    pub config: Config,
    /// `None` if the configuration came from the command line.
    pub file: Option<ConfigFile>,
    pub socket: PathBuf,
    pub log: LogSettings,
    pub manner: Manner,
    pub background: bool,
    pub pid_file: Option<PathBuf>,
    pub user: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Kernel(#[from] OpenError),
    #[error("another mcastd is already running and answers on {0}; stop it, or use `mcastd reload`")]
    AlreadyRunning(PathBuf),
    #[error("cannot create the control socket {0}: {1}; choose another with --socket")]
    ControlSocket(PathBuf, io::Error),
    #[error("cannot write the pid file {0}: {1}")]
    PidFile(PathBuf, io::Error),
    #[error("cannot become the user `{0}`: {1}")]
    User(String, user::Error),
    #[error("the daemon has ended before it was ready")]
    NeverReady,
    /// The error names the part that failed, and the remedy.
    #[error(transparent)]
    Service(io::Error),
    #[error("the operating system refused a basic service: {0}")]
    System(#[from] io::Error),
}

struct Daemon {
    config: Config,
    /// `None` if the configuration came from the command line.
    loader: Option<Loader>,
    manner: Manner,
    started: Time,
    phase: Phase,
    drivers: Drivers,
    /// What could not run when the links were last followed.
    faults: Vec<Fault>,
    /// When to try again what failed for a reason whose end netlink does not report.
    retry_at: Option<Time>,
    links: AsyncFd<LinkMonitor>,
    control: ControlSocket,
    metrics: Metrics,
    restconf: Restconf,
    manager: Option<ServiceManager>,
    store: Store,
    state_file: Option<StateFile>,
    alarm: Alarm,
    signals: Signals,
    events: EventCounts,
    buffer: Vec<u8>,
    log: RateLimit,
}
