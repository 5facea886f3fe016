//! A kernel table of multicast routes, and which port has which of its slots.

use std::io;

use mcastd_mroute::{Domain, MAX_SLOTS, OpenError, RouteCounters, RoutingSocket, Slot, Thresholds};
use tokio::io::unix::AsyncFd;

use crate::proxy::{Channel, PortId, Proxy, Route};
use crate::report::TableId;

pub struct KernelTable {
    pub socket: AsyncFd<RoutingSocket>,
    slots: [Option<PortId>; MAX_SLOTS],
}

impl KernelTable {
    pub fn open(id: TableId) -> Result<Self, OpenError> {
        let socket = RoutingSocket::open(id.family.pick(Domain::IPV4, Domain::IPV6), id.vrf)?;
        let family = id.family.pick("IPv4", "IPv6");
        let socket = super::watch(socket).map_err(|source| OpenError::Other { family, source })?;
        Ok(Self { socket, slots: [None; MAX_SLOTS] })
    }

    fn slot_of(&self, port: Option<PortId>) -> Option<Slot> {
        self.slots.iter().position(|&owner| owner == port).map(|slot| slot as Slot)
    }

    pub fn port_in(&self, slot: Slot) -> Option<PortId> {
        *self.slots.get(usize::from(slot))?
    }

    /// Whether the kernel has emptied the port's slot, as it does when the device goes.
    pub fn has_lost(&self, port: PortId) -> bool {
        self.slot_of(Some(port)).is_some_and(|slot| !self.socket.get_ref().has_interface(slot))
    }

    /// Gives the port a slot, unless it has one.
    pub fn add(&mut self, port: PortId, index: u32) -> io::Result<()> {
        if self.slot_of(Some(port)).is_some() {
            return Ok(());
        }
        let slot = self.slot_of(None).ok_or_else(|| {
            io::Error::other(format!(
                "the kernel routes multicast between at most {MAX_SLOTS} interfaces in one table; \
                 bridge some LANs together, or move them to a VRF"
            ))
        })?;
        self.socket.get_ref().add_interface(slot, index)?;
        self.slots[usize::from(slot)] = Some(port);
        Ok(())
    }

    pub fn remove(&mut self, port: PortId) {
        if let Some(slot) = self.slot_of(Some(port)) {
            // This fails if the device is gone, and its slot with it.
            let _ = self.socket.get_ref().remove_interface(slot);
            self.slots[usize::from(slot)] = None;
        }
    }

    pub fn set_route(&self, proxy: &Proxy, channel: Channel, route: &Route) -> io::Result<()> {
        let input = self.slot_of(Some(route.input)).ok_or(io::ErrorKind::NotFound)?;
        let outputs: Thresholds = self.slots.map(|owner| {
            let output = owner.filter(|port| route.outputs.contains(port)).and_then(|port| proxy.port(port));
            output.map_or(0, |port| port.settings().ttl_threshold)
        });
        self.socket.get_ref().set_route(channel.source, channel.group, input, &outputs)
    }

    pub fn remove_route(&self, channel: Channel) {
        // This fails only if the route is not there.
        let _ = self.socket.get_ref().remove_route(channel.source, channel.group);
    }

    /// Drops what the kernel holds of an unresolved flow. It would otherwise not ask about it again for 10 s.
    pub fn discard(&self, channel: Channel) {
        if self.socket.get_ref().set_route(channel.source, channel.group, 0, &Thresholds::default()).is_ok() {
            self.remove_route(channel);
        }
    }

    pub fn counters(&self, channel: Channel) -> RouteCounters {
        self.socket.get_ref().route_counters(channel.source, channel.group).unwrap_or_default()
    }
}
