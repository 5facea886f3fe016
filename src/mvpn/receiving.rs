//! The site's viewers: joins towards the upstream PE (sections 11.1 and 14.2), and the tunnels that bring their flows
//! (section 12.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcastd_config::Tracking;

use super::claims::{Claim, Claims, Door};
use super::flows::{Flows, recount};
use super::imported::Upstream;
use super::vrf::{Effects, Subject, Vrf, Whereabouts};
use crate::membership::FilterMode;
use crate::proxy::{Channel, Demand};
use crate::time::{Deadlines, Time};
use crate::tunnel::{Admitted, Meter, ProviderTunnelId};
use crate::wire::bgp::{Attributes, Join, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector, Tunnel};

/// How long a new upstream PE has to get a flow going, while the old one still supplies it.
const OVERLAP: Duration = Duration::from_secs(1);

/// The tunnel that a flow is expected on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Carrier {
    Inclusive,
    Selective(SelectiveRoute),
    /// A selective one that we cannot join.
    Unusable,
}

pub(super) struct Received {
    pub whereabouts: Whereabouts,
    /// `None` unless it is joined.
    pub carrier: Option<Carrier>,
    pub packets: Meter,
    former: Option<(Upstream, Time)>,
}

#[derive(Default)]
pub(super) struct Receiving {
    wanted: BTreeMap<IpAddr, Demand>,
    pub flows: Flows<Received>,
    joined: usize,
    /// What `max-flows` holds back.
    waiting: BTreeSet<Channel>,
    overlaps: Deadlines<Channel>,
    /// The selective tunnels that we are a leaf of, with how many flows each brings.
    pub tunnels: BTreeMap<SelectiveRoute, usize>,
}

impl Receiving {
    pub fn set_wanted(&mut self, vrf: &Vrf, group: IpAddr, wish: Demand) {
        self.flows.mark(Selector {
            group: Some(group),
            source: None,
        });
        self.flows
            .stale
            .extend(wish.named.iter().map(|source| Channel { group, source }));
        if wish.filter.mode == FilterMode::Exclude {
            self.flows
                .stale
                .extend(vrf.routes.active_from(Channel::first_of(group)));
        }
        if wish.filter.is_empty() {
            self.wanted.remove(&group);
        } else {
            self.wanted.insert(group, wish);
        }
    }

    pub fn forget_wishes(&mut self) {
        self.wanted.clear();
        self.flows.mark(Selector::default());
    }

    pub fn mark_all(&mut self, vrf: &Vrf) {
        std::mem::take(&mut self.wanted)
            .into_iter()
            .for_each(|(group, wish)| self.set_wanted(vrf, group, wish));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.overlaps.next()
    }

    fn is_demanded(&self, vrf: &Vrf, channel: Channel) -> bool {
        let Some(Demand { filter, named }) = self.wanted.get(&channel.group) else {
            return false;
        };
        let is_active = || vrf.routes.active_from(channel).next() == Some(channel);
        (named.contains(channel.source) || (filter.admits(channel.source) && is_active()))
            && !vrf.settings().boundary.stops(channel.group)
    }

    fn has_room(&self, vrf: &Vrf) -> bool {
        self.joined < vrf.settings().max_flows as usize
    }

    pub fn advance(&mut self, vrf: &Vrf, effects: &mut Effects<'_>) {
        self.flows
            .stale
            .extend(std::iter::from_fn(|| self.overlaps.pop_due(effects.now)));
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
        let whereabouts = self.is_demanded(vrf, channel).then(|| vrf.locate(channel));
        let old = self.flows.remove(channel);
        let old_carrier = old.as_ref().and_then(|flow| flow.carrier);
        self.joined -= usize::from(old_carrier.is_some());
        self.waiting.remove(&channel);
        let packets = old.as_ref().map(|flow| flow.packets.clone()).unwrap_or_default();
        let (mut claims, mut carrier, mut former) = (Vec::new(), None, None);
        match whereabouts {
            Some(Whereabouts::Behind(_)) if !self.has_room(vrf) => _ = self.waiting.insert(channel),
            Some(Whereabouts::Behind(upstream)) => {
                former = old.as_ref().and_then(|old| old.overlap_with(upstream, effects.now));
                former.take_if(|(former, _)| !vrf.leads_to(channel.source, *former));
                for upstream in former.map(|(former, _)| former).into_iter().chain([upstream]) {
                    claims.extend(join(vrf, channel, upstream));
                    carrier = Some(follow_tunnels(vrf, channel, upstream, effects.claims, &mut claims));
                }
                // RFC 6513 section 9.1.1. Any tunnel will do, so that a switch loses nothing.
                let peer = SocketAddr::new(former.map_or(upstream, |(former, _)| former).import.pe, 0);
                let admitted = Admitted {
                    peer,
                    blocked: <_>::default(),
                    packets: packets.clone(),
                    trial: None,
                };
                effects
                    .admission()
                    .insert(channel.group, Some(channel.source), admitted);
                self.joined += 1;
            }
            _ => {}
        }
        if old_carrier.is_some() && carrier.is_none() {
            effects.admission().remove(channel);
        }
        effects.claim(Subject::Viewer(channel), claims);
        let selective = |carrier| {
            if let Some(Carrier::Selective(route)) = carrier {
                Some(route)
            } else {
                None
            }
        };
        recount(&mut self.tunnels, selective(old_carrier), selective(carrier));
        self.overlaps.reschedule(
            channel,
            old.and_then(|flow| Some(flow.former?.1)),
            former.map(|(_, until)| until),
        );
        if let Some(whereabouts) = whereabouts {
            self.flows.insert(
                channel,
                Received {
                    whereabouts,
                    carrier,
                    packets,
                    former,
                },
            );
        }
    }
}

impl Received {
    /// The PE to go on taking the flow from, and until when. With the same RD, the new join would replace the old.
    fn overlap_with(&self, new: Upstream, now: Time) -> Option<(Upstream, Time)> {
        let Whereabouts::Behind(current) = self.whereabouts else {
            return None;
        };
        let begins = (self.packets.read() > 0).then_some((current, now + OVERLAP));
        self.former
            .or(begins)
            .filter(|&(former, until)| until > now && former.rd != new.rd)
    }
}

/// Section 11.1.3. A PE that only sends need not announce itself (section 9.1.1), so it is let in as the upstream PE.
fn join(vrf: &Vrf, Channel { group, source }: Channel, upstream: Upstream) -> impl Iterator<Item = Claim> {
    let Upstream { import, rd, source_as } = upstream;
    let nlri = Nlri::SourceTreeJoin(Join {
        group,
        source,
        rd,
        source_as: source_as.unwrap_or(vrf.setup.identity.as_number),
    });
    let door = vrf
        .inclusive_label()
        .map(|label| vrf.door(ProviderTunnelId::Label(label), import.pe, import.pe, rd));
    door.map(Claim::Door)
        .into_iter()
        .chain([vrf.route(nlri, Attributes::new(vrf.address(), [import.target()]))])
}

/// Answers the match for tracking and the match for reception (RFC 8534 section 3), and returns the latter.
fn follow_tunnels(
    vrf: &Vrf,
    channel: Channel,
    upstream: Upstream,
    labels: &mut Claims,
    claims: &mut Vec<Claim>,
) -> Carrier {
    let mut is_tracked = false;
    for selector in vrf.selectors(channel) {
        let wanted = SelectiveRoute {
            root: upstream.import.pe,
            selector,
            rd: upstream.rd,
        };
        let Some((
            route,
            &Attributes {
                next_hop,
                pmsi: Some(pmsi),
                ..
            },
        )) = vrf.routes.selective(wanted)
        else {
            continue;
        };
        let (doors, label) = match pmsi.tunnel {
            Tunnel::NoInformation if is_tracked || pmsi.tracking == Tracking::Off => continue,
            Tunnel::NoInformation => (Vec::new(), None),
            Tunnel::IngressReplication { .. } => {
                let Some(label) = labels.leaf_label(vrf.settings().family, route) else {
                    return Carrier::Unusable;
                };
                let door = |sender| vrf.door(ProviderTunnelId::Label(label), sender, route.root, route.rd);
                (vec![door(route.root), door(next_hop)], Some(label))
            }
            _ => match vrf.group_door(pmsi, route.root, route.rd) {
                Some(door) => (vec![door], None),
                None => return Carrier::Unusable,
            },
        };
        claims.extend(doors.into_iter().map(|door| {
            Claim::Door(Door {
                is_selective: true,
                ..door
            })
        }));
        let exact = Selector::exactly(channel.source, channel.group);
        let per_flow = pmsi.tracking == Tracking::PerFlow && selector != exact;
        let has_tunnel = pmsi.tunnel != Tunnel::NoInformation;
        let for_tunnel = (label.is_some() || pmsi.tracking != Tracking::Off) && (has_tunnel || !per_flow);
        let keys = [
            for_tunnel.then_some(selector),
            (per_flow && !is_tracked).then_some(exact),
        ];
        let leaf = |selector| leaf(vrf, SelectiveRoute { selector, ..route }, next_hop, label, per_flow);
        claims.extend(keys.into_iter().flatten().map(leaf));
        if has_tunnel {
            return Carrier::Selective(route);
        }
        is_tracked = true;
    }
    Carrier::Inclusive
}

/// Section 9.2.3.4.1, and RFC 7988 section 4.1.1.
fn leaf(vrf: &Vrf, key: SelectiveRoute, parent: IpAddr, label: Option<u32>, per_flow: bool) -> Claim {
    let origin = vrf.address();
    let pmsi = (label.is_some() || per_flow).then_some(Pmsi {
        tracking: if per_flow { Tracking::PerFlow } else { Tracking::Off },
        label: label.unwrap_or(0),
        tunnel: label.map_or(Tunnel::NoInformation, |_| Tunnel::IngressReplication {
            endpoint: origin,
        }),
    });
    let attributes = Attributes::new(origin, [RouteImport { pe: parent, number: 0 }.target()]);
    vrf.route(
        Nlri::Leaf { key, origin },
        Attributes {
            no_export: true,
            pmsi,
            ..attributes
        },
    )
}
