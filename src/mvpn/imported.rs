//! The routes that one VPN has imported in one family, and the questions that its procedures ask of them.
//!
//! Every neighbour's version of a route is kept. Joins with one NLRI may be meant for different PEs, so the best path
//! alone would not do.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use mcastd_config::RouteDistinguisher;

use crate::proxy::Channel;
use crate::wire::bgp::{Attributes, Join, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector};

/// Routes to one prefix that are looked at, since that is done for each flow.
const MAX_CANDIDATES: usize = 256;
const LOWEST: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
const LOWEST_RD: RouteDistinguisher = RouteDistinguisher([0; 8]);

/// A PE that has a route to a source (RFC 6513 section 5.1.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Upstream {
    pub import: RouteImport,
    pub rd: RouteDistinguisher,
    pub source_as: Option<u32>,
}

/// A VRF on another PE.
pub(super) struct Member {
    pub origin: IpAddr,
    pub rd: RouteDistinguisher,
    pub pmsi: Option<Pmsi>,
}

#[derive(Default)]
pub(super) struct Imported(BTreeMap<(Nlri, IpAddr), Arc<Attributes>>);

impl Imported {
    /// Returns whether anything changed.
    pub fn set(&mut self, nlri: Nlri, neighbor: IpAddr, attributes: Option<Arc<Attributes>>) -> bool {
        match attributes {
            Some(new) => self
                .0
                .insert((nlri, neighbor), Arc::clone(&new))
                .is_none_or(|old| old != new),
            None => self.0.remove(&(nlri, neighbor)).is_some(),
        }
    }

    pub fn contains(&self, nlri: Nlri, neighbor: IpAddr) -> bool {
        self.0.contains_key(&(nlri, neighbor))
    }

    fn from(&self, first: Nlri) -> impl Iterator<Item = (Nlri, &Attributes)> {
        self.0
            .range((first, LOWEST)..)
            .map(|(&(nlri, _), attributes)| (nlri, attributes.as_ref()))
    }

    /// The same with each route once, although two reflectors may have sent it.
    fn distinct_from(&self, first: Nlri) -> impl Iterator<Item = (Nlri, &Attributes)> {
        let mut previous = None;
        self.from(first)
            .filter(move |&(nlri, _)| previous.replace(nlri) != Some(nlri))
    }

    pub fn members_from(&self, origin: Option<IpAddr>) -> impl Iterator<Item = Member> {
        self.distinct_from(Nlri::Inclusive {
            origin: origin.unwrap_or(LOWEST),
            rd: LOWEST_RD,
        })
        .map_while(|route| match route {
            (Nlri::Inclusive { origin, rd }, attributes) => Some(Member {
                origin,
                rd,
                pmsi: attributes.pmsi,
            }),
            _ => None,
        })
    }

    /// One for each PE, lowest first. SAFI 129 is preferred.
    pub fn upstreams(&self, wanted: IpNet) -> Vec<Upstream> {
        let routes = self
            .from(Nlri::Prefix {
                prefix: wanted,
                rd: LOWEST_RD,
                labelled: false,
            })
            .map_while(|route| match route {
                (Nlri::Prefix { prefix, rd, labelled }, attributes) if prefix == wanted => {
                    Some((labelled, rd, attributes))
                }
                _ => None,
            });
        let mut ranked: Vec<_> = routes
            .take(MAX_CANDIDATES)
            .filter_map(|(labelled, rd, it)| {
                Some((
                    labelled,
                    Upstream {
                        import: it.route_import?,
                        rd,
                        source_as: it.source_as,
                    },
                ))
            })
            .collect();
        ranked.sort_by_key(|&(labelled, upstream)| (upstream.import.pe, labelled));
        ranked.dedup_by_key(|(_, upstream)| upstream.import.pe);
        ranked.into_iter().map(|(_, upstream)| upstream).collect()
    }

    /// That of the VRF with this RD, or else any of the root's.
    pub fn selective(&self, wanted: SelectiveRoute) -> Option<(SelectiveRoute, &Attributes)> {
        let routes = self
            .from(Nlri::Selective(SelectiveRoute {
                rd: LOWEST_RD,
                ..wanted
            }))
            .map_while(|route| match route {
                (Nlri::Selective(it), attributes) if (it.root, it.selector) == (wanted.root, wanted.selector) => {
                    Some((it, attributes))
                }
                _ => None,
            });
        routes.min_by_key(|(route, _)| route.rd != wanted.rd)
    }

    pub fn leaves(&self, wanted: SelectiveRoute) -> impl Iterator<Item = (IpAddr, Option<Pmsi>)> {
        self.distinct_from(Nlri::Leaf {
            key: wanted,
            origin: LOWEST,
        })
        .map_while(move |route| match route {
            (Nlri::Leaf { key, origin }, attributes) if key == wanted => Some((origin, attributes.pmsi)),
            _ => None,
        })
    }

    /// What a leaf has said of one flow in a wildcard tunnel (RFC 8534 section 5.2).
    pub fn flow_leaf(&self, tunnel: SelectiveRoute, channel: Channel, origin: IpAddr) -> Option<&Attributes> {
        let key = SelectiveRoute {
            selector: Selector::exactly(channel.source, channel.group),
            ..tunnel
        };
        let wanted = Nlri::Leaf { key, origin };
        self.from(wanted)
            .next()
            .filter(|&(nlri, _)| nlri == wanted)
            .map(|(_, attributes)| attributes)
    }

    /// The active sources of the channel's group, from its source on.
    pub fn active_from(&self, first: Channel) -> impl Iterator<Item = Channel> {
        let routes = self.from(Nlri::SourceActive {
            group: first.group,
            source: first.source,
            rd: LOWEST_RD,
        });
        routes.map_while(move |(nlri, _)| match nlri {
            Nlri::SourceActive { group, source, .. } if group == first.group => Some(Channel { group, source }),
            _ => None,
        })
    }

    pub fn is_joined(&self, Channel { group, source }: Channel) -> bool {
        let first = self
            .from(Nlri::SourceTreeJoin(Join {
                group,
                source,
                rd: LOWEST_RD,
                source_as: 0,
            }))
            .next();
        matches!(first, Some((Nlri::SourceTreeJoin(join), _)) if (join.group, join.source) == (group, source))
    }
}
