//! A kernel table of multicast routes, and which port has which of its slots.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::Family;
use mcastd_mroute::{Domain, MAX_SLOTS, OpenError, RouteCounters, RoutingSocket, Slot, SlotCounters, Thresholds};
use mcastd_netlink::{MulticastRoute, multicast_routes};
use tokio::io::unix::AsyncFd;

use super::store::{Kept, Store};
use crate::proxy::{Channel, PortId, Proxy, Route};
use crate::state::TableId;

pub struct KernelTable {
    pub socket: AsyncFd<RoutingSocket>,
    slots: [Option<Occupant>; MAX_SLOTS],
    inherited_routes: Vec<MulticastRoute>,
    /// Inherited routes that we have not written. The kernel may drop a packet while it rewrites a route, so they are
    /// left alone for as long as they are right.
    untouched: BTreeMap<Channel, (Slot, Thresholds)>,
    _kept: Kept,
}

#[derive(Clone, Copy)]
struct Occupant {
    index: u32,
    /// `None` while it is inherited and unclaimed.
    port: Option<PortId>,
}

#[derive(Debug, thiserror::Error)]
pub enum SlotError {
    #[error(
        "the kernel routes multicast between at most {MAX_SLOTS} interfaces in one table; \
         bridge some LANs together, or move them to a VRF"
    )]
    NoneFree,
    #[error(transparent)]
    Refused(#[from] io::Error),
}

/// What the last process left in the kernel.
#[derive(Default)]
struct Survey {
    slots: [Option<Occupant>; MAX_SLOTS],
    routes: Vec<MulticastRoute>,
}

impl Survey {
    /// Neither the socket nor netlink tells which interface has which slot. But netlink shows a route's outputs in the
    /// order of their slots, so a route to all of them does. No packet can match it, as its group is link-local.
    fn take(socket: &RoutingSocket, id: TableId) -> io::Result<Self> {
        let (source, group): (IpAddr, IpAddr) = match id.family {
            Family::Ipv4 => (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::new(224, 0, 0, 0).into()),
            Family::Ipv6 => (
                Ipv6Addr::LOCALHOST.into(),
                Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0).into(),
            ),
        };
        socket.set_route(source, group, 0, &[1; MAX_SLOTS])?;
        let routes = multicast_routes(id.family == Family::Ipv6, id.vrf);
        socket.remove_route(source, group)?;
        let is_probe = |route: &MulticastRoute| route.source == source && route.group == group;
        let (probe, routes): (Vec<_>, _) = routes?.into_iter().partition(is_probe);

        let occupied = (0..MAX_SLOTS).filter(|&slot| socket.slot_counters(slot as Slot).is_ok());
        let outputs = probe.into_iter().flat_map(|route| route.outputs);
        let mut slots = [None; MAX_SLOTS];
        for (slot, (index, _)) in occupied.zip(outputs) {
            slots[slot] = Some(Occupant { index, port: None });
        }
        Ok(Self { slots, routes })
    }

    fn slot_of(&self, index: u32) -> Option<usize> {
        self.slots
            .iter()
            .position(|occupant| occupant.is_some_and(|occupant| occupant.index == index))
    }

    fn routes_in_slots(&self) -> BTreeMap<Channel, (Slot, Thresholds)> {
        let mut routes = BTreeMap::new();
        for route in &self.routes {
            let Some(input) = route.input.and_then(|index| self.slot_of(index)) else {
                continue;
            };
            let mut thresholds = Thresholds::default();
            for &(index, threshold) in &route.outputs {
                if let Some(slot) = self.slot_of(index) {
                    thresholds[slot] = threshold;
                }
            }
            routes.insert(channel_of(route), (input as Slot, thresholds));
        }
        routes
    }
}

fn channel_of(route: &MulticastRoute) -> Channel {
    Channel {
        group: route.group,
        source: route.source,
    }
}

impl KernelTable {
    pub fn open(id: TableId, store: &mut Store) -> Result<Self, OpenError> {
        let domain = id.family.pick(Domain::IPV4, Domain::IPV6);
        let mut survey = Survey::default();
        let adopt = |descriptor| {
            let socket = RoutingSocket::adopt(domain, descriptor).ok()?;
            let Ok(found) = Survey::take(&socket, id) else {
                // A new socket takes the table, or says why it cannot.
                let _ = socket.release();
                return None;
            };
            survey = found;
            Some(socket)
        };
        let name = format!("mroute-{}-{}", id.family.name(), id.vrf.unwrap_or(0));
        let (socket, kept) = store.obtain(name, adopt, || RoutingSocket::open(domain, id.vrf))?;
        let family = id.family.pick("IPv4", "IPv6");
        Ok(Self {
            socket: super::watch(socket).map_err(|source| OpenError::Other { family, source })?,
            untouched: survey.routes_in_slots(),
            slots: survey.slots,
            inherited_routes: survey.routes,
            _kept: kept,
        })
    }

    /// Stops all forwarding at once, although the service manager still holds the socket.
    pub fn release(self) {
        let _ = self.socket.get_ref().release();
    }

    fn find(&self, wanted: impl Fn(Occupant) -> bool) -> Option<Slot> {
        self.slots
            .iter()
            .position(|occupant| occupant.is_some_and(&wanted))
            .map(|slot| slot as Slot)
    }

    fn slot_of(&self, port: PortId) -> Option<Slot> {
        self.find(|occupant| occupant.port == Some(port))
    }

    pub fn port_in(&self, slot: Slot) -> Option<PortId> {
        self.slots.get(usize::from(slot))?.as_ref()?.port
    }

    fn port_on(&self, index: u32) -> Option<PortId> {
        self.port_in(self.find(|occupant| occupant.index == index)?)
    }

    /// Whether the kernel has emptied the port's slot, as it does when the device goes.
    pub fn has_lost(&self, port: PortId) -> bool {
        self.slot_of(port).is_some() && self.slot_counters(port).is_none()
    }

    pub fn slot_counters(&self, port: PortId) -> Option<SlotCounters> {
        self.socket.get_ref().slot_counters(self.slot_of(port)?).ok()
    }

    /// Gives the port a slot, unless it has or inherits one.
    pub fn add(&mut self, port: PortId, index: u32) -> Result<(), SlotError> {
        let inherited = || self.find(|occupant| occupant.port.is_none() && occupant.index == index);
        let slot = match self.slot_of(port).or_else(inherited) {
            Some(slot) => slot,
            None => self.fill_free_slot(index)?,
        };
        self.slots[usize::from(slot)] = Some(Occupant {
            index,
            port: Some(port),
        });
        Ok(())
    }

    fn fill_free_slot(&mut self, index: u32) -> Result<Slot, SlotError> {
        let slot = self.slots.iter().position(Option::is_none).ok_or(SlotError::NoneFree)? as Slot;
        let socket = self.socket.get_ref();
        // They may still name this slot, for a device that went while no process ran.
        for (channel, (input, outputs)) in std::mem::take(&mut self.untouched) {
            socket.set_route(channel.source, channel.group, input, &outputs)?;
        }
        socket.add_interface(slot, index)?;
        Ok(slot)
    }

    fn free(&mut self, slot: Slot) {
        // This fails if the device is gone, and its slot with it.
        let _ = self.socket.get_ref().remove_interface(slot);
        self.slots[usize::from(slot)] = None;
    }

    pub fn remove(&mut self, port: PortId) {
        if let Some(slot) = self.slot_of(port) {
            self.free(slot);
        }
    }

    pub fn free_unclaimed_slots(&mut self) {
        while let Some(slot) = self.find(|occupant| occupant.port.is_none()) {
            self.free(slot);
        }
    }

    /// The inherited routes in terms of ports. Those whose input is none of ours are removed.
    pub fn take_inherited_flows(&mut self) -> Vec<(Channel, Route)> {
        let mut flows = BTreeMap::new();
        for route in std::mem::take(&mut self.inherited_routes) {
            let channel = channel_of(&route);
            let Some(input) = route.input.and_then(|index| self.port_on(index)) else {
                self.discard(channel);
                continue;
            };
            let outputs = route
                .outputs
                .iter()
                .filter_map(|&(index, _)| self.port_on(index))
                .collect();
            flows.insert(
                channel,
                Route {
                    input,
                    outputs,
                    barrier: None,
                },
            );
        }
        self.untouched.retain(|channel, _| flows.contains_key(channel));
        flows.into_iter().collect()
    }

    pub fn set_route(&mut self, proxy: &Proxy, channel: Channel, route: &Route) -> io::Result<()> {
        let input = self.slot_of(route.input).ok_or(io::ErrorKind::NotFound)?;
        let mut outputs = Thresholds::default();
        for &id in route.outputs.iter() {
            if let (Some(slot), Some(port)) = (self.slot_of(id), proxy.port(id)) {
                outputs[usize::from(slot)] = port.settings().ttl_threshold;
            }
        }
        if self.untouched.get(&channel) == Some(&(input, outputs)) {
            return Ok(());
        }
        self.untouched.remove(&channel);
        self.socket
            .get_ref()
            .set_route(channel.source, channel.group, input, &outputs)
    }

    pub fn remove_route(&mut self, channel: Channel) {
        self.untouched.remove(&channel);
        // This fails only if the route is not there.
        let _ = self.socket.get_ref().remove_route(channel.source, channel.group);
    }

    /// Drops a route, or what the kernel holds of an unresolved flow, of which it would not ask again for 10 s.
    pub fn discard(&self, channel: Channel) {
        let socket = self.socket.get_ref();
        if socket
            .set_route(channel.source, channel.group, 0, &Thresholds::default())
            .is_ok()
        {
            let _ = socket.remove_route(channel.source, channel.group);
        }
    }

    pub fn counters(&self, channel: Channel) -> RouteCounters {
        self.socket
            .get_ref()
            .route_counters(channel.source, channel.group)
            .unwrap_or_default()
    }
}
