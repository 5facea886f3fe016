//! Follows the kernel's links: each port gets a socket and a slot while its link exists.

use std::io;

use mcastd_config::{Escaped, Family};
use mcastd_mroute::OpenError;
use mcastd_netlink::{Link, Links};
use tracing::{error, info};

use super::{Device, Interface, ProxyDriver, Table, address};
use crate::daemon::kernel::link_socket::LinkSocket;
use crate::daemon::kernel::routing_table::KernelTable;
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::sysctl;
use crate::daemon::kernel::watch;
use crate::proxy::{Port, PortId, Role};
use crate::state::{Condition, TableId};
use crate::time::Time;

impl ProxyDriver {
    /// Fails where [`ProxyDriver::attach_ports`] would only log.
    pub fn take_tables(&mut self, now: Time, links: &Links, store: &mut Store) -> Result<(), OpenError> {
        self.release_stale(now, links);
        let mut ipv4_works = false;
        for (&id, table) in &mut self.tables {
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
    pub(super) fn attach_ports(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<String> {
        self.release_stale(now, links);
        for (&id, table) in &mut self.tables {
            table.fault = table.provide_kernel(id, store).err().map(|error| error.to_string());
        }
        for id in self.interfaces.keys().copied().collect::<Vec<_>>() {
            let link = self.link_of(id, links);
            let condition = match link.map(|link| self.attach(id, link, store).map(|()| link)) {
                None => Condition::Absent,
                Some(Err(error)) => Condition::Failed(error.to_string()),
                Some(Ok(link)) => condition(self.interfaces[&id].table.family, link),
            };
            self.set_condition(now, id, condition, link);
        }
        let fault = |interface: &Interface| match &interface.condition {
            Condition::Failed(why) => Some(format!("{}: {why}", Escaped(&interface.name))),
            _ => None,
        };
        self.interfaces.values().filter_map(fault).collect()
    }

    /// A VPN's device counts only while it is in that VPN's VRF, so that nothing crosses to another table.
    pub(super) fn link_of<'a>(&self, id: PortId, links: &'a Links) -> Option<&'a Link> {
        let interface = self.interfaces.get(&id)?;
        let site = self.tables.get(&interface.table)?.proxy.port(id)?.transit();
        let is_at_home = |link: &&Link| {
            site.is_none_or(|site| {
                links
                    .vrf(&site.vrf)
                    .is_some_and(|(_, table)| link.vrf_table == Some(table))
            })
        };
        links.named(&interface.name).filter(is_at_home)
    }

    /// Lets go of devices that are gone or were replaced, and moves ports to their links' tables.
    fn release_stale(&mut self, now: Time, links: &Links) {
        self.make_way_for_successors(now, links);
        for id in self.interfaces.keys().copied().collect::<Vec<_>>() {
            let Interface { table: old, device, .. } = &self.interfaces[&id];
            let (link, old) = (self.link_of(id, links), *old);
            let new = link.map_or(old, |link| TableId {
                vrf: link.vrf_table,
                ..old
            });
            let replaced = device
                .as_ref()
                .is_some_and(|it| link.is_none_or(|link| link.identity != it.link.identity));
            let is_only_querier = self.tables[&old]
                .proxy
                .port(id)
                .is_some_and(|port| !port.carries_data());
            let wrong_slot = self.tables[&old]
                .kernel
                .as_ref()
                .is_some_and(|kernel| kernel.has_lost(id) || (is_only_querier && kernel.slot_counters(id).is_some()));
            if replaced || wrong_slot || new != old {
                self.detach(now, id);
            }
            if new != old
                && let Some(port) = self.table(old).proxy.remove_port(now, id)
            {
                self.table(new).proxy.add_port(id, port);
                self.interfaces.entry(id).and_modify(|interface| interface.table = new);
            }
        }
        let empty = self
            .tables
            .extract_if(.., |_, table| table.proxy.ports().next().is_none());
        empty
            .filter_map(|(_, table)| table.kernel)
            .for_each(KernelTable::release);
    }

    pub(super) fn detach(&mut self, now: Time, id: PortId) {
        let Some(interface) = self
            .interfaces
            .get_mut(&id)
            .filter(|interface| interface.device.is_some())
        else {
            return;
        };
        interface.device = None;
        let Some(table) = self.tables.get_mut(&interface.table) else {
            return;
        };
        table.proxy.set_local_memberships(now, id, Default::default());
        table.proxy.unplug(now, id);
        // Routes keep a slot's number, so they are changed before the slot is free.
        table.advance(now, &mut self.interfaces, &mut self.log);
        if let Some(kernel) = &mut table.kernel {
            kernel.remove(id);
        }
    }

    fn attach(&mut self, id: PortId, link: &Link, store: &mut Store) -> io::Result<()> {
        let table_id = self.interfaces[&id].table;
        let uses_link = |it: &Interface| it.device.as_ref().is_some_and(|device| device.link.index == link.index);
        let twin = self
            .interfaces
            .iter()
            .find(|&(&other, it)| other != id && it.table == table_id && uses_link(it));
        if let Some((_, twin)) = twin {
            let twin = Escaped(&twin.name);
            return Err(io::Error::other(format!(
                "it is the same link as `{twin}`; configure it only once"
            )));
        }
        let (Some(interface), Some(table)) = (self.interfaces.get_mut(&id), self.tables.get_mut(&table_id)) else {
            return Ok(());
        };
        let Some(port) = table.proxy.port(id) else {
            return Ok(());
        };
        let device = match &mut interface.device {
            Some(device) => device,
            vacant => {
                self.reading.invalidate();
                let speaks = !matches!(port.role, Role::Tunnels(_));
                let socket = speaks
                    .then(|| LinkSocket::obtain(table_id.family, link.index, store))
                    .transpose()?;
                let socket = socket
                    .map(|(socket, kept)| watch(socket).map(|socket| (socket, kept)))
                    .transpose()?;
                vacant.insert(Device {
                    link: link.clone(),
                    socket,
                    joins: Default::default(),
                    local: Default::default(),
                })
            }
        };
        device.link.clone_from(link);
        device
            .socket
            .iter()
            .try_for_each(|(socket, _)| socket.get_ref().set_priority(port.settings().marking.priority))?;
        if port.carries_data() {
            match (&mut table.kernel, &table.fault) {
                (Some(kernel), _) => kernel.add(id, link.index)?,
                (None, Some(fault)) => return Err(io::Error::other(fault.clone())),
                (None, None) => {}
            }
        }
        let joined_groups = port.router().map_or(&[][..], |router| &router.settings().joined_groups);
        let joined_groups = joined_groups.iter().map(|&group| (group, None)).collect();
        device
            .joins
            .set(link.index, &joined_groups)
            .map_err(|error| io::Error::other(format!("`join-group`: {error}")))
    }

    /// A port that cannot forward stays silent, since it might otherwise win an election and starve its LAN.
    fn set_condition(&mut self, now: Time, id: PortId, condition: Condition, link: Option<&Link>) {
        let Some(state) = self.interfaces.get_mut(&id) else {
            return;
        };
        let Some(Table { proxy, .. }) = self.tables.get_mut(&state.table) else {
            return;
        };
        let family = proxy.family();
        let running = link.filter(|_| condition == Condition::Up).zip(proxy.port(id));
        proxy.set_link(
            now,
            id,
            running.map(|(link, port)| address::attachment(family, port, link)),
        );
        if !std::mem::replace(&mut state.announced, true) || condition != state.condition {
            let (interface, protocol) = (Escaped(&state.name), family.protocol());
            match &condition {
                Condition::Up => info!(%interface, protocol, "{interface}: {protocol} is running"),
                Condition::Failed(why) => error!(%interface, protocol, "{interface}: {protocol} cannot run: {why}"),
                waiting => {
                    info!(%interface, protocol, "{interface}: {protocol} waits for the link ({})", waiting.name())
                }
            }
            (state.condition, state.since) = (condition, now);
        }
    }
}

impl Table {
    fn provide_kernel(&mut self, id: TableId, store: &mut Store) -> Result<(), OpenError> {
        // A VPN's port is in the default table only while it waits for its VRF.
        let counts = |port: &Port| port.carries_data() && (port.transit().is_none() || id.vrf.is_some());
        let needed = self.proxy.ports().filter(|(_, port)| counts(port)).count() > 1;
        match (&self.kernel, needed) {
            (None, true) => self.kernel = Some(KernelTable::open(id, store)?),
            (Some(_), false) => self.kernel.take().into_iter().for_each(KernelTable::release),
            _ => {}
        }
        Ok(())
    }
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
