//! The running service, with its sockets, clock and signals. Control runs on one thread, and tunnel data on those of
//! `datapath`.

mod amt;
mod clock;
mod control;
mod device;
mod dns;
mod edge;
mod host_stack;
mod joins;
mod kernel_table;
mod lifecycle;
mod link_socket;
mod loader;
mod log;
mod metrics;
mod mvpn;
mod notify;
mod probe;
mod requests;
mod resident;
mod restart_state;
mod service;
mod store;
mod syscall;

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::task::{Context, Poll};

use mcastd_config::{Config, Family};
use mcastd_mroute::OpenError;
use mcastd_netlink::{LinkMonitor, Update};
use socket2::{Domain, Socket, Type};
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::Signal;
use tracing::{info, warn};

use self::amt::Amt;
use self::clock::Alarm;
use self::control::ControlSocket;
use self::edge::Edge;
use self::loader::Loader;
use self::log::{RateLimit, Topic};
use self::metrics::Metrics;
use self::mvpn::Mvpn;
use self::restart_state::StateFile;
use self::service::{ServiceManager, Summary};
use self::store::Store;
use self::syscall::watch;
use crate::report::EventCounts;
use crate::time::{Time, earliest, fired};

/// Messages read from one socket before the others, and the timers, get their turn.
const BATCH: usize = 32;

pub struct Options {
    pub config: Config,
    /// `None` if the configuration came from the command line.
    pub config_path: Option<PathBuf>,
    pub socket: PathBuf,
    pub verbose: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Kernel(#[from] OpenError),
    #[error("another mcastd is already running and answers on {0}; stop it, or use `mcastd reload`")]
    AlreadyRunning(PathBuf),
    #[error("cannot create the control socket {0}: {1}; choose another with --socket")]
    ControlSocket(PathBuf, io::Error),
    /// The error names the part that failed, and the remedy.
    #[error(transparent)]
    Service(io::Error),
    #[error("the operating system refused a basic service: {0}")]
    System(#[from] io::Error),
}

pub fn run(options: Options) -> Result<(), Failure> {
    let store = Store::inherit();
    let _log = log::start(options.verbose)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async { Daemon::start(options, store)?.serve().await });
    // A probe for `doctor`, or the reading of a file, may still be running.
    runtime.shutdown_background();
    outcome
}

/// Calls `read` until the socket is empty or a batch is full. Returns whether the socket was ready.
fn read_batch<T: AsRawFd>(
    socket: &AsyncFd<T>,
    context: &mut Context<'_>,
    mut read: impl FnMut(&T) -> io::Result<()>,
) -> bool {
    let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) else { return false };
    // Any other error is the one-time report of an outage, which netlink tells too.
    if (0..BATCH).any(|_| read(socket.get_ref()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)) {
        ready.clear_ready();
    }
    true
}

/// Listens even on an address that the box does not have yet, as at boot.
fn listen_tcp(
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<tokio::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    prepare(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    tokio::net::TcpListener::from_std(socket.into())
}

/// Reads a setting of one link, or of `all`.
pub fn sysctl(family: Family, link: &str, key: &str) -> Option<u32> {
    std::fs::read_to_string(format!("/proc/sys/net/{}/conf/{link}/{key}", family.name())).ok()?.trim().parse().ok()
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    /// Ending, with everything left in place for the next process.
    HandingOver,
    /// Ending, once the upstreams and relays have been told.
    Leaving {
        until: Time,
    },
}

struct Daemon {
    config: Config,
    /// `None` if the configuration came from the command line.
    loader: Option<Loader>,
    started: Time,
    relay_changed_at: Option<Time>,
    phase: Phase,
    edge: Edge,
    amt: Amt,
    mvpn: Option<Mvpn>,
    /// When to try again what failed for a reason whose end netlink does not report.
    retry_at: Option<Time>,
    links: AsyncFd<LinkMonitor>,
    control: ControlSocket,
    metrics: Metrics,
    manager: Option<ServiceManager>,
    store: Store,
    state_file: Option<StateFile>,
    alarm: Alarm,
    /// SIGTERM, SIGINT and SIGHUP.
    signals: [Signal; 3],
    events: EventCounts,
    buffer: Vec<u8>,
    log: RateLimit,
}

impl Daemon {
    async fn serve(mut self) -> Result<(), Failure> {
        loop {
            let now = clock::now();
            let deadline = self.advance(now);
            let leaving_until = match self.phase {
                Phase::Running => None,
                Phase::Leaving { until } if now < until && (self.edge.is_reporting() || self.amt.is_closing()) => {
                    Some(until)
                }
                _ => break,
            };
            self.alarm.set(earliest([deadline, leaving_until]))?;
            // Lets the runtime look at all sockets, even while one of them is never empty.
            tokio::task::yield_now().await;
            poll_fn(|context| if self.poll(context) { Poll::Ready(()) } else { Poll::Pending }).await;
        }
        self.finish().await;
        Ok(())
    }

    /// Does all that follows from the inputs and the time. Returns when there is next something to do.
    fn advance(&mut self, now: Time) -> Option<Time> {
        if fired(&mut self.retry_at, now) {
            self.follow_links(now);
        }
        self.amt.advance(now, &mut self.edge);
        self.edge.advance(now);
        while self.mvpn.as_mut().is_some_and(|mvpn| mvpn.advance(now, self.links.get_ref().links(), &mut self.edge)) {
            self.edge.advance(now);
        }
        if self.edge.update_holds(&mut self.store) {
            self.store.sweep();
        }
        if self.edge.finish_retirements(now) {
            self.retry_at = Some(now);
        }
        if let Some(manager) = &mut self.manager {
            manager.advance(now, Summary { tunnels: self.amt.tunnel_count(), ..self.edge.summary() });
        }
        let revision = self.revision();
        let save_at =
            |this: &Self| this.state_file.as_ref().filter(|_| this.phase == Phase::Running)?.deadline(revision);
        if save_at(self).is_some_and(|at| at <= now) {
            let (began, state) = (clock::now(), self.restart_state());
            self.state_file.as_mut()?.save(began, revision, state);
        }
        let manager = self.manager.as_ref().and_then(ServiceManager::deadline);
        let mvpn = self.mvpn.as_ref().and_then(Mvpn::deadline);
        earliest([self.edge.deadline(), self.amt.deadline(), mvpn, self.retry_at, manager, save_at(self)])
    }

    /// Takes in what has happened. Returns whether anything has.
    fn poll(&mut self, context: &mut Context<'_>) -> bool {
        let now = clock::now();
        let mut busy = self.alarm.has_rung(context) | self.poll_links(context, now);
        busy |= self.edge.poll(context, now, &mut self.buffer) | self.amt.poll(context, now);
        busy |= self.mvpn.as_mut().is_some_and(|mvpn| mvpn.poll(context, now, &mut self.buffer));
        busy |= self.state_file.as_mut().is_some_and(|file| file.poll(context, now));
        if let Some((request, reply)) = self.control.poll_request(context) {
            self.answer(now, request, reply);
            busy = true;
        }
        if let Some(scrape) = self.metrics.poll_scrape(context) {
            // The scraper may have hung up.
            let _ = scrape.send(self.status(now));
            busy = true;
        }
        let [terminate, interrupt, hangup] = self.signals.each_mut().map(|signal| signal.poll_recv(context).is_ready());
        if hangup {
            self.begin_reload(None);
        }
        if let Some((config, askers)) = self.loader.as_mut().and_then(|loader| loader.poll(context)) {
            self.finish_reload(config, askers);
            busy = true;
        }
        if (terminate || interrupt) && self.phase == Phase::Running {
            self.stop(now, !interrupt);
        }
        busy || terminate || interrupt || hangup
    }

    fn poll_links(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Poll::Ready(Ok(mut ready)) = self.links.poll_read_ready_mut(context) else { return false };
        let mut changed = false;
        for _ in 0..8 * BATCH {
            match ready.try_io(|monitor| monitor.get_mut().read()) {
                Err(_empty) => break,
                Ok(Ok(Update::Unchanged)) => {}
                Ok(Ok(Update::Changed)) => changed = true,
                Ok(Ok(Update::Resynchronised)) => {
                    changed = true;
                    self.events.resynchronisations += 1;
                    if self.log.allows(now, Topic::Netlink) {
                        info!("netlink overran, so all links were read again to resynchronise");
                    }
                }
                Ok(Err(error)) if self.log.allows(now, Topic::Netlink) => warn!("cannot follow the links: {error}"),
                Ok(Err(_)) => {}
            }
        }
        if changed {
            self.follow_links(now);
        }
        true
    }
}
