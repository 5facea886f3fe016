//! The proxies of all tables, joined to the links and routing sockets that they run on.

mod address;
mod configure;
mod inspect;
mod life;
mod links;
mod local;
mod restart;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::task::Context;

use mcastd_config::{Escaped, Family};
use mcastd_mroute::UpcallKind;
use mcastd_netlink::Link;
use tokio::io::unix::AsyncFd;
use tracing::{debug, warn};

use self::local::{LocalSide, Reading};
use self::restart::Inheritance;
use crate::daemon::kernel::joins::KernelJoins;
use crate::daemon::kernel::link_socket::{LinkSocket, Origin};
use crate::daemon::kernel::read_batch;
use crate::daemon::kernel::routing_table::KernelTable;
use crate::daemon::kernel::store::Kept;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::membership::Filter;
use crate::membership::router::Census;
use crate::proxy::{Action, Channel, PacketCounts, PortId, Proxy, Transit, TransitEvent};
use crate::state::{Answer, Condition, TableId};
use crate::time::{Time, earliest};
use crate::wire::gmp::{Class, Packet};

#[derive(Default)]
pub struct ProxyDriver {
    interfaces: BTreeMap<PortId, Interface>,
    tables: BTreeMap<TableId, Table>,
    /// One for each instance of IGMP or MLD, by name.
    censuses: BTreeMap<(Family, String), Census>,
    next_port: u32,
    reading: Reading,
    inheritance: Inheritance,
    log: RateLimit,
}

/// The operating system's side of a proxy's port.
struct Interface {
    name: String,
    /// That of the link's VRF; while the link is absent, where it last was.
    table: TableId,
    device: Option<Device>,
    condition: Condition,
    /// Whether any condition has been logged yet.
    announced: bool,
    since: Time,
    configured_since: Time,
    send_failures: u64,
    /// When an upstream that is no longer configured goes at the latest.
    retire_at: Option<Time>,
}

struct Device {
    link: Link,
    /// `None` for a device with tunnels behind it, where we speak neither IGMP nor MLD.
    socket: Option<(AsyncFd<LinkSocket>, Kept)>,
    joins: KernelJoins,
    local: LocalSide,
}

struct Table {
    proxy: Proxy,
    /// Open only while there is something to forward.
    kernel: Option<KernelTable>,
    /// Why it is not, although there is.
    fault: Option<String>,
}

impl ProxyDriver {
    /// Reads a bounded batch from each socket that is ready. Returns whether any was.
    fn poll_sockets(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for (&id, interface) in &mut self.interfaces {
            let Some(Device {
                link,
                socket: Some((socket, _)),
                local,
                ..
            }) = &mut interface.device
            else {
                continue;
            };
            let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            busy |= read_batch(socket, context, |socket| {
                let (bytes, origin) = socket.receive(link, buffer)?;
                let message = || Packet::decode(bytes).ok().map(|packet| packet.message);
                match origin {
                    Origin::OwnBridge if message().is_some_and(|message| message.class() == Class::Query) => {}
                    Origin::OwnBridge | Origin::Neighbour => proxy.on_packet(now, id, bytes),
                    Origin::HostStack => {
                        let records = message().map(|message| message.into_records()).unwrap_or_default();
                        for record in records
                            .iter()
                            .filter(|record| !Family::is_link_local_group(record.group))
                        {
                            local.note(record);
                            proxy.on_local_record(id, record);
                            self.reading.invalidate();
                        }
                    }
                }
                Ok(())
            });
        }
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            let Some(kernel) = kernel else { continue };
            busy |= read_batch(&kernel.socket, context, |socket| {
                let Some(upcall) = socket.read_upcall()? else {
                    return Ok(());
                };
                let channel = Channel {
                    group: upcall.group,
                    source: upcall.source,
                };
                match (upcall.kind, kernel.port_in(upcall.slot)) {
                    (UpcallKind::NoRoute, Some(port)) => proxy.on_unrouted(now, channel, port),
                    (UpcallKind::WrongInterface, Some(port)) => proxy.on_wrong_interface(now, channel, port),
                    (UpcallKind::NoRoute, None) => kernel.discard(channel),
                    (UpcallKind::WrongInterface, None) => {}
                }
                Ok(())
            });
        }
        busy
    }

    fn next_timer(&self) -> Option<Time> {
        let proxies = self.tables.values().map(|table| table.proxy.deadline());
        let retirements = self.interfaces.values().map(|interface| interface.retire_at);
        earliest(proxies.chain(retirements).chain([self.reading.deadline()]))
    }

    /// Runs every proxy's timers, and carries out what it asks for.
    pub fn advance_tables(&mut self, now: Time) {
        if matches!(self.inheritance, Inheritance::Routes) {
            return self.adopt_routes(now);
        }
        self.follow_host_stack(now);
        for table in self.tables.values_mut() {
            table.advance(now, &mut self.interfaces, &mut self.log);
        }
    }

    /// Tells the ports on a tun device what its tunnels want.
    pub fn set_memberships(&mut self, device: &str, filters: Vec<(IpAddr, Filter)>) {
        for (&id, interface) in self
            .interfaces
            .iter()
            .filter(|(_, it)| !filters.is_empty() && it.name == device)
        {
            let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            for (group, filter) in filters
                .iter()
                .filter(|(group, _)| Family::of(*group) == interface.table.family)
            {
                proxy.set_membership(id, *group, filter.clone());
            }
        }
    }

    pub fn has_transit_events(&self) -> bool {
        let mut ports = self.tables.values().flat_map(|table| table.proxy.ports());
        ports.any(|(_, port)| port.transit().is_some_and(Transit::has_events))
    }

    /// The news for each VRF and family that has any.
    pub fn take_transit_events(&mut self) -> Vec<(String, Family, Vec<TransitEvent>)> {
        let news = self.interfaces.iter().filter_map(|(&id, interface)| {
            let proxy = &mut self.tables.get_mut(&interface.table)?.proxy;
            let events = Some(proxy.take_transit_events(id)).filter(|events| !events.is_empty())?;
            Some((proxy.port(id)?.transit()?.vrf.clone(), proxy.family(), events))
        });
        news.collect()
    }

    pub fn clear_groups(
        &mut self,
        now: Time,
        name: Option<&str>,
        group: Option<IpAddr>,
        source: Option<IpAddr>,
    ) -> Answer<usize> {
        let mut cleared = None;
        for (&id, interface) in self
            .interfaces
            .iter()
            .filter(|(_, it)| name.is_none_or(|name| name == it.name))
        {
            let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            if proxy.port(id).is_some_and(|port| port.router().is_some()) {
                *cleared.get_or_insert(0) += proxy.clear(now, id, group, source);
            }
        }
        match (cleared, name) {
            (None, Some(name)) => Err(format!("`{}` is not a downstream interface", Escaped(name))),
            (cleared, _) => Ok(cleared.unwrap_or(0)),
        }
    }
}

fn packet_counts(kernel: Option<&KernelTable>, channel: Channel) -> PacketCounts {
    let counters = kernel.map(|kernel| kernel.counters(channel)).unwrap_or_default();
    let wrong_interface = counters.wrong_interface;
    PacketCounts {
        through_input: counters.packets.saturating_sub(wrong_interface),
        wrong_interface,
    }
}

impl Interface {
    fn send(&mut self, now: Time, id: PortId, destination: IpAddr, packet: &[u8], log: &mut RateLimit) {
        let Some(Device {
            link,
            socket: Some((socket, _)),
            ..
        }) = &self.device
        else {
            return;
        };
        let Err(error) = socket.get_ref().send(link, destination, packet) else {
            return;
        };
        self.send_failures += 1;
        // A link that has just gone is not worth a warning; netlink is about to say so.
        let gone = matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENXIO | libc::ENOBUFS));
        if !gone && log.allows(now, Topic::SendFailed(id)) {
            let interface = Escaped(&self.name);
            warn!(%interface, "{interface}: cannot send {}: {error}", self.table.family.protocol());
        }
    }
}

impl Table {
    fn advance(&mut self, now: Time, interfaces: &mut BTreeMap<PortId, Interface>, log: &mut RateLimit) {
        let mut answered = true;
        while answered {
            let actions = self.proxy.advance(now);
            answered = actions
                .iter()
                .any(|action| matches!(action, Action::CountPackets(_) | Action::CountCopies(..)));
            actions
                .into_iter()
                .for_each(|action| self.execute(now, action, interfaces, log));
        }
    }

    fn execute(
        &mut self,
        now: Time,
        action: Action,
        interfaces: &mut BTreeMap<PortId, Interface>,
        log: &mut RateLimit,
    ) {
        match (action, &mut self.kernel) {
            (Action::Send(id, packet), _) => {
                let Some(interface) = interfaces.get_mut(&id) else {
                    return;
                };
                debug!(interface = %Escaped(&interface.name), "{}: sending {:?}", Escaped(&interface.name), packet.message);
                interface.send(now, id, packet.header.destination, &packet.encode(), log);
            }
            (Action::SendDiscovery(id, packet), _) => {
                let Some(interface) = interfaces.get_mut(&id) else {
                    return;
                };
                debug!(interface = %Escaped(&interface.name), "{}: sending {:?}", Escaped(&interface.name), packet.message);
                interface.send(now, id, packet.header.destination, &packet.encode(), log);
            }
            (Action::Hold(id, group, filter), _) => {
                if let Some(device) = interfaces.get_mut(&id).and_then(|interface| interface.device.as_mut()) {
                    device.local.request(group, filter);
                }
            }
            (Action::Tell(id, notice), _) => {
                let name = self.proxy.port(id).map_or("", |port| port.name());
                log.tell(now, id, name, self.proxy.family(), notice);
            }
            (Action::SetRoute(channel @ Channel { source, group }, route), Some(kernel)) => {
                debug!(%source, %group, "routing {source} to {group}: {route:?}");
                if let Err(error) = kernel.set_route(&self.proxy, channel, &route)
                    && log.allows(now, Topic::RouteFailed)
                {
                    warn!(%source, %group, "the kernel refuses the route from {source} to {group}: {error}");
                }
            }
            (Action::RemoveRoute(channel), Some(kernel)) => kernel.remove_route(channel),
            (Action::CountPackets(channel), kernel) => {
                let counts = packet_counts(kernel.as_ref(), channel);
                self.proxy.on_packet_count(now, channel, counts.through_input);
            }
            (Action::CountCopies(lan, channels), kernel) => {
                let counts = channels
                    .into_iter()
                    .map(|channel| (channel, packet_counts(kernel.as_ref(), channel)));
                self.proxy.on_copy_counts(now, lan, counts.collect());
            }
            (Action::SetRoute(..) | Action::RemoveRoute(_), None) => {}
        }
    }
}
