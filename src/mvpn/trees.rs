//! The names of our provider tunnels, and the bindings of the labelled ones of other PEs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use mcastd_config::{self as config, Family, RouteDistinguisher, Tracking, TreeSettings, TunnelType};

use super::bindings::Binding;
use super::resources::Resource;
use super::vrf::Vrf;
use crate::mpls::SubLsp;
use crate::proxy::Channel;
use crate::tunnel::{ProviderTunnelId, TunnelBindings};
use crate::wire::bgp::{Bfr, Pmsi, Tunnel};
use crate::wire::ip::is_sender;
use crate::wire::mpls::{FIRST_LABEL, Fec, Lsp, Opaque, Session, TransitSource};

/// What tells the tunnels of one VPN and family apart.
const INCLUSIVE_SERIAL: u16 = 1;
pub(super) const SELECTIVE_SERIALS: RangeInclusive<u16> = 2..=0x7fff;

/// The labelled trees that the PE can be a leaf of.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Protocols {
    has_ldp: bool,
    has_rsvp: bool,
    /// By sub-domain.
    bfr_ids: BTreeMap<u8, u16>,
}

impl Protocols {
    pub fn of(settings: &config::Mpls) -> Self {
        let sub_domains = settings.bier.iter().flat_map(|bier| &bier.sub_domains);
        Self {
            has_ldp: settings.ldp.is_some(),
            has_rsvp: settings.rsvp.is_some(),
            bfr_ids: sub_domains.map(|own| (own.id, own.bfr_id)).collect(),
        }
    }
}

/// The attribute that would name a flow's own LSP (RFC 7246 section 2).
pub(super) fn in_band_pmsi(root: IpAddr, rd: RouteDistinguisher, Channel { group, source }: Channel) -> Pmsi {
    let fec = Fec {
        root,
        opaque: Opaque::transit(TransitSource { rd, group, source }),
        is_mp2mp: false,
    };
    Pmsi {
        tracking: Tracking::Off,
        label: 0,
        tunnel: Tunnel::Lsp(Lsp::Mldp(fec)),
    }
}

impl Vrf {
    pub fn own_bfr(&self, sub_domain: u8) -> Option<Bfr> {
        Some(Bfr {
            sub_domain,
            id: *self.setup.protocols.bfr_ids.get(&sub_domain)?,
            prefix: self.address(),
        })
    }

    /// With ingress replication the attribute says how to send to us, and otherwise what we send on.
    pub fn inclusive_pmsi(&self) -> Option<Pmsi> {
        let tunnel = self.settings().inclusive?;
        let pmsi = self.own_pmsi(tunnel.kind, tunnel.group, tunnel.tree, INCLUSIVE_SERIAL);
        let label = self.inclusive_label().unwrap_or(pmsi.label);
        Some(Pmsi { label, ..pmsi })
    }

    /// An LSP's number holds the VPN's, so that no LSP of one VPN ever becomes another's. Shared ones have 0 there.
    pub fn own_pmsi(&self, kind: TunnelType, group: Option<IpAddr>, tree: TreeSettings, serial: u16) -> Pmsi {
        let (vpn, tunnel_id) = match tree.shared {
            Some(number) => (0, number),
            None => (
                u32::from(self.setup.number),
                (self.settings().family as u16) << 15 | serial,
            ),
        };
        let (root, lsp_id) = tree
            .common_lsp
            .unwrap_or((self.address(), vpn << 16 | u32::from(tunnel_id)));
        let tunnel = match (kind, group) {
            (_, Some(group)) => Tunnel::tree(kind, self.address(), group),
            (TunnelType::IngressReplication, _) => Tunnel::IngressReplication {
                endpoint: self.address(),
            },
            (TunnelType::MldpP2mp | TunnelType::MldpMp2mp, _) => Tunnel::Lsp(Lsp::Mldp(Fec {
                root,
                opaque: Opaque::generic(lsp_id),
                is_mp2mp: kind == TunnelType::MldpMp2mp,
            })),
            (TunnelType::RsvpTeP2mp, _) => Tunnel::Lsp(Lsp::Rsvp(Session {
                extended_tunnel_id: self.address(),
                p2mp_id: vpn,
                tunnel_id,
            })),
            (TunnelType::Bier, _) if let Some(bfir) = self.own_bfr(tree.sub_domain) => Tunnel::Bier(bfir),
            _ => Tunnel::NoInformation,
        };
        let has_label = kind == TunnelType::Bier || tree.shared.is_some();
        Pmsi {
            tracking: Tracking::Off,
            label: if has_label { self.vpn_label() } else { 0 },
            tunnel,
        }
    }

    /// Binds any kind of tree to this VRF, if we can be its leaf. `pe` is the one that announced it.
    pub fn tree_binding(&self, pmsi: Pmsi, pe: IpAddr, rd: RouteDistinguisher) -> Option<Binding> {
        let upstream_label = match pmsi.label {
            0 => None,
            1..FIRST_LABEL => return None,
            label => Some(label),
        };
        let protocols = &self.setup.protocols;
        let (tunnel_id, root) = match pmsi.tunnel {
            Tunnel::Pim { .. } | Tunnel::Bidir { .. } => return self.group_binding(pmsi, pe, rd),
            Tunnel::Lsp(Lsp::Mldp(fec)) if !protocols.has_ldp || !self.can_be_root(fec.root) => return None,
            // With many senders, nothing would say whose label it is.
            Tunnel::Lsp(Lsp::Mldp(fec)) if fec.is_mp2mp && upstream_label.is_some() => return None,
            Tunnel::Lsp(lsp @ Lsp::Mldp(fec)) if fec.is_mp2mp => {
                (ProviderTunnelId::Lsp(lsp, None), TunnelBindings::ANY_PE)
            }
            Tunnel::Lsp(Lsp::Rsvp(_)) if !protocols.has_rsvp => return None,
            Tunnel::Lsp(lsp) => (ProviderTunnelId::Lsp(lsp, upstream_label), pe),
            Tunnel::Bier(bfir) if protocols.bfr_ids.contains_key(&bfir.sub_domain) => {
                let tunnel_id = ProviderTunnelId::Bier {
                    sub_domain: bfir.sub_domain,
                    bfir_id: bfir.id,
                    upstream_label: upstream_label?,
                };
                (tunnel_id, pe)
            }
            _ => return None,
        };
        Some(self.binding(tunnel_id, TunnelBindings::ANY_PE, root, rd))
    }

    fn can_be_root(&self, address: IpAddr) -> bool {
        is_sender(address) && Family::of(address) == Family::of(self.address())
    }

    /// What has the leaves signalled, if the tunnel is one of RSVP-TE (RFC 6514 sections 9.1.2 and 12.1).
    pub fn sub_lsps(&self, pmsi: Pmsi, tree: TreeSettings, leaves: impl Iterator<Item = IpAddr>) -> Vec<Resource> {
        let Tunnel::Lsp(Lsp::Rsvp(session)) = pmsi.tunnel else {
            return Vec::new();
        };
        let template = tree.template;
        let reachable = leaves.filter(|&leaf| self.is_core_address(leaf));
        reachable
            .map(|leaf| {
                Resource::SubLsp(SubLsp {
                    session,
                    leaf,
                    template,
                })
            })
            .collect()
    }

    /// Those of the item that selective tunnels of this type come from.
    pub fn selective_tree(&self, kind: Option<TunnelType>) -> TreeSettings {
        let mut items = self.settings().selective.items.iter();
        items
            .find(|item| Some(item.kind) == kind)
            .map(|item| item.tree)
            .unwrap_or_default()
    }
}
