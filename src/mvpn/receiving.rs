//! The site's viewers: joins towards the upstream PE (sections 11.1 and 14.2), and the tunnels that bring their flows
//! (section 12.3).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mcastd_config::Tracking;

use super::claims::{Claim, Claims, Door};
use super::flows::{Flows, recount};
use super::imported::Upstream;
use super::vrf::{Effects, Subject, Vrf, Whereabouts};
use crate::membership::{Filter, FilterMode};
use crate::proxy::Channel;
use crate::tunnel::{Admitted, Entrance, Meter};
use crate::wire::bgp::{Attributes, Join, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector, Tunnel};

pub(super) struct Received {
    pub whereabouts: Whereabouts,
    pub tunnel: Option<SelectiveRoute>,
    pub packets: Meter,
}

#[derive(Default)]
pub(super) struct Receiving {
    wanted: BTreeMap<IpAddr, Filter>,
    pub flows: Flows<Received>,
    /// The selective tunnels that we are a leaf of, with how many flows each brings.
    pub joined: BTreeMap<SelectiveRoute, usize>,
}

impl Receiving {
    pub fn set_wanted(&mut self, vrf: &Vrf, group: IpAddr, filter: Filter) {
        self.flows.mark(Selector { group: Some(group), source: None });
        match filter.mode {
            FilterMode::Include => {
                self.flows.stale.extend(filter.sources.iter().map(|source| Channel { group, source }))
            }
            FilterMode::Exclude => self.flows.stale.extend(vrf.routes.active_from(Channel::first_of(group))),
        }
        if filter.is_empty() {
            self.wanted.remove(&group);
        } else {
            self.wanted.insert(group, filter);
        }
    }

    pub fn forget_wishes(&mut self) {
        self.wanted.clear();
        self.flows.mark(Selector::default());
    }

    pub fn mark_all(&mut self, vrf: &Vrf) {
        std::mem::take(&mut self.wanted).into_iter().for_each(|(group, filter)| self.set_wanted(vrf, group, filter));
    }

    /// An any-source join hides who named a source, so in the SSM range a flow that was joined stays so.
    fn is_demanded(&self, vrf: &Vrf, channel: Channel) -> bool {
        let is_active = || match vrf.is_source_specific(channel.group) {
            true => self.flows.all().contains_key(&channel),
            false => vrf.routes.active_from(channel).next() == Some(channel),
        };
        let filter = self.wanted.get(&channel.group).filter(|filter| filter.admits(channel.source));
        filter.is_some_and(|filter| filter.mode == FilterMode::Include || is_active())
            && !vrf.settings().boundary.stops(channel.group)
    }

    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) {
        while let Some(channel) = self.flows.stale.pop_first() {
            let whereabouts = self.is_demanded(vrf, channel).then(|| vrf.locate(channel));
            let old = self.flows.remove(channel);
            let packets = old.as_ref().map(|flow| flow.packets.clone()).unwrap_or_default();
            let (mut claims, mut tunnel) = (Vec::new(), None);
            if let Some(Whereabouts::Behind(upstream)) = whereabouts {
                claims.extend(join(vrf, channel, upstream));
                tunnel = follow_tunnels(vrf, channel, upstream, effects.claims, &mut claims);
                // RFC 6513 section 9.1.1. Any tunnel will do, so that a switch loses nothing.
                let (peer, packets) = (SocketAddr::new(upstream.import.pe, 0), packets.clone());
                effects.admission().insert(
                    channel.group,
                    Some(channel.source),
                    Admitted { peer, blocked: <_>::default(), packets },
                );
            } else if old.is_some() {
                effects.admission().remove(channel);
            }
            effects.claim(Subject::Viewer(channel), claims);
            recount(&mut self.joined, old.and_then(|flow| flow.tunnel), tunnel);
            if let Some(whereabouts) = whereabouts {
                self.flows.insert(channel, Received { whereabouts, tunnel, packets });
            }
        }
    }
}

/// Section 11.1.3. A PE that only sends need not announce itself (section 9.1.1), so it is let in as the upstream PE.
fn join(vrf: &Vrf, Channel { group, source }: Channel, upstream: Upstream) -> impl Iterator<Item = Claim> {
    let Upstream { import, rd, source_as } = upstream;
    let nlri =
        Nlri::SourceTreeJoin(Join { group, source, rd, source_as: source_as.unwrap_or(vrf.setup.identity.as_number) });
    let door = vrf.inclusive_label().map(|label| vrf.door(Entrance::Label(label), import.pe, import.pe, rd));
    door.map(Claim::Door).into_iter().chain([vrf.route(nlri, Attributes::new(vrf.address(), [import.target()]))])
}

/// Answers the match for tracking and the match for reception (RFC 8534 section 3), and returns the latter.
fn follow_tunnels(
    vrf: &Vrf,
    channel: Channel,
    upstream: Upstream,
    labels: &mut Claims,
    claims: &mut Vec<Claim>,
) -> Option<SelectiveRoute> {
    let mut is_tracked = false;
    for selector in vrf.selectors(channel) {
        let wanted = SelectiveRoute { root: upstream.import.pe, selector, rd: upstream.rd };
        let Some((route, &Attributes { next_hop, pmsi: Some(pmsi), .. })) = vrf.routes.selective(wanted) else {
            continue;
        };
        let (doors, label) = match pmsi.tunnel {
            Tunnel::NoInformation if is_tracked || pmsi.tracking == Tracking::Off => continue,
            Tunnel::NoInformation => (Vec::new(), None),
            Tunnel::IngressReplication { .. } => {
                let label = labels.leaf_label(vrf.settings().family, route)?;
                let door = |sender| vrf.door(Entrance::Label(label), sender, route.root, route.rd);
                (vec![door(route.root), door(next_hop)], Some(label))
            }
            _ => (vec![vrf.group_door(pmsi, route.root, route.rd)?], None),
        };
        claims.extend(doors.into_iter().map(|door| Claim::Door(Door { lingers: true, ..door })));
        let exact = Selector::exactly(channel.source, channel.group);
        let per_flow = pmsi.tracking == Tracking::PerFlow && selector != exact;
        let has_tunnel = pmsi.tunnel != Tunnel::NoInformation;
        let for_tunnel = (label.is_some() || pmsi.tracking != Tracking::Off) && (has_tunnel || !per_flow);
        let keys = [for_tunnel.then_some(selector), (per_flow && !is_tracked).then_some(exact)];
        let leaf = |selector| leaf(vrf, SelectiveRoute { selector, ..route }, next_hop, label, per_flow);
        claims.extend(keys.into_iter().flatten().map(leaf));
        if has_tunnel {
            return Some(route);
        }
        is_tracked = true;
    }
    None
}

/// Section 9.2.3.4.1, and RFC 7988 section 4.1.1.
fn leaf(vrf: &Vrf, key: SelectiveRoute, parent: IpAddr, label: Option<u32>, per_flow: bool) -> Claim {
    let origin = vrf.address();
    let pmsi = (label.is_some() || per_flow).then_some(Pmsi {
        tracking: if per_flow { Tracking::PerFlow } else { Tracking::Off },
        label: label.unwrap_or(0),
        tunnel: label.map_or(Tunnel::NoInformation, |_| Tunnel::IngressReplication { endpoint: origin }),
    });
    let attributes = Attributes::new(origin, [RouteImport { pe: parent, number: 0 }.target()]);
    vrf.route(Nlri::Leaf { key, origin }, Attributes { no_export: true, pmsi, ..attributes })
}
