//! The C-flows that the site wants: which are joined (sections 11.1, 13.2 and 14.2), and from which upstream PE.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::Signaling;

use super::effects::{Effects, Owner};
use super::flows::{Flows, recount};
use super::imported::UpstreamPe;
use super::joining::{ExpectedPmsi, c_multicast_route, hides_sender, join_in_band, listen};
use super::shared_receiving::SharedTrees;
use super::vrf::{Umh, Vrf};
use crate::membership::{FilterMode, SourceSet};
use crate::proxy::{Channel, Demand};
use crate::time::{Deadlines, Time};
use crate::tunnel::{Admitted, Meter, Trial};
use crate::wire::bgp::{Nlri, SelectiveRoute};

/// How long a new upstream PE has to get a flow going, while the old one still supplies it.
const OVERLAP: Duration = Duration::from_secs(1);

const MAX_RIVALS: usize = 8;

/// The former upstream PE, which the flow is still taken from.
#[derive(Clone, Copy)]
struct Overlap {
    former: UpstreamPe,
    until: Time,
}

/// Why a flow is to come from another PE.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// It takes a Source Tree Join.
    Join,
    /// It is sent anyway, or PIM asks for it.
    Listen(Umh),
}

pub(super) struct ReceivedFlow {
    /// Whether it has a Source Tree Join, once it has an upstream PE.
    needs_join: bool,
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
    /// The source trees that the site's PIM has joined, as an RP or on a switch from the shared tree.
    joined_by_pim: BTreeSet<Channel>,
    pub shared: SharedTrees,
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
        self.shared.mark(group);
        if demand.filter.mode == FilterMode::Exclude {
            self.mark_announced(vrf, group);
        }
        if demand.filter.is_empty() {
            self.wanted.remove(&group);
        } else {
            self.wanted.insert(group, demand);
        }
    }

    fn mark_announced(&mut self, vrf: &Vrf, group: IpAddr) {
        let first = Channel::first_of(group);
        self.flows.stale.extend(vrf.routes.active_from(first));
        self.flows
            .stale
            .extend(vrf.routes.tunnels_from(first).map(|(channel, _)| channel));
    }

    /// The way to the sources and RPs in it may have changed.
    pub fn mark_prefix(&mut self, prefix: IpNet) {
        self.flows.mark_sources(prefix);
        self.shared.trees.mark_sources(prefix);
    }

    pub fn set_joined_by_pim(&mut self, channel: Channel, is_joined: bool) {
        if is_joined {
            self.joined_by_pim.insert(channel);
        } else {
            self.joined_by_pim.remove(&channel);
        }
        self.flows.stale.insert(channel);
    }

    pub fn has_source_tree_join(&self, channel: Channel) -> bool {
        let flow = self.flows.all().get(&channel);
        flow.is_some_and(|flow| flow.needs_join && flow.pmsi.is_some())
    }

    pub fn clear_wanted(&mut self) {
        self.wanted.clear();
        self.shared.trees.mark_all();
        self.flows.mark_all();
    }

    pub fn mark_all(&mut self, vrf: &Vrf) {
        self.flows.stale.extend(&self.joined_by_pim);
        for (group, demand) in std::mem::take(&mut self.wanted) {
            self.set_wanted(vrf, group, demand);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.overlaps.next()
    }

    fn need(&self, vrf: &Vrf, channel: Channel) -> Option<Need> {
        if !vrf.is_attached || vrf.settings().boundary.stops(channel.group) {
            return None;
        }
        let demand = self.wanted.get(&channel.group);
        let is_named = demand.is_some_and(|demand| demand.named.contains(channel.source));
        let is_admitted = demand.is_some_and(|demand| demand.filter.admits(channel.source));
        let listen_to = |upstream| Need::Listen(Umh::Remote(upstream));
        match vrf.settings().signaling {
            Signaling::SptOnly | Signaling::MldpInBand => {
                (is_named || (is_admitted && vrf.routes.is_active(channel))).then_some(Need::Join)
            }
            Signaling::RptSpt { .. } if is_named || self.joined_by_pim.contains(&channel) => Some(Need::Join),
            Signaling::RptSpt { .. } if is_admitted && self.shared.upstream(channel.group).is_some() => {
                vrf.routes.announcer(channel).map(listen_to)
            }
            Signaling::Pim if is_admitted && let Some(route) = vrf.routes.tunnels_of(channel).last() => {
                Some(listen_to(UpstreamPe::at(route.root, route.rd)))
            }
            Signaling::Pim if is_named => Some(Need::Listen(vrf.select_umh(channel))),
            Signaling::RptSpt { .. } | Signaling::Pim => None,
        }
    }

    fn has_room(&self, vrf: &Vrf) -> bool {
        self.joined < vrf.settings().max_flows as usize
    }

    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) {
        let wanted = &self.wanted;
        let has_any_source_members = |group| {
            wanted
                .get(&group)
                .is_some_and(|demand| demand.filter.mode == FilterMode::Exclude)
        };
        for group in self.shared.advance(vrf, &has_any_source_members, effects) {
            self.flows.mark_group(group);
            self.mark_announced(vrf, group);
        }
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
        let need = self.need(vrf, channel)?;
        let mut flow = ReceivedFlow {
            needs_join: need == Need::Join,
            umh: match need {
                Need::Join => vrf.select_umh(channel),
                Need::Listen(umh) => umh,
            },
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
            .filter(|overlap| vrf.leads_to(channel.source, overlap.former))
            .filter(|overlap| !hides_sender(vrf, channel, overlap.former) && !hides_sender(vrf, channel, upstream));
        flow.join_at(vrf, channel, upstream, self.shared.upstream(channel.group), effects);
        self.joined += 1;
        Some(flow)
    }
}

impl ReceivedFlow {
    /// During an overlap it is joined at both PEs, and admitted from the former. `shared` is the shared tree's PE.
    fn join_at(
        &mut self,
        vrf: &Vrf,
        channel: Channel,
        upstream: UpstreamPe,
        shared: Option<UpstreamPe>,
        effects: &mut Effects<'_>,
    ) {
        let bindings = &mut effects.resources.bindings;
        let mut resources = Vec::new();
        let former = self.overlap.map(|overlap| overlap.former);
        for pe in former.into_iter().chain([upstream]) {
            if vrf.settings().signaling == Signaling::MldpInBand {
                self.pmsi = Some(join_in_band(vrf, channel, pe, &mut resources));
                continue;
            }
            if self.needs_join {
                resources.push(c_multicast_route(vrf, Nlri::SourceTreeJoin, channel, pe));
            }
            self.pmsi = Some(listen(vrf, channel, pe, bindings, &mut resources));
        }
        if vrf.settings().signaling == Signaling::Pim {
            // An Assert may have left the flow to any of the PEs that have a tunnel for it.
            for route in vrf
                .routes
                .tunnels_of(channel)
                .filter(|route| route.root != upstream.import.pe)
                .take(MAX_RIVALS)
            {
                listen(
                    vrf,
                    channel,
                    UpstreamPe::at(route.root, route.rd),
                    bindings,
                    &mut resources,
                );
            }
        }

        // As with the SPTbit, the shared tree supplies the flow until its first packet comes from its own PE.
        let trial = shared.map(|shared| Trial {
            peer: SocketAddr::new(shared.import.pe, 0),
            packets: Meter::default(),
            fills_in_at: Some(0),
        });

        // RFC 6513 section 9.1.1. Any tunnel will do, so that a switch loses nothing.
        let admitted = Admitted {
            peer: SocketAddr::new(former.unwrap_or(upstream).import.pe, 0),
            blocked: SourceSet::default(),
            packets: self.packets.clone(),
            trial: trial.map(Box::new),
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
