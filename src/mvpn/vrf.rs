//! What the procedures of one VPN and family know, and what they act on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{BgpIdentity, Family, RouteDistinguisher, TunnelType, VpnFamily, is_source_specific};

use super::claims::{Claim, Claims, Door};
use super::imported::{Imported, Upstream};
use crate::proxy::Channel;
use crate::time::Time;
use crate::tunnel::{Admission, Arrival, ProviderTunnelId, Replication};
use crate::wire::bgp::{Attributes, Destination, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector, Target, Tunnel};
use crate::wire::ip::is_sender;

/// The labels below are reserved (RFC 3032).
pub(super) const FIRST_LABEL: u32 = 16;

/// All that a reload or the core link can change.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Setup {
    pub settings: VpnFamily,
    pub identity: BgpIdentity,
    pub number: u16,
    pub rd: RouteDistinguisher,
    pub core_mtu: u16,
    /// Nothing is sent while other PEs may still take our provider groups or our RD for another VPN's.
    pub is_quiet: bool,
}

pub(super) struct Vrf {
    pub setup: Setup,
    pub routes: Imported,
    /// The site's connected and static prefixes.
    pub prefixes: BTreeSet<IpNet>,
    pub is_attached: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Whereabouts {
    Here,
    Behind(Upstream),
    Unknown,
}

impl Vrf {
    pub fn settings(&self) -> &VpnFamily {
        &self.setup.settings
    }

    pub fn address(&self) -> IpAddr {
        self.setup.identity.address
    }

    pub fn route_import(&self) -> RouteImport {
        RouteImport {
            pe: self.address(),
            number: self.setup.number,
        }
    }

    pub fn is_sender(&self) -> bool {
        self.is_attached && self.settings().is_sender
    }

    pub fn is_source_specific(&self, group: IpAddr) -> bool {
        is_source_specific(&self.settings().ssm_ranges, group)
    }

    /// Used for nothing else (RFC 7988 section 7.3).
    pub fn inclusive_label(&self) -> Option<u32> {
        let replicates = self
            .settings()
            .inclusive
            .is_some_and(|tunnel| tunnel.kind == TunnelType::IngressReplication);
        replicates.then_some(FIRST_LABEL + 2 * u32::from(self.setup.number) + self.settings().family as u32)
    }

    pub fn own_route(&self, selector: Selector) -> SelectiveRoute {
        SelectiveRoute {
            root: self.address(),
            selector,
            rd: self.setup.rd,
        }
    }

    pub fn own_tunnel(&self, kind: TunnelType, group: Option<IpAddr>) -> Tunnel {
        let (sender, source_specific) = (self.address(), kind == TunnelType::PimSsm);
        group.map_or(Tunnel::IngressReplication { endpoint: sender }, |group| Tunnel::Pim {
            source_specific,
            sender,
            group,
        })
    }

    /// Those of every auto-discovery route of ours.
    pub fn discovery_attributes(&self, pmsi: Option<Pmsi>) -> Attributes {
        let targets = self.settings().targets.export.iter().copied().map(Target::Plain);
        Attributes {
            pmsi,
            ..Attributes::new(self.address(), targets)
        }
    }

    pub fn route(&self, nlri: Nlri, attributes: Attributes) -> Claim {
        Claim::Route(Destination(self.settings().family, nlri), attributes.into())
    }

    pub fn door(&self, tunnel_id: ProviderTunnelId, sender: IpAddr, root: IpAddr, rd: RouteDistinguisher) -> Door {
        Door {
            tunnel_id,
            sender,
            arrival: Arrival {
                vpn: self.setup.number,
                root,
            },
            rd,
            any_source: false,
            is_selective: false,
        }
    }

    /// A label on a PIM tree means that it is shared among VPNs, which we do not support.
    pub fn group_door(&self, pmsi: Pmsi, root: IpAddr, rd: RouteDistinguisher) -> Option<Door> {
        let Tunnel::Pim {
            source_specific,
            sender,
            group,
        } = pmsi.tunnel
        else {
            return None;
        };
        let usable = pmsi.label == 0 && self.is_core_address(sender) && !Family::is_link_local_group(group);
        usable.then(|| Door {
            any_source: !source_specific,
            ..self.door(ProviderTunnelId::Group(group), sender, root, rd)
        })
    }

    pub fn is_core_address(&self, address: IpAddr) -> bool {
        is_sender(address) && address != self.address() && Family::of(address) == Family::of(self.address())
    }

    fn prefixes_of(source: IpAddr) -> impl Iterator<Item = IpNet> {
        std::iter::successors(Some(IpNet::from(source)), IpNet::supernet)
    }

    pub fn owns(&self, source: IpAddr) -> bool {
        Self::prefixes_of(source).any(|prefix| self.prefixes.contains(&prefix))
    }

    /// Whether the PE still has a route to the source, although another's may be better.
    pub fn leads_to(&self, source: IpAddr, upstream: Upstream) -> bool {
        Self::prefixes_of(source).any(|prefix| self.routes.upstreams(prefix).contains(&upstream))
    }

    /// RFC 6513 section 5.1.3. Every PE makes the same choice, which is Single Forwarder Selection (section 9.1.2).
    pub fn locate(&self, Channel { group, source }: Channel) -> Whereabouts {
        let fold = |address| match address {
            IpAddr::V4(address) => address.octets().into_iter().fold(0, |hash, byte| hash ^ byte),
            IpAddr::V6(address) => address.octets().into_iter().fold(0, |hash, byte| hash ^ byte),
        };
        let longest = Self::prefixes_of(source).find_map(|prefix| {
            if self.prefixes.contains(&prefix) {
                return Some(Whereabouts::Here);
            }
            let candidates = self.routes.upstreams(prefix);
            let highest = candidates.len().checked_sub(1)?;
            let hashed = usize::from(fold(source) ^ fold(group)) % candidates.len();
            Some(Whereabouts::Behind(
                candidates[if self.settings().hashed_upstream {
                    hashed
                } else {
                    highest
                }],
            ))
        });
        longest.unwrap_or(Whereabouts::Unknown)
    }

    /// What a tunnel may be for to carry this flow, best first (RFC 6625 section 3).
    pub fn selectors(&self, Channel { group, source }: Channel) -> [Selector; 3] {
        let exact = Selector::exactly(source, group);
        let wildcard = if self.is_source_specific(group) {
            Selector { group: None, ..exact }
        } else {
            Selector { source: None, ..exact }
        };
        [exact, wildcard, Selector::default()]
    }
}

/// What holds claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Presence,
    Prefix(IpNet),
    Source(Channel),
    Viewer(Channel),
    Tunnel(Selector),
}

/// One VPN's tables for the data path, each with whether it has changed since it was published.
#[derive(Default)]
pub(super) struct Forwarding {
    pub replication: (Replication, bool),
    pub admission: (Admission, bool),
}

pub(super) struct Effects<'a> {
    pub now: Time,
    pub held: &'a mut BTreeMap<Subject, Vec<Claim>>,
    pub claims: &'a mut Claims,
    pub forwarding: &'a mut Forwarding,
}

impl Effects<'_> {
    /// Replaces all of the subject's claims.
    pub fn claim(&mut self, subject: Subject, claims: impl IntoIterator<Item = Claim>) {
        let claims = Vec::from_iter(claims);
        self.claims
            .exchange(self.now, self.held.remove(&subject).unwrap_or_default(), &claims);
        if !claims.is_empty() {
            self.held.insert(subject, claims);
        }
    }

    pub fn replication(&mut self) -> &mut Replication {
        self.forwarding.replication.1 = true;
        &mut self.forwarding.replication.0
    }

    pub fn admission(&mut self) -> &mut Admission {
        self.forwarding.admission.1 = true;
        &mut self.forwarding.admission.0
    }
}
