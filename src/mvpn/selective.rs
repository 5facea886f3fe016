//! The S-PMSIs that we are the root of (section 12.1): their limits, their P-groups and their delay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use mcastd_config::{SelectiveItem, Tracking, TunnelType};
use serde::{Deserialize, Serialize};

use super::effects::{Effects, Owner};
use super::flows::recount;
use super::trees::SELECTIVE_SERIALS;
use super::vrf::Vrf;
use crate::time::{Deadlines, Time};
use crate::wire::bgp::{Nlri, Pmsi, Selector};

/// The S-PMSI that a configured item gives a C-flow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SpmsiRequest {
    /// Items are known by their type of tunnel.
    pub item: TunnelType,
    pub selector: Selector,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct OwnTunnel {
    item: TunnelType,
    /// 0 in a form that was saved without it.
    #[serde(default, skip_serializing_if = "is_zero")]
    serial: u16,
    pub pmsi: Pmsi,
    /// Runs until the leaves have had time to join.
    pub ready_at: Option<Time>,
}

pub(super) type SavedTunnel = (Selector, OwnTunnel);

#[derive(Default)]
struct ItemUsage {
    tunnels: usize,
    groups: BTreeSet<IpAddr>,
    /// Groups are taken in turn, so that one rests for as long as possible.
    next_group: u32,
    /// What a limit holds back.
    waiting: BTreeSet<Selector>,
}

impl ItemUsage {
    /// The pool has to have a free one.
    fn take_group(&mut self, pool: IpNet) -> IpAddr {
        loop {
            let turn = self.next_group % size_of_pool(pool);
            self.next_group = turn + 1;
            let group = nth_of_pool(pool, turn);
            if self.groups.insert(group) {
                return group;
            }
        }
    }

    fn has_room(&self, item: &SelectiveItem) -> bool {
        let is_pool_used_up = item.pool.is_some_and(|pool| self.tunnels as u32 >= size_of_pool(pool));
        self.tunnels < item.limit.into() && !is_pool_used_up
    }
}

#[derive(Default)]
pub(super) struct Selective {
    /// How many flows make each request.
    requests: BTreeMap<SpmsiRequest, usize>,
    changed: BTreeSet<SpmsiRequest>,
    pub tunnels: BTreeMap<Selector, OwnTunnel>,
    items: BTreeMap<TunnelType, ItemUsage>,
    delays: Deadlines<Selector>,
    /// Those of the tunnels. They are taken in turn, as groups are.
    serials: BTreeSet<u16>,
    last_serial: u16,
}

impl Selective {
    pub fn change_request(&mut self, old: Option<SpmsiRequest>, new: Option<SpmsiRequest>) {
        if old == new {
            return;
        }
        recount(&mut self.requests, old, new);
        if let Some(old) = old {
            self.changed.insert(old);
        }
        if let Some(new) = new {
            self.changed.insert(new);
        }
    }

    pub fn save(&self) -> Vec<SavedTunnel> {
        self.tunnels.clone().into_iter().collect()
    }

    /// [`Selective::reconfigure`] has to follow, to announce them.
    pub fn resume(&mut self, tunnels: Vec<SavedTunnel>) {
        self.tunnels = tunnels.into_iter().collect();
        for (&selector, tunnel) in &self.tunnels {
            let usage = self.items.entry(tunnel.item).or_default();
            self.serials.insert(tunnel.serial);
            usage.tunnels += 1;
            usage.groups.extend(tunnel.pmsi.tunnel.group());
            self.delays.reschedule(selector, None, tunnel.ready_at);
            self.changed.insert(SpmsiRequest {
                item: tunnel.item,
                selector,
            });
        }
    }

    pub fn waiting(&self) -> usize {
        self.items.values().map(|item| item.waiting.len()).sum()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.delays.next()
    }

    /// Keeps each tunnel that the new settings allow, so that its flows stay where they are.
    pub fn reconfigure(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) {
        let selectors: Vec<_> = self.tunnels.keys().copied().collect();
        for selector in selectors.into_iter().rev() {
            let tunnel = &self.tunnels[&selector];
            let Some(item) = self.item_allowing(vrf, tunnel) else {
                self.changed.insert(SpmsiRequest {
                    item: tunnel.item,
                    selector,
                });
                self.close(selector, effects);
                continue;
            };
            let pmsi = announce(vrf, item, selector, tunnel.pmsi.tunnel.group(), tunnel.serial, effects);
            if let Some(tunnel) = self.tunnels.get_mut(&selector) {
                tunnel.pmsi = pmsi;
            }
        }
    }

    /// The item by which an open tunnel may stay, with all that are still open.
    fn item_allowing<'a>(&self, vrf: &'a Vrf, tunnel: &OwnTunnel) -> Option<&'a SelectiveItem> {
        let settings = &vrf.settings().selective;
        if self.tunnels.len() > settings.limit.into() {
            return None;
        }
        let group = tunnel.pmsi.tunnel.group();
        settings.items.iter().find(|item| {
            let in_pool = group.is_none_or(|group| item.pool.is_some_and(|pool| pool.contains(&group)));
            item.kind == tunnel.item && in_pool && self.items[&tunnel.item].tunnels <= item.limit.into()
        })
    }

    /// Returns the tunnels that came, went or became ready.
    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) -> Vec<Selector> {
        let mut news = Vec::new();
        while let Some(request) = self.changed.pop_first() {
            let SpmsiRequest { item, selector } = request;
            let usage = self.items.entry(item).or_default();
            let is_requested = self.requests.contains_key(&request);
            let has_tunnel = self.tunnels.get(&selector).is_some_and(|tunnel| tunnel.item == item);
            match (is_requested, has_tunnel) {
                (true, true) => {}
                (true, false) => {
                    usage.waiting.insert(selector);
                }
                (false, false) => {
                    usage.waiting.remove(&selector);
                }
                (false, true) => {
                    self.close(selector, effects);
                    news.push(selector);
                }
            }
        }
        for item in &vrf.settings().selective.items {
            while let Some(selector) = self.open_next(item, vrf, effects) {
                news.push(selector);
            }
        }
        while let Some(selector) = self.delays.pop_due(effects.now) {
            // The leaves' time runs from when they can have heard of the tunnel.
            let unheard_at = effects.resources.routes.unheard_at;
            let ready_at = unheard_at.map(|time| time + vrf.settings().selective.delay);
            if let Some(tunnel) = self.tunnels.get_mut(&selector) {
                tunnel.ready_at = ready_at.filter(|&ready_at| ready_at > effects.now);
                self.delays.reschedule(selector, None, tunnel.ready_at);
            }
            news.push(selector);
        }
        news
    }

    fn close(&mut self, selector: Selector, effects: &mut Effects<'_>) {
        let Some(tunnel) = self.tunnels.remove(&selector) else {
            return;
        };
        let usage = self.items.entry(tunnel.item).or_default();
        usage.tunnels -= 1;
        self.serials.remove(&tunnel.serial);
        if let Some(group) = tunnel.pmsi.tunnel.group() {
            usage.groups.remove(&group);
        }
        self.delays.reschedule(selector, tunnel.ready_at, None);
        effects.release(Owner::Spmsi(selector));
    }

    /// Opens a tunnel that waits for this item, if there is room.
    fn open_next(&mut self, item: &SelectiveItem, vrf: &Vrf, effects: &mut Effects<'_>) -> Option<Selector> {
        let settings = &vrf.settings().selective;
        let usage = self.items.get_mut(&item.kind)?;
        if self.tunnels.len() >= settings.limit.into() || !usage.has_room(item) {
            return None;
        }
        // Another item may have made the same wildcard tunnel, which then serves both.
        let selector = *usage
            .waiting
            .iter()
            .find(|selector| !self.tunnels.contains_key(selector))?;
        usage.waiting.remove(&selector);
        usage.tunnels += 1;
        let group = item.pool.map(|pool| usage.take_group(pool));
        let serial = self.take_serial();

        let has_inclusive = vrf.settings().inclusive.is_some();
        let tunnel = OwnTunnel {
            item: item.kind,
            serial,
            pmsi: announce(vrf, item, selector, group, serial, effects),
            ready_at: has_inclusive.then_some(effects.now + settings.delay),
        };
        self.delays.reschedule(selector, None, tunnel.ready_at);
        self.tunnels.insert(selector, tunnel);
        Some(selector)
    }

    /// There are more than `tunnel-limit` allows tunnels.
    fn take_serial(&mut self) -> u16 {
        loop {
            self.last_serial = (self.last_serial + 1) % (SELECTIVE_SERIALS.end() + 1);
            if SELECTIVE_SERIALS.contains(&self.last_serial) && self.serials.insert(self.last_serial) {
                return self.last_serial;
            }
        }
    }
}

/// Originates the S-PMSI A-D route unless MDT Joins do its job, and returns its PMSI Tunnel attribute.
fn announce(
    vrf: &Vrf,
    item: &SelectiveItem,
    selector: Selector,
    group: Option<IpAddr>,
    serial: u16,
    effects: &mut Effects<'_>,
) -> Pmsi {
    let tracking = if selector.is_wildcard() {
        item.tracking
    } else {
        item.tracking.min(Tracking::PerTunnel)
    };
    let pmsi = Pmsi {
        tracking,
        ..vrf.own_pmsi(item.kind, group, item.tree, serial)
    };
    if vrf.has_mdt_joins() {
        effects.release(Owner::Spmsi(selector));
        return pmsi;
    }
    let route = vrf.route(
        Nlri::Selective(vrf.own_route(selector)),
        vrf.discovery_attributes(Some(pmsi)),
    );
    effects.hold(Owner::Spmsi(selector), vec![route]);
    pmsi
}

fn size_of_pool(pool: IpNet) -> u32 {
    let host_bits = pool.max_prefix_len() - pool.prefix_len();
    2u32.saturating_pow(host_bits.into())
}

fn nth_of_pool(pool: IpNet, index: u32) -> IpAddr {
    match pool.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | index).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | u128::from(index)).into(),
    }
}

fn is_zero(serial: &u16) -> bool {
    *serial == 0
}
