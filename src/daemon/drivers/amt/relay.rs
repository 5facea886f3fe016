//! The relay's side of the operating system.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::task::Context;

use ipnet::IpNet;
use mcastd_config::{self as config, AMT_PORT, Family};
use mcastd_netlink::Links;
use tracing::{info, warn};

use super::{BATCH, entropy};
use crate::amt::relay::{Ends, Relay};
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::device::{Device, KeptSockets};
use crate::daemon::kernel::store::Store;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{self, Event, Inbox, Meters, Published, Receiver, Replicator};
use crate::state::RelayStatus;
use crate::time::Time;
use crate::tunnel::Replication;

/// More threads than this contend for the one socket, and are used only if the configuration asks for them.
const MAX_DEFAULT_THREADS: usize = 8;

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
        if (old.threads, old.path_mtu, &old.interface) != (settings.threads, settings.path_mtu, &settings.interface) {
            self.threads = None;
            self.device.take_if(|_| old.interface != settings.interface);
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
        self.logic.set_own_addresses(
            links
                .iter()
                .flat_map(|link| &link.addresses)
                .map(|own| own.local)
                .collect(),
        );
        let mtus: BTreeMap<_, _> = links
            .iter()
            .filter(|link| link.running)
            .map(|link| (link.index, link.mtu))
            .collect();
        if mtus.iter().any(|(index, mtu)| Some(mtu) > self.link_mtus.get(index)) {
            self.logic.on_wider_link();
        }
        self.link_mtus = mtus;
        self.publish();
        // One family's failure must not stop the other's tunnels.
        let [ipv4, ipv6] = Family::BOTH.map(|family| self.provide_socket(family, store));
        let outcome = ipv4.and(ipv6).and(self.provide(links, store));
        self.fault = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }

    fn thread_count(&self) -> usize {
        let cores = || {
            std::thread::available_parallelism()
                .map_or(1, NonZero::get)
                .min(MAX_DEFAULT_THREADS)
        };
        self.logic.settings().threads.map_or_else(cores, usize::from)
    }

    fn provide_socket(&mut self, family: Family, store: &mut Store) -> io::Result<()> {
        let wanted = self.logic.settings().address(family).is_some();
        if wanted == self.sockets.shared.get(family).is_some() {
            return Ok(());
        }
        if wanted {
            self.sockets
                .provide("amt-relay", family, AMT_PORT, store)
                .map_err(|error| {
                    io::Error::other(format!(
                        "the AMT relay cannot open UDP port {AMT_PORT} for {family} ({error}); \
                     stop any other relay, or remove that family from `addresses`"
                    ))
                })?;
        } else {
            self.sockets.close(family);
        }
        self.threads = None;
        Ok(())
    }

    fn provide(&mut self, links: &Links, store: &mut Store) -> io::Result<()> {
        if self.device.take_if(|device| !device.exists()).is_some() {
            self.threads = None;
        }
        let settings = self.logic.settings();
        let threads = self.thread_count();
        let device = match &mut self.device {
            Some(device) => device,
            vacant => vacant.insert(Device::obtain(&settings.interface, store)?),
        };
        if self.threads.is_none() {
            // No less, or the kernel would drop in silence what some tunnel could carry.
            device.set_up(settings.path_mtu.unwrap_or(0).max(1500).into(), None)?;
            let replicator = Replicator::spawn(
                Arc::clone(&device.tun),
                &self.sockets.shared,
                &self.table,
                &self.meters,
                threads,
            )?;
            self.threads = Some((
                replicator,
                Receiver::spawn(self.sockets.shared.clone(), None, &self.inbox, |_| false)?,
            ));
            if self.sockets.shared.iter().next().is_some() {
                info!("the AMT relay is running on {}", settings.interface);
            }
        } else if links.get(device.index).is_some_and(|link| !link.enabled) {
            return Ok(());
        }
        // The kernel drops these routes whenever the device is set down.
        let prefixes: Vec<_> = settings
            .addresses
            .iter()
            .filter_map(|address| address.anycast_prefix)
            .collect();
        for stale in std::mem::replace(&mut self.anycast_prefixes, prefixes.clone())
            .iter()
            .filter(|it| !prefixes.contains(it))
        {
            let _ = mcastd_netlink::remove_local_route(device.index, *stale);
        }
        prefixes.iter().try_for_each(|&prefix| {
            mcastd_netlink::add_local_route(device.index, prefix).map_err(|error| {
                io::Error::other(format!(
                    "cannot take the anycast prefix {prefix} ({error}); enable its family, or remove it"
                ))
            })
        })
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let route_mtu = |gateway| datapath::route_to(gateway, None).map(|(_, mtu)| mtu);
        let mut busy = self.logic.review_mtus(&route_mtu);
        for event in std::iter::from_fn(|| self.inbox.poll(context)).take(BATCH) {
            busy = true;
            match event {
                Event::Datagram { peer, local, bytes } => {
                    for answer in self
                        .logic
                        .handle(now, Ends { gateway: peer, local }, &bytes, &route_mtu)
                    {
                        if self.sockets.shared.send(peer, local, &answer).is_err() {
                            self.meters.send_failures.add(1);
                        }
                    }
                }
                Event::Bounce { peer, bounce } => self.logic.on_bounce(now, peer, bounce),
                Event::FromDevice(_) => {}
            }
        }
        busy
    }

    pub fn advance(&mut self, now: Time, edge: &mut ProxyDriver) {
        self.logic.advance(now);
        self.publish();
        let subscriptions = self.logic.take_subscriptions();
        edge.set_memberships(&self.logic.settings().interface, subscriptions);
        for (reason, refusals) in self.logic.take_refusals() {
            if let Some(explanation) = reason
                .explanation()
                .filter(|_| self.log.allows(now, Topic::RelayRefused(reason)))
            {
                let (gateway, group) = (refusals.last_gateway, refusals.last_group);
                let what = group.map_or("service".into(), |group| group.to_string());
                warn!(%gateway, group = group.map(tracing::field::display), "the AMT relay refused {what} to {gateway}: {explanation}");
            }
        }
    }

    pub fn status(&self, links: &Links) -> RelayStatus {
        let settings = self.logic.settings();
        let local_addresses: Vec<_> = settings.addresses.iter().filter_map(|address| address.local).collect();
        let is_ours = |address: &IpAddr| {
            let assigned = links
                .iter()
                .flat_map(|link| &link.addresses)
                .any(|own| own.local == *address);
            assigned || self.anycast_prefixes.iter().any(|prefix| prefix.contains(address))
        };
        RelayStatus {
            interface: settings.interface.clone(),
            missing_addresses: local_addresses
                .iter()
                .copied()
                .filter(|address| !is_ours(address))
                .collect(),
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
}
