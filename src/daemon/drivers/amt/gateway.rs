//! A gateway's side of the operating system.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Cache;
use mcastd_config::{self as config, Boundary, Escaped, Family};
use mcastd_netlink::{Address, Links, RouteMonitor};
use tokio::io::unix::AsyncFd;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{BATCH, entropy};
use crate::amt::Bounce;
use crate::amt::gateway::{Action, Gateway, Resolution, SavedGateway};
use crate::daemon::drivers::amt::dns;
use crate::daemon::kernel::device::{Device, KeptSockets};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::watch;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{self, Event, Inbox, Meters, Published, Receiver};
use crate::state::GatewayStatus;
use crate::time::Time;
use crate::tunnel::Admission;
use crate::wire::amt::{DATA_HEADER, Kind};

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
    /// The usable addresses of the running links, to tell a change of the network from other news.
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

    pub fn reconfigure(&mut self, now: Time, settings: config::Gateway, boundary: Boundary) {
        if (self.logic.settings(), self.logic.boundary()) != (&settings, &boundary) {
            let saved = self.logic.save();
            (self.logic, self.since) = (Gateway::new(now, settings, boundary, entropy), now);
            self.restore(now, saved);
        }
    }

    /// Publishes at once, as a thread that starts with an empty table would drop what has queued up.
    pub fn restore(&mut self, now: Time, saved: SavedGateway) {
        self.logic.restore(now, saved);
        self.table.store(Arc::new(self.logic.admission()));
    }

    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> io::Result<()> {
        let outcome = self.provide(store).and_then(|()| self.bind(links));
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        let others = links
            .iter()
            .filter(|link| link.running && link.name != self.logic.settings().name);
        let addresses = others.flat_map(|link| link.addresses.iter().map(|&address| (link.run, address)));
        let network: Vec<_> = addresses.filter(|(_, address)| !address.tentative).collect();
        if std::mem::replace(&mut self.network, network) != self.network {
            self.logic.on_network_change(now);
        }
        outcome
    }

    fn provide(&mut self, store: &mut Store) -> io::Result<()> {
        if self.device.take_if(|device| !device.exists()).is_some() {
            self.receiver = None;
        }
        if self.receiver.is_some() {
            return Ok(());
        }
        if self.routes.is_none() {
            self.routes = Some(watch(RouteMonitor::open()?)?);
        }
        for family in Family::BOTH {
            match self
                .sockets
                .provide(&format!("amt-gateway-{}", self.logic.settings().name), family, 0, store)
            {
                // A box without IPv6 can still reach relays over IPv4.
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
                outcome => outcome?,
            }
        }
        let device = match &mut self.device {
            Some(device) => device,
            vacant => vacant.insert(Device::obtain(&self.logic.settings().name, store)?),
        };
        device.set_up(1500, None)?;
        let (tun, meters, mut table) = (
            Arc::clone(&device.tun),
            self.meters.clone(),
            Cache::new(Arc::clone(&self.table)),
        );
        let take_data = move |datapath::Incoming { peer, bytes, .. }: datapath::Incoming<'_>| {
            let is_data = Kind::of(bytes) == Some(Kind::Data);
            if is_data {
                datapath::deliver(
                    &tun,
                    table.load(),
                    &meters,
                    peer,
                    bytes.get(DATA_HEADER.len()..).unwrap_or_default(),
                );
            }
            is_data
        };
        self.receiver = Some(Receiver::spawn(
            self.sockets.shared.clone(),
            Some(Arc::clone(&device.tun)),
            &self.inbox,
            take_data,
        )?);
        Ok(())
    }

    fn bind(&mut self, links: &Links) -> io::Result<()> {
        let link = self
            .logic
            .settings()
            .upstream_interface
            .as_deref()
            .and_then(|name| links.named(name));
        self.upstream = link.map(|link| link.name.clone());
        let index = link.and_then(|link| NonZero::new(link.index));
        self.sockets
            .shared
            .iter()
            .try_for_each(|socket| socket.bind_device_by_index_v4(index))
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = self.poll_routes(context, now);
        for event in std::iter::from_fn(|| self.inbox.poll(context)).take(BATCH) {
            busy = true;
            match event {
                Event::Datagram { peer, bytes, .. } => self.logic.on_datagram(now, peer, &bytes),
                Event::Bounce {
                    peer,
                    bounce: Bounce::Unreachable | Bounce::PortClosed,
                } => self.logic.on_unreachable(now, peer),
                Event::Bounce { .. } => {}
                Event::FromDevice(packet) => self.logic.on_local_packet(now, &packet),
            }
        }
        while let Poll::Ready(Some(Ok((source, resolution)))) = self.lookups.poll_join_next(context) {
            self.logic.on_resolution(now, source, resolution);
            busy = true;
        }
        busy
    }

    fn poll_routes(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Some(Poll::Ready(Ok(mut ready))) = self.routes.as_mut().map(|it| it.poll_read_ready_mut(context)) else {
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
        let (actions, mut unroutable) = (self.logic.advance(now), Vec::new());
        // Before any Update, as data may follow it at once.
        if actions.contains(&Action::Publish) {
            self.table.store(Arc::new(self.logic.admission()));
        }
        self.revision += u64::from(
            actions
                .iter()
                .any(|action| matches!(action, Action::Publish | Action::Tell(_, None))),
        );
        for action in actions {
            match action {
                Action::Send(peer, bytes) => {
                    let is_about_route =
                        |error: &io::Error| !matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::ENOBUFS));
                    unroutable.extend(self.send(peer, &bytes).err().filter(is_about_route).map(|_| peer));
                }
                Action::Deliver(packet) => self.device.iter().for_each(|device| drop(device.tun.write(&packet))),
                Action::Resolve(source) => {
                    let servers = self.logic.settings().dns_servers.clone();
                    self.lookups
                        .spawn(async move { (source, dns::resolve(source, servers).await) });
                }
                Action::Publish => {}
                Action::Tell(relay, fault) => {
                    let interface = &self.logic.settings().name;
                    match fault {
                        _ if !self.log.allows(now, Topic::Tunnel(fault)) => {}
                        None => info!(interface, %relay, "{interface}: the tunnel to {relay} is up"),
                        Some(fault) => warn!(interface, %relay, "{interface}: {relay}: {}", fault.explanation()),
                    }
                }
            }
        }
        for peer in unroutable {
            self.logic.on_unroutable(now, peer);
        }
    }

    fn is_waiting_for_upstream(&self) -> bool {
        self.logic.settings().upstream_interface.is_some() && self.upstream.is_none()
    }

    fn send(&self, peer: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let sent = match self.is_waiting_for_upstream() {
            true => Err(io::ErrorKind::NetworkUnreachable.into()),
            false => self
                .sockets
                .shared
                .send(peer, Family::of(peer.ip()).unspecified(), bytes),
        };
        sent.inspect_err(|_| self.meters.send_failures.add(1))
    }

    pub fn status(&self) -> GatewayStatus {
        let (settings, paths) = (self.logic.settings(), self.logic.paths());
        let peer = paths
            .iter()
            .filter(|path| path.peer.is_some())
            .max_by_key(|path| path.state)
            .and_then(|path| path.peer);
        let local = peer.and_then(|peer| {
            let port = self
                .sockets
                .shared
                .get(Family::of(peer.ip()))?
                .local_addr()
                .ok()?
                .as_socket()?
                .port();
            Some(SocketAddr::new(
                datapath::route_to(peer, self.upstream.as_deref())?.0,
                port,
            ))
        });
        let absent = settings
            .upstream_interface
            .as_deref()
            .filter(|_| self.is_waiting_for_upstream())
            .map(|name| {
                format!(
                    "its `upstream-interface` {} is absent; create it, or correct the name",
                    Escaped(name)
                )
            });
        GatewayStatus {
            name: settings.name.clone(),
            since: self.since,
            fault: self.fault.clone().or(absent),
            local,
            paths,
            counters: self.logic.counters(),
            data: self.meters.read(0),
        }
    }
}
