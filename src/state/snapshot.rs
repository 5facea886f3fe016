//! The daemon's state, gathered from its pages.

use std::time::Duration;

use mcastd_config::Family;
use serde::de::DeserializeOwned;

use crate::amt::relay::TunnelRow;
use crate::built;
use crate::mvpn::{self, VpnId};
use crate::pim::TreeRow;
use crate::proxy::{Channel, PortId};
use crate::sorted::SortedMap;
use crate::state::{GroupRow, Request, RouteRow, Status, SubscriptionRow, TableId, VpnStatus};
use crate::time::Time;

/// A way to put requests to the daemon.
pub trait Ask {
    type Error;

    /// [`Request`] says what `T` is for each.
    fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, Self::Error>;
}

/// Each long table is empty until its `fetch_` method has run.
pub struct Snapshot {
    pub status: Status,
    pub groups: SortedMap<PortId, Vec<GroupRow>>,
    pub subscriptions: SortedMap<PortId, Vec<SubscriptionRow>>,
    pub routes: Routes,
    pub tunnels: Vec<TunnelRow>,
    pub trees: Vec<(TableId, Vec<TreeRow>)>,
    pub bgp_routes: Vec<mvpn::RouteRow>,
    pub vpns: SortedMap<(VpnId, Family), VpnRows>,
}

pub struct VpnRows {
    pub tunnels: Vec<mvpn::TunnelRow>,
    pub flows: Vec<mvpn::FlowRow>,
}

/// One VPN in one family.
#[derive(Clone, Copy)]
pub struct VpnInstance<'a> {
    pub vpn: &'a VpnStatus,
    pub status: &'a mvpn::InstanceStatus,
    pub rows: &'a VpnRows,
}

/// One reading of the kernel's multicast routes.
#[derive(Default)]
pub struct Routes {
    pub rows: Vec<(TableId, RouteRow)>,
}

/// What came in through a route's input in a second.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    pub packets: f64,
    pub bits: f64,
}

/// By a route's input and channel.
pub type Rates = SortedMap<(PortId, Channel), Rate>;

/// Fetches a whole table. `request_after` asks for the page that follows a row.
fn fetch_pages<A: Ask, Row: DeserializeOwned>(
    daemon: &mut A,
    request_after: impl Fn(Option<&Row>) -> Request,
) -> Result<Vec<Row>, A::Error> {
    let mut rows = Vec::new();
    loop {
        let page: Vec<Row> = daemon.ask(&request_after(rows.last()))?;
        if page.is_empty() {
            return Ok(rows);
        }
        rows.extend(page);
    }
}

impl Snapshot {
    /// Everything but the long tables.
    pub fn fetch<A: Ask>(daemon: &mut A) -> Result<Self, A::Error> {
        Ok(Self {
            status: daemon.ask(&Request::Status)?,
            groups: SortedMap::new(),
            subscriptions: SortedMap::new(),
            routes: Routes::default(),
            tunnels: Vec::new(),
            trees: Vec::new(),
            bgp_routes: Vec::new(),
            vpns: SortedMap::new(),
        })
    }

    /// The memberships of downstream and of upstream interfaces.
    pub fn fetch_groups<A: Ask>(&mut self, daemon: &mut A) -> Result<(), A::Error> {
        for port in &self.status.ports {
            let groups = fetch_pages(daemon, |last: Option<&GroupRow>| Request::Groups {
                port: port.id,
                after: last.map(|row| row.group),
            })?;
            self.groups.insert(port.id, groups);

            let subscriptions = fetch_pages(daemon, |last: Option<&SubscriptionRow>| Request::Subscriptions {
                port: port.id,
                after: last.map(|row| row.group),
            })?;
            self.subscriptions.insert(port.id, subscriptions);
        }
        Ok(())
    }

    /// Returns the routes that were there before.
    pub fn fetch_routes<A: Ask>(&mut self, daemon: &mut A) -> Result<Routes, A::Error> {
        let mut routes = Routes::default();
        for table in &self.status.tables {
            let rows = fetch_pages(daemon, |last: Option<&RouteRow>| Request::Routes {
                table: table.id,
                after: last.map(|row| row.channel),
            })?;
            routes.rows.extend(rows.into_iter().map(|row| (table.id, row)));
        }
        Ok(std::mem::replace(&mut self.routes, routes))
    }

    /// Those of the AMT relay.
    pub fn fetch_tunnels<A: Ask>(&mut self, daemon: &mut A) -> Result<(), A::Error> {
        if !built::AMT || self.status.amt.relay.is_none() {
            return Ok(());
        }
        self.tunnels = fetch_pages(daemon, |last: Option<&TunnelRow>| Request::Tunnels {
            after: last.map(|row| row.gateway),
        })?;
        Ok(())
    }

    /// Those of PIM.
    pub fn fetch_trees<A: Ask>(&mut self, daemon: &mut A) -> Result<(), A::Error> {
        if !built::PIM {
            return Ok(());
        }
        for table in &self.status.pim.tables {
            let rows = fetch_pages(daemon, |last: Option<&TreeRow>| Request::PimTrees {
                table: table.id,
                after: last.map(|row| (row.group, row.source)),
            })?;
            self.trees.push((table.id, rows));
        }
        Ok(())
    }

    pub fn trees_of(&self, table: TableId) -> &[TreeRow] {
        let found = self.trees.iter().find(|(id, _)| *id == table);
        found.map_or(&[], |(_, rows)| rows)
    }

    pub fn fetch_bgp_routes<A: Ask>(&mut self, daemon: &mut A) -> Result<(), A::Error> {
        if !built::MVPN || self.status.mvpn.is_none() {
            return Ok(());
        }
        self.bgp_routes = fetch_pages(daemon, |last: Option<&mvpn::RouteRow>| Request::BgpRoutes {
            after: last.map(|row| (row.destination, row.neighbor)),
        })?;
        Ok(())
    }

    pub fn fetch_vpns<A: Ask>(&mut self, daemon: &mut A) -> Result<(), A::Error> {
        if !built::MVPN {
            return Ok(());
        }
        let Some(mvpn) = &self.status.mvpn else {
            return Ok(());
        };
        for vpn in &mvpn.vpns {
            for instance in &vpn.instances {
                let rows = VpnRows::fetch(daemon, vpn.id, instance.family)?;
                self.vpns.insert((vpn.id, instance.family), rows);
            }
        }
        Ok(())
    }

    pub fn groups_of(&self, port: PortId) -> &[GroupRow] {
        self.groups.get(&port).map_or(&[], Vec::as_slice)
    }

    pub fn subscriptions_of(&self, port: PortId) -> &[SubscriptionRow] {
        self.subscriptions.get(&port).map_or(&[], Vec::as_slice)
    }

    /// Each VPN in each of its families, once [`Snapshot::fetch_vpns`] has run.
    pub fn instances(&self) -> impl Iterator<Item = VpnInstance<'_>> {
        let vpns = match &self.status.mvpn {
            Some(mvpn) => mvpn.vpns.as_slice(),
            None => &[],
        };
        vpns.iter().flat_map(|vpn| self.instances_of(vpn))
    }

    /// One VPN in each of its families, likewise.
    pub fn instances_of<'a>(&'a self, vpn: &'a VpnStatus) -> impl Iterator<Item = VpnInstance<'a>> {
        vpn.instances.iter().filter_map(move |status| {
            let rows = self.vpns.get(&(vpn.id, status.family))?;
            Some(VpnInstance { vpn, status, rows })
        })
    }

    pub fn age(&self, since: Time) -> Duration {
        self.status.now.since(since)
    }

    pub fn time_left(&self, until: Time) -> Duration {
        until.since(self.status.now)
    }
}

impl VpnRows {
    fn fetch<A: Ask>(daemon: &mut A, vpn: VpnId, family: Family) -> Result<Self, A::Error> {
        let tunnels = fetch_pages(daemon, |last: Option<&mvpn::TunnelRow>| Request::VpnTunnels {
            vpn,
            family,
            after: last.map(|row| row.key),
        })?;
        let flows = fetch_pages(daemon, |last: Option<&mvpn::FlowRow>| Request::VpnFlows {
            vpn,
            family,
            after: last.map(|row| (row.role, row.channel)),
        })?;
        Ok(Self { tunnels, flows })
    }
}

impl Routes {
    /// `elapsed` is the time between the two readings. A route that is new since `earlier` has no rate yet.
    pub fn rates_since(&self, earlier: &Self, elapsed: Duration) -> Rates {
        let key = |row: &RouteRow| (row.input, row.channel);
        let before: SortedMap<_, _> = earlier.rows.iter().map(|(_, row)| (key(row), row)).collect();
        let mut rates = Rates::new();
        for (_, row) in &self.rows {
            if let Some(old) = before.get(&key(row))
                && let Some(rate) = Rate::between(old, row, elapsed)
            {
                rates.insert(key(row), rate);
            }
        }
        rates
    }
}

impl Rate {
    /// `None` if the counters have started again.
    fn between(old: &RouteRow, new: &RouteRow, elapsed: Duration) -> Option<Self> {
        let seconds = elapsed.as_secs_f64().max(0.001);
        let all_packets = new.packets.checked_sub(old.packets)? as f64;
        let all_bytes = new.bytes.checked_sub(old.bytes)? as f64;
        let packets = new.accepted_packets().saturating_sub(old.accepted_packets()) as f64;
        // The kernel does not count the bytes on wrong interfaces apart, so they are taken out in proportion.
        let bytes = all_bytes * packets / all_packets.max(1.0);
        Some(Self {
            packets: packets / seconds,
            bits: bytes * 8.0 / seconds,
        })
    }
}
