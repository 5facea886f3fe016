//! What a provider tunnel has besides its type and its groups.

use std::net::IpAddr;

use super::mpls::{BitStringLength, Bits, Mpls};
use super::pmsi::TunnelType;
use crate::Family;
use crate::load::leaf::{Address, Text, UINT32};
use crate::load::reader::Reader;

const TEMPLATE: &str = "rsvp-te-p2mp-template";
const SHARED: &str = "mcastd:shared-tunnel";
const ROOT: &str = "mcastd:mp2mp-root";
const LSP_ID: &str = "mcastd:mp2mp-lsp-id";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TreeSettings {
    /// Its place among RSVP-TE's templates.
    pub template: Option<usize>,
    pub sub_domain: u8,
    pub bitstring_length: BitStringLength,
    /// The number of an inclusive tunnel that several VPNs share.
    pub shared: Option<u16>,
    /// The root and the generic LSP identifier of an inclusive MP2MP LSP that is the same for all PEs.
    pub common_lsp: Option<(IpAddr, u32)>,
}

/// Refuses a leaf that is for another type of tunnel.
fn demand_type(tunnel: &Reader<'_>, leaf: &'static str, kind: Option<TunnelType>, owner: TunnelType) {
    if tunnel.has(leaf) && kind != Some(owner) {
        tunnel.conflict(leaf, format!("this needs `tunnel-type: {}`", owner.name()));
    }
}

impl TreeSettings {
    pub(super) fn read_selective(entry: &mut Reader<'_>, kind: Option<TunnelType>, mpls: &Mpls) -> Self {
        let bier_leaves = ["selective-sub-domain-id", "selective-bitstring-length"];
        Self::read(entry, kind, bier_leaves, mpls)
    }

    pub(super) fn read_inclusive(
        tunnel: &mut Reader<'_>,
        kind: Option<TunnelType>,
        core: Option<Family>,
        mpls: &Mpls,
    ) -> Self {
        let shared = tunnel.leaf(SHARED, 1..=u16::MAX);
        let can_be_shared =
            |kind: TunnelType| kind.is_pim() || matches!(kind, TunnelType::MldpP2mp | TunnelType::RsvpTeP2mp);
        if shared.is_some() && !kind.is_some_and(can_be_shared) {
            tunnel.conflict(SHARED, "only a PIM tree, `mldp-p2mp` and `rsvp-te-p2mp` can be shared");
        }

        let root = tunnel.leaf(ROOT, Address::Unicast(core));
        let lsp_id = tunnel.leaf(LSP_ID, UINT32);
        demand_type(tunnel, ROOT, kind, TunnelType::MldpMp2mp);
        if tunnel.has(ROOT) != tunnel.has(LSP_ID) {
            tunnel.conflict("", "`mp2mp-root` and `mp2mp-lsp-id` need each other");
        }

        let bier_leaves = ["inclusive-sub-domain-id", "inclusive-bitstring-length"];
        Self {
            shared,
            common_lsp: root.zip(lsp_id),
            ..Self::read(tunnel, kind, bier_leaves, mpls)
        }
    }

    fn read(tunnel: &mut Reader<'_>, kind: Option<TunnelType>, bier_leaves: [&'static str; 2], mpls: &Mpls) -> Self {
        let [sub_domain_leaf, length_leaf] = bier_leaves;
        let settings = Self {
            template: read_template(tunnel, mpls),
            sub_domain: tunnel.leaf(sub_domain_leaf, 0..=u8::MAX).unwrap_or(0),
            bitstring_length: tunnel.leaf(length_leaf, Bits).unwrap_or_default(),
            ..Self::default()
        };
        demand_type(tunnel, TEMPLATE, kind, TunnelType::RsvpTeP2mp);
        for leaf in bier_leaves {
            demand_type(tunnel, leaf, kind, TunnelType::Bier);
        }
        if let Some(lack) = kind.and_then(|kind| settings.lack(kind, mpls)) {
            tunnel.conflict(
                "tunnel-type",
                format!("this needs {lack} under /routing/control-plane-protocols"),
            );
        }
        settings
    }

    /// What has to be configured for such a tunnel, and is not.
    fn lack(&self, kind: TunnelType, mpls: &Mpls) -> Option<String> {
        match kind {
            TunnelType::MldpP2mp | TunnelType::MldpMp2mp if mpls.ldp.is_none() => Some("`ldp`".into()),
            TunnelType::RsvpTeP2mp if mpls.rsvp.is_none() => Some("`rsvp-te`".into()),
            TunnelType::Bier
                if mpls
                    .bier
                    .as_ref()
                    .and_then(|bier| bier.sub_domain(self.sub_domain))
                    .is_none() =>
            {
                Some(format!("`bier` with the sub-domain {}", self.sub_domain))
            }
            _ => None,
        }
    }
}

fn read_template(tunnel: &mut Reader<'_>, mpls: &Mpls) -> Option<usize> {
    let name = tunnel.leaf(TEMPLATE, Text(1..=31))?;
    let templates = &mpls.rsvp.as_ref()?.templates;
    let place = templates.iter().position(|template| template.name == name);
    if place.is_none() {
        tunnel.conflict(TEMPLATE, "`rsvp-te` has no `template` of this name");
    }
    place
}
