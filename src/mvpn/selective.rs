//! The selective tunnels that we are the root of (section 12.1): their limits, their groups and their delay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use mcastd_config::{SelectiveItem, Tracking, TunnelType};

use super::flows::recount;
use super::vrf::{Effects, Subject, Vrf};
use crate::time::{Deadlines, Time};
use crate::wire::bgp::{Nlri, Pmsi, Selector};

/// The key of a configured item, and the tunnel that it gives a flow.
pub(super) type Demand = (TunnelType, Selector);

pub(super) struct OwnTunnel {
    item: TunnelType,
    pub pmsi: Pmsi,
    /// Runs until the leaves have had time to join.
    pub ready_at: Option<Time>,
}

#[derive(Default)]
struct ItemUsage {
    tunnels: usize,
    groups: BTreeSet<IpAddr>,
    /// Groups are taken in turn, so that one rests for as long as possible.
    next_group: u32,
    /// What a limit holds back.
    waiting: BTreeSet<Selector>,
}

#[derive(Default)]
pub(super) struct Selective {
    /// How many flows make each demand.
    demands: BTreeMap<Demand, usize>,
    changed: BTreeSet<Demand>,
    pub tunnels: BTreeMap<Selector, OwnTunnel>,
    items: BTreeMap<TunnelType, ItemUsage>,
    delays: Deadlines<Selector>,
}

impl Selective {
    pub fn change_demand(&mut self, old: Option<Demand>, new: Option<Demand>) {
        if old != new {
            recount(&mut self.demands, old, new);
            self.changed.extend(old.into_iter().chain(new));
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
        let shared = &vrf.settings().selective;
        for selector in Vec::from_iter(self.tunnels.keys().copied()).into_iter().rev() {
            let OwnTunnel { item: kind, pmsi, .. } = self.tunnels[&selector];
            let group = pmsi.tunnel.group();
            let fits = |item: &&SelectiveItem| {
                let in_pool = group.is_none_or(|group| item.pool.is_some_and(|pool| pool.contains(&group)));
                item.kind == kind && in_pool && self.items[&kind].tunnels <= item.limit.into()
            };
            match shared
                .items
                .iter()
                .find(fits)
                .filter(|_| self.tunnels.len() <= shared.limit.into())
            {
                Some(item) => {
                    let pmsi = announce(vrf, item, selector, group, effects);
                    self.tunnels.entry(selector).and_modify(|tunnel| tunnel.pmsi = pmsi);
                }
                None => {
                    self.close(selector, effects);
                    self.changed.insert((kind, selector));
                }
            }
        }
    }

    /// Returns the tunnels that came, went or became ready.
    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) -> Vec<Selector> {
        let mut news = Vec::new();
        while let Some((item, selector)) = self.changed.pop_first() {
            let usage = self.items.entry(item).or_default();
            let has_tunnel = self.tunnels.get(&selector).is_some_and(|tunnel| tunnel.item == item);
            match (self.demands.contains_key(&(item, selector)), has_tunnel) {
                (true, true) => {}
                (true, false) => drop(usage.waiting.insert(selector)),
                (false, false) => drop(usage.waiting.remove(&selector)),
                (false, true) => {
                    self.close(selector, effects);
                    news.push(selector);
                }
            }
        }
        for item in &vrf.settings().selective.items {
            news.extend(std::iter::from_fn(|| self.open_next(item, vrf, effects)));
        }
        while let Some(selector) = self.delays.pop_due(effects.now) {
            self.tunnels.entry(selector).and_modify(|tunnel| tunnel.ready_at = None);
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
        tunnel
            .pmsi
            .tunnel
            .group()
            .iter()
            .for_each(|group| _ = usage.groups.remove(group));
        self.delays.reschedule(selector, tunnel.ready_at, None);
        effects.claim(Subject::Tunnel(selector), None);
    }

    fn open_next(&mut self, settings: &SelectiveItem, vrf: &Vrf, effects: &mut Effects<'_>) -> Option<Selector> {
        let (shared, usage) = (&vrf.settings().selective, self.items.get_mut(&settings.kind)?);
        let pool_size = settings.pool.map_or(u32::MAX, |pool| {
            2u32.saturating_pow((pool.max_prefix_len() - pool.prefix_len()).into())
        });
        if self.tunnels.len() >= shared.limit.into() || usage.tunnels as u32 >= pool_size.min(settings.limit.into()) {
            return None;
        }
        // Another item may have made the same wildcard tunnel, which then serves both.
        let selector = usage
            .waiting
            .extract_if(.., |selector| !self.tunnels.contains_key(selector))
            .next()?;
        let group = settings.pool.and_then(|pool| {
            let mut turns = std::iter::repeat_with(|| {
                let turn = usage.next_group % pool_size;
                usage.next_group = turn + 1;
                nth(pool, turn)
            });
            turns.find(|group| !usage.groups.contains(group))
        });
        usage.tunnels += 1;
        usage.groups.extend(group);
        let pmsi = announce(vrf, settings, selector, group, effects);
        let ready_at = vrf.settings().inclusive.map(|_| effects.now + shared.delay);
        self.delays.reschedule(selector, None, ready_at);
        self.tunnels.insert(
            selector,
            OwnTunnel {
                item: settings.kind,
                pmsi,
                ready_at,
            },
        );
        Some(selector)
    }
}

fn announce(
    vrf: &Vrf,
    item: &SelectiveItem,
    selector: Selector,
    group: Option<IpAddr>,
    effects: &mut Effects<'_>,
) -> Pmsi {
    let tracking = if selector.is_wildcard() {
        item.tracking
    } else {
        item.tracking.min(Tracking::PerTunnel)
    };
    let pmsi = Pmsi {
        tracking,
        label: 0,
        tunnel: vrf.own_tunnel(item.kind, group),
    };
    let route = vrf.route(
        Nlri::Selective(vrf.own_route(selector)),
        vrf.discovery_attributes(Some(pmsi)),
    );
    effects.claim(Subject::Tunnel(selector), [route]);
    pmsi
}

fn nth(pool: IpNet, n: u32) -> IpAddr {
    match pool.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | n).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | u128::from(n)).into(),
    }
}
