//! The table of P-tunnels.

use std::net::IpAddr;

use mcastd_config::{Family, RouteDistinguisher, Signaling, TunnelType};

use super::{Role, TunnelKey, TunnelRow};
use crate::mpls::Mpls;
use crate::mvpn::imported::Member;
use crate::mvpn::instance::Instance;
use crate::mvpn::trees::in_band_pmsi;
use crate::mvpn::{ProviderEdge, VpnId, endpoints};
use crate::proxy::Channel;
use crate::wire::bgp::{Pmsi, SelectiveRoute, Selector, Tunnel};

impl ProviderEdge {
    pub fn tunnels_after(
        &self,
        id: VpnId,
        family: Family,
        last: Option<TunnelKey>,
    ) -> Box<dyn Iterator<Item = TunnelRow> + '_> {
        match self.instance(id, family) {
            Some(instance) => Box::new(instance.tunnels_after(last, self.mpls())),
            None => Box::new(std::iter::empty()),
        }
    }
}

impl TunnelKey {
    fn inclusive(role: Role, root: IpAddr, rd: RouteDistinguisher) -> Self {
        Self {
            role,
            is_selective: false,
            root,
            selector: Selector::default(),
            rd,
        }
    }

    fn selective(role: Role, route: SelectiveRoute) -> Self {
        Self {
            role,
            is_selective: true,
            root: route.root,
            selector: route.selector,
            rd: route.rd,
        }
    }
}

impl Instance {
    /// Rows are made only as they are asked for, since a page has few of them.
    fn tunnels_after<'a>(&'a self, last: Option<TunnelKey>, mpls: &'a Mpls) -> impl Iterator<Item = TunnelRow> {
        let vrf = &self.vrf;
        let selective = |role, route| (TunnelKey::selective(role, route), self.selective_pmsi(route));
        let in_band = self.sending.in_band.iter();
        let own_selectors = in_band
            .map(|channel| Selector::exactly(channel.source, channel.group))
            .chain(self.sending.selective.tunnels.keys().copied());
        let own_selective = own_selectors.map(move |selector| selective(Role::Root, vrf.own_route(selector)));
        let joined_inclusive = vrf.routes.members().map(|member| {
            let key = TunnelKey::inclusive(Role::Leaf, member.origin, member.rd);
            (key, self.joined_inclusive_pmsi(&member))
        });
        let joined_selective = self
            .receiving
            .tunnels
            .keys()
            .map(move |&route| selective(Role::Leaf, route));
        let own_inclusive = TunnelKey::inclusive(Role::Root, vrf.address(), vrf.setup.rd);
        let own_pmsi = if vrf.sends_on_inclusive() {
            vrf.inclusive_pmsi()
        } else {
            None
        };

        // In the order of the keys.
        std::iter::once((own_inclusive, own_pmsi))
            .chain(own_selective)
            .chain(joined_inclusive)
            .chain(joined_selective)
            .filter(move |&(key, _)| last.is_none_or(|last| key > last))
            .filter_map(|(key, pmsi)| self.tunnel_row(key, pmsi?, mpls))
    }

    fn joined_inclusive_pmsi(&self, member: &Member) -> Option<Pmsi> {
        if !self.vrf.is_attached || self.inclusive_type(Some(member)).is_none() {
            return None;
        }
        member.pmsi
    }

    /// Of our own tunnel, or of another PE's.
    pub(super) fn selective_pmsi(&self, route: SelectiveRoute) -> Option<Pmsi> {
        if self.vrf.settings().signaling == Signaling::MldpInBand {
            let (group, source) = route.selector.group.zip(route.selector.source)?;
            return Some(in_band_pmsi(route.root, route.rd, Channel { group, source }));
        }
        if route.root == self.vrf.address() {
            return Some(self.sending.selective.tunnels.get(&route.selector)?.pmsi);
        }
        let (_, attributes) = self.vrf.routes.selective(route)?;
        attributes.pmsi
    }

    /// The type of the inclusive tunnel on which a PE reaches us. One that only sends need not be a member.
    pub(super) fn inclusive_type(&self, member: Option<&Member>) -> Option<TunnelType> {
        if let Some(tunnel) = self.vrf.open_tunnel() {
            return Some(tunnel.kind);
        }
        let has_label = self.vrf.inclusive_label().is_some();
        let replicated = has_label.then_some(TunnelType::IngressReplication);
        let Some(member) = member else { return replicated };
        let Some(pmsi) = member.pmsi else {
            let own = self.vrf.settings().inclusive?.kind;
            return (own == TunnelType::BidirPim).then_some(own);
        };
        if let Tunnel::IngressReplication { .. } = pmsi.tunnel {
            return replicated;
        }
        let can_join = self.vrf.tree_binding(pmsi, member.origin, member.rd).is_some();
        if can_join { pmsi.tunnel.kind() } else { None }
    }

    fn tunnel_row(&self, key: TunnelKey, pmsi: Pmsi, mpls: &Mpls) -> Option<TunnelRow> {
        let kind = pmsi.tunnel.kind()?;
        let is_labelled = matches!(pmsi.tunnel, Tunnel::Lsp(_) | Tunnel::Bier(_)) || (kind.is_pim() && pmsi.label != 0);
        let mut row = TunnelRow {
            key,
            kind,
            group: pmsi.tunnel.group(),
            leaves: Vec::new(),
            is_pending: false,
            labelled: is_labelled.then_some(pmsi),
            bitstring_length: None,
            fault: None,
        };
        if key.role == Role::Root {
            self.add_root_state(&mut row);
        }
        if let Tunnel::Lsp(lsp) = pmsi.tunnel {
            row.fault = match key.role {
                Role::Leaf => mpls.fault_as_leaf(lsp),
                Role::Root if row.leaves.is_empty() => None,
                Role::Root => mpls.fault_as_root(lsp),
            };
        }
        Some(row)
    }

    fn add_root_state(&self, row: &mut TunnelRow) {
        let vrf = &self.vrf;
        let tree = if row.key.is_selective {
            let leaves = vrf.routes.leaves(vrf.own_route(row.key.selector));
            row.leaves = leaves.map(|leaf| leaf.origin).collect();
            let tunnel = self.sending.selective.tunnels.get(&row.key.selector);
            row.is_pending = tunnel.is_some_and(|tunnel| tunnel.ready_at.is_some());
            vrf.selective_tree(Some(row.kind))
        } else {
            let is_tree = row.kind != TunnelType::IngressReplication;
            let reached = vrf
                .routes
                .members()
                .filter(|member| is_tree || endpoints::of_leaf(vrf, member.pmsi).is_some());
            row.leaves = reached.map(|member| member.origin).collect();
            vrf.settings().inclusive.map(|tunnel| tunnel.tree).unwrap_or_default()
        };
        row.leaves.dedup();
        row.bitstring_length = (row.kind == TunnelType::Bier).then(|| tree.bitstring_length.bits());
    }
}
