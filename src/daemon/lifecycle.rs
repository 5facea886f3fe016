//! Starting, reloading and stopping.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mcastd_config::Config;
use mcastd_mroute::OpenError;
use mcastd_netlink::LinkMonitor;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

use super::amt::Amt;
use super::clock::{self, Alarm};
use super::control::{ControlSocket, Reply};
use super::edge::Edge;
use super::loader::Loader;
use super::log::{RateLimit, Topic};
use super::metrics::Metrics;
use super::mvpn::Mvpn;
use super::restart_state::{RestartState, StateFile};
use super::service::ServiceManager;
use super::store::Store;
use super::{Daemon, Failure, Options, Phase, link_socket, resident, watch};
use crate::report::{Answer, EventCounts};
use crate::time::Time;

/// The longest that a stop waits for its leaves to be sent and repeated.
const FAREWELL_TIME: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

fn log_warnings(config: &Config, path: Option<&Path>) -> Vec<String> {
    let file = path.map(|path| path.display().to_string()).unwrap_or_default();
    config.warnings.iter().map(|warning| warning.in_file(&file)).inspect(|warning| warn!("{warning}")).collect()
}

/// The service's runtime directory, or else the control socket's.
fn state_folder(socket: &Path) -> PathBuf {
    let runtime = std::env::var_os("RUNTIME_DIRECTORY").and_then(|folders| std::env::split_paths(&folders).next());
    runtime.unwrap_or_else(|| socket.with_file_name(""))
}

impl Daemon {
    /// A failure leaves whatever was inherited as it is, so streams flow on while the cause is mended.
    pub(super) fn start(options: Options, mut store: Store) -> Result<Self, Failure> {
        let Options { config, config_path, socket, .. } = options;
        let signals =
            [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
        if link_socket::packet_socket().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            return Err(OpenError::MissingCapability { capability: "CAP_NET_RAW" }.into());
        }
        ControlSocket::check_free(&socket)?;
        let (now, mut links) = (clock::now(), watch(LinkMonitor::open()?)?);
        let manager = ServiceManager::find(now);
        let state_file = manager.as_ref().map(|_| StateFile::new(now, &state_folder(&socket)));
        let is_restart = store.has_inheritance();
        let mut saved = state_file.as_ref().map(|file| file.read(is_restart)).unwrap_or_default();

        let (mut edge, mut amt, mut mvpn) = (Edge::default(), Amt::default(), None);
        amt.configure(now, &config);
        amt.restore(now, &mut saved);
        amt.follow_links(now, links.get_ref().links(), &mut store).map_err(Failure::Service)?;
        Mvpn::configure(&mut mvpn, now, &config);
        // What fails here is logged and tried again below, as the rest may well run.
        mvpn.iter_mut().for_each(|mvpn| drop(mvpn.follow_links(now, links.get_ref().links(), &mut store)));
        links.get_mut().catch_up();
        edge.configure(now, &config);
        edge.take_tables(now, links.get_ref().links(), &mut store)?;
        log_warnings(&config, config_path.as_deref());
        edge.follow_links(now, links.get_ref().links(), &mut store);
        if is_restart || !saved.ports.is_empty() {
            edge.restore(now, saved.ports, saved.is_final && is_restart);
            amt.advance(now, &mut edge);
            edge.adopt_routes(now);
            edge.update_holds(&mut store);
        }
        let mut this = Self {
            config,
            loader: config_path.map(Loader::new),
            started: now,
            relay_changed_at: None,
            phase: Phase::Running,
            edge,
            amt,
            mvpn,
            retry_at: None,
            links,
            control: ControlSocket::open(&socket)?,
            metrics: Metrics::default(),
            manager,
            store,
            state_file,
            alarm: Alarm::new()?,
            signals,
            events: EventCounts::default(),
            buffer: vec![0; 1 << 16],
            log: RateLimit::default(),
        };
        // Slots that were inherited and have just been freed may be what another interface needs.
        let _ = this.follow_links(now);
        resident::release_code();
        this.edge.make_up_for_stall(now, clock::now());
        info!("mcastd {} is ready", env!("CARGO_PKG_VERSION"));
        Ok(this)
    }

    /// Brings sockets and devices in line with the links and the configuration. Returns what failed.
    pub(super) fn follow_links(&mut self, now: Time) -> Vec<String> {
        if self.phase != Phase::Running {
            return Vec::new();
        }
        let (links, store) = (self.links.get_ref().links(), &mut self.store);
        let mut faults = Vec::from_iter(self.amt.follow_links(now, links, store).err().map(|error| error.to_string()));
        faults.extend(self.mvpn.iter_mut().flat_map(|mvpn| mvpn.follow_links(now, links, store)));
        if !faults.is_empty() && self.log.allows(now, Topic::Device) {
            faults.iter().for_each(|fault| error!("{fault}"));
        }
        faults.extend(self.metrics.serve_on(self.config.metrics));
        faults.extend(self.edge.follow_links(now, links, store));
        self.retry_at = (!faults.is_empty()).then_some(now + RETRY_INTERVAL);
        self.store.sweep();
        faults
    }

    /// Without a `reply`, the outcome is only logged.
    pub(super) fn begin_reload(&mut self, reply: Option<Reply>) {
        match &mut self.loader {
            Some(loader) => loader.request(reply),
            None => {
                let reason = "the daemon runs without a file; write one with `mcastd init`, and restart with --config";
                self.finish_reload(Err(reason.into()), Vec::from_iter(reply));
            }
        }
    }

    pub(super) fn finish_reload(&mut self, config: Answer<Config>, askers: Vec<Reply>) {
        let outcome = self.apply(config);
        match &outcome {
            Ok(_) => self.events.reloads += 1,
            Err(reason) => {
                self.events.failed_reloads += 1;
                reason.lines().for_each(|line| error!("{line}"));
            }
        }
        for reply in askers {
            reply.send(outcome.clone());
        }
    }

    /// Returns the warnings.
    fn apply(&mut self, config: Answer<Config>) -> Answer<Vec<String>> {
        let refused = |reason: &str| format!("the reload is refused, and nothing has changed:\n{reason}");
        if self.phase != Phase::Running {
            return Err(refused("the daemon is stopping"));
        }
        let config = config.map_err(|reason| refused(&reason))?;
        // Only a tun device, which has no hardware address, can be taken over.
        let is_taken =
            |name: &&str| self.links.get_ref().links().named(name).is_some_and(|it| !it.hardware_address.is_empty());
        if let Some(name) = config.devices().find(is_taken) {
            return Err(refused(&format!("another device has the name {name}, so choose a different one")));
        }
        let (now, warnings) = (clock::now(), log_warnings(&config, self.loader.as_ref().map(Loader::path)));
        if config.amt.relay != self.config.amt.relay {
            self.relay_changed_at = Some(now);
        }
        let known_faults = self.follow_links(now);
        self.amt.configure(now, &config);
        Mvpn::configure(&mut self.mvpn, now, &config);
        self.edge.configure(now, &config);
        self.config = config;
        // The first call makes devices, and the second gives them to the proxy.
        let _ = self.follow_links(now);
        self.links.get_mut().catch_up();
        let mut faults = self.follow_links(now);
        resident::release_code();
        self.edge.make_up_for_stall(now, clock::now());
        faults.retain(|fault| !known_faults.contains(fault));
        if !faults.is_empty() {
            return Err(format!("the configuration is applied, but parts of it cannot run:\n{}", faults.join("\n")));
        }
        info!("the configuration is reloaded");
        Ok(warnings)
    }

    /// Under a service manager, SIGTERM is half of a restart, so everything stays as it is. If no process follows after
    /// all, the manager closes the descriptors, and the kernel cleans up.
    pub(super) fn stop(&mut self, now: Time, may_restart: bool) {
        self.manager.iter().for_each(ServiceManager::stopping);
        self.mvpn.iter_mut().for_each(|mvpn| mvpn.stop(now));
        if may_restart && self.manager.is_some() {
            info!("stopping, and leaving the streams to the service manager");
            self.phase = Phase::HandingOver;
        } else {
            info!("stopping, and leaving all groups");
            self.edge.withdraw(now);
            self.amt.withdraw();
            self.phase = Phase::Leaving { until: now + FAREWELL_TIME };
        }
    }

    pub(super) fn revision(&self) -> u64 {
        self.edge.revision() + self.amt.revision() + self.events.reloads
    }

    pub(super) fn restart_state(&self) -> RestartState {
        let mut state =
            RestartState { is_final: self.phase == Phase::HandingOver, ports: self.edge.save(), ..<_>::default() };
        self.amt.save(&mut state);
        state
    }

    pub(super) async fn finish(mut self) {
        let state = (self.phase == Phase::HandingOver).then(|| self.restart_state());
        if state.is_none() {
            (self.edge, self.amt, self.mvpn) = <_>::default();
            self.store.sweep();
        }
        if let Some(file) = self.state_file.take() {
            file.finish(state).await;
        }
    }
}
