//! The P-tunnels that this PE listens to, and the VPN that each is bound to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use mcastd_config::{Family, RouteDistinguisher, stable_hash};
use serde::{Deserialize, Serialize};

use crate::membership::Few;
use crate::mpls::Mpls;
use crate::time::{Deadlines, Time};
use crate::tunnel::{Arrival, ProviderTunnelId, TunnelBindings};
use crate::wire::bgp::SelectiveRoute;
use crate::wire::mpls::Lsp;

/// An S-PMSI A-D route's withdrawal may overtake the last packets of its tunnel.
pub(super) const LINGER: Duration = Duration::from_secs(3);
/// Up to the highest MPLS label. Those below are for inclusive tunnels.
const LEAF_LABELS: Range<u32> = (1 << 18)..(1 << 20);

/// A membership on the core link: the group, and the source or `None` for any.
pub type CoreGroup = (IpAddr, Option<IpAddr>);

/// Lets one PE's packets in one P-tunnel into one VPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Binding {
    pub tunnel_id: ProviderTunnelId,
    pub sender: IpAddr,
    pub arrival: Arrival,
    /// That of the sender's VRF.
    pub rd: RouteDistinguisher,
    pub any_source: bool,
    pub is_selective: bool,
}

impl Binding {
    /// Sorts before every other of this tunnel and sender.
    fn first_of(tunnel_id: ProviderTunnelId, sender: IpAddr) -> Self {
        Self {
            tunnel_id,
            sender,
            arrival: Arrival {
                vpn: 0,
                root: Ipv4Addr::UNSPECIFIED.into(),
            },
            rd: RouteDistinguisher::default(),
            any_source: false,
            is_selective: false,
        }
    }
}

#[derive(Clone, Copy)]
enum State {
    InUse { references: usize },
    Lingering { until: Time },
}

impl State {
    fn expiry(self) -> Option<Time> {
        match self {
            Self::InUse { .. } => None,
            Self::Lingering { until } => Some(until),
        }
    }
}

/// The VRF on another PE that sends to us with a label.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct LabelOwner {
    family: Family,
    root: IpAddr,
    rd: RouteDistinguisher,
}

#[derive(Default)]
pub(super) struct Bindings {
    states: BTreeMap<Binding, State>,
    expiries: Deadlines<Binding>,
    pub leaf_labels: BTreeMap<u32, LabelOwner>,
    /// Those of the last process, which stay reserved for their owners.
    pub inherited_labels: BTreeMap<u32, LabelOwner>,
    /// For the data path.
    table: TunnelBindings,
    /// The tunnels and senders for which `table` is out of date.
    stale: BTreeSet<(ProviderTunnelId, IpAddr)>,
    groups_changed: bool,
    /// The LSPs of the bindings that have come, with true, or gone.
    lsp_changes: Vec<(Lsp, bool)>,
}

impl Bindings {
    pub fn acquire(&mut self, binding: Binding) {
        match self.states.get_mut(&binding) {
            Some(State::InUse { references }) => *references += 1,
            _ => self.set_state(binding, Some(State::InUse { references: 1 })),
        }
    }

    pub fn release(&mut self, now: Time, binding: Binding) {
        match self.states.get_mut(&binding) {
            Some(State::InUse { references }) if *references > 1 => *references -= 1,
            _ if binding.is_selective => self.set_state(binding, Some(State::Lingering { until: now + LINGER })),
            _ => self.set_state(binding, None),
        }
    }

    fn set_state(&mut self, binding: Binding, new: Option<State>) {
        let old = match new {
            Some(state) => self.states.insert(binding, state),
            None => self.states.remove(&binding),
        };
        self.expiries
            .reschedule(binding, old.and_then(State::expiry), new.and_then(State::expiry));
        self.stale.insert((binding.tunnel_id, binding.sender));
        self.groups_changed |= binding.tunnel_id.group().is_some();
        if let ProviderTunnelId::Lsp(lsp, _) = binding.tunnel_id
            && old.is_some() != new.is_some()
        {
            self.lsp_changes.push((lsp, new.is_some()));
        }
    }

    /// An LSP is joined for as long as it has a binding.
    pub fn pass_on_joins(&mut self, mpls: &mut Mpls) {
        for (lsp, has_come) in self.lsp_changes.drain(..) {
            if has_come {
                mpls.join(lsp);
            } else {
                mpls.leave(lsp);
            }
        }
    }

    /// Where the packets go that come from one sender through one tunnel.
    fn arrivals(&self, tunnel_id: ProviderTunnelId, sender: IpAddr) -> Few<Arrival> {
        let mut in_use = Vec::new();
        let mut lingering = Vec::new();
        for (binding, state) in self.states.range(Binding::first_of(tunnel_id, sender)..) {
            if binding.tunnel_id != tunnel_id || binding.sender != sender {
                break;
            }
            match state {
                State::InUse { .. } => in_use.push(binding),
                State::Lingering { .. } => lingering.push(binding),
            }
        }
        let bindings = if in_use.is_empty() { lingering } else { in_use };
        if is_ambiguous(&bindings) {
            return Few::new();
        }
        let mut arrivals: Few<_> = bindings.iter().map(|binding| binding.arrival).collect();
        arrivals.dedup();
        arrivals
    }

    /// One for each root (RFC 7988 section 7.1). It follows from the root, so that after a restart, packets that are
    /// still sent with it do not reach another VPN.
    pub fn leaf_label(&mut self, family: Family, route: SelectiveRoute) -> Option<u32> {
        let SelectiveRoute { root, rd, .. } = route;
        let owner = LabelOwner { family, root, rd };
        let hash = stable_hash(format!("{family} {root} {rd}").as_bytes());
        let start = hash as usize % LEAF_LABELS.len();
        let mut candidates = LEAF_LABELS.skip(start).chain(LEAF_LABELS.take(start));
        let owner_of = |label| self.leaf_labels.get(&label).or(self.inherited_labels.get(&label));
        let label = candidates.find(|&label| owner_of(label).is_none_or(|known| *known == owner))?;
        self.leaf_labels.insert(label, owner);
        Some(label)
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.states.is_empty() && self.leaf_labels.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }

    pub fn advance(&mut self, now: Time) {
        while let Some(binding) = self.expiries.pop_due(now) {
            self.set_state(binding, None);
        }
    }

    /// Brings the data path's table up to date, and frees the labels that have left it.
    pub fn take_changed_table(&mut self) -> Option<TunnelBindings> {
        if self.stale.is_empty() {
            return None;
        }
        let stale = std::mem::take(&mut self.stale);
        for &(tunnel_id, sender) in &stale {
            self.table.set(tunnel_id, sender, self.arrivals(tunnel_id, sender));
        }
        for &(tunnel_id, _) in &stale {
            if let ProviderTunnelId::Label(label) = tunnel_id
                && !self.table.knows(tunnel_id)
            {
                self.leaf_labels.remove(&label);
            }
        }
        Some(self.table.clone())
    }

    /// All P-groups if any may have changed, each with whether only selective tunnels need it.
    pub fn take_changed_groups(&mut self) -> Option<BTreeMap<CoreGroup, bool>> {
        if !std::mem::take(&mut self.groups_changed) {
            return None;
        }
        let mut groups = BTreeMap::new();
        for binding in self.states.keys() {
            let Some(group) = binding.tunnel_id.group() else {
                continue;
            };
            let source = if binding.any_source { None } else { Some(binding.sender) };
            let is_only_selective = groups.entry((group, source)).or_insert(true);
            *is_only_selective &= binding.is_selective;
        }
        Some(groups)
    }
}

/// A PE that gives two of its VRFs one tunnel leaves no way to tell their packets apart.
fn is_ambiguous(bindings: &[&Binding]) -> bool {
    let Some((first, others)) = bindings.split_first() else {
        return false;
    };
    let from_several_vrfs = others.iter().any(|other| other.rd != first.rd);
    let to_several_vpns = others.iter().any(|other| other.arrival.vpn != first.arrival.vpn);
    from_several_vrfs && to_several_vpns
}
