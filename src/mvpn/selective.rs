//! The selective tunnels that we are the root of (section 12.1): their limits, their groups and their delay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use mcastd_config::Tracking;

use super::flows::recount;
use super::vrf::{Effects, Subject, Vrf};
use crate::time::{Deadlines, Time};
use crate::wire::bgp::{Nlri, Pmsi, Selector};

/// The position of a configured item, and the tunnel that it gives a flow.
pub(super) type Demand = (usize, Selector);

pub(super) struct OwnTunnel {
    item: usize,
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
    items: BTreeMap<usize, ItemUsage>,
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

    /// Withdraws every tunnel, and forgets every demand.
    pub fn clear(&mut self, effects: &mut Effects<'_>) {
        std::mem::take(self).tunnels.into_keys().for_each(|selector| effects.claim(Subject::Tunnel(selector), None));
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
        for item in 0..vrf.settings().selective.items.len() {
            news.extend(std::iter::from_fn(|| self.open_next(item, vrf, effects)));
        }
        while let Some(selector) = self.delays.pop_due(effects.now) {
            self.tunnels.entry(selector).and_modify(|tunnel| tunnel.ready_at = None);
            news.push(selector);
        }
        news
    }

    fn close(&mut self, selector: Selector, effects: &mut Effects<'_>) {
        let Some(tunnel) = self.tunnels.remove(&selector) else { return };
        let usage = self.items.entry(tunnel.item).or_default();
        usage.tunnels -= 1;
        tunnel.pmsi.tunnel.group().iter().for_each(|group| _ = usage.groups.remove(group));
        self.delays.reschedule(selector, tunnel.ready_at, None);
        effects.claim(Subject::Tunnel(selector), None);
    }

    fn open_next(&mut self, item: usize, vrf: &Vrf, effects: &mut Effects<'_>) -> Option<Selector> {
        let (shared, usage) = (&vrf.settings().selective, self.items.get_mut(&item)?);
        let settings = &shared.items[item];
        let pool_size = settings
            .pool
            .map_or(u32::MAX, |pool| 2u32.saturating_pow((pool.max_prefix_len() - pool.prefix_len()).into()));
        if self.tunnels.len() >= shared.limit.into() || usage.tunnels as u32 >= pool_size.min(settings.limit.into()) {
            return None;
        }
        // Another item may have made the same wildcard tunnel, which then serves both.
        let selector = usage.waiting.extract_if(.., |selector| !self.tunnels.contains_key(selector)).next()?;
        let group = settings.pool.and_then(|pool| {
            let mut turns = std::iter::repeat_with(|| {
                let next = (usage.next_group + 1) % pool_size;
                nth(pool, std::mem::replace(&mut usage.next_group, next))
            });
            turns.find(|group| !usage.groups.contains(group))
        });
        usage.tunnels += 1;
        usage.groups.extend(group);
        let is_wildcard = selector.source.is_none() || selector.group.is_none();
        let tracking = if is_wildcard { settings.tracking } else { settings.tracking.min(Tracking::PerTunnel) };
        let pmsi = Pmsi { tracking, label: 0, tunnel: vrf.own_tunnel(settings.kind, group) };
        let ready_at = vrf.settings().inclusive.map(|_| effects.now + shared.delay);
        self.delays.reschedule(selector, None, ready_at);
        self.tunnels.insert(selector, OwnTunnel { item, pmsi, ready_at });
        let route = vrf.route(Nlri::Selective(vrf.own_route(selector)), vrf.discovery_attributes(Some(pmsi)));
        effects.claim(Subject::Tunnel(selector), [route]);
        Some(selector)
    }
}

fn nth(pool: IpNet, n: u32) -> IpAddr {
    match pool.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | n).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | u128::from(n)).into(),
    }
}
