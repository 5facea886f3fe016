//! The running service, and the only owner of sockets, clock and signals. Control runs on one thread.

mod amt;
mod clock;
mod control;
mod device;
mod dns;
mod edge;
mod joins;
mod kernel_table;
mod link_socket;
mod log;
mod probe;
mod syscall;

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use mcastd_config::{Config, Family};
use mcastd_mroute::OpenError;
use mcastd_netlink::{LinkMonitor, Update};
use sd_notify::NotifyState;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

use self::amt::Amt;
use self::clock::Alarm;
use self::control::{ControlSocket, Reply};
use self::edge::Edge;
use self::log::{RateLimit, Topic};
use self::syscall::watch;
use crate::report::{LinkStatus, Request, Status};
use crate::time::{Time, earliest, fired};

/// Messages read from one socket before the others, and the timers, get their turn.
const BATCH: usize = 32;
/// The longest that a stop waits for its leaves to be sent and repeated.
const FAREWELL_TIME: Duration = Duration::from_secs(8);

const RETRY_INTERVAL: Duration = Duration::from_secs(10);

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
    #[error(transparent)]
    Tunnels(io::Error),
    #[error("the operating system refused a basic service: {0}")]
    System(#[from] io::Error),
}

pub fn run(options: Options) -> Result<(), Failure> {
    log::start(options.verbose);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { Daemon::start(options)?.serve().await })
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

/// Reads a setting of one link, or of `all`.
pub fn sysctl(family: Family, link: &str, key: &str) -> Option<u32> {
    std::fs::read_to_string(format!("/proc/sys/net/{}/conf/{link}/{key}", family.name())).ok()?.trim().parse().ok()
}

struct Daemon {
    config: Config,
    started: Time,
    edge: Edge,
    amt: Amt,
    /// When to try again what failed for a reason whose end netlink does not report.
    retry_at: Option<Time>,
    links: AsyncFd<LinkMonitor>,
    control: ControlSocket,
    alarm: Alarm,
    stop_signals: [Signal; 2],
    stop_by: Option<Time>,
    buffer: Vec<u8>,
    log: RateLimit,
}

impl Daemon {
    fn start(options: Options) -> Result<Self, Failure> {
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        if link_socket::packet_socket().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            return Err(OpenError::MissingCapability { capability: "CAP_NET_RAW" }.into());
        }
        ControlSocket::check_free(&options.socket)?;
        let (now, mut links, mut edge, mut amt) =
            (clock::now(), watch(LinkMonitor::open()?)?, Edge::default(), Amt::default());
        amt.configure(now, &options.config);
        amt.follow_links(now, links.get_ref().links()).map_err(Failure::Tunnels)?;
        links.get_mut().catch_up();
        edge.configure(now, &options.config);
        edge.take_tables(now, links.get_ref().links())?;
        let file = options.config_path.as_ref().map(|path| path.display().to_string()).unwrap_or_default();
        options.config.warnings.iter().for_each(|warning| warn!("{}", warning.in_file(&file)));
        let retry_at = (!edge.follow_links(now, links.get_ref().links())).then_some(now + RETRY_INTERVAL);
        let control = ControlSocket::open(&options.socket)?;
        info!("mcastd {} is ready", env!("CARGO_PKG_VERSION"));
        if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
            warn!("cannot tell the service manager that we are ready: {error}");
        }
        Ok(Self {
            config: options.config,
            started: now,
            edge,
            amt,
            retry_at,
            links,
            control,
            alarm: Alarm::new()?,
            stop_signals,
            stop_by: None,
            buffer: vec![0; 1 << 16],
            log: RateLimit::default(),
        })
    }

    async fn serve(mut self) -> Result<(), Failure> {
        loop {
            let now = clock::now();
            if fired(&mut self.retry_at, now) {
                self.follow_links(now);
            }
            self.amt.advance(now, &mut self.edge);
            self.edge.advance(now);
            if self.stop_by.is_some_and(|limit| limit <= now || !(self.edge.is_reporting() || self.amt.is_closing())) {
                return Ok(());
            }
            self.alarm.set(earliest([self.edge.deadline(), self.amt.deadline(), self.retry_at, self.stop_by]))?;
            // Lets the runtime look at all sockets, even while one of them is never empty.
            tokio::task::yield_now().await;
            poll_fn(|context| if self.poll(context) { Poll::Ready(()) } else { Poll::Pending }).await;
        }
    }

    /// Takes in what has happened. Returns whether anything has.
    fn poll(&mut self, context: &mut Context<'_>) -> bool {
        let now = clock::now();
        let mut busy = self.alarm.has_rung(context) | self.poll_links(context, now);
        busy |= self.edge.poll(context, now, &mut self.buffer) | self.amt.poll(context, now);
        if let Some((request, reply)) = self.control.poll_request(context) {
            self.answer(now, request, reply);
            busy = true;
        }
        if self.stop_by.is_none() && self.stop_signals.iter_mut().any(|signal| signal.poll_recv(context).is_ready()) {
            info!("stopping, and leaving all groups");
            let _ = sd_notify::notify(&[NotifyState::Stopping]);
            self.edge.withdraw(now);
            self.amt.withdraw();
            self.stop_by = Some(now + FAREWELL_TIME);
            busy = true;
        }
        busy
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

    fn follow_links(&mut self, now: Time) {
        if self.stop_by.is_some() {
            return;
        }
        let links = self.links.get_ref().links();
        let tunnels = self.amt.follow_links(now, links);
        if let Some(error) = tunnels.as_ref().err().filter(|_| self.log.allows(now, Topic::Device)) {
            error!("{error}");
        }
        self.retry_at = (!self.edge.follow_links(now, links) || tunnels.is_err()).then_some(now + RETRY_INTERVAL);
    }

    fn answer(&mut self, now: Time, request: Request, reply: Reply) {
        match request {
            Request::Status => reply.send(Ok(self.status(now))),
            Request::Groups { port, after } => reply.send(Ok(self.edge.group_rows(port, after))),
            Request::Subscriptions { port, after } => reply.send(Ok(self.edge.subscription_rows(port, after))),
            Request::Routes { table, after } => reply.send(Ok(self.edge.route_rows(table, after))),
            Request::Tunnels { after } => reply.send(Ok(self.amt.tunnel_rows(after))),
            Request::Probe => drop(tokio::task::spawn_blocking(|| {
                reply.send(probe::watch_data().map_err(|error| format!("cannot watch the links: {error}")));
            })),
            Request::ClearGroups { interface, group, source } => {
                reply.send(self.edge.clear_groups(now, interface.as_deref(), group, source));
            }
        }
    }

    fn status(&self, now: Time) -> Status {
        let link_status = |name: &String| {
            let link = self.links.get_ref().links().named(name)?;
            Some(LinkStatus {
                name: name.clone(),
                index: link.index,
                enabled: link.enabled,
                running: link.running,
                mtu: link.mtu,
                kernel_name: link.name.clone(),
                rp_filter: [&link.name, "all"]
                    .map(|it| sysctl(Family::Ipv4, it, "rp_filter").unwrap_or(0))
                    .into_iter()
                    .max()?,
                hardware_address: link.hardware_address.clone(),
                addresses: link.addresses.iter().flat_map(|it| IpNet::new(it.local, it.subnet.prefix_len())).collect(),
            })
        };
        Status {
            now,
            wall_clock: SystemTime::now(),
            started: self.started,
            configuration: self.config.json.clone(),
            links: self.config.interface_names.iter().filter_map(link_status).collect(),
            instances: self.edge.instance_statuses(),
            ports: self.edge.port_statuses(),
            tables: self.edge.table_statuses(),
            amt: self.amt.status(&self.config, self.links.get_ref().links()),
        }
    }
}
