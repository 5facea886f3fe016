//! The routes that this PE originates and the tunnels that it listens to. Each lasts while any flow of any VPN claims it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use mcastd_config::{Family, RouteDistinguisher, stable_hash};

use crate::membership::Few;
use crate::time::{Deadlines, Time};
use crate::tunnel::{Arrival, ProviderTunnelId, TunnelBindings};
use crate::wire::bgp::{Attributes, Destination, SelectiveRoute};

/// A selective route's withdrawal may overtake the last packets of its tunnel.
const LINGER: Duration = Duration::from_secs(3);
/// Those below are for inclusive tunnels.
const LEAF_LABELS: std::ops::Range<u32> = 1 << 18..1 << 20;

/// A membership on the core link: the group, and the source or `None` for any.
pub type CoreGroup = (IpAddr, Option<IpAddr>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Claim {
    Route(Destination, Arc<Attributes>),
    Door(Door),
}

/// Lets one PE's packets in one tunnel into one VPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Door {
    pub tunnel_id: ProviderTunnelId,
    pub sender: IpAddr,
    pub arrival: Arrival,
    /// That of the sender's VRF.
    pub rd: RouteDistinguisher,
    pub any_source: bool,
    pub is_selective: bool,
}

enum Hold {
    Claimed(usize),
    Until(Time),
}

type LabelOwner = (Family, IpAddr, RouteDistinguisher);

#[derive(Default)]
pub(super) struct Claims {
    /// Each version of a route with its number of claims. The newest is announced.
    routes: BTreeMap<Destination, Few<(Arc<Attributes>, usize)>>,
    changed_routes: BTreeSet<Destination>,
    doors: BTreeMap<Door, Hold>,
    closing: Deadlines<Door>,
    leaf_labels: BTreeMap<u32, LabelOwner>,
    bindings: TunnelBindings,
    changed_entrances: BTreeSet<(ProviderTunnelId, IpAddr)>,
    changed_groups: bool,
}

impl Claims {
    /// Takes the new claims before it gives up the old, so that what is in both is never interrupted.
    pub fn exchange(&mut self, now: Time, old: Vec<Claim>, new: &[Claim]) {
        if old != new {
            new.iter().for_each(|claim| self.take(claim));
            old.into_iter().for_each(|claim| self.give_up(now, claim));
        }
    }

    fn take(&mut self, claim: &Claim) {
        match claim {
            Claim::Route(destination, attributes) => {
                let versions = self.routes.entry(*destination).or_default();
                match versions.iter_mut().find(|(known, _)| known == attributes) {
                    Some((_, claims)) => *claims += 1,
                    None => versions.push((Arc::clone(attributes), 1)),
                }
                self.changed_routes.insert(*destination);
            }
            &Claim::Door(door) => match self.doors.get_mut(&door) {
                Some(Hold::Claimed(claims)) => *claims += 1,
                _ => self.set_door(door, Some(Hold::Claimed(1))),
            },
        }
    }

    fn give_up(&mut self, now: Time, claim: Claim) {
        match claim {
            Claim::Route(destination, attributes) => {
                let versions = self.routes.entry(destination).or_default();
                versions
                    .iter_mut()
                    .filter(|(known, _)| *known == attributes)
                    .for_each(|(_, claims)| *claims -= 1);
                versions.retain(|(_, claims)| *claims > 0);
                if versions.is_empty() {
                    self.routes.remove(&destination);
                }
                self.changed_routes.insert(destination);
            }
            Claim::Door(door) => match self.doors.get_mut(&door) {
                Some(Hold::Claimed(claims @ 2..)) => *claims -= 1,
                _ => self.set_door(door, door.is_selective.then_some(Hold::Until(now + LINGER))),
            },
        }
    }

    fn set_door(&mut self, door: Door, hold: Option<Hold>) {
        let end = |hold: &Option<Hold>| {
            if let Some(Hold::Until(end)) = *hold {
                Some(end)
            } else {
                None
            }
        };
        let old = self.doors.remove(&door);
        self.closing.reschedule(door, end(&old), end(&hold));
        self.doors.extend(hold.map(|hold| (door, hold)));
        self.changed_entrances.insert((door.tunnel_id, door.sender));
        self.changed_groups |= matches!(door.tunnel_id, ProviderTunnelId::Group(_));
    }

    /// Where the packets go that come from one sender through one tunnel_id.
    fn arrivals(&self, tunnel_id: ProviderTunnelId, sender: IpAddr) -> Few<Arrival> {
        let arrival = Arrival {
            vpn: 0,
            root: Ipv4Addr::UNSPECIFIED.into(),
        };
        let first = Door {
            tunnel_id,
            sender,
            arrival,
            rd: <_>::default(),
            any_source: false,
            is_selective: false,
        };
        let same = self
            .doors
            .range(first..)
            .take_while(|(it, _)| (it.tunnel_id, it.sender) == (tunnel_id, sender));
        let (claimed, lingering): (Vec<_>, Vec<_>) = same.partition(|(_, hold)| matches!(hold, Hold::Claimed(_)));
        let doors = if claimed.is_empty() { lingering } else { claimed };
        // A PE that gives two of its VRFs one tunnel leaves no way to tell their packets apart.
        let differ = |same: fn(&Door, &Door) -> bool| !doors.iter().all(|(it, _)| same(it, doors[0].0));
        let is_ambiguous = differ(|a, b| a.rd == b.rd) && differ(|a, b| a.arrival.vpn == b.arrival.vpn);
        let mut arrivals: Few<_> = doors
            .iter()
            .filter(|_| !is_ambiguous)
            .map(|(door, _)| door.arrival)
            .collect();
        arrivals.dedup();
        arrivals
    }

    /// One for each root (RFC 7988 section 7.1). It follows from the root, so that after a restart, packets that are
    /// still sent with it do not reach another VPN.
    pub fn leaf_label(&mut self, family: Family, route: SelectiveRoute) -> Option<u32> {
        let owner = (family, route.root, route.rd);
        let start =
            stable_hash(format!("{family} {} {}", route.root, route.rd).as_bytes()) as usize % LEAF_LABELS.len();
        let mut candidates = LEAF_LABELS.skip(start).chain(LEAF_LABELS.take(start));
        let label = candidates.find(|label| self.leaf_labels.get(label).is_none_or(|known| *known == owner))?;
        self.leaf_labels.insert(label, owner);
        Some(label)
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.doors.is_empty() && self.leaf_labels.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.closing.next()
    }

    pub fn advance(&mut self, now: Time) {
        while let Some(door) = self.closing.pop_due(now) {
            self.set_door(door, None);
        }
    }

    /// Each route that may have changed, with its attributes unless it is gone.
    pub fn take_routes(&mut self) -> impl Iterator<Item = (Destination, Option<Arc<Attributes>>)> {
        let newest = |destination| {
            self.routes
                .get(&destination)?
                .last()
                .map(|(attributes, _)| Arc::clone(attributes))
        };
        std::mem::take(&mut self.changed_routes)
            .into_iter()
            .map(move |destination| (destination, newest(destination)))
    }

    pub fn take_entrances(&mut self) -> Option<TunnelBindings> {
        let changed = std::mem::take(&mut self.changed_entrances);
        for &(tunnel_id, sender) in &changed {
            self.bindings.set(tunnel_id, sender, self.arrivals(tunnel_id, sender));
        }
        for &(tunnel_id, _) in changed.iter().filter(|(tunnel_id, _)| !self.bindings.knows(*tunnel_id)) {
            if let ProviderTunnelId::Label(label) = tunnel_id {
                self.leaf_labels.remove(&label);
            }
        }
        (!changed.is_empty()).then(|| self.bindings.clone())
    }

    /// Each with whether only selective tunnels need it.
    pub fn take_core_groups(&mut self) -> Option<BTreeMap<CoreGroup, bool>> {
        let mut groups = std::mem::take(&mut self.changed_groups).then(BTreeMap::new)?;
        for door in self.doors.keys() {
            if let ProviderTunnelId::Group(group) = door.tunnel_id {
                *groups
                    .entry((group, (!door.any_source).then_some(door.sender)))
                    .or_insert(true) &= door.is_selective;
            }
        }
        Some(groups)
    }
}
