//! The provider edge's state as rows. Each table can be continued after the key of any row.

use std::net::IpAddr;
use std::ops::Bound::{self, Excluded, Unbounded};

use mcastd_config::{Family, RouteDistinguisher, TunnelType};
use serde::{Deserialize, Serialize};

use super::imported::Member;
use super::instance::Instance;
use super::sending::Carrier;
use super::vrf::Whereabouts;
use super::{ProviderEdge, VpnId, bundles, receiving};
use crate::proxy::Channel;
use crate::wire::bgp::{Attributes, Destination, Pmsi, RouteImport, Selector, Tunnel};

/// Why a flow is not carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FlowFault {
    NoUpstreamPe,
    NotASenderSite,
    SourceNotHere,
    Boundary,
    NoTunnel,
    NoUsableTunnel,
    MaxFlows,
}

impl FlowFault {
    /// Cause and remedy.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoUpstreamPe => {
                "no PE announces a route to the source; on its PE, check `is-sender-site`, the route targets and the VRF's routes"
            }
            Self::NotASenderSite => "this is no sender site, or its VRF is not running; set `is-sender-site: true`",
            Self::SourceNotHere => "the VRF has no connected or static route to the source; add one",
            Self::NoUsableTunnel => "its PE announces no tunnel that we can join; give both PEs the same `tunnel-type`",
            Self::MaxFlows => "the site is at its `max-flows`; raise it, and the other PEs' `max-prefixes` with it",
            Self::Boundary => "the group is inside the boundary; change `boundary` or `default-boundary`",
            Self::NoTunnel => {
                "no tunnel may carry it; add an inclusive tunnel, or widen the selective ones' ranges and limits"
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub family: Family,
    pub rd: RouteDistinguisher,
    pub route_import: RouteImport,
    pub is_attached: bool,
    /// The VRFs on other PEs.
    pub members: usize,
    pub prefixes: usize,
    pub flows_sent: usize,
    pub flows_received: usize,
    pub selective_tunnels: usize,
    /// Those that a limit or the size of a pool holds back.
    pub waiting_tunnels: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Root,
    Leaf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TunnelKey {
    pub role: Role,
    pub is_selective: bool,
    pub root: IpAddr,
    pub selector: Selector,
    pub rd: RouteDistinguisher,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TunnelRow {
    pub key: TunnelKey,
    pub kind: TunnelType,
    pub group: Option<IpAddr>,
    /// Of a tunnel of ours, as far as they are known.
    pub leaves: Vec<IpAddr>,
    /// Announced, and not used yet.
    pub is_pending: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowRow {
    /// `Root` for a flow that we send.
    pub role: Role,
    pub channel: Channel,
    /// `None` if the source is in our own site, or nowhere.
    pub upstream: Option<IpAddr>,
    /// With the selector, unless it is inclusive.
    pub tunnel: Option<(TunnelType, Option<Selector>)>,
    pub fault: Option<FlowFault>,
    /// Those that came out of the tunnel.
    pub packets: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteRow {
    pub destination: Destination,
    /// `None` for one of ours.
    pub neighbor: Option<IpAddr>,
    pub attributes: Attributes,
    pub imported_by: Vec<VpnId>,
}

fn after<T>(key: Option<T>) -> (Bound<T>, Bound<T>) {
    (key.map_or(Unbounded, Excluded), Unbounded)
}

impl ProviderEdge {
    fn find(&self, id: VpnId, family: Family) -> Option<&Instance> {
        self.vpns.get(&id)?.instances.get(&family)
    }

    pub fn instances(&self, id: VpnId) -> Vec<InstanceStatus> {
        Family::BOTH
            .into_iter()
            .filter_map(|family| self.find(id, family))
            .map(Instance::status)
            .collect()
    }

    /// Ours come first.
    pub fn routes_after(&self, last: Option<(Destination, Option<IpAddr>)>) -> impl Iterator<Item = RouteRow> {
        let last_received = last.and_then(|(destination, neighbor)| Some((destination, neighbor?)));
        let own = self
            .speaker
            .exports()
            .range(after(last.map(|it| it.0)))
            .take_while(move |_| last_received.is_none());
        let received = self.speaker.received().range(after(last_received));
        let all = own
            .map(|(&it, attributes)| (it, None, attributes))
            .chain(received.map(|(it, attributes)| (it.0, Some(it.1), attributes)));
        all.map(|(destination @ Destination(family, nlri), neighbor, attributes)| {
            let has_it = |&id: &VpnId| {
                self.find(id, family)
                    .zip(neighbor)
                    .is_some_and(|(it, from)| it.vrf.routes.contains(nlri, from))
            };
            let imported_by = self
                .importers_of(&attributes.targets)
                .into_iter()
                .filter(has_it)
                .collect();
            RouteRow {
                destination,
                neighbor,
                attributes: Attributes::clone(attributes),
                imported_by,
            }
        })
    }

    pub fn tunnels_after(&self, id: VpnId, family: Family, last: Option<TunnelKey>) -> impl Iterator<Item = TunnelRow> {
        self.find(id, family)
            .into_iter()
            .flat_map(move |instance| instance.tunnels_after(last))
    }

    pub fn flows_after(
        &self,
        id: VpnId,
        family: Family,
        last: Option<(Role, Channel)>,
    ) -> impl Iterator<Item = FlowRow> {
        self.find(id, family)
            .into_iter()
            .flat_map(move |instance| instance.flows_after(last))
    }
}

impl Instance {
    fn status(&self) -> InstanceStatus {
        InstanceStatus {
            family: self.vrf.settings().family,
            rd: self.vrf.setup.rd,
            route_import: self.vrf.route_import(),
            is_attached: self.vrf.is_attached,
            members: self.vrf.routes.members_from(None).count(),
            prefixes: self.vrf.prefixes.len(),
            flows_sent: self.sending.flows.all().len(),
            flows_received: self.receiving.flows.all().len(),
            selective_tunnels: self.sending.selective.tunnels.len(),
            waiting_tunnels: self.sending.selective.waiting(),
        }
    }

    /// The type of the inclusive tunnel on which a PE reaches us. One that only sends need not be a member.
    fn inclusive_type(&self, member: Option<&Member>) -> Option<TunnelType> {
        let replicated = self.vrf.inclusive_label().map(|_| TunnelType::IngressReplication);
        let Some(member) = member else { return replicated };
        match member.pmsi? {
            Pmsi {
                tunnel: Tunnel::IngressReplication { .. },
                ..
            } => replicated,
            pmsi => self
                .vrf
                .group_door(pmsi, member.origin, member.rd)
                .and(pmsi.tunnel.kind()),
        }
    }

    fn tunnels_after(&self, last: Option<TunnelKey>) -> impl Iterator<Item = TunnelRow> {
        let vrf = &self.vrf;
        let own = TunnelKey {
            role: Role::Root,
            is_selective: false,
            root: vrf.address(),
            selector: <_>::default(),
            rd: vrf.setup.rd,
        };
        let inclusive = vrf
            .settings()
            .inclusive
            .filter(|_| vrf.is_sender())
            .map(|it| (own, vrf.own_tunnel(it.kind, it.group)));
        let selective = self.sending.selective.tunnels.iter();
        let selective = selective.map(move |(&selector, it)| {
            (
                TunnelKey {
                    is_selective: true,
                    selector,
                    ..own
                },
                it.pmsi.tunnel,
            )
        });
        let members = vrf.routes.members_from(None).filter_map(move |member| {
            let tunnel = member
                .pmsi
                .filter(|_| vrf.is_attached && self.inclusive_type(Some(&member)).is_some())?
                .tunnel;
            Some((
                TunnelKey {
                    role: Role::Leaf,
                    root: member.origin,
                    rd: member.rd,
                    ..own
                },
                tunnel,
            ))
        });
        let joined = self.receiving.tunnels.keys().filter_map(|&it| {
            let key = TunnelKey {
                role: Role::Leaf,
                is_selective: true,
                root: it.root,
                selector: it.selector,
                rd: it.rd,
            };
            Some((key, vrf.routes.selective(it)?.1.pmsi?.tunnel))
        });
        let all = inclusive.into_iter().chain(selective).chain(members).chain(joined);
        all.filter(move |&(key, _)| Some(key) > last)
            .filter_map(|(key, tunnel)| self.tunnel_row(key, tunnel))
    }

    fn tunnel_row(&self, key: TunnelKey, tunnel: Tunnel) -> Option<TunnelRow> {
        let (routes, own) = (&self.vrf.routes, self.sending.selective.tunnels.get(&key.selector));
        let (mut leaves, is_pending): (Vec<_>, _) = match (key.role, key.is_selective) {
            (Role::Leaf, _) => (Vec::new(), false),
            (Role::Root, false) => {
                let is_reached =
                    |member: &Member| tunnel.group().is_some() || bundles::to_leaf(&self.vrf, member.pmsi).is_some();
                (
                    routes
                        .members_from(None)
                        .filter(is_reached)
                        .map(|member| member.origin)
                        .collect(),
                    false,
                )
            }
            (Role::Root, true) => (
                routes
                    .leaves(self.vrf.own_route(key.selector))
                    .map(|leaf| leaf.0)
                    .collect(),
                own?.ready_at.is_some(),
            ),
        };
        leaves.dedup();
        Some(TunnelRow {
            key,
            kind: tunnel.kind()?,
            group: tunnel.group(),
            leaves,
            is_pending,
        })
    }

    fn flows_after(&self, last: Option<(Role, Channel)>) -> impl Iterator<Item = FlowRow> {
        let vrf = &self.vrf;
        let last_received = last.filter(|&(role, _)| role == Role::Leaf).map(|(_, channel)| channel);
        let sent = self
            .sending
            .flows
            .all()
            .range(after(last.map(|it| it.1)))
            .take_while(move |_| last_received.is_none());
        let sent = sent.map(|(&channel, flow)| {
            let tunnel = flow.carrier.and_then(|carrier| match carrier {
                Carrier::Inclusive => Some((vrf.settings().inclusive?.kind, None)),
                Carrier::Selective(it) => {
                    Some((self.sending.selective.tunnels.get(&it)?.pmsi.tunnel.kind()?, Some(it)))
                }
            });
            let fault = flow.refusal.or(flow.carrier.is_none().then_some(FlowFault::NoTunnel));
            FlowRow {
                role: Role::Root,
                channel,
                upstream: None,
                tunnel,
                fault,
                packets: None,
            }
        });
        let received = self
            .receiving
            .flows
            .all()
            .range(after(last_received))
            .filter(|(_, it)| it.whereabouts != Whereabouts::Here);
        sent.chain(received.map(|(&channel, flow)| {
            let upstream = if let Whereabouts::Behind(upstream) = flow.whereabouts {
                Some(upstream.import.pe)
            } else {
                None
            };
            let tunnel = upstream.and_then(|pe| match flow.carrier? {
                receiving::Carrier::Unusable => None,
                receiving::Carrier::Selective(route) => Some((
                    vrf.routes.selective(route)?.1.pmsi?.tunnel.kind()?,
                    Some(route.selector),
                )),
                receiving::Carrier::Inclusive => {
                    let member = vrf
                        .routes
                        .members_from(Some(pe))
                        .next()
                        .filter(|member| member.origin == pe);
                    Some((self.inclusive_type(member.as_ref())?, None))
                }
            });
            let fault = match (upstream, flow.carrier) {
                (None, _) => FlowFault::NoUpstreamPe,
                (_, None) => FlowFault::MaxFlows,
                _ => FlowFault::NoUsableTunnel,
            };
            let (fault, packets) = (tunnel.is_none().then_some(fault), Some(flow.packets.read()));
            FlowRow {
                role: Role::Leaf,
                channel,
                upstream,
                tunnel,
                fault,
                packets,
            }
        }))
    }
}
