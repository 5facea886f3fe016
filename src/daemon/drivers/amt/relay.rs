//! The relay's side of the operating system.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;
use std::task::Context;

use ipnet::IpNet;
use mcastd_config::{self as config, AMT_PORT, Family};
use mcastd_netlink::{Links, Tun};
use tracing::{info, warn};

use super::{BATCH, entropy};
use crate::amt::relay::{Endpoints, Reason, Refusals, Relay, TunnelChange};
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::device::{Device, KeptSockets};
use crate::daemon::kernel::store::Store;
use crate::daemon::management::events;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{self, Event, Inbox, Meters, Published, Receiver, Replicator};
use crate::state::RelayStatus;
use crate::state::event;
use crate::time::Time;
use crate::tunnel::Replication;

/// More threads than this wait for the one reader, and are used only if the configuration asks for them.
const MAX_DEFAULT_THREADS: usize = 8;

const MIN_DEVICE_MTU: u16 = 1500;

#[derive(Debug, thiserror::Error)]
enum SetupError {
    #[error(
        "the AMT relay cannot open UDP port {AMT_PORT} for {family} ({error}); \
         stop any other relay, or remove that family from `addresses`"
    )]
    Port { family: Family, error: io::Error },
    #[error("cannot take the anycast prefix {prefix} ({error}); enable its family, or remove it")]
    AnycastPrefix { prefix: IpNet, error: io::Error },
}

impl From<SetupError> for io::Error {
    fn from(error: SetupError) -> Self {
        Self::other(error)
    }
}

pub struct RelayService {
    pub logic: Relay,
    since: Time,
    /// First, so that they end before their device and sockets close.
    threads: Option<(Replicator, Receiver)>,
    device: Option<Device>,
    sockets: KeptSockets,
    pub anycast_prefixes: Vec<IpNet>,
    /// Of the running links, by index.
    link_mtus: BTreeMap<u32, u32>,
    table: Published<Replication>,
    inbox: Inbox,
    meters: Meters,
    fault: Option<String>,
    log: RateLimit,
}

impl RelayService {
    pub fn new(now: Time, settings: config::Relay) -> Self {
        let meters = Meters::default();
        Self {
            logic: Relay::new(now, settings, entropy),
            since: now,
            threads: None,
            device: None,
            sockets: KeptSockets::default(),
            anycast_prefixes: Vec::new(),
            link_mtus: BTreeMap::new(),
            table: Published::default(),
            inbox: Inbox::new(meters.control_drops.clone()),
            meters,
            fault: None,
            log: RateLimit::default(),
        }
    }

    /// The device's queue holds the data while threads are replaced, so none is lost.
    pub fn reconfigure(&mut self, now: Time, settings: config::Relay) {
        let old = self.logic.settings();
        let has_new_device = old.interface != settings.interface;
        if has_new_device || old.threads != settings.threads || old.path_mtu != settings.path_mtu {
            self.threads = None;
        }
        if has_new_device {
            self.device = None;
        }
        if *old != settings {
            self.logic.reconfigure(now, settings);
        }
    }

    /// Threads that start with an empty table would drop what has queued up.
    fn publish(&mut self) {
        if let Some(table) = self.logic.take_replication() {
            self.table.store(Arc::new(table));
        }
    }

    pub fn follow_links(&mut self, links: &Links, store: &mut Store) -> io::Result<()> {
        self.logic.set_own_addresses(own_addresses(links).collect());
        self.follow_link_mtus(links);
        self.publish();
        // One family's failure must not stop the other's tunnels.
        let ipv4 = self.provide_socket(Family::Ipv4, store);
        let ipv6 = self.provide_socket(Family::Ipv6, store);
        let device = self.provide_device(links, store);
        let outcome = ipv4.and(ipv6).and(device);
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }

    fn follow_link_mtus(&mut self, links: &Links) {
        let mtus: BTreeMap<_, _> = links
            .iter()
            .filter(|link| link.running)
            .map(|link| (link.index, link.mtu))
            .collect();
        let any_is_new_or_wider = mtus
            .iter()
            .any(|(index, mtu)| self.link_mtus.get(index).is_none_or(|old| mtu > old));
        if any_is_new_or_wider {
            self.logic.on_wider_link();
        }
        self.link_mtus = mtus;
    }

    fn thread_count(&self) -> usize {
        if let Some(threads) = self.logic.settings().threads {
            return threads.into();
        }
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        cores.min(MAX_DEFAULT_THREADS)
    }

    fn provide_socket(&mut self, family: Family, store: &mut Store) -> io::Result<()> {
        let is_wanted = self.logic.settings().address(family).is_some();
        let is_open = self.sockets.shared.get(family).is_some();
        if is_wanted == is_open {
            return Ok(());
        }
        if is_wanted {
            self.sockets
                .provide("amt-relay", family, AMT_PORT, store)
                .map_err(|error| SetupError::Port { family, error })?;
        } else {
            self.sockets.close(family);
        }
        self.threads = None;
        Ok(())
    }

    /// Sees to the device, with its threads and routes.
    fn provide_device(&mut self, links: &Links, store: &mut Store) -> io::Result<()> {
        if self.device.as_ref().is_some_and(|device| !device.exists()) {
            self.device = None;
            self.threads = None;
        }
        let settings = self.logic.settings();
        let device = match &mut self.device {
            Some(device) => device,
            vacant => vacant.insert(Device::obtain(&settings.interface, store)?),
        };
        let index = device.index;
        if self.threads.is_none() {
            // No less, or the kernel would drop in silence what some tunnel could carry.
            let mtu = settings.path_mtu.unwrap_or(0).max(MIN_DEVICE_MTU);
            device.set_up(mtu.into(), None)?;
            let tun = Arc::clone(&device.tun);
            self.start_threads(tun)?;
        } else if links.get(index).is_some_and(|link| !link.enabled) {
            return Ok(());
        }
        self.route_anycast_prefixes(index)
    }

    fn start_threads(&mut self, tun: Arc<Tun>) -> io::Result<()> {
        let sockets = &self.sockets.shared;
        let replicator = Replicator::spawn(tun, sockets, &self.table, &self.meters, self.thread_count())?;
        // No data comes to a relay, so every datagram goes to the inbox.
        let receiver = Receiver::spawn(sockets.clone(), None, &self.inbox, |_| false)?;
        self.threads = Some((replicator, receiver));
        let has_socket = sockets.iter().next().is_some();
        if has_socket {
            info!("the AMT relay is running on {}", self.logic.settings().interface);
        }
        Ok(())
    }

    /// The kernel drops these routes whenever the device is set down, so all are added each time.
    fn route_anycast_prefixes(&mut self, device_index: u32) -> io::Result<()> {
        let addresses = &self.logic.settings().addresses;
        let prefixes: Vec<_> = addresses.iter().filter_map(|address| address.anycast_prefix).collect();
        for &old in &self.anycast_prefixes {
            if !prefixes.contains(&old) {
                // It may be gone already.
                let _ = mcastd_netlink::remove_local_route(device_index, old);
            }
        }
        self.anycast_prefixes = prefixes;
        for &prefix in &self.anycast_prefixes {
            mcastd_netlink::add_local_route(device_index, prefix)
                .map_err(|error| SetupError::AnycastPrefix { prefix, error })?;
        }
        Ok(())
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = self.logic.review_mtus(&route_mtu);
        for _ in 0..BATCH {
            let Some(event) = self.inbox.poll(context) else { break };
            busy = true;
            match event {
                Event::Datagram { peer, local, bytes } => {
                    self.on_datagram(now, Endpoints { gateway: peer, local }, &bytes);
                }
                Event::Bounce { peer, bounce } => self.logic.on_bounce(now, peer, bounce),
                Event::FromDevice(_) => {}
            }
        }
        busy
    }

    fn on_datagram(&mut self, now: Time, endpoints: Endpoints, bytes: &[u8]) {
        for answer in self.logic.handle(now, endpoints, bytes, &route_mtu) {
            if self
                .sockets
                .shared
                .send(endpoints.gateway, endpoints.local, &answer)
                .is_err()
            {
                self.meters.send_failures.add(1);
            }
        }
    }

    pub fn advance(&mut self, now: Time, proxy: &mut ProxyDriver) {
        self.logic.advance(now);
        self.publish();
        let subscriptions = self.logic.take_subscriptions();
        proxy.set_memberships(&self.logic.settings().interface, subscriptions);
        for (reason, refusals) in self.logic.take_refusals() {
            self.log_refusal(now, reason, refusals);
        }
        for change in self.logic.take_tunnel_changes() {
            self.publish_change(change);
        }
    }

    /// The relay is no longer configured, and its tunnels go with it.
    pub fn publish_end(&self) {
        for gateway in self.logic.gateways() {
            self.publish_change(TunnelChange {
                gateway,
                is_open: false,
            });
        }
    }

    fn publish_change(&self, TunnelChange { gateway, is_open }: TunnelChange) {
        events::publish(&event::Event::Tunnel {
            interface: &self.logic.settings().interface,
            peer: gateway,
            is_up: is_open,
            reason: None,
        });
    }

    fn log_refusal(&mut self, now: Time, reason: Reason, refusals: Refusals) {
        let Some(explanation) = reason.explanation() else {
            return;
        };
        if !self.log.allows(now, Topic::RelayRefused(reason)) {
            return;
        }
        let gateway = refusals.last_gateway;
        let what = match refusals.last_group {
            Some(group) => group.to_string(),
            None => "service".to_owned(),
        };
        let group = refusals.last_group.map(tracing::field::display);
        warn!(%gateway, group, "the AMT relay refused {what} to {gateway}: {explanation}");
    }

    pub fn status(&self, links: &Links) -> RelayStatus {
        let settings = self.logic.settings();
        let local_addresses: Vec<_> = settings.addresses.iter().filter_map(|address| address.local).collect();
        let missing_addresses = local_addresses
            .iter()
            .copied()
            .filter(|&address| !self.has_address(links, address))
            .collect();
        RelayStatus {
            interface: settings.interface.clone(),
            missing_addresses,
            local_addresses,
            since: self.since,
            fault: self.fault.clone(),
            threads: self.thread_count(),
            tunnels: self.logic.tunnel_count(),
            channels: self.logic.channel_count(),
            statistics: self.logic.statistics().clone(),
            data: self.meters.read(self.device.as_ref().map_or(0, Device::drops)),
        }
    }

    fn has_address(&self, links: &Links, address: IpAddr) -> bool {
        let is_assigned = own_addresses(links).any(|own| own == address);
        is_assigned || self.anycast_prefixes.iter().any(|prefix| prefix.contains(&address))
    }
}

fn own_addresses(links: &Links) -> impl Iterator<Item = IpAddr> {
    links
        .iter()
        .flat_map(|link| &link.addresses)
        .map(|address| address.local)
}

fn route_mtu(gateway: SocketAddr) -> Option<u16> {
    let (_, mtu) = datapath::route_to(gateway, None)?;
    Some(mtu)
}
