//! PIM's life as a driver: a router for each table and family that has one of its links.

mod routes;
mod sockets;
mod table;
mod tunnel;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::{Config, Escaped, Pim};
use mcastd_netlink::{Link, Links, RouteMonitor};
use tokio::io::unix::AsyncFd;
use tracing::error;

use self::sockets::{LinkEnd, UnicastEnd};
use self::table::Table;
use self::tunnel::RegisterTunnel;
use super::exchange::Exchanges;
use super::proxy::ProxyDriver;
use super::{Driver, Ending, Fault};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::{BATCH, read_batch, watch};
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::management::control::Reply;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::pim::{LinkId, SavedRouter};
use crate::state::{PimStatus, Request, Status, TableId, page};
use crate::time::{Time, earliest, fired};
use crate::wire::pim::Register;

/// Routes change in bursts, and a lookup in the middle of one may find none.
const ROUTE_SETTLING: Duration = Duration::from_millis(20);
/// Past this many changed prefixes, all routes are doubted.
const MAX_DOUBTS: usize = 4096;

#[derive(Default)]
pub struct PimDriver {
    settings: Vec<Pim>,
    exchanges: Exchanges,
    tables: BTreeMap<TableId, Table>,
    /// By the number of their table, which is `None` for the default one.
    tunnels: BTreeMap<Option<u32>, RegisterTunnel>,
    /// The tables that have ended since the last advance.
    ended: Vec<TableId>,
    saved: BTreeMap<TableId, SavedRouter>,
    monitor: Option<AsyncFd<RouteMonitor>>,
    doubts: BTreeSet<IpNet>,
    look_up_at: Option<Time>,
    /// The indexes of the links that are in any VRF.
    in_vrfs: BTreeSet<u32>,
    /// The proxy's count of attachments when the ports were last followed.
    followed: Option<u64>,
    faults: Vec<Fault>,
    has_left: bool,
    log: RateLimit,
}

fn socket_fault(what: impl std::fmt::Display, error: &io::Error) -> Fault {
    Fault::new(format_args!(
        "PIM cannot open {what} ({error}); run mcastd as root, or grant it CAP_NET_RAW and CAP_NET_ADMIN"
    ))
}

fn vrf_of(table: TableId, links: &Links) -> Option<(u32, String)> {
    let device = links.iter().find(|link| link.is_vrf && link.vrf_table == table.vrf)?;
    Some((device.index, device.name.clone()))
}

impl PimDriver {
    pub fn new(exchanges: &Exchanges) -> Self {
        Self {
            exchanges: exchanges.clone(),
            ..Self::default()
        }
    }

    /// The configured links that are there, by their tables.
    fn links_by_table<'a>(&self, links: &'a Links) -> BTreeMap<TableId, Vec<&'a Link>> {
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        for pim in &self.settings {
            for link in pim.interfaces.iter().filter_map(|settings| links.named(&settings.name)) {
                let id = TableId {
                    family: pim.family,
                    vrf: link.vrf_table,
                };
                tables.entry(id).or_default().push(link);
            }
        }
        tables
    }

    fn release_stale(&mut self, now: Time, wanted: &BTreeMap<TableId, Vec<&Link>>, links: &Links) {
        self.tables.retain(|&id, table| {
            let its_links = match wanted.get(&id) {
                Some(its_links) if table.vrf == vrf_of(id, links) => its_links.as_slice(),
                _ => &[],
            };
            let is_wanted = |end: &LinkEnd| its_links.iter().any(|link| link.identity == end.link.identity);
            let stale = table
                .links
                .iter()
                .filter(|(_, end)| !is_wanted(end))
                .map(|(&link, _)| link);
            for link in Vec::from_iter(stale) {
                table.close_link(now, link);
            }
            if its_links.is_empty() {
                self.ended.push(id);
            }
            !its_links.is_empty()
        });
        self.tunnels.retain(|&number, tunnel| {
            let mut tables = self.tables.values().filter(|table| table.id.vrf == number);
            tables.any(|table| tunnel.is_in(table.vrf_index(), links))
        });
    }

    fn provide_table(&mut self, now: Time, id: TableId, its_links: &[&Link], links: &Links, store: &mut Store) {
        let table = self
            .tables
            .entry(id)
            .or_insert_with(|| Table::new(now, id, vrf_of(id, links), &self.exchanges));
        if let Some(saved) = self.saved.remove(&id) {
            table.saved = Some(saved);
        }
        if let Some(pim) = self.settings.iter().find(|pim| pim.family == id.family) {
            table.configure(pim);
        }
        for &link in its_links {
            match table.links.entry(LinkId(link.index)) {
                Entry::Occupied(mut end) => end.get_mut().link.clone_from(link),
                Entry::Vacant(vacant) => match LinkEnd::obtain(id.family, link, store) {
                    Ok(end) => {
                        vacant.insert(end);
                    }
                    Err(error) => self.faults.push(socket_fault(Escaped(&link.name), &error)),
                },
            }
        }
        if table.unicast.is_none() {
            match UnicastEnd::obtain(id, table.vrf_index(), store) {
                Ok(end) => table.unicast = Some(end),
                Err(error) => self.faults.push(socket_fault("a socket for Registers", &error)),
            }
        }
        if let Entry::Vacant(vacant) = self.tunnels.entry(id.vrf) {
            match RegisterTunnel::obtain(id.vrf, table.vrf_index(), store) {
                Ok(tunnel) => {
                    vacant.insert(tunnel);
                }
                Err(error) => self
                    .faults
                    .push(Fault::new(format_args!("PIM has no register tunnel: {error}"))),
            }
        }
    }

    fn provide_monitor(&mut self) {
        if self.tables.is_empty() {
            self.monitor = None;
        } else if self.monitor.is_none() {
            match RouteMonitor::open().and_then(watch) {
                Ok(monitor) => self.monitor = Some(monitor),
                Err(error) => self.faults.push(socket_fault("a netlink socket", &error)),
            }
        }
    }

    fn doubt_all_routes(&mut self, now: Time) {
        let everything = self
            .settings
            .iter()
            .map(|pim| IpNet::new_assert(pim.family.unspecified(), 0));
        self.doubts = everything.collect();
        self.look_up_at.get_or_insert(now + ROUTE_SETTLING);
    }

    fn poll_routes(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Some(monitor) = &mut self.monitor else { return false };
        let Poll::Ready(Ok(mut ready)) = monitor.poll_read_ready_mut(context) else {
            return false;
        };
        let mut overran = false;
        for _ in 0..8 * BATCH {
            let outcome = ready.try_io(|monitor| {
                self.doubts.extend(monitor.get_mut().read_destinations()?);
                Ok(())
            });
            match outcome {
                Ok(outcome) => overran |= outcome.is_err(),
                Err(_would_block) => break,
            }
        }
        if overran || self.doubts.len() > MAX_DOUBTS {
            self.doubt_all_routes(now);
        } else if !self.doubts.is_empty() {
            self.look_up_at.get_or_insert(now + ROUTE_SETTLING);
        }
        true
    }

    fn poll_tunnels(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for (&vrf, tunnel) in &self.tunnels {
            busy |= read_batch(&tunnel.readiness, context, |_| {
                let length = match tunnel.device.tun.read(buffer) {
                    // A deleted device is always ready, until the links are followed.
                    Err(_) if !tunnel.device.exists() => return Err(io::ErrorKind::WouldBlock.into()),
                    outcome => outcome?,
                };
                let Some(register) = Register::around(&buffer[..length]) else {
                    return Ok(());
                };
                let family = mcastd_config::Family::of(register.group);
                if let Some(table) = self.tables.get_mut(&TableId { family, vrf }) {
                    table.router.encapsulate(now, register, &table.routes);
                }
                Ok(())
            });
        }
        busy
    }
}

impl Driver for PimDriver {
    fn configure(&mut self, _: Time, config: &Config) {
        self.settings.clone_from(&config.pim);
    }

    fn restore(&mut self, _: Time, saved: &mut RestartState, has_predecessor: bool) {
        if has_predecessor {
            self.saved.extend(saved.pim.drain(..));
        }
    }

    fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        self.faults.clear();
        if self.has_left || (self.settings.is_empty() && self.tables.is_empty()) {
            return Vec::new();
        }
        let wanted = self.links_by_table(links);
        self.release_stale(now, &wanted, links);
        for (&id, its_links) in &wanted {
            self.provide_table(now, id, its_links, links, store);
        }
        self.saved.clear();
        self.provide_monitor();
        let in_vrfs = links.iter().filter(|link| link.vrf_table.is_some());
        self.in_vrfs = in_vrfs.map(|link| link.index).collect();
        // Netlink says nothing of IPv4 routes that go with their link or address.
        self.doubt_all_routes(now);
        self.followed = None;
        if !self.faults.is_empty() && self.log.allows(now, Topic::Device) {
            for fault in &self.faults {
                error!("{fault}");
            }
        }
        self.faults.clone()
    }

    fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let mut busy = self.poll_routes(context, now);
        busy |= self.poll_tunnels(context, now, buffer);
        for table in self.tables.values_mut() {
            busy |= table.poll(context, now, &self.in_vrfs, buffer);
        }
        busy
    }

    fn advance(&mut self, now: Time, _: &Links, proxy: &mut ProxyDriver, _: &mut Store) {
        for id in self.ended.drain(..) {
            if let Some(proxy) = proxy.proxy_mut(id) {
                proxy.detach_pim(now);
            }
        }
        let have_ports_changed = self.followed.replace(proxy.attachments()) != Some(proxy.attachments());
        let mut doubts = Vec::new();
        if fired(&mut self.look_up_at, now) {
            doubts = IpNet::aggregate(&Vec::from_iter(std::mem::take(&mut self.doubts)));
        }
        for table in self.tables.values_mut() {
            let tunnel = self.tunnels.get(&table.id.vrf);
            if have_ports_changed && let Some(pim) = self.settings.iter().find(|pim| pim.family == table.id.family) {
                table.follow_ports(now, pim, tunnel, proxy);
            }
            for &prefix in &doubts {
                table.routes.doubt(prefix);
            }
            table.advance(now, tunnel, proxy);
        }
    }

    fn deadline(&self) -> Option<Time> {
        let of_tables = self.tables.values().map(|table| table.router.deadline());
        earliest(of_tables.chain([self.look_up_at]))
    }

    fn inspect(&self, links: &Links, status: &mut Status) {
        status.pim = PimStatus {
            tables: self.tables.values().map(|table| table.status(links)).collect(),
            faults: self.faults.iter().map(Fault::to_string).collect(),
        };
    }

    fn answer(&mut self, _: Time, request: &Request, reply: Reply) -> Option<Reply> {
        let Request::PimTrees { table, after } = *request else {
            return Some(reply);
        };
        let Some(table) = self.tables.get(&table) else {
            return Some(reply);
        };
        let rows = table.router.trees_after(after, &table.routes);
        reply.send(Ok(page(rows, |row| row.outputs.len())));
        None
    }

    fn revision(&self) -> u64 {
        self.tables.values().map(|table| table.router.revision()).sum()
    }

    fn save(&self, state: &mut RestartState) {
        state.pim = self
            .tables
            .iter()
            .map(|(&id, table)| (id, table.router.save()))
            .collect();
    }

    fn stop(&mut self, now: Time, ending: Ending) {
        if ending == Ending::HandOver {
            return;
        }
        self.has_left = true;
        for (id, mut table) in std::mem::take(&mut self.tables) {
            for link in table.router.link_ids() {
                table.stop_link(now, link);
            }
            self.ended.push(id);
        }
    }
}
