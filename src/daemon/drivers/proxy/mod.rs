//! The proxies of all tables, joined to the links and routing sockets that they run on.

mod actions;
mod address;
mod configure;
mod input;
mod inspect;
mod life;
mod links;
mod local;
#[cfg(feature = "pim")]
mod pim;
mod plan;
mod restart;

use std::net::IpAddr;

use mcastd_config::{Escaped, Family};
use mcastd_mroute::OpenError;
use mcastd_netlink::Link;
use tokio::io::unix::AsyncFd;

use self::local::{LocalSide, Reading};
#[cfg(feature = "mvpn")]
pub use self::plan::HAIRPIN_ENDS;
#[cfg(feature = "pim")]
pub use self::plan::REGISTER_DEVICE;
use self::plan::{Assignment, Censuses, Plan};
use self::restart::Inheritance;
use crate::daemon::kernel::joins::KernelJoins;
use crate::daemon::kernel::link_socket::LinkSocket;
use crate::daemon::kernel::routing::Routing;
use crate::daemon::kernel::store::Kept;
use crate::daemon::management::log::RateLimit;
use crate::membership::Filter;
use crate::membership::router::Router;
use crate::proxy::{Port, PortId, Proxy, Transit, TransitEvent};
use crate::sorted::SortedMap;
use crate::state::{Condition, TableId};
use crate::time::{Time, earliest};

#[derive(Default)]
pub struct ProxyDriver {
    interfaces: SortedMap<PortId, Interface>,
    tables: SortedMap<TableId, Table>,
    plan: Plan,
    /// What the ports were last made from. `None` after a new plan.
    assignments: Option<Vec<Assignment>>,
    censuses: Censuses,
    /// Those of detached ports, until [`ProxyDriver::tidy_up`].
    closing: Vec<LinkSocket>,
    next_port: u32,
    /// How often the ports have been attached.
    attachments: u64,
    reading: Reading,
    inheritance: Inheritance,
    log: RateLimit,
}

/// The operating system's side of a proxy's port.
struct Interface {
    name: String,
    pattern: Option<String>,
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
    kernel: Option<Routing>,
    /// Why it is not, although there is.
    fault: Option<OpenError>,
}

#[derive(Debug, thiserror::Error)]
#[error("`{}` is not a downstream interface", Escaped(.0))]
struct NotDownstream(String);

impl ProxyDriver {
    fn port(&self, id: PortId) -> Option<&Port> {
        let interface = self.interfaces.get(&id)?;
        self.tables.get(&interface.table)?.proxy.port(id)
    }

    /// A copy, so that the caller may add and remove ports on its way.
    fn port_ids(&self) -> Vec<PortId> {
        self.interfaces.keys().copied().collect()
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
        if filters.is_empty() {
            return;
        }
        for (&id, interface) in &self.interfaces {
            if interface.name != device {
                continue;
            }
            let Some(table) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            for (group, filter) in &filters {
                if Family::of(*group) == interface.table.family {
                    table.proxy.set_membership(id, *group, filter.clone());
                }
            }
        }
    }

    /// Differs whenever the ports or their links may have changed.
    pub fn attachments(&self) -> u64 {
        self.attachments
    }

    /// Whether another driver has something to hear.
    pub fn has_news(&self) -> bool {
        let mut ports = self.tables.values().flat_map(|table| table.proxy.ports());
        ports.any(|(_, port)| port.transit().is_some_and(Transit::has_events))
            || self.tables.values().any(|table| table.proxy.has_pim_news())
    }

    /// The news for each VRF and family that has any.
    pub fn take_transit_events(&mut self) -> Vec<(String, Family, Vec<TransitEvent>)> {
        let mut news = Vec::new();
        for (&id, interface) in &self.interfaces {
            let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            let events = proxy.take_transit_events(id);
            if !events.is_empty()
                && let Some(transit) = proxy.port(id).and_then(Port::transit)
            {
                news.push((transit.table_name.clone(), proxy.family(), events));
            }
        }
        news
    }

    /// Returns the number of groups that were touched.
    fn clear_groups(
        &mut self,
        now: Time,
        instance: Option<&(Family, String)>,
        name: Option<&str>,
        group: Option<IpAddr>,
        source: Option<IpAddr>,
    ) -> Result<usize, NotDownstream> {
        let is_of_instance = |router: &Router| {
            instance.is_none_or(|key| self.censuses.get(key).is_some_and(|census| router.census().is(census)))
        };
        let mut cleared = 0;
        let mut found = false;
        for (&id, interface) in &self.interfaces {
            if name.is_some_and(|name| name != interface.name) {
                continue;
            }
            let Some(Table { proxy, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            if proxy.port(id).and_then(Port::router).is_some_and(is_of_instance) {
                found = true;
                cleared += proxy.clear(now, id, group, source);
            }
        }
        match name {
            Some(name) if !found => Err(NotDownstream(name.to_owned())),
            _ => Ok(cleared),
        }
    }
}
