//! The routes that one VPN has imported in one family, and the questions that its procedures ask of them.
//!
//! Every neighbour's version of a route is kept. Joins with one NLRI may be meant for different PEs, so the best path
//! alone would not do.

use std::collections::{BTreeMap, BTreeSet};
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
pub(super) struct UpstreamPe {
    pub import: RouteImport,
    pub rd: RouteDistinguisher,
    pub source_as: Option<u32>,
}

impl UpstreamPe {
    /// One that is listened to, and not joined at.
    pub fn at(pe: IpAddr, rd: RouteDistinguisher) -> Self {
        Self {
            import: RouteImport { pe, number: 0 },
            rd,
            source_as: None,
        }
    }
}

/// A VRF on another PE.
pub(super) struct Member {
    pub origin: IpAddr,
    pub rd: RouteDistinguisher,
    pub pmsi: Option<Pmsi>,
}

/// A PE that has answered an S-PMSI A-D route of ours with a Leaf A-D route.
pub(super) struct Leaf {
    pub origin: IpAddr,
    pub pmsi: Option<Pmsi>,
}

#[derive(Default)]
pub(super) struct Imported {
    routes: BTreeMap<(Nlri, IpAddr), Arc<Attributes>>,
    /// The S-PMSI A-D routes for single flows, by their flows. Each has its neighbour.
    by_flow: BTreeSet<(Channel, SelectiveRoute, IpAddr)>,
    /// The next hops to which the core has no route.
    pub unreachable: Arc<BTreeSet<IpAddr>>,
}

impl Imported {
    /// Returns whether anything changed.
    pub fn set(&mut self, nlri: Nlri, neighbor: IpAddr, attributes: Option<Arc<Attributes>>) -> bool {
        let key = (nlri, neighbor);
        let old = match &attributes {
            Some(new) => self.routes.insert(key, Arc::clone(new)),
            None => self.routes.remove(&key),
        };
        if let Nlri::Selective(route) = nlri
            && let (Some(source), Some(group)) = (route.selector.source, route.selector.group)
        {
            let entry = (Channel { group, source }, route, neighbor);
            if attributes.is_some() {
                self.by_flow.insert(entry);
            } else {
                self.by_flow.remove(&entry);
            }
        }
        old != attributes
    }

    pub fn clear(&mut self) {
        self.routes.clear();
        self.by_flow.clear();
    }

    /// The S-PMSI A-D routes for single flows of the channel's group, from its source on.
    pub fn tunnels_from(&self, first: Channel) -> impl Iterator<Item = (Channel, SelectiveRoute)> {
        let lowest = SelectiveRoute {
            root: LOWEST,
            selector: Selector::default(),
            rd: LOWEST_RD,
        };
        let entries = self.by_flow.range((first, lowest, LOWEST)..);
        entries.map_while(move |&(channel, route, _)| (channel.group == first.group).then_some((channel, route)))
    }

    pub fn tunnels_of(&self, channel: Channel) -> impl Iterator<Item = SelectiveRoute> {
        let routes = self.tunnels_from(channel).take(MAX_CANDIDATES);
        routes.map_while(move |(other, route)| (other == channel).then_some(route))
    }

    /// Some of them more than once.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.routes.keys().filter_map(|&(nlri, _)| match nlri {
            Nlri::Prefix { prefix, .. } => Some(prefix),
            _ => None,
        })
    }

    fn shared_joins_from(&self, group: IpAddr) -> impl Iterator<Item = Join> {
        let first = Nlri::SharedTreeJoin(Join {
            group,
            source: LOWEST,
            rd: LOWEST_RD,
            source_as: 0,
        });
        self.starting_at(first).map_while(|(nlri, _)| match nlri {
            Nlri::SharedTreeJoin(join) => Some(join),
            _ => None,
        })
    }

    /// Those with a Shared Tree Join, some of them more than once.
    pub fn shared_groups(&self) -> impl Iterator<Item = IpAddr> {
        self.shared_joins_from(LOWEST).map(|join| join.group)
    }

    /// The RPs that the group's Shared Tree Joins name.
    pub fn joined_rps(&self, group: IpAddr) -> impl Iterator<Item = IpAddr> {
        let joins = self.shared_joins_from(group).take(MAX_CANDIDATES);
        joins.map_while(move |join| (join.group == group).then_some(join.source))
    }

    /// The highest reachable PE that says so in a Source Active A-D route.
    pub fn announcer(&self, Channel { group, source }: Channel) -> Option<UpstreamPe> {
        let active = |rd| Nlri::SourceActive { group, source, rd };
        let routes = self.starting_at(active(LOWEST_RD)).take(MAX_CANDIDATES);
        let pes = routes.map_while(|(nlri, attributes)| match nlri {
            Nlri::SourceActive { rd, .. } if nlri == active(rd) => Some(UpstreamPe::at(attributes.next_hop, rd)),
            _ => None,
        });
        pes.filter(|upstream| !self.unreachable.contains(&upstream.import.pe))
            .max_by_key(|upstream| upstream.import.pe)
    }

    pub fn contains(&self, nlri: Nlri, neighbor: IpAddr) -> bool {
        self.routes.contains_key(&(nlri, neighbor))
    }

    /// All routes from this one on.
    fn starting_at(&self, first: Nlri) -> impl Iterator<Item = (Nlri, &Attributes)> {
        self.routes
            .range((first, LOWEST)..)
            .map(|(&(nlri, _), attributes)| (nlri, attributes.as_ref()))
    }

    /// The same with each route once, although two reflectors may have sent it.
    fn distinct_starting_at(&self, first: Nlri) -> impl Iterator<Item = (Nlri, &Attributes)> {
        let mut routes = self.starting_at(first);
        let mut previous = None;
        std::iter::from_fn(move || {
            let (nlri, attributes) = routes.find(|&(nlri, _)| Some(nlri) != previous)?;
            previous = Some(nlri);
            Some((nlri, attributes))
        })
    }

    fn members_starting_at(&self, origin: IpAddr) -> impl Iterator<Item = Member> {
        let first = Nlri::Inclusive { origin, rd: LOWEST_RD };
        self.distinct_starting_at(first)
            .map_while(|(nlri, attributes)| match nlri {
                Nlri::Inclusive { origin, rd } => Some(Member {
                    origin,
                    rd,
                    pmsi: attributes.pmsi,
                }),
                _ => None,
            })
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.members_starting_at(LOWEST)
    }

    /// The first on this PE.
    pub fn member(&self, pe: IpAddr) -> Option<Member> {
        self.members_starting_at(pe).next().filter(|member| member.origin == pe)
    }

    /// Each with its RD, and whether it is of SAFI 128.
    fn routes_to(&self, wanted: IpNet) -> impl Iterator<Item = (RouteDistinguisher, bool, &Attributes)> {
        let first = Nlri::Prefix {
            prefix: wanted,
            rd: LOWEST_RD,
            labelled: false,
        };
        let routes = self.starting_at(first).take(MAX_CANDIDATES);
        routes.map_while(move |(nlri, attributes)| match nlri {
            Nlri::Prefix { prefix, rd, labelled } if prefix == wanted => Some((rd, labelled, attributes)),
            _ => None,
        })
    }

    /// Whether any PE has it, reachable or not.
    pub fn is_announced(&self, prefix: IpNet) -> bool {
        self.routes_to(prefix).next().is_some()
    }

    /// The UMH Route Candidate Set: one for each PE, lowest first. SAFI 129 is preferred.
    pub fn upstreams(&self, wanted: IpNet) -> Vec<UpstreamPe> {
        let mut ranked = Vec::new();
        for (rd, labelled, attributes) in self.routes_to(wanted) {
            if let Some(import) = attributes.route_import
                && !self.unreachable.contains(&attributes.next_hop)
            {
                let source_as = attributes.source_as;
                ranked.push((labelled, UpstreamPe { import, rd, source_as }));
            }
        }
        ranked.sort_by_key(|&(labelled, upstream)| (upstream.import.pe, labelled));
        ranked.dedup_by_key(|(_, upstream)| upstream.import.pe);
        ranked.into_iter().map(|(_, upstream)| upstream).collect()
    }

    /// The S-PMSI A-D route of the VRF with this RD, or else any of the root's.
    pub fn selective(&self, wanted: SelectiveRoute) -> Option<(SelectiveRoute, &Attributes)> {
        let first = Nlri::Selective(SelectiveRoute {
            rd: LOWEST_RD,
            ..wanted
        });
        let mut fallback = None;
        for (nlri, attributes) in self.starting_at(first) {
            let Nlri::Selective(route) = nlri else { break };
            if route.root != wanted.root || route.selector != wanted.selector {
                break;
            }
            if route.rd == wanted.rd {
                return Some((route, attributes));
            }
            fallback.get_or_insert((route, attributes));
        }
        fallback
    }

    pub fn leaves(&self, wanted: SelectiveRoute) -> impl Iterator<Item = Leaf> {
        let first = Nlri::Leaf {
            key: wanted,
            origin: LOWEST,
        };
        self.distinct_starting_at(first)
            .map_while(move |(nlri, attributes)| match nlri {
                Nlri::Leaf { key, origin } if key == wanted => Some(Leaf {
                    origin,
                    pmsi: attributes.pmsi,
                }),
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
        let (found, attributes) = self.starting_at(wanted).next()?;
        (found == wanted).then_some(attributes)
    }

    /// The active sources of the channel's group, from its source on.
    pub fn active_from(&self, first: Channel) -> impl Iterator<Item = Channel> {
        let routes = self.starting_at(Nlri::SourceActive {
            group: first.group,
            source: first.source,
            rd: LOWEST_RD,
        });
        routes.map_while(move |(nlri, _)| match nlri {
            Nlri::SourceActive { group, source, .. } if group == first.group => Some(Channel { group, source }),
            _ => None,
        })
    }

    /// Whether there is a Source Active A-D route for it.
    pub fn is_active(&self, channel: Channel) -> bool {
        self.active_from(channel).next() == Some(channel)
    }

    /// Whether there is a C-multicast route for it.
    pub fn is_joined(&self, Channel { group, source }: Channel) -> bool {
        let first = Nlri::SourceTreeJoin(Join {
            group,
            source,
            rd: LOWEST_RD,
            source_as: 0,
        });
        match self.starting_at(first).next() {
            Some((Nlri::SourceTreeJoin(join), _)) => join.group == group && join.source == source,
            _ => false,
        }
    }
}
