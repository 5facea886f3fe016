//! What the procedures of one VPN and family know.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{
    BgpIdentity, Discovery, Family, InclusiveTunnel, RouteDistinguisher, Signaling, SsmRange, TunnelType, VpnFamily,
    is_source_specific,
};

use super::bindings::Binding;
use super::imported::{Imported, UpstreamPe};
use super::resources::Resource;
use super::trees::Protocols;
use crate::proxy::Channel;
use crate::tunnel::{Arrival, ProviderTunnelId, TunnelBindings};
use crate::wire::bgp::{Attributes, Destination, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector, Target, Tunnel};
use crate::wire::ip::is_sender;
use crate::wire::mpls::FIRST_LABEL;

/// All that a reload or the core link can change.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Setup {
    pub settings: VpnFamily,
    pub identity: BgpIdentity,
    pub number: u16,
    pub rd: RouteDistinguisher,
    pub core_mtu: u16,
    pub protocols: Protocols,
    pub core_ssm_range: SsmRange,
    /// Nothing is sent while other PEs may still take our provider groups or our RD for another VPN's.
    pub is_quarantined: bool,
}

pub(super) struct Vrf {
    pub setup: Setup,
    pub routes: Imported,
    /// Those that are routed to the site.
    pub prefixes: BTreeSet<IpNet>,
    pub is_attached: bool,
}

/// The Upstream Multicast Hop of a C-flow (RFC 6513 section 5.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Umh {
    /// The source is in our own site.
    Local,
    Remote(UpstreamPe),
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

    /// With PIM signalling, even a PE without sources sends its Joins there.
    pub fn sends_on_inclusive(&self) -> bool {
        self.is_sender() || (self.is_attached && self.settings().signaling == Signaling::Pim)
    }

    /// The provider group, if MDT-SAFI routes are to announce it.
    pub fn default_mdt(&self) -> Option<IpAddr> {
        match self.settings().discovery {
            Discovery::MdtSafi => self.settings().inclusive?.group,
            Discovery::McastVpn | Discovery::Hellos | Discovery::None => None,
        }
    }

    /// The inclusive tunnel, if PEs need not announce themselves to send on it (RFC 6037 section 4.4).
    pub fn open_tunnel(&self) -> Option<InclusiveTunnel> {
        let tunnel = self.settings().inclusive?;
        (self.has_mdt_joins() && tunnel.kind.is_any_source()).then_some(tunnel)
    }

    pub fn is_source_specific(&self, group: IpAddr) -> bool {
        is_source_specific(&self.settings().ssm_ranges, group)
    }

    /// Used for nothing else (RFC 7988 section 7.3).
    pub fn inclusive_label(&self) -> Option<u32> {
        (self.settings().inclusive?.kind == TunnelType::IngressReplication).then(|| self.vpn_label())
    }

    /// Each VPN has two, one for each family.
    pub fn vpn_label(&self) -> u32 {
        FIRST_LABEL + 2 * u32::from(self.setup.number) + self.settings().family as u32
    }

    pub fn own_route(&self, selector: Selector) -> SelectiveRoute {
        SelectiveRoute {
            root: self.address(),
            selector,
            rd: self.setup.rd,
        }
    }

    /// Those of every auto-discovery route of ours.
    pub fn discovery_attributes(&self, pmsi: Option<Pmsi>) -> Attributes {
        let targets = self.settings().targets.export.iter().copied().map(Target::Plain);
        Attributes {
            pmsi,
            ..Attributes::new(self.address(), targets)
        }
    }

    /// A route for us to originate.
    pub fn route(&self, nlri: Nlri, attributes: Attributes) -> Resource {
        Resource::Route(Destination(self.settings().family, nlri), attributes.into())
    }

    pub fn binding(
        &self,
        tunnel_id: ProviderTunnelId,
        sender: IpAddr,
        root: IpAddr,
        rd: RouteDistinguisher,
    ) -> Binding {
        Binding {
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

    /// Binds to this VRF what `sender` replicates to us with a label of ours.
    pub fn label_binding(&self, label: u32, sender: IpAddr, root: IpAddr, rd: RouteDistinguisher) -> Binding {
        self.binding(ProviderTunnelId::Label(label), sender, root, rd)
    }

    /// Binds a PIM tree to this VRF, if we can join it.
    pub fn group_binding(&self, pmsi: Pmsi, root: IpAddr, rd: RouteDistinguisher) -> Option<Binding> {
        let (Tunnel::Pim { sender, group, .. } | Tunnel::Bidir { sender, group }) = pmsi.tunnel else {
            return None;
        };
        if !self.is_core_address(sender) || Family::is_link_local_group(group) {
            return None;
        }
        let upstream_label = (pmsi.label != 0).then_some(pmsi.label);
        Some(Binding {
            any_source: pmsi.tunnel.kind()?.is_any_source(),
            ..self.binding(ProviderTunnelId::of_group(group, upstream_label), sender, root, rd)
        })
    }

    /// Lets a PE, or with [`TunnelBindings::ANY_PE`] all others, send on a tree that has no one root.
    pub fn shared_binding(&self, group: IpAddr, sender: IpAddr, rd: RouteDistinguisher) -> Binding {
        let root = if sender == TunnelBindings::ANY_PE {
            self.address()
        } else {
            sender
        };
        Binding {
            any_source: true,
            ..self.binding(ProviderTunnelId::Group(group), sender, root, rd)
        }
    }

    pub fn is_core_address(&self, address: IpAddr) -> bool {
        is_sender(address) && address != self.address() && Family::of(address) == Family::of(self.address())
    }

    /// Longest first.
    fn prefixes_of(source: IpAddr) -> impl Iterator<Item = IpNet> {
        std::iter::successors(Some(IpNet::from(source)), IpNet::supernet)
    }

    pub fn owns(&self, source: IpAddr) -> bool {
        Self::prefixes_of(source).any(|prefix| self.prefixes.contains(&prefix))
    }

    /// Whether any other PE has a route to the source, even one that we cannot reach.
    pub fn is_announced(&self, source: IpAddr) -> bool {
        Self::prefixes_of(source).any(|prefix| self.routes.is_announced(prefix))
    }

    /// Whether the PE still has a route to the source, although another's may be better.
    pub fn leads_to(&self, source: IpAddr, upstream: UpstreamPe) -> bool {
        Self::prefixes_of(source).any(|prefix| self.routes.upstreams(prefix).contains(&upstream))
    }

    /// RFC 6513 section 5.1.3. Every PE makes the same choice, which is Single Forwarder Selection (section 9.1.2).
    pub fn select_umh(&self, channel: Channel) -> Umh {
        for prefix in Self::prefixes_of(channel.source) {
            if self.prefixes.contains(&prefix) {
                return Umh::Local;
            }
            let candidates = self.routes.upstreams(prefix);
            let Some(&highest) = candidates.last() else {
                continue;
            };
            if !self.settings().hashed_upstream {
                return Umh::Remote(highest);
            }
            let hash = xor_of_octets(channel.source) ^ xor_of_octets(channel.group);
            return Umh::Remote(candidates[usize::from(hash) % candidates.len()]);
        }
        Umh::Unknown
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

fn xor_of_octets(address: IpAddr) -> u8 {
    let xor = |octets: &[u8]| octets.iter().fold(0, |hash, octet| hash ^ octet);
    match address {
        IpAddr::V4(address) => xor(&address.octets()),
        IpAddr::V6(address) => xor(&address.octets()),
    }
}
