//! One kernel table of multicast routes, and who has which of its slots.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::Family;
use mcastd_mroute::{Domain, MAX_SLOTS, OpenError, RouteCounters, RoutingSocket, Slot, SlotCounters, Thresholds};
use mcastd_netlink::{MulticastRoute, multicast_routes};
use tokio::io::unix::AsyncFd;

use crate::daemon::kernel::store::{Kept, Store};
use crate::daemon::kernel::watch;
use crate::proxy::Channel;
use crate::sorted::SortedMap;

pub struct Table {
    pub socket: AsyncFd<RoutingSocket>,
    /// The index of each slot's link.
    slots: [Option<u32>; MAX_SLOTS],
    /// The kernel may drop a packet while it rewrites a route, so these are left alone for as long as they are right.
    known: SortedMap<Channel, Entry>,
    memory: Memory,
    /// Inherited routes may still name the slot of a device that went while no process ran.
    may_name_lost_slots: bool,
    _kept: Kept,
}

/// Which routes a table keeps a copy of.
#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    All,
    /// Until they are first changed. The proxy has them all, and there may be very many.
    Inherited,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    pub input: Slot,
    pub outputs: Thresholds,
}

/// What the last process left in the kernel.
#[derive(Default)]
struct Survey {
    slots: [Option<u32>; MAX_SLOTS],
    routes: Vec<MulticastRoute>,
}

impl Survey {
    /// Neither the socket nor netlink tells which interface has which slot. But netlink shows a route's outputs in the
    /// order of their slots, so a route to all of them does. No packet can match it, as its group is link-local.
    fn take(socket: &RoutingSocket, family: Family, number: Option<u32>) -> io::Result<Self> {
        let (source, group): (IpAddr, IpAddr) = match family {
            Family::Ipv4 => (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::new(224, 0, 0, 0).into()),
            Family::Ipv6 => (
                Ipv6Addr::LOCALHOST.into(),
                Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0).into(),
            ),
        };
        socket.set_route(source, group, 0, &[1; MAX_SLOTS])?;
        let routes = multicast_routes(family == Family::Ipv6, number);
        socket.remove_route(source, group)?;
        let is_probe = |route: &MulticastRoute| route.source == source && route.group == group;
        let (probe, routes): (Vec<_>, _) = routes?.into_iter().partition(is_probe);

        let occupied = (0..MAX_SLOTS).filter(|&slot| socket.slot_counters(slot as Slot).is_ok());
        let outputs = probe.into_iter().flat_map(|route| route.outputs);
        let mut slots = [None; MAX_SLOTS];
        for (slot, (index, _)) in occupied.zip(outputs) {
            slots[slot] = Some(index);
        }
        Ok(Self { slots, routes })
    }
}

/// The name of a table's socket in the store.
pub fn stored_name(family: Family, number: Option<u32>) -> String {
    format!("mroute-{}-{}", family.name(), number.unwrap_or(0))
}

impl Table {
    /// `number` is `None` for the default table.
    pub fn open(family: Family, number: Option<u32>, memory: Memory, store: &mut Store) -> Result<Self, OpenError> {
        let domain = family.pick(Domain::IPV4, Domain::IPV6);
        let mut survey = Survey::default();
        let adopt = |descriptor| {
            let socket = RoutingSocket::adopt(domain, descriptor).ok()?;
            let Ok(found) = Survey::take(&socket, family, number) else {
                // A new socket takes the table, or says why it cannot.
                let _ = socket.release();
                return None;
            };
            survey = found;
            Some(socket)
        };
        let (socket, kept) = store.obtain(stored_name(family, number), adopt, || {
            RoutingSocket::open(domain, number)
        })?;
        let family = family.pick("IPv4", "IPv6");
        let mut table = Self {
            socket: watch(socket).map_err(|source| OpenError::Other { family, source })?,
            slots: survey.slots,
            known: SortedMap::new(),
            memory,
            may_name_lost_slots: true,
            _kept: kept,
        };
        for route in survey.routes {
            table.inherit(&route);
        }
        Ok(table)
    }

    fn inherit(&mut self, route: &MulticastRoute) {
        let channel = Channel {
            group: route.group,
            source: route.source,
        };
        let Some(input) = route.input.and_then(|index| self.slot_of(index)) else {
            return self.discard(channel);
        };
        let mut outputs = Thresholds::default();
        for &(index, threshold) in &route.outputs {
            if let Some(slot) = self.slot_of(index) {
                outputs[usize::from(slot)] = threshold;
            }
        }
        self.known.insert(channel, Entry { input, outputs });
    }

    /// Stops all forwarding at once, although the service manager still holds the socket.
    pub fn release(self) {
        // This fails only for a socket that has no table.
        let _ = self.socket.get_ref().release();
    }

    pub fn slot_of(&self, index: u32) -> Option<Slot> {
        let slot = self.slots.iter().position(|&occupant| occupant == Some(index))?;
        Some(slot as Slot)
    }

    pub fn link_in(&self, slot: Slot) -> Option<u32> {
        *self.slots.get(usize::from(slot))?
    }

    /// The indexes of the links that have a slot.
    pub fn links(&self) -> Vec<u32> {
        self.slots.iter().flatten().copied().collect()
    }

    pub fn free_slots(&self) -> usize {
        self.slots.iter().filter(|occupant| occupant.is_none()).count()
    }

    /// `None` also once the kernel has emptied the slot, as it does when the device goes.
    pub fn link_counters(&self, index: u32) -> Option<SlotCounters> {
        self.socket.get_ref().slot_counters(self.slot_of(index)?).ok()
    }

    pub fn add_link(&mut self, index: u32) -> io::Result<()> {
        let slot = self
            .slots
            .iter()
            .position(Option::is_none)
            .ok_or(io::ErrorKind::StorageFull)?;
        let socket = self.socket.get_ref();
        if self.may_name_lost_slots {
            for (channel, entry) in &self.known {
                socket.set_route(channel.source, channel.group, entry.input, &entry.outputs)?;
            }
            self.may_name_lost_slots = false;
        }
        socket.add_interface(slot as Slot, index)?;
        self.slots[slot] = Some(index);
        Ok(())
    }

    /// Routes keep a slot's number, so they have to be changed before the slot is filled again.
    pub fn remove_link(&mut self, index: u32) {
        let Some(slot) = self.slot_of(index) else { return };
        // This fails if the device is gone, and its slot with it.
        let _ = self.socket.get_ref().remove_interface(slot);
        self.slots[usize::from(slot)] = None;
    }

    pub fn known_routes(&self) -> &SortedMap<Channel, Entry> {
        &self.known
    }

    pub fn set_route(&mut self, channel: Channel, entry: Entry) -> io::Result<()> {
        if self.known.get(&channel) == Some(&entry) {
            return Ok(());
        }
        self.known.remove(&channel);
        let socket = self.socket.get_ref();
        socket.set_route(channel.source, channel.group, entry.input, &entry.outputs)?;
        if self.memory == Memory::All {
            self.known.insert(channel, entry);
        }
        Ok(())
    }

    pub fn remove_route(&mut self, channel: Channel) {
        let was_known = self.known.remove(&channel).is_some();
        if was_known || self.memory == Memory::Inherited {
            // This fails only if the route is not there.
            let _ = self.socket.get_ref().remove_route(channel.source, channel.group);
        }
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
        let socket = self.socket.get_ref();
        socket.route_counters(channel.source, channel.group).unwrap_or_default()
    }
}
