//! The flows that other PEs have joined (section 11.3), and the tunnel that each is on (RFC 6513 section 7.1.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Tracking, Wildcard};

use super::bundles;
use super::flows::Flows;
use super::selective::{Demand, Selective};
use super::status::FlowFault;
use super::vrf::{Effects, Vrf};
use crate::membership::Filter;
use crate::proxy::Channel;
use crate::time::{Deadlines, Time, earliest};
use crate::tunnel::Bundle;
use crate::wire::bgp::Selector;

const MEASURING_INTERVAL: Duration = Duration::from_secs(1);
/// Leaves go from one selective tunnel to another as soon as they hear of it, and only linger on the old one. Where
/// the inclusive tunnel does not bridge the time, a flow follows them after this long.
const HANDOVER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Carrier {
    Inclusive,
    Selective(Selector),
}

#[derive(Default)]
pub(super) struct Sent {
    pub refusal: Option<FlowFault>,
    pub carrier: Option<Carrier>,
    demand: Option<Demand>,
    handover_at: Option<Time>,
}

/// The rate of a flow that has a threshold.
#[derive(Default)]
struct Pace {
    threshold_kbps: u32,
    reading: Option<(Time, u64)>,
    /// When it was last above the threshold, unless that is longer ago than the hold-down.
    fast_at: Option<Time>,
}

#[derive(Default)]
pub(super) struct Sending {
    pub flows: Flows<Sent>,
    pub selective: Selective,
    paces: BTreeMap<Channel, Pace>,
    measure_at: Option<Time>,
    handovers: Deadlines<Channel>,
    /// Shared by the flows of a tunnel.
    bundles: BTreeMap<Carrier, Bundle>,
    changed_groups: BTreeSet<IpAddr>,
}

impl Sending {
    /// The far ends of a tunnel may have changed.
    pub fn mark_tunnel(&mut self, carrier: Carrier) {
        self.bundles.remove(&carrier);
        self.flows.mark(if let Carrier::Selective(selector) = carrier {
            selector
        } else {
            Selector::default()
        });
    }

    pub fn mark_all(&mut self) {
        self.bundles.clear();
        self.flows.mark(Selector::default());
        self.changed_groups
            .extend(self.flows.all().keys().map(|channel| channel.group));
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.measure_at, self.handovers.next(), self.selective.deadline()])
    }

    /// What the VPN's device is to ask of the site, for each group in which that may have changed.
    pub fn take_memberships(&mut self) -> impl Iterator<Item = (IpAddr, Filter)> {
        std::mem::take(&mut self.changed_groups).into_iter().map(|group| {
            let served = self.flows.of_group(group).filter(|(_, flow)| flow.refusal.is_none());
            (
                group,
                Filter::include(served.map(|(channel, _)| channel.source).collect()),
            )
        })
    }

    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>, bytes: &dyn Fn(Channel) -> u64) {
        let now = effects.now;
        if self.measure_at.take_if(|at| *at <= now).is_some() {
            self.measure(now, vrf.settings().selective.hold_down, bytes);
        }
        self.flows
            .stale
            .extend(std::iter::from_fn(|| self.handovers.pop_due(now)));
        self.flows
            .stale
            .clone()
            .into_iter()
            .for_each(|channel| self.review(vrf, channel, effects));
        for selector in self.selective.advance(vrf, effects) {
            self.mark_tunnel(Carrier::Selective(selector));
        }
        while let Some(channel) = self.flows.stale.pop_first() {
            self.bind(vrf, channel, effects);
        }
        self.measure_at = self
            .measure_at
            .or(Some(now + MEASURING_INTERVAL))
            .filter(|_| !self.paces.is_empty());
    }

    fn measure(&mut self, now: Time, hold_down: Duration, bytes: &dyn Fn(Channel) -> u64) {
        for (&channel, pace) in &mut self.paces {
            let (total, was_fast) = (bytes(channel), pace.fast_at.is_some());
            let Some((then, before)) = pace.reading.replace((now, total)) else {
                continue;
            };
            let allowed_bits = u128::from(pace.threshold_kbps) * now.since(then).as_millis();
            let is_fast = u128::from(total.saturating_sub(before)) * 8 > allowed_bits;
            pace.fast_at = if is_fast {
                Some(now)
            } else {
                pace.fast_at.filter(|&at| now.since(at) <= hold_down)
            };
            self.flows
                .stale
                .extend((pace.fast_at.is_some() != was_fast).then_some(channel));
        }
    }

    /// Decides whether the flow is served, and whether it deserves a selective tunnel.
    fn review(&mut self, vrf: &Vrf, channel: Channel, effects: &mut Effects<'_>) {
        let (settings, old) = (vrf.settings(), self.flows.remove(channel));
        let is_joined = vrf.routes.is_joined(channel);
        let refusal = if !vrf.is_sender() {
            Some(FlowFault::NotASenderSite)
        } else if settings.boundary.stops(channel.group) {
            Some(FlowFault::Boundary)
        } else {
            (!vrf.owns(channel.source)).then_some(FlowFault::SourceNotHere)
        };
        let is_served = is_joined && refusal.is_none();
        if is_served != old.as_ref().is_some_and(|flow| flow.refusal.is_none()) {
            self.changed_groups.insert(channel.group);
        }
        let item = settings
            .selective
            .items
            .iter()
            .find(|it| is_served && it.selects(channel.source, channel.group));
        let pace = self.paces.remove(&channel).unwrap_or_default();
        let demand = item.and_then(|item| {
            let is_fast = item.threshold_kbps == 0 || pace.fast_at.is_some();
            self.paces.extend((item.threshold_kbps > 0).then_some((
                channel,
                Pace {
                    threshold_kbps: item.threshold_kbps,
                    ..pace
                },
            )));
            let [exact, wildcard, everything] = vrf.selectors(channel);
            // RFC 6625 defines (*,G) only outside the SSM range, and (S,*) only inside.
            let selector = match (item.wildcard, wildcard.source) {
                (Wildcard::StarStar, _) => everything,
                (Wildcard::StarGroup, None) | (Wildcard::SourceStar, Some(_)) => wildcard,
                _ => exact,
            };
            is_fast.then_some((item.kind, selector))
        });
        let old = old.unwrap_or_default();
        self.selective.change_demand(old.demand, demand);
        if is_joined {
            self.flows.insert(channel, Sent { refusal, demand, ..old });
        } else if old.carrier.is_some() {
            self.handovers.reschedule(channel, old.handover_at, None);
            effects.replication().set_bundle(channel, None);
        }
    }

    /// Puts the flow on the tunnel that its leaves expect it on.
    fn bind(&mut self, vrf: &Vrf, channel: Channel, effects: &mut Effects<'_>) {
        let Some(flow) = self.flows.get_mut(channel) else {
            return;
        };
        let best = vrf
            .selectors(channel)
            .into_iter()
            .find_map(|it| self.selective.tunnels.get_key_value(&it));
        let carrier = match (best, flow.carrier) {
            _ if flow.refusal.is_some() || vrf.setup.is_quiet => None,
            (Some((_, tunnel)), _) if tunnel.ready_at.is_some() && vrf.settings().inclusive.is_some() => {
                Some(Carrier::Inclusive)
            }
            (Some((&best, _)), Some(Carrier::Selective(current))) => {
                if best != current && flow.handover_at.is_none_or(|at| at > effects.now) {
                    let at = *flow.handover_at.get_or_insert(effects.now + HANDOVER);
                    return self.handovers.reschedule(channel, None, Some(at));
                }
                Some(Carrier::Selective(best))
            }
            (Some((&best, _)), _) => Some(Carrier::Selective(best)),
            (None, _) => vrf.settings().inclusive.map(|_| Carrier::Inclusive),
        };
        self.handovers.reschedule(channel, flow.handover_at.take(), None);
        flow.carrier = carrier;
        let bundle = carrier.map(|carrier| match (carrier, best) {
            (Carrier::Selective(selector), Some((_, tunnel))) if tunnel.pmsi.tracking == Tracking::PerFlow => {
                bundles::selective(vrf, selector, tunnel.pmsi, Some(channel))
            }
            (Carrier::Selective(selector), Some((_, tunnel))) => self
                .bundles
                .entry(carrier)
                .or_insert_with(|| bundles::selective(vrf, selector, tunnel.pmsi, None))
                .clone(),
            _ => self
                .bundles
                .entry(carrier)
                .or_insert_with(|| bundles::inclusive(vrf))
                .clone(),
        });
        effects.replication().set_bundle(channel, bundle);
    }
}
