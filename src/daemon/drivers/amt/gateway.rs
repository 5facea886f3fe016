//! A gateway's side of the operating system.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Cache;
use mcastd_config::{self as config, Boundary, Escaped, Family};
use mcastd_netlink::{Address, Links, RouteMonitor, Tun};
use tokio::io::unix::AsyncFd;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{BATCH, dns, entropy};
use crate::amt::Bounce;
use crate::amt::gateway::{Action, Fault, Gateway, PathStatus, Resolution, SavedGateway};
use crate::daemon::kernel::device::{Device, KeptSockets};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::watch;
use crate::daemon::management::events;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{self, Event, Inbox, Incoming, Meters, Published, Receiver};
use crate::state::GatewayStatus;
use crate::state::event;
use crate::time::Time;
use crate::tunnel::Admission;
use crate::wire::amt::{DATA_HEADER, Kind};

const DEVICE_MTU: u32 = 1500;

pub struct GatewayService {
    pub logic: Gateway,
    /// Differs once the tunnels or what they carry have changed.
    pub revision: u64,
    since: Time,
    /// First, so that it ends before its device and sockets close.
    receiver: Option<Receiver>,
    device: Option<Device>,
    sockets: KeptSockets,
    /// The kernel's name for `upstream-interface`. While that is absent, nothing is sent.
    upstream: Option<String>,
    /// The usable addresses of the running links, each after its link's `run`, to tell a change of the network from
    /// other news.
    network: Vec<(u64, Address)>,
    routes: Option<AsyncFd<RouteMonitor>>,
    table: Published<Admission>,
    inbox: Inbox,
    lookups: JoinSet<(IpAddr, Resolution)>,
    meters: Meters,
    fault: Option<String>,
    log: RateLimit,
}

impl GatewayService {
    pub fn new(now: Time, settings: config::Gateway, boundary: Boundary) -> Self {
        let meters = Meters::default();
        Self {
            logic: Gateway::new(now, settings, boundary, entropy),
            revision: 0,
            since: now,
            receiver: None,
            device: None,
            sockets: KeptSockets::default(),
            upstream: None,
            network: Vec::new(),
            routes: None,
            table: Published::default(),
            inbox: Inbox::new(meters.control_drops.clone()),
            lookups: JoinSet::new(),
            meters,
            fault: None,
            log: RateLimit::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.logic.settings().name
    }

    pub fn reconfigure(&mut self, now: Time, settings: config::Gateway, boundary: Boundary) {
        if *self.logic.settings() == settings && *self.logic.boundary() == boundary {
            return;
        }
        let saved = self.logic.save();
        self.logic = Gateway::new(now, settings, boundary, entropy);
        self.since = now;
        self.restore(now, saved);
    }

    /// Publishes at once, as a thread that starts with an empty table would drop what has queued up.
    pub fn restore(&mut self, now: Time, saved: SavedGateway) {
        self.logic.restore(now, saved);
        self.publish();
    }

    /// Leaves every group, and ends the tunnels without waiting for the leaves to be repeated.
    pub fn close(mut self, now: Time) {
        self.logic.stop();
        self.advance(now);
        self.logic.tear_down();
        self.advance(now);
    }

    fn publish(&self) {
        self.table.store(Arc::new(self.logic.admission()));
    }

    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> io::Result<()> {
        let outcome = self.provide(store).and_then(|()| self.bind(links));
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        let network = self.usable_addresses(links);
        if network != self.network {
            self.network = network;
            self.logic.on_network_change(now);
        }
        outcome
    }

    fn usable_addresses(&self, links: &Links) -> Vec<(u64, Address)> {
        let mut addresses = Vec::new();
        for link in links.iter() {
            if !link.running || link.name == self.name() {
                continue;
            }
            for &address in &link.addresses {
                if !address.tentative {
                    addresses.push((link.run, address));
                }
            }
        }
        addresses
    }

    /// Opens or starts whatever is missing of the sockets, the device and the thread.
    fn provide(&mut self, store: &mut Store) -> io::Result<()> {
        if self.device.as_ref().is_some_and(|device| !device.exists()) {
            self.device = None;
            self.receiver = None;
        }
        if self.receiver.is_some() {
            return Ok(());
        }
        if self.routes.is_none() {
            self.routes = Some(watch(RouteMonitor::open()?)?);
        }
        self.provide_sockets(store)?;
        let device = match &mut self.device {
            Some(device) => device,
            vacant => vacant.insert(Device::obtain(&self.logic.settings().name, store)?),
        };
        device.set_up(DEVICE_MTU, None)?;
        let tun = Arc::clone(&device.tun);
        self.receiver = Some(self.spawn_receiver(tun)?);
        Ok(())
    }

    fn provide_sockets(&mut self, store: &mut Store) -> io::Result<()> {
        let owner = format!("amt-gateway-{}", self.name());
        for family in Family::BOTH {
            match self.sockets.provide(&owner, family, 0, store) {
                Ok(()) => {}
                // A box without IPv6 can still reach relays over IPv4.
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The thread delivers Multicast Data itself, and puts all else in the inbox.
    fn spawn_receiver(&self, tun: Arc<Tun>) -> io::Result<Receiver> {
        let watched_tun = Arc::clone(&tun);
        let meters = self.meters.clone();
        let mut table = Cache::new(Arc::clone(&self.table));
        let take_data = move |datagram: Incoming<'_>| {
            if Kind::of(datagram.bytes) != Some(Kind::Data) {
                return false;
            }
            let packet = datagram.bytes.get(DATA_HEADER.len()..).unwrap_or_default();
            datapath::deliver(&tun, table.load(), &meters, datagram.peer, packet);
            true
        };
        Receiver::spawn(self.sockets.shared.clone(), Some(watched_tun), &self.inbox, take_data)
    }

    /// Binds the sockets to `upstream-interface`, or frees them if there is no such link.
    fn bind(&mut self, links: &Links) -> io::Result<()> {
        let name = self.logic.settings().upstream_interface.as_deref();
        let link = name.and_then(|name| links.named(name));
        self.upstream = link.map(|link| link.name.clone());
        let index = link.and_then(|link| NonZero::new(link.index));
        for socket in self.sockets.shared.iter() {
            socket.bind_device_by_index_v4(index)?;
        }
        Ok(())
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = self.poll_routes(context, now);
        for _ in 0..BATCH {
            let Some(event) = self.inbox.poll(context) else { break };
            self.on_event(now, event);
            busy = true;
        }
        while let Poll::Ready(Some(Ok((source, resolution)))) = self.lookups.poll_join_next(context) {
            self.logic.on_resolution(now, source, resolution);
            busy = true;
        }
        busy
    }

    fn on_event(&mut self, now: Time, event: Event) {
        match event {
            Event::Datagram { peer, bytes, .. } => self.logic.on_datagram(now, peer, &bytes),
            Event::Bounce { peer, bounce } => match bounce {
                Bounce::Unreachable | Bounce::PortClosed => self.logic.on_unreachable(now, peer),
                Bounce::TooBig { .. } => {}
            },
            Event::FromDevice(packet) => self.logic.on_local_packet(now, &packet),
        }
    }

    fn poll_routes(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Some(routes) = &mut self.routes else { return false };
        let Poll::Ready(Ok(mut ready)) = routes.poll_read_ready_mut(context) else {
            return false;
        };
        for _ in 0..BATCH {
            match ready.try_io(|routes| routes.get_mut().read_destinations().map(Vec::from_iter)) {
                Err(_empty) => break,
                Ok(Err(_overrun)) => self.logic.on_route_change(now, None),
                Ok(Ok(destinations)) => {
                    for destination in destinations {
                        self.logic.on_route_change(now, Some(destination));
                    }
                }
            }
        }
        true
    }

    pub fn advance(&mut self, now: Time) {
        let actions = self.logic.advance(now);
        // Before any Update, as data may follow it at once.
        if actions.contains(&Action::Publish) {
            self.publish();
        }
        let has_changed = actions
            .iter()
            .any(|action| matches!(action, Action::Publish | Action::TunnelUp(_)));
        if has_changed {
            self.revision += 1;
        }
        for action in actions {
            match action {
                Action::Send(peer, bytes) => self.send(now, peer, &bytes),
                Action::Deliver(packet) => self.deliver(&packet),
                Action::Resolve(source) => self.start_lookup(source),
                Action::Publish => {}
                Action::TunnelUp(relay) => self.tell_of_tunnel(now, relay, None),
                Action::TunnelFailed(relay, fault) => self.tell_of_tunnel(now, relay, Some(fault)),
            }
        }
    }

    fn send(&mut self, now: Time, peer: SocketAddr, bytes: &[u8]) {
        let Err(error) = self.try_send(peer, bytes) else { return };
        self.meters.send_failures.add(1);
        let is_about_route = !matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::ENOBUFS));
        if is_about_route {
            self.logic.on_unroutable(now, peer);
        }
    }

    fn try_send(&self, peer: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        if self.absent_upstream().is_some() {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        }
        self.sockets
            .shared
            .send(peer, Family::of(peer.ip()).unspecified(), bytes)
    }

    fn deliver(&self, query: &[u8]) {
        if let Some(device) = &self.device {
            // A query that is lost here is like one that is lost on any link.
            let _ = device.tun.write(query);
        }
    }

    fn start_lookup(&mut self, source: IpAddr) {
        let servers = self.logic.settings().dns_servers.clone();
        self.lookups
            .spawn(async move { (source, dns::resolve(source, servers).await) });
    }

    fn tell_of_tunnel(&mut self, now: Time, relay: SocketAddr, fault: Option<Fault>) {
        events::publish(&event::Event::Tunnel {
            interface: self.name(),
            peer: relay,
            is_up: fault.is_none(),
            reason: fault.map(Fault::explanation),
        });
        if !self.log.allows(now, Topic::Tunnel(fault)) {
            return;
        }
        let interface = self.name();
        match fault {
            None => info!(interface, %relay, "{interface}: the tunnel to {relay} is up"),
            Some(fault) => warn!(interface, %relay, "{interface}: {relay}: {}", fault.explanation()),
        }
    }

    /// The configured `upstream-interface`, while there is no such link.
    fn absent_upstream(&self) -> Option<&str> {
        if self.upstream.is_some() {
            return None;
        }
        self.logic.settings().upstream_interface.as_deref()
    }

    pub fn status(&self) -> GatewayStatus {
        let paths = self.logic.paths();
        GatewayStatus {
            name: self.name().to_owned(),
            since: self.since,
            fault: self.describe_fault(),
            local: self.local_endpoint(&paths),
            paths,
            counters: self.logic.counters(),
            data: self.meters.read(0),
        }
    }

    fn describe_fault(&self) -> Option<String> {
        if let Some(fault) = &self.fault {
            return Some(fault.clone());
        }
        let name = Escaped(self.absent_upstream()?);
        Some(format!(
            "its `upstream-interface` {name} is absent; create it, or correct the name"
        ))
    }

    /// Our address and port towards the relay whose tunnel has got furthest.
    fn local_endpoint(&self, paths: &[PathStatus]) -> Option<SocketAddr> {
        let furthest = paths
            .iter()
            .filter(|path| path.peer.is_some())
            .max_by_key(|path| path.state)?;
        let peer = furthest.peer?;
        let socket = self.sockets.shared.get(Family::of(peer.ip()))?;
        let port = socket.local_addr().ok()?.as_socket()?.port();
        let (address, _) = datapath::route_to(peer, self.upstream.as_deref())?;
        Some(SocketAddr::new(address, port))
    }
}
