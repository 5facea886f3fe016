//! The C-flows that the site wants: which are joined (sections 11.1 and 14.2), and from which upstream PE.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::effects::{Effects, Owner};
use super::flows::{Flows, recount};
use super::imported::UpstreamPe;
use super::joining::{ExpectedPmsi, join};
use super::vrf::{Umh, Vrf};
use crate::membership::{FilterMode, SourceSet};
use crate::proxy::{Channel, Demand};
use crate::time::{Deadlines, Time};
use crate::tunnel::{Admitted, Meter};
use crate::wire::bgp::SelectiveRoute;

/// How long a new upstream PE has to get a flow going, while the old one still supplies it.
const OVERLAP: Duration = Duration::from_secs(1);

/// The former upstream PE, which the flow is still taken from.
#[derive(Clone, Copy)]
struct Overlap {
    former: UpstreamPe,
    until: Time,
}

pub(super) struct ReceivedFlow {
    pub umh: Umh,
    /// `None` unless it is joined.
    pub pmsi: Option<ExpectedPmsi>,
    pub packets: Meter,
    overlap: Option<Overlap>,
}

#[derive(Default)]
pub(super) struct Receiving {
    /// By group.
    wanted: BTreeMap<IpAddr, Demand>,
    pub flows: Flows<ReceivedFlow>,
    joined: usize,
    /// What `max-flows` holds back.
    waiting: BTreeSet<Channel>,
    overlaps: Deadlines<Channel>,
    /// The selective tunnels that we are a leaf of, with how many flows each brings.
    pub tunnels: BTreeMap<SelectiveRoute, usize>,
}

impl Receiving {
    pub fn set_wanted(&mut self, vrf: &Vrf, group: IpAddr, demand: Demand) {
        self.flows.mark_group(group);
        for source in demand.named.iter() {
            self.flows.stale.insert(Channel { group, source });
        }
        if demand.filter.mode == FilterMode::Exclude {
            let active = vrf.routes.active_from(Channel::first_of(group));
            self.flows.stale.extend(active);
        }
        if demand.filter.is_empty() {
            self.wanted.remove(&group);
        } else {
            self.wanted.insert(group, demand);
        }
    }

    pub fn clear_wanted(&mut self) {
        self.wanted.clear();
        self.flows.mark_all();
    }

    pub fn mark_all(&mut self, vrf: &Vrf) {
        for (group, demand) in std::mem::take(&mut self.wanted) {
            self.set_wanted(vrf, group, demand);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.overlaps.next()
    }

    fn is_wanted(&self, vrf: &Vrf, channel: Channel) -> bool {
        let Some(Demand { filter, named }) = self.wanted.get(&channel.group) else {
            return false;
        };
        if vrf.settings().boundary.stops(channel.group) {
            return false;
        }
        named.contains(channel.source) || (filter.admits(channel.source) && vrf.routes.is_active(channel))
    }

    fn has_room(&self, vrf: &Vrf) -> bool {
        self.joined < vrf.settings().max_flows as usize
    }

    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) {
        while let Some(channel) = self.overlaps.pop_due(effects.now) {
            self.flows.stale.insert(channel);
        }
        while let Some(channel) = self.flows.stale.pop_first() {
            self.decide(vrf, channel, effects);
        }
        while self.has_room(vrf)
            && let Some(channel) = self.waiting.pop_first()
        {
            self.decide(vrf, channel, effects);
        }
    }

    fn decide(&mut self, vrf: &Vrf, channel: Channel, effects: &mut Effects<'_>) {
        let old = self.flows.remove(channel);
        let old_pmsi = old.as_ref().and_then(|flow| flow.pmsi);
        if old_pmsi.is_some() {
            self.joined -= 1;
        }
        self.waiting.remove(&channel);

        let new = self.join_if_wanted(vrf, channel, old.as_ref(), effects);
        let new_pmsi = new.as_ref().and_then(|flow| flow.pmsi);
        if old_pmsi.is_some() && new_pmsi.is_none() {
            effects.admission().remove(channel);
            effects.release(Owner::ReceivedFlow(channel));
        }

        recount(
            &mut self.tunnels,
            old_pmsi.and_then(ExpectedPmsi::selective_route),
            new_pmsi.and_then(ExpectedPmsi::selective_route),
        );
        self.overlaps.reschedule(
            channel,
            old.as_ref().and_then(ReceivedFlow::overlap_end),
            new.as_ref().and_then(ReceivedFlow::overlap_end),
        );
        if let Some(flow) = new {
            self.flows.insert(channel, flow);
        }
    }

    /// Returns `None` if the flow is not wanted. One that is wanted is joined if it has an upstream PE and room.
    fn join_if_wanted(
        &mut self,
        vrf: &Vrf,
        channel: Channel,
        old: Option<&ReceivedFlow>,
        effects: &mut Effects<'_>,
    ) -> Option<ReceivedFlow> {
        if !self.is_wanted(vrf, channel) {
            return None;
        }
        let mut flow = ReceivedFlow {
            umh: vrf.select_umh(channel),
            pmsi: None,
            packets: old.map(|old| old.packets.clone()).unwrap_or_default(),
            overlap: None,
        };
        let Umh::Remote(upstream) = flow.umh else {
            return Some(flow);
        };
        if !self.has_room(vrf) {
            self.waiting.insert(channel);
            return Some(flow);
        }
        flow.overlap = old
            .and_then(|old| old.overlap_with(upstream, effects.now))
            .filter(|overlap| vrf.leads_to(channel.source, overlap.former));
        flow.join_at(vrf, channel, upstream, effects);
        self.joined += 1;
        Some(flow)
    }
}

impl ReceivedFlow {
    /// During an overlap it is joined at both PEs, and admitted from the former.
    fn join_at(&mut self, vrf: &Vrf, channel: Channel, upstream: UpstreamPe, effects: &mut Effects<'_>) {
        let bindings = &mut effects.resources.bindings;
        let mut resources = Vec::new();
        let mut supplier = upstream;
        if let Some(Overlap { former, .. }) = self.overlap {
            join(vrf, channel, former, bindings, &mut resources);
            supplier = former;
        }
        self.pmsi = Some(join(vrf, channel, upstream, bindings, &mut resources));

        // RFC 6513 section 9.1.1. Any tunnel will do, so that a switch loses nothing.
        let admitted = Admitted {
            peer: SocketAddr::new(supplier.import.pe, 0),
            blocked: SourceSet::default(),
            packets: self.packets.clone(),
            trial: None,
        };
        effects
            .admission()
            .insert(channel.group, Some(channel.source), admitted);
        effects.hold(Owner::ReceivedFlow(channel), resources);
    }

    fn overlap_end(&self) -> Option<Time> {
        self.overlap.map(|overlap| overlap.until)
    }

    /// The PE to go on taking the flow from, and until when.
    fn overlap_with(&self, new: UpstreamPe, now: Time) -> Option<Overlap> {
        let Umh::Remote(current) = self.umh else {
            return None;
        };
        let overlap = match self.overlap {
            Some(running) => running,
            None if self.packets.read() > 0 => Overlap {
                former: current,
                until: now + OVERLAP,
            },
            None => return None,
        };
        // With the same RD, the new C-multicast route would replace the old.
        if overlap.until <= now || overlap.former.rd == new.rd {
            return None;
        }
        Some(overlap)
    }
}
