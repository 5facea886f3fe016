//! A kernel table of multicast routes, and which port has which of its slots.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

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

/// Neither the socket nor netlink tells which interface has which slot. But netlink shows a route's outputs in the
/// order of their slots, so a route to all of them does. No packet can match it, as its group is link-local.
fn survey(socket: &RoutingSocket, id: TableId) -> io::Result<([Option<Occupant>; MAX_SLOTS], Vec<MulticastRoute>)> {
    let source = id.family.pick(IpAddr::from([127, 0, 0, 1]), Ipv6Addr::LOCALHOST.into());
    let group = id.family.pick(
        IpAddr::from([224, 0, 0, 0]),
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0).into(),
    );
    socket.set_route(source, group, 0, &[1; MAX_SLOTS])?;
    let routes = multicast_routes(id.family == Family::Ipv6, id.vrf);
    socket.remove_route(source, group)?;
    let (probe, routes): (Vec<_>, _) = routes?
        .into_iter()
        .partition(|route| (route.source, route.group) == (source, group));
    let mut indexes = probe.into_iter().flat_map(|route| route.outputs);
    let occupant = |slot| {
        socket.slot_counters(slot as Slot).ok().and_then(|_| {
            Some(Occupant {
                index: indexes.next()?.0,
                port: None,
            })
        })
    };
    Ok((std::array::from_fn(occupant), routes))
}

impl KernelTable {
    pub fn open(id: TableId, store: &mut Store) -> Result<Self, OpenError> {
        let (domain, mut inheritance) = (
            id.family.pick(Domain::IPV4, Domain::IPV6),
            ([None; MAX_SLOTS], Vec::new()),
        );
        let adopt = |descriptor| {
            let socket = RoutingSocket::adopt(domain, descriptor).ok()?;
            inheritance = survey(&socket, id).inspect_err(|_| drop(socket.release())).ok()?;
            Some(socket)
        };
        let name = format!("mroute-{}-{}", id.family.name(), id.vrf.unwrap_or(0));
        let (socket, kept) = store.obtain(name, adopt, || RoutingSocket::open(domain, id.vrf))?;
        let family = id.family.pick("IPv4", "IPv6");
        let socket = super::watch(socket).map_err(|source| OpenError::Other { family, source })?;
        let (slots, inherited_routes) = inheritance;
        let indexes = slots.map(|occupant| occupant.map(|it| it.index));
        let in_slots = |route: &MulticastRoute| {
            let input = indexes
                .iter()
                .position(|&index| index.is_some() && index == route.input)? as Slot;
            let outputs = indexes.map(|index| route.outputs.iter().find(|it| Some(it.0) == index).map_or(0, |it| it.1));
            Some((
                Channel {
                    group: route.group,
                    source: route.source,
                },
                (input, outputs),
            ))
        };
        let untouched = inherited_routes.iter().filter_map(in_slots).collect();
        Ok(Self {
            socket,
            slots,
            inherited_routes,
            untouched,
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

    /// Whether the kernel has emptied the port's slot, as it does when the device goes.
    pub fn has_lost(&self, port: PortId) -> bool {
        self.slot_of(port).is_some() && self.slot_counters(port).is_none()
    }

    pub fn slot_counters(&self, port: PortId) -> Option<SlotCounters> {
        self.socket.get_ref().slot_counters(self.slot_of(port)?).ok()
    }

    /// Gives the port a slot, unless it has or inherits one.
    pub fn add(&mut self, port: PortId, index: u32) -> io::Result<()> {
        let slot = match self
            .slot_of(port)
            .or(self.find(|occupant| occupant.port.is_none() && occupant.index == index))
        {
            Some(slot) => slot,
            None => {
                let free = self.slots.iter().position(Option::is_none).ok_or_else(|| {
                    io::Error::other(format!(
                        "the kernel routes multicast between at most {MAX_SLOTS} interfaces in one table; \
                         bridge some LANs together, or move them to a VRF"
                    ))
                })?;
                // They may still name this slot, for a device that went while no process ran.
                for (channel, (input, outputs)) in std::mem::take(&mut self.untouched) {
                    self.socket
                        .get_ref()
                        .set_route(channel.source, channel.group, input, &outputs)?;
                }
                self.socket
                    .get_ref()
                    .add_interface(free as Slot, index)
                    .map(|()| free as Slot)?
            }
        };
        self.slots[usize::from(slot)] = Some(Occupant {
            index,
            port: Some(port),
        });
        Ok(())
    }

    fn free(&mut self, slot: Slot) {
        // This fails if the device is gone, and its slot with it.
        let _ = self.socket.get_ref().remove_interface(slot);
        self.slots[usize::from(slot)] = None;
    }

    pub fn remove(&mut self, port: PortId) {
        self.slot_of(port).into_iter().for_each(|slot| self.free(slot));
    }

    pub fn free_unclaimed_slots(&mut self) {
        while let Some(slot) = self.find(|occupant| occupant.port.is_none()) {
            self.free(slot);
        }
    }

    /// The inherited routes in terms of ports. Those whose input is none of ours are removed.
    pub fn take_inherited_flows(&mut self) -> Vec<(Channel, Route)> {
        let routes = std::mem::take(&mut self.inherited_routes);
        let port = |index| self.port_in(self.find(|occupant| occupant.index == index)?);
        let flow = |MulticastRoute {
                        source,
                        group,
                        input,
                        outputs,
                    }| {
            let channel = Channel { group, source };
            let Some(input) = input.and_then(port) else {
                self.discard(channel);
                return None;
            };
            Some((
                channel,
                Route {
                    input,
                    outputs: outputs.into_iter().filter_map(|it| port(it.0)).collect(),
                    barrier: None,
                },
            ))
        };
        let flows: BTreeMap<_, _> = routes.into_iter().filter_map(flow).collect();
        self.untouched.retain(|channel, _| flows.contains_key(channel));
        flows.into_iter().collect()
    }

    pub fn set_route(&mut self, proxy: &Proxy, channel: Channel, route: &Route) -> io::Result<()> {
        let input = self.slot_of(route.input).ok_or(io::ErrorKind::NotFound)?;
        let outputs: Thresholds = self.slots.map(|occupant| {
            let output = occupant
                .and_then(|it| it.port)
                .filter(|port| route.outputs.contains(port));
            output
                .and_then(|port| proxy.port(port))
                .map_or(0, |port| port.settings().ttl_threshold)
        });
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
        if self
            .socket
            .get_ref()
            .set_route(channel.source, channel.group, 0, &Thresholds::default())
            .is_ok()
        {
            let _ = self.socket.get_ref().remove_route(channel.source, channel.group);
        }
    }

    pub fn counters(&self, channel: Channel) -> RouteCounters {
        self.socket
            .get_ref()
            .route_counters(channel.source, channel.group)
            .unwrap_or_default()
    }
}
