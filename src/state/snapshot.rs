//! The daemon's state, gathered from its pages.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use mcastd_config::Family;

use crate::amt::relay::TunnelRow;
use crate::cli::client::{Client, Error};
use crate::mvpn::{self, VpnId};
use crate::proxy::{Channel, PortId};
use crate::state::{GroupRow, Request, RouteRow, Status, SubscriptionRow, TableId, VpnStatus};
use crate::time::Time;

pub struct Snapshot {
    pub status: Status,
    pub groups: BTreeMap<PortId, Vec<GroupRow>>,
    pub subscriptions: BTreeMap<PortId, Vec<SubscriptionRow>>,
    pub routes: Routes,
    pub tunnels: Vec<TunnelRow>,
    pub bgp_routes: Vec<mvpn::RouteRow>,
    pub vpns: BTreeMap<(VpnId, Family), VpnRows>,
}

pub struct VpnRows {
    pub tunnels: Vec<mvpn::TunnelRow>,
    pub flows: Vec<mvpn::FlowRow>,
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
        let routes = Routes {
            rows: Vec::new(),
            read_at: Instant::now(),
        };
        Ok(Self {
            status: client.ask(&Request::Status)?,
            groups: <_>::default(),
            subscriptions: <_>::default(),
            tunnels: Vec::new(),
            bgp_routes: Vec::new(),
            vpns: BTreeMap::new(),
            routes,
        })
    }

    pub fn fetch_groups(&mut self, client: &mut Client) -> Result<(), Error> {
        for port in self.status.ports.iter().map(|port| port.id) {
            let groups = |last: Option<&GroupRow>| Request::Groups {
                port,
                after: last.map(|row| row.group),
            };
            self.groups.insert(port, client.pages(groups)?);
            let subscriptions = |last: Option<&SubscriptionRow>| Request::Subscriptions {
                port,
                after: last.map(|row| row.group),
            };
            self.subscriptions.insert(port, client.pages(subscriptions)?);
        }
        Ok(())
    }

    pub fn fetch_tunnels(&mut self, client: &mut Client) -> Result<(), Error> {
        self.tunnels = client.pages(|last: Option<&TunnelRow>| Request::Tunnels {
            after: last.map(|row| row.gateway),
        })?;
        Ok(())
    }

    pub fn fetch_bgp_routes(&mut self, client: &mut Client) -> Result<(), Error> {
        let request = |last: Option<&mvpn::RouteRow>| Request::BgpRoutes {
            after: last.map(|row| (row.destination, row.neighbor)),
        };
        self.bgp_routes = client.pages(request)?;
        Ok(())
    }

    pub fn fetch_vpns(&mut self, client: &mut Client) -> Result<(), Error> {
        let vpns = self.status.mvpn.iter().flat_map(|mvpn| &mvpn.vpns);
        for (vpn, family) in vpns.flat_map(|vpn| vpn.instances.iter().map(|instance| (vpn.id, instance.family))) {
            let tunnels = |last: Option<&mvpn::TunnelRow>| Request::VpnTunnels {
                vpn,
                family,
                after: last.map(|row| row.key),
            };
            let flows = |last: Option<&mvpn::FlowRow>| Request::VpnFlows {
                vpn,
                family,
                after: last.map(|row| (row.role, row.channel)),
            };
            self.vpns.insert(
                (vpn, family),
                VpnRows {
                    tunnels: client.pages(tunnels)?,
                    flows: client.pages(flows)?,
                },
            );
        }
        Ok(())
    }

    /// Each VPN in each of its families, once [`Snapshot::fetch_vpns`] has run.
    pub fn instances(&self) -> impl Iterator<Item = (&VpnStatus, &mvpn::InstanceStatus, &VpnRows)> {
        self.status
            .mvpn
            .iter()
            .flat_map(|mvpn| &mvpn.vpns)
            .flat_map(move |vpn| {
                vpn.instances
                    .iter()
                    .filter_map(move |it| Some((vpn, it, self.vpns.get(&(vpn.id, it.family))?)))
            })
    }

    /// Returns the routes that were there before.
    pub fn fetch_routes(&mut self, client: &mut Client) -> Result<Routes, Error> {
        let mut routes = Routes {
            rows: Vec::new(),
            read_at: Instant::now(),
        };
        for table in self.status.tables.iter().map(|table| table.id) {
            let rows = client.pages(|last: Option<&RouteRow>| Request::Routes {
                table,
                after: last.map(|r| r.channel),
            })?;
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
        let before: HashMap<_, _> = earlier
            .rows
            .iter()
            .map(|(_, row)| ((row.input, row.channel), row))
            .collect();
        let rate = |(_, row): &(TableId, RouteRow)| {
            let key = (row.input, row.channel);
            let old = before.get(&key)?;
            let all = row.packets.checked_sub(old.packets)? as f64;
            let packets = row.accepted_packets().saturating_sub(old.accepted_packets()) as f64;
            let bytes = row.bytes.checked_sub(old.bytes)? as f64 * packets / all.max(1.0);
            Some((
                key,
                Rate {
                    packets: packets / seconds,
                    bits: bytes * 8.0 / seconds,
                },
            ))
        };
        self.rows.iter().filter_map(rate).collect()
    }
}
