//! The daemon's state, gathered from its pages.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::client::{Client, Error};
use crate::amt::relay::TunnelRow;
use crate::proxy::{Channel, PortId};
use crate::report::{GroupRow, Request, RouteRow, Status, SubscriptionRow, TableId};
use crate::time::Time;

pub struct Snapshot {
    pub status: Status,
    pub groups: BTreeMap<PortId, Vec<GroupRow>>,
    pub subscriptions: BTreeMap<PortId, Vec<SubscriptionRow>>,
    pub routes: Routes,
    pub tunnels: Vec<TunnelRow>,
}

pub struct Routes {
    pub rows: Vec<(TableId, RouteRow)>,
    read_at: Instant,
}

/// What came in through a route's input in a second.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    pub packets: f64,
    pub bits: f64,
}

pub type Rates = HashMap<(PortId, Channel), Rate>;

impl Snapshot {
    /// Everything but the long tables.
    pub fn fetch(client: &mut Client) -> Result<Self, Error> {
        let routes = Routes { rows: Vec::new(), read_at: Instant::now() };
        Ok(Self {
            status: client.ask(&Request::Status)?,
            groups: <_>::default(),
            subscriptions: <_>::default(),
            tunnels: Vec::new(),
            routes,
        })
    }

    pub fn fetch_groups(&mut self, client: &mut Client) -> Result<(), Error> {
        for port in self.status.ports.iter().map(|port| port.id) {
            let groups = |last: Option<&GroupRow>| Request::Groups { port, after: last.map(|row| row.group) };
            self.groups.insert(port, client.pages(groups)?);
            let subscriptions =
                |last: Option<&SubscriptionRow>| Request::Subscriptions { port, after: last.map(|row| row.group) };
            self.subscriptions.insert(port, client.pages(subscriptions)?);
        }
        Ok(())
    }

    pub fn fetch_tunnels(&mut self, client: &mut Client) -> Result<(), Error> {
        self.tunnels =
            client.pages(|last: Option<&TunnelRow>| Request::Tunnels { after: last.map(|row| row.gateway) })?;
        Ok(())
    }

    /// Returns the routes that were there before.
    pub fn fetch_routes(&mut self, client: &mut Client) -> Result<Routes, Error> {
        let mut routes = Routes { rows: Vec::new(), read_at: Instant::now() };
        for table in self.status.tables.iter().map(|table| table.id) {
            let rows =
                client.pages(|last: Option<&RouteRow>| Request::Routes { table, after: last.map(|r| r.channel) })?;
            routes.rows.extend(rows.into_iter().map(|row| (table, row)));
        }
        Ok(std::mem::replace(&mut self.routes, routes))
    }

    pub fn age(&self, since: Time) -> Duration {
        self.status.now.since(since)
    }

    pub fn time_left(&self, until: Time) -> Duration {
        until.since(self.status.now)
    }
}

impl Routes {
    /// A route that is new since `earlier` has no rate yet.
    pub fn rates_since(&self, earlier: &Self) -> Rates {
        let seconds = self.read_at.duration_since(earlier.read_at).as_secs_f64().max(0.001);
        let before: HashMap<_, _> = earlier.rows.iter().map(|(_, row)| ((row.input, row.channel), row)).collect();
        let rate = |(_, row): &(TableId, RouteRow)| {
            let key = (row.input, row.channel);
            let old = before.get(&key)?;
            let all = row.packets.checked_sub(old.packets)? as f64;
            let packets = row.accepted_packets().saturating_sub(old.accepted_packets()) as f64;
            let bytes = row.bytes.checked_sub(old.bytes)? as f64 * packets / all.max(1.0);
            Some((key, Rate { packets: packets / seconds, bits: bytes * 8.0 / seconds }))
        };
        self.rows.iter().filter_map(rate).collect()
    }
}
