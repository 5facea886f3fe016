//! How the PEs of a VPN find each other, and how they ask each other for flows.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::pmsi::{TunnelType, Wildcard};
use super::vpn_family::VpnFamily;
use crate::Family;
use crate::load::leaf::OneOf;
use crate::load::reader::Reader;

const DEFAULT_PRUNE_DELAY: Duration = Duration::from_secs(3);

/// How joins get from one PE to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signaling {
    /// In BGP, for sources only (RFC 6514 section 14).
    SptOnly,
    /// In BGP, for shared trees too (section 13).
    RptSpt { prune_delay: Duration },
    /// In PIM, for which the inclusive tunnel is a LAN (RFC 6513 section 5.2).
    Pim,
    /// In mLDP, where each flow has an LSP that names it (RFC 7246).
    MldpInBand,
}

impl Signaling {
    /// Whether any-source groups cross the core on shared trees.
    pub fn has_shared_trees(self) -> bool {
        matches!(self, Self::RptSpt { .. } | Self::Pim)
    }
}

/// How PEs learn of each other and of each other's tunnels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Discovery {
    /// By the A-D routes of RFC 6514.
    #[default]
    McastVpn,
    /// By the routes of RFC 6037, and its MDT Join TLVs.
    MdtSafi,
    /// By PIM Hellos on a shared tree, and those TLVs.
    Hellos,
    /// They need not, with in-band signalling.
    None,
}

impl Discovery {
    /// Whether selective tunnels are announced on the inclusive one.
    pub fn has_mdt_joins(self) -> bool {
        matches!(self, Self::MdtSafi | Self::Hellos)
    }
}

/// `None` if nothing is to run.
pub(super) fn read(multicast: &mut Reader<'_>) -> Option<(Signaling, Discovery)> {
    let signaling = multicast.choice("signaling-mode", ["bgp", "pim", "mldp-in-band", "none"]);
    let discovery = multicast.choice("auto-discovery-mode", ["bgp", "pim", "none"]);
    let is_rosen = multicast.leaf("mvpn-type", OneOf(&[("ng-mvpn", false), ("rosen-mvpn", true)])) == Some(true);
    let has_shared_trees = multicast.leaf("rpt-spt-mode", OneOf(&[("spt-only", false), ("rpt-spt", true)]));
    let prune_delay = multicast.seconds("mcastd:rpt-prune-delay", 0..=600);
    if prune_delay.is_some() && (signaling != Some("bgp") || has_shared_trees != Some(true)) {
        multicast.warn(
            "mcastd:rpt-prune-delay",
            "this is only for `rpt-spt` with BGP signalling",
        );
    }

    match (signaling.unwrap_or("none"), discovery.unwrap_or("none")) {
        ("pim", _) if !cfg!(feature = "pim") => multicast.not_built("pim"),
        ("pim", discovery) => {
            if has_shared_trees == Some(false) {
                multicast.warn(
                    "rpt-spt-mode",
                    "with PIM signalling, shared trees cross the core anyway",
                );
            }
            let by_bgp = if is_rosen {
                Discovery::MdtSafi
            } else {
                Discovery::McastVpn
            };
            return Some((
                Signaling::Pim,
                if discovery == "bgp" { by_bgp } else { Discovery::Hellos },
            ));
        }
        ("bgp" | "mldp-in-band", _) if is_rosen => {
            multicast.conflict("mvpn-type", "`rosen-mvpn` needs `signaling-mode: pim`");
        }
        ("mldp-in-band", _) if has_shared_trees == Some(true) => {
            multicast.conflict("rpt-spt-mode", "in-band signalling has no shared trees (RFC 6826 section 2.1)");
        }
        ("mldp-in-band", "pim") => multicast.conflict("auto-discovery-mode", "this needs `signaling-mode: pim`"),
        ("mldp-in-band", "bgp") => return Some((Signaling::MldpInBand, Discovery::McastVpn)),
        ("mldp-in-band", _) => return Some((Signaling::MldpInBand, Discovery::None)),
        ("bgp", "bgp") if has_shared_trees == Some(true) => {
            let prune_delay = prune_delay.unwrap_or(DEFAULT_PRUNE_DELAY);
            return Some((Signaling::RptSpt { prune_delay }, Discovery::McastVpn));
        }
        ("bgp", "bgp") => return Some((Signaling::SptOnly, Discovery::McastVpn)),
        ("bgp", _) | ("none", "bgp" | "pim") => multicast.conflict(
            "",
            "`signaling-mode` and `auto-discovery-mode` must both be `bgp`, or both `none`, or the first be `pim` or `mldp-in-band`",
        ),
        _ => multicast.warn(
            "",
            "nothing runs here until `signaling-mode` and `auto-discovery-mode` are set",
        ),
    }
    None
}

impl VpnFamily {
    /// Refuses the tunnels and settings that its signalling cannot work with.
    pub(super) fn check_signaling(&self, multicast: &Reader<'_>, core: Option<Family>, has_ldp: bool) {
        match self.signaling {
            Signaling::MldpInBand if !has_ldp => {
                multicast.conflict(
                    "signaling-mode",
                    "this needs `ldp` under /routing/control-plane-protocols",
                );
            }
            Signaling::MldpInBand if self.inclusive.is_some() || !self.selective.items.is_empty() => {
                multicast.conflict("signaling-mode", "each flow gets an LSP of its own; remove the tunnels");
            }
            Signaling::RptSpt { .. } if self.is_sender && self.inclusive.is_none() => {
                multicast.conflict(
                    "rpt-spt-mode",
                    "a sender site needs an inclusive tunnel for its shared trees",
                );
            }
            Signaling::RptSpt { prune_delay }
                if !prune_delay.is_zero() && self.has_tunnel_of(TunnelType::MldpMp2mp) =>
            {
                multicast.warn(
                    "rpt-spt-mode",
                    "on `mldp-mp2mp`, a new source's flow comes twice for `rpt-prune-delay`; set that to 0",
                );
            }
            Signaling::SptOnly | Signaling::RptSpt { .. } | Signaling::MldpInBand => {}
            Signaling::Pim => {
                if let Some(reason) = self.obstacle_to_pim(core == Some(Family::Ipv6)) {
                    multicast.conflict("signaling-mode", reason);
                }
            }
        }
    }

    fn obstacle_to_pim(&self, has_ipv6_core: bool) -> Option<&'static str> {
        let Some(inclusive) = self.inclusive else {
            return Some("PIM between PEs needs an inclusive tunnel");
        };
        let items = &self.selective.items;
        if has_ipv6_core && self.family == Family::Ipv4 {
            return Some("PIM for IPv4 needs an IPv4 `local-address` to send from");
        }
        if self.hashed_upstream {
            return Some("PIM joins at the highest PE; remove `upstream-selection`");
        }
        if items.iter().any(|item| item.wildcard != Wildcard::SourceGroup) {
            return Some("with PIM, each selective tunnel is for one flow; remove `switch-wildcard-mode`");
        }
        match self.discovery {
            Discovery::McastVpn => None,
            _ if inclusive.tree.shared.is_some() => {
                Some("only the A-D routes of `ng-mvpn` can announce a shared tunnel")
            }
            Discovery::Hellos if !inclusive.kind.is_any_source() => {
                Some("without `auto-discovery-mode: bgp`, the inclusive tunnel has to be `pim-sm` or `bidir-pim`")
            }
            Discovery::MdtSafi if has_ipv6_core || !inclusive.kind.is_pim() => {
                Some("`rosen-mvpn` needs an IPv4 core, and a PIM tree as its inclusive tunnel")
            }
            _ if items.iter().any(|item| has_ipv6_core || !item.kind.is_pim()) => {
                Some("MDT Joins can only announce PIM trees in an IPv4 core as selective tunnels")
            }
            _ => None,
        }
    }
}
