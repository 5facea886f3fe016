//! The C-flows that other PEs have joined (section 11.3), and the PMSI that each is on (RFC 6513 section 7.1.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{SelectiveItem, Signaling, Tracking, Wildcard};

use super::discovery::source_active_route;
use super::effects::{Effects, Owner};
use super::endpoints;
use super::flows::Flows;
use super::resources::Resource;
use super::saved::SavedSending;
use super::selective::{Selective, SpmsiRequest};
use super::shared_sending::ServedTrees;
use super::status::FlowFault;
use super::vrf::Vrf;
use crate::membership::Filter;
use crate::proxy::Channel;
use crate::time::{Deadlines, Time, earliest, fired};
use crate::tunnel::Endpoints;
use crate::wire::bgp::{Selector, Tunnel};

const MEASURING_INTERVAL: Duration = Duration::from_secs(1);
/// Leaves go from one selective tunnel to another as soon as they hear of it, and only linger on the old one. Where
/// the inclusive tunnel does not bridge the time, a flow follows them after this long.
const HANDOVER: Duration = Duration::from_secs(1);

/// A PMSI that we are the root of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum OwnPmsi {
    Inclusive,
    Selective(Selector),
}

#[derive(Default)]
pub(super) struct SentFlow {
    pub refusal: Option<FlowFault>,
    pub pmsi: Option<OwnPmsi>,
    request: Option<SpmsiRequest>,
    handover_at: Option<Time>,
}

/// The rate of a flow that has a threshold.
#[derive(Default)]
struct Rate {
    threshold_kbps: u32,
    /// When its bytes were last counted, and how many they were.
    reading: Option<(Time, u64)>,
    /// When it was last above the threshold, unless that is longer ago than the hold-down.
    fast_at: Option<Time>,
}

impl Rate {
    fn is_fast(&self) -> bool {
        self.fast_at.is_some()
    }

    fn measure(&mut self, now: Time, total_bytes: u64, hold_down: Duration) {
        let Some((then, earlier_bytes)) = self.reading.replace((now, total_bytes)) else {
            return;
        };
        let bits = u128::from(total_bytes.saturating_sub(earlier_bytes)) * 8;
        let allowed_bits = u128::from(self.threshold_kbps) * now.since(then).as_millis();
        if bits > allowed_bits {
            self.fast_at = Some(now);
        } else if self.fast_at.is_some_and(|fast_at| now.since(fast_at) > hold_down) {
            self.fast_at = None;
        }
    }
}

#[derive(Default)]
pub(super) struct Sending {
    pub flows: Flows<SentFlow>,
    pub selective: Selective,
    pub shared: ServedTrees,
    /// With PIM signalling, the flows that the kernel routes into the tunnels.
    routed: BTreeSet<Channel>,
    /// Those whose LSP a neighbour has joined, with in-band signalling.
    pub in_band: BTreeSet<Channel>,
    /// The selective tunnels whose leaves may have changed.
    stale_leaves: BTreeSet<Selector>,
    rates: BTreeMap<Channel, Rate>,
    measure_at: Option<Time>,
    handovers: Deadlines<Channel>,
    /// Shared by the flows of a tunnel.
    endpoints: BTreeMap<OwnPmsi, Endpoints>,
    pub changed_groups: BTreeSet<IpAddr>,
}

impl Sending {
    pub fn save(&self) -> SavedSending {
        let fast = self.rates.iter().filter(|(_, rate)| rate.is_fast());
        SavedSending {
            tunnels: self.selective.save(),
            data_mdts: Vec::new(),
            fast_flows: fast.map(|(&channel, _)| channel).collect(),
        }
    }

    pub fn resume(&mut self, now: Time, saved: SavedSending) {
        self.selective.resume(saved.tunnels);
        self.stale_leaves.extend(self.selective.tunnels.keys());
        for channel in saved.fast_flows {
            self.rates.entry(channel).or_default().fast_at = Some(now);
            self.flows.stale.insert(channel);
        }
    }

    /// Flows past `max-flows` stay on the inclusive tunnel.
    pub fn set_routed(&mut self, vrf: &Vrf, channel: Channel, is_routed: bool) {
        let has_changed = if is_routed {
            self.routed.len() < vrf.settings().max_flows as usize && self.routed.insert(channel)
        } else {
            self.routed.remove(&channel)
        };
        if has_changed {
            self.flows.stale.insert(channel);
        }
    }

    pub fn clear_routed(&mut self) {
        self.flows.stale.append(&mut self.routed);
    }

    pub fn set_in_band(&mut self, channel: Channel, is_joined: bool) {
        let has_changed = if is_joined {
            self.in_band.insert(channel)
        } else {
            self.in_band.remove(&channel)
        };
        if has_changed {
            self.flows.stale.insert(channel);
        }
    }

    pub fn clear_in_band(&mut self) {
        self.flows.stale.append(&mut self.in_band);
    }

    /// The endpoints of its tunnel may have changed.
    pub fn mark_pmsi(&mut self, pmsi: OwnPmsi) {
        self.endpoints.remove(&pmsi);
        match pmsi {
            OwnPmsi::Inclusive => self.flows.mark_all(),
            OwnPmsi::Selective(selector) => {
                self.flows.mark(selector);
                self.stale_leaves.insert(selector);
            }
        }
    }

    pub fn mark_all(&mut self) {
        self.endpoints.clear();
        self.stale_leaves.extend(self.selective.tunnels.keys());
        self.flows.mark_all();
        for channel in self.flows.all().keys() {
            self.changed_groups.insert(channel.group);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.measure_at,
            self.handovers.next(),
            self.selective.deadline(),
            self.shared.deadline(),
        ])
    }

    /// What the VPN's device is to ask of the site, for each group in which that may have changed.
    pub fn take_memberships(&mut self) -> impl Iterator<Item = (IpAddr, Filter)> {
        let groups = std::mem::take(&mut self.changed_groups);
        groups.into_iter().map(|group| (group, self.membership(group)))
    }

    fn membership(&self, group: IpAddr) -> Filter {
        let served = self.flows.of_group(group).filter(|(_, flow)| flow.refusal.is_none());
        Filter::include(served.map(|(channel, _)| channel.source).collect()).merged(self.shared.membership(group))
    }

    /// Returns the selective tunnels that came, went or became ready.
    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>, bytes: &dyn Fn(Channel) -> u64) -> Vec<Selector> {
        let now = effects.now;
        if fired(&mut self.measure_at, now) {
            self.measure(now, vrf.settings().selective.hold_down, bytes);
        }
        while let Some(channel) = self.handovers.pop_due(now) {
            self.flows.stale.insert(channel);
        }
        // They stay marked, since they are bound only once the tunnels that they request are open.
        for channel in self.flows.stale.clone() {
            self.review(vrf, channel, effects);
        }
        let news = self.selective.advance(vrf, effects);
        for &selector in &news {
            self.mark_pmsi(OwnPmsi::Selective(selector));
        }
        while let Some(channel) = self.flows.stale.pop_first() {
            self.bind(vrf, channel, effects);
        }
        while let Some(selector) = self.stale_leaves.pop_first() {
            effects.hold(Owner::Leaves(selector), self.sub_lsps(vrf, selector));
        }
        if self.rates.is_empty() {
            self.measure_at = None;
        } else if self.measure_at.is_none() {
            self.measure_at = Some(now + MEASURING_INTERVAL);
        }
        news
    }

    fn sub_lsps(&self, vrf: &Vrf, selector: Selector) -> Vec<Resource> {
        let Some(tunnel) = self.selective.tunnels.get(&selector) else {
            return Vec::new();
        };
        let leaves = vrf.routes.leaves(vrf.own_route(selector)).map(|leaf| leaf.origin);
        vrf.sub_lsps(tunnel.pmsi, vrf.selective_tree(tunnel.pmsi.tunnel.kind()), leaves)
    }

    fn measure(&mut self, now: Time, hold_down: Duration, bytes: &dyn Fn(Channel) -> u64) {
        for (&channel, rate) in &mut self.rates {
            let was_fast = rate.is_fast();
            rate.measure(now, bytes(channel), hold_down);
            if rate.is_fast() != was_fast {
                self.flows.stale.insert(channel);
            }
        }
    }

    /// Decides whether the flow is served, and whether it deserves a selective tunnel.
    fn review(&mut self, vrf: &Vrf, channel: Channel, effects: &mut Effects<'_>) {
        let old = self.flows.remove(channel);
        let was_served = old.as_ref().is_some_and(|flow| flow.refusal.is_none());
        let old = old.unwrap_or_default();

        let signaling = vrf.settings().signaling;
        let is_joined = match signaling {
            Signaling::Pim => self.routed.contains(&channel),
            Signaling::MldpInBand => self.in_band.contains(&channel),
            Signaling::SptOnly | Signaling::RptSpt { .. } => vrf.routes.is_joined(channel),
        };
        let refusal = refusal(vrf, channel);
        let is_served = is_joined && refusal.is_none();
        if is_served != was_served {
            self.changed_groups.insert(channel.group);
        }
        let announcement = match signaling {
            Signaling::RptSpt { .. } if is_served => source_active_route(vrf, channel),
            _ => None,
        };
        effects.hold(Owner::JoinedSource(channel), Vec::from_iter(announcement));

        let rate = self.rates.remove(&channel).unwrap_or_default();
        let request = if is_served {
            self.request_spmsi(vrf, channel, rate)
        } else {
            None
        };
        self.selective.change_request(old.request, request);

        if is_joined {
            self.flows.insert(
                channel,
                SentFlow {
                    refusal,
                    request,
                    ..old
                },
            );
        } else if old.pmsi.is_some() {
            self.handovers.reschedule(channel, old.handover_at, None);
            effects.release(Owner::SentFlow(channel));
            effects.replication().set_endpoints(channel, None);
        }
    }

    /// The S-PMSI that the flow deserves. Its rate goes on being measured if that depends on it.
    fn request_spmsi(&mut self, vrf: &Vrf, channel: Channel, mut rate: Rate) -> Option<SpmsiRequest> {
        let items = &vrf.settings().selective.items;
        let item = items.iter().find(|item| item.selects(channel.source, channel.group))?;
        if item.threshold_kbps > 0 {
            let is_fast = rate.is_fast();
            rate.threshold_kbps = item.threshold_kbps;
            self.rates.insert(channel, rate);
            if !is_fast {
                return None;
            }
        }
        Some(SpmsiRequest {
            item: item.kind,
            selector: selector_for(vrf, item, channel),
        })
    }

    /// Puts the flow on the PMSI that its leaves expect it on.
    fn bind(&mut self, vrf: &Vrf, channel: Channel, effects: &mut Effects<'_>) {
        let Some(flow) = self.flows.get_mut(channel) else {
            return;
        };
        let may_send = flow.refusal.is_none() && !vrf.setup.is_quarantined;
        let pmsi = if may_send {
            best_pmsi(vrf, &self.selective, channel)
        } else {
            None
        };

        if let (Some(OwnPmsi::Selective(current)), Some(OwnPmsi::Selective(next))) = (flow.pmsi, pmsi)
            && current != next
        {
            let handover_at = *flow.handover_at.get_or_insert(effects.now + HANDOVER);
            if handover_at > effects.now {
                self.handovers.reschedule(channel, None, Some(handover_at));
                return;
            }
        }
        self.handovers.reschedule(channel, flow.handover_at.take(), None);
        flow.pmsi = pmsi;

        let endpoints = pmsi.map(|pmsi| endpoints::balanced(vrf, self.endpoints_for(vrf, channel, pmsi), channel));
        effects.hold(Owner::SentFlow(channel), Resource::for_endpoints(endpoints.as_ref()));
        effects.replication().set_endpoints(channel, endpoints);
    }

    /// A selective `pmsi` has to have its tunnel.
    fn endpoints_for(&mut self, vrf: &Vrf, channel: Channel, pmsi: OwnPmsi) -> Endpoints {
        if vrf.settings().signaling == Signaling::MldpInBand {
            return endpoints::in_band(vrf, channel);
        }
        let OwnPmsi::Selective(selector) = pmsi else {
            let shared = self.endpoints.entry(pmsi).or_insert_with(|| endpoints::inclusive(vrf));
            return shared.clone();
        };
        let attribute = self.selective.tunnels[&selector].pmsi;
        if attribute.tracking == Tracking::PerFlow {
            return endpoints::selective(vrf, selector, attribute, Some(channel));
        }
        let shared = self
            .endpoints
            .entry(pmsi)
            .or_insert_with(|| endpoints::selective(vrf, selector, attribute, None));
        shared.clone()
    }
}

/// Why the flow is not sent, although it may be joined.
fn refusal(vrf: &Vrf, channel: Channel) -> Option<FlowFault> {
    if !vrf.is_sender() {
        Some(FlowFault::NotASenderSite)
    } else if vrf.settings().boundary.stops(channel.group) {
        Some(FlowFault::Boundary)
    } else if vrf.settings().signaling != Signaling::Pim && !vrf.owns(channel.source) {
        Some(FlowFault::SourceNotHere)
    } else {
        None
    }
}

/// RFC 6625 defines (*,G) only outside the SSM range, and (S,*) only inside.
fn selector_for(vrf: &Vrf, item: &SelectiveItem, channel: Channel) -> Selector {
    let [exact, wildcard, everything] = vrf.selectors(channel);
    match item.wildcard {
        Wildcard::StarStar => everything,
        Wildcard::StarGroup if wildcard.source.is_none() => wildcard,
        Wildcard::SourceStar if wildcard.source.is_some() => wildcard,
        _ => exact,
    }
}

/// The S-PMSI that matches best. The I-PMSI stands in if there is none, and until its leaves have had time to join.
fn best_pmsi(vrf: &Vrf, selective: &Selective, channel: Channel) -> Option<OwnPmsi> {
    if vrf.settings().signaling == Signaling::MldpInBand {
        return Some(OwnPmsi::Selective(Selector::exactly(channel.source, channel.group)));
    }
    let has_inclusive = vrf.settings().inclusive.is_some();
    for selector in vrf.selectors(channel) {
        let tunnel = selective.tunnels.get(&selector);
        let Some(tunnel) = tunnel.filter(|tunnel| tunnel.pmsi.tunnel != Tunnel::NoInformation) else {
            continue;
        };
        if has_inclusive && tunnel.ready_at.is_some() {
            return Some(OwnPmsi::Inclusive);
        }
        return Some(OwnPmsi::Selective(selector));
    }
    has_inclusive.then_some(OwnPmsi::Inclusive)
}
