//! Follows the kernel's links: each port gets a socket and a slot while its link exists.

use std::io;

use mcastd_config::{Escaped, Family};
use mcastd_mroute::OpenError;
use mcastd_netlink::{Link, Links};
use tracing::{error, info};

use super::local::LocalSide;
use super::{Device, Interface, ProxyDriver, Table, address};
use crate::daemon::drivers::Fault;
use crate::daemon::kernel::joins::{KernelJoins, Membership};
use crate::daemon::kernel::link_socket::LinkSocket;
use crate::daemon::kernel::routing::{Need, Routing, SlotError, Surroundings};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::{sysctl, watch};
use crate::daemon::management::events;
use crate::membership::{FilterMode, LocalMemberships};
use crate::proxy::{Port, PortId, Role};
use crate::sorted::SortedSet;
use crate::state::event::{Event, InterfaceEvent};
use crate::state::{Condition, TableId};
use crate::time::Time;

/// Why a link that is there cannot be used.
#[derive(Debug, thiserror::Error)]
enum AttachError {
    #[error("it is the same link as `{}`; configure it only once", Escaped(.0))]
    SameLinkAs(String),
    #[error("`join-group` or a static join: {0}")]
    Join(io::Error),
    #[error("{0}")]
    NoTable(Fault),
    #[error(transparent)]
    Slot(#[from] SlotError),
    #[error(transparent)]
    Socket(#[from] io::Error),
}

impl ProxyDriver {
    /// Fails where [`ProxyDriver::attach_ports`] would only log.
    pub fn take_tables(&mut self, now: Time, links: &Links, store: &mut Store) -> Result<(), OpenError> {
        self.release_stale(now, links);
        let mut ipv4_works = false;
        for (&id, table) in self.tables.iter_mut() {
            match table.provide_kernel(id, store) {
                Ok(()) => ipv4_works |= table.kernel.is_some(),
                // Many boxes have IPv6 switched off, and should still get their IPv4 streams.
                Err(OpenError::Unsupported { .. }) if id.family == Family::Ipv6 && ipv4_works => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns why some links are there but could not be used.
    pub(super) fn attach_ports(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        self.attachments += 1;
        self.release_stale(now, links);
        for (&id, table) in self.tables.iter_mut() {
            table.fault = table.provide_kernel(id, store).err();
        }
        let mut faults = Vec::new();
        for id in self.port_ids() {
            let Some(link) = self.link_of(id, links) else {
                self.set_condition(now, id, Condition::Absent, None);
                continue;
            };
            let condition = match self.attach(now, id, link, store) {
                Ok(()) => condition(self.interfaces[&id].table.family, link),
                Err(error) => {
                    let name = Escaped(&self.interfaces[&id].name);
                    faults.push(Fault::new(format_args!("{name}: {error}")));
                    Condition::Failed(error.to_string())
                }
            };
            self.set_condition(now, id, condition, Some(link));
        }
        self.listen_for_senders();
        faults
    }

    /// Gives slots to the ports that routes have come to need. Returns false if the links have to be followed.
    pub fn provide_slots(&mut self, now: Time, store: &mut Store) -> bool {
        let mut is_complete = true;
        let mut has_changed = false;
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            if let Some(kernel) = kernel
                && kernel.has_waiting_ports()
            {
                is_complete &= kernel.provide_slots(&mut Surroundings { now, proxy, store });
                has_changed = true;
            }
        }
        if has_changed {
            self.listen_for_senders();
        }
        is_complete
    }

    /// Has the socket of each running port without a slot tell of data, so that a sender there gets one.
    fn listen_for_senders(&self) {
        for (&id, interface) in &self.interfaces {
            let Some(Device {
                socket: Some((socket, _)),
                ..
            }) = &interface.device
            else {
                continue;
            };
            let kernel = self
                .tables
                .get(&interface.table)
                .and_then(|table| table.kernel.as_ref());
            let lacks_slot = kernel.is_some_and(|kernel| kernel.has_port(id) && !kernel.has_slot(id));
            // If the kernel is short of memory for the filter, this is tried again at the next change.
            let _ = socket
                .get_ref()
                .hear_data(lacks_slot && interface.condition == Condition::Up);
        }
    }

    pub fn tidy_up(&mut self) {
        LinkSocket::close_in_background(std::mem::take(&mut self.closing));
    }

    /// A transit device counts only while it is in its own VRF, so that nothing crosses to another table.
    pub(super) fn link_of<'a>(&self, id: PortId, links: &'a Links) -> Option<&'a Link> {
        let link = links.named(&self.interfaces.get(&id)?.name)?;
        let Some(transit) = self.port(id)?.transit() else {
            return Some(link);
        };
        let (_, table) = links.vrf(&transit.table_name)?;
        (link.vrf_table == Some(table)).then_some(link)
    }

    /// Lets go of devices that are gone or were replaced, and moves ports to their links' tables.
    fn release_stale(&mut self, now: Time, links: &Links) {
        self.follow_plan(now, links);
        self.make_way_for_successors(now, links);
        for id in self.port_ids() {
            let link = self.link_of(id, links);
            let interface = &self.interfaces[&id];
            let old = interface.table;
            let new = link.map_or(old, |link| TableId {
                vrf: link.vrf_table,
                ..old
            });
            if interface.is_replaced_by(link) || self.tables[&old].has_wrong_slot(id, link) || new != old {
                self.detach(now, id);
            }
            if new != old {
                self.move_port(now, id, new);
            }
        }
        let is_empty = |_: &TableId, table: &Table| table.proxy.ports().next().is_none();
        for (_, mut table) in self.tables.remove_if(is_empty) {
            table.release_kernel();
        }
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            if let Some(kernel) = kernel {
                kernel.prune_branches(proxy);
            }
        }
    }

    fn move_port(&mut self, now: Time, id: PortId, new: TableId) {
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return;
        };
        let old = std::mem::replace(&mut interface.table, new);
        if let Some(port) = self.table(old).proxy.remove_port(now, id) {
            self.table(new).proxy.add_port(id, port);
        }
    }

    pub(super) fn detach(&mut self, now: Time, id: PortId) {
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return;
        };
        let Some(device) = interface.device.take() else { return };
        if let Some((socket, _)) = device.socket {
            self.closing.push(socket.into_inner());
        }
        let Some(table) = self.tables.get_mut(&interface.table) else {
            return;
        };
        table.proxy.set_local_memberships(now, id, LocalMemberships::new());
        table.proxy.unplug(now, id);
        // Routes keep a slot's number, so they are changed before the slot is free.
        table.advance(now, &mut self.interfaces, &mut self.log);
        if let Some(kernel) = &mut table.kernel {
            kernel.remove(id);
        }
    }

    /// Another port of the same table that has this link, under another of its names.
    fn twin_of(&self, id: PortId, link: &Link) -> Option<&Interface> {
        let own = self.interfaces.get(&id)?;
        if own.device.is_some() {
            return None;
        }
        let table = own.table;
        for (&other, interface) in &self.interfaces {
            let has_link = interface
                .device
                .as_ref()
                .is_some_and(|device| device.link.index == link.index);
            if other != id && interface.table == table && has_link {
                return Some(interface);
            }
        }
        None
    }

    fn attach(&mut self, now: Time, id: PortId, link: &Link, store: &mut Store) -> Result<(), AttachError> {
        if let Some(twin) = self.twin_of(id, link) {
            return Err(AttachError::SameLinkAs(twin.name.clone()));
        }
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return Ok(());
        };
        let Some(table) = self.tables.get_mut(&interface.table) else {
            return Ok(());
        };
        let Some(port) = table.proxy.port(id) else {
            return Ok(());
        };
        let device = match &mut interface.device {
            Some(device) => device,
            None => {
                self.reading.invalidate();
                interface
                    .device
                    .insert(Device::open(interface.table.family, port, link, store)?)
            }
        };
        device.link.clone_from(link);
        if let Some((socket, _)) = &device.socket {
            socket.get_ref().set_priority(port.settings().marking.priority)?;
        }
        if port.carries_data() {
            if let Some(kernel) = &mut table.kernel {
                let mut outside = Surroundings {
                    now,
                    proxy: &table.proxy,
                    store,
                };
                kernel.add(id, link, need_of(port), &mut outside)?;
            } else if let Some(fault) = &table.fault {
                return Err(AttachError::NoTable(Fault::new(fault)));
            }
        }
        device
            .joins
            .set(link.index, &kernel_joins(port))
            .map_err(AttachError::Join)
    }

    /// A port that cannot forward stays silent, since it might otherwise win an election and starve its LAN.
    fn set_condition(&mut self, now: Time, id: PortId, condition: Condition, link: Option<&Link>) {
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return;
        };
        let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
            return;
        };
        let attachment = match (&condition, link, proxy.port(id)) {
            (Condition::Up, Some(link), Some(port)) => Some(address::attachment(proxy.family(), port, link)),
            _ => None,
        };
        proxy.set_link(now, id, attachment);
        if !interface.announced || condition != interface.condition {
            interface.announced = true;
            interface.condition = condition;
            interface.since = now;
            interface.log_condition();
            let event = InterfaceEvent::Condition(&interface.condition);
            events::publish(&Event::OnInterface(&interface.name, interface.table.family, event));
        }
    }
}

impl Interface {
    fn is_replaced_by(&self, link: Option<&Link>) -> bool {
        let Some(device) = &self.device else { return false };
        link.is_none_or(|link| link.identity != device.link.identity)
    }

    fn log_condition(&self) {
        let interface = Escaped(&self.name);
        let protocol = self.table.family.protocol();
        match &self.condition {
            Condition::Up => info!(%interface, protocol, "{interface}: {protocol} is running"),
            Condition::Failed(why) => error!(%interface, protocol, "{interface}: {protocol} cannot run: {why}"),
            waiting => info!(%interface, protocol, "{interface}: {protocol} waits for the link ({})", waiting.name()),
        }
    }
}

impl Device {
    fn open(family: Family, port: &Port, link: &Link, store: &mut Store) -> io::Result<Self> {
        let socket = match port.role {
            Role::Tunnels(_) => None,
            Role::Downstream(_) | Role::Upstream(..) | Role::Static(..) => {
                let (socket, kept) = LinkSocket::obtain(family, link.index, store)?;
                Some((watch(socket)?, kept))
            }
        };
        Ok(Self {
            link: link.clone(),
            socket,
            joins: KernelJoins::default(),
            local: LocalSide::default(),
        })
    }
}

impl Table {
    fn provide_kernel(&mut self, id: TableId, store: &mut Store) -> Result<(), OpenError> {
        // A transit port is in the default table only while it waits for its VRF.
        let counts = |port: &Port| port.carries_data() && (port.transit().is_none() || id.vrf.is_some());
        let is_needed = self.proxy.ports().filter(|(_, port)| counts(port)).count() > 1;
        if !is_needed {
            self.release_kernel();
        } else if self.kernel.is_none() {
            self.kernel = Some(Routing::open(id, store)?);
        }
        Ok(())
    }

    pub(super) fn release_kernel(&mut self) {
        if let Some(kernel) = self.kernel.take() {
            kernel.release();
        }
    }

    /// Whether the port has lost its slot, or has one although it only queries.
    fn has_wrong_slot(&self, id: PortId, link: Option<&Link>) -> bool {
        let Some(kernel) = &self.kernel else { return false };
        let only_queries = self.proxy.port(id).is_some_and(|port| !port.carries_data());
        let is_renamed = link.is_some_and(|link| kernel.is_renamed(id, link));
        kernel.has_lost(id) || is_renamed || (only_queries && kernel.has_port(id))
    }
}

fn need_of(port: &Port) -> Need {
    match port.role {
        Role::Downstream(_) | Role::Static(..) => Need::OnDemand,
        Role::Upstream(..) | Role::Tunnels(_) => Need::Always,
    }
}

/// On a LAN we are the router, so the kernel's host stack joins for us.
fn kernel_joins(port: &Port) -> SortedSet<Membership> {
    let Some(router) = port.router() else {
        return SortedSet::new();
    };
    let mut memberships: SortedSet<_> = router
        .settings()
        .joined_groups
        .iter()
        .map(|&group| (group, None))
        .collect();
    for (&group, filter) in &port.rules.joins {
        match filter.mode {
            FilterMode::Include => memberships.extend(filter.sources.iter().map(|source| (group, Some(source)))),
            FilterMode::Exclude => memberships.extend([(group, None)]),
        }
    }
    memberships
}

fn condition(family: Family, link: &Link) -> Condition {
    let has_ipv6 = link.addresses.iter().any(|address| address.local.is_ipv6());
    if !link.enabled {
        Condition::Down
    } else if !link.running {
        Condition::NoCarrier
    } else if family == Family::Ipv6 && !has_ipv6 && sysctl(family, &link.name, "disable_ipv6") != Some(0) {
        Condition::Ipv6Disabled
    } else {
        Condition::Up
    }
}
