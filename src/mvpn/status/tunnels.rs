//! The table of P-tunnels.

use std::net::IpAddr;

use mcastd_config::{Family, RouteDistinguisher, TunnelType};

use super::{Role, TunnelKey, TunnelRow};
use crate::mvpn::imported::Member;
use crate::mvpn::instance::Instance;
use crate::mvpn::{ProviderEdge, VpnId, endpoints};
use crate::wire::bgp::{SelectiveRoute, Selector, Tunnel};

impl ProviderEdge {
    pub fn tunnels_after(
        &self,
        id: VpnId,
        family: Family,
        last: Option<TunnelKey>,
    ) -> Box<dyn Iterator<Item = TunnelRow> + '_> {
        match self.instance(id, family) {
            Some(instance) => Box::new(instance.tunnels_after(last)),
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
    fn tunnels_after(&self, last: Option<TunnelKey>) -> impl Iterator<Item = TunnelRow> {
        let vrf = &self.vrf;
        let own_selective = self.sending.selective.tunnels.iter().map(|(&selector, tunnel)| {
            let key = TunnelKey::selective(Role::Root, vrf.own_route(selector));
            (key, Some(tunnel.pmsi.tunnel))
        });
        let joined_inclusive = vrf.routes.members().map(|member| {
            let key = TunnelKey::inclusive(Role::Leaf, member.origin, member.rd);
            (key, self.joined_inclusive_tunnel(&member))
        });
        let joined_selective = self.receiving.tunnels.keys().map(|&route| {
            let key = TunnelKey::selective(Role::Leaf, route);
            (key, self.joined_selective_tunnel(route))
        });
        let own_inclusive = TunnelKey::inclusive(Role::Root, vrf.address(), vrf.setup.rd);

        // In the order of the keys.
        std::iter::once((own_inclusive, self.own_inclusive_tunnel()))
            .chain(own_selective)
            .chain(joined_inclusive)
            .chain(joined_selective)
            .filter(move |&(key, _)| last.is_none_or(|last| key > last))
            .filter_map(|(key, tunnel)| self.tunnel_row(key, tunnel?))
    }

    fn own_inclusive_tunnel(&self) -> Option<Tunnel> {
        if !self.vrf.sends_on_inclusive() {
            return None;
        }
        let settings = self.vrf.settings().inclusive?;
        Some(self.vrf.own_tunnel(settings.kind, settings.group))
    }

    fn joined_inclusive_tunnel(&self, member: &Member) -> Option<Tunnel> {
        if !self.vrf.is_attached || self.inclusive_type(Some(member)).is_none() {
            return None;
        }
        Some(member.pmsi?.tunnel)
    }

    pub(super) fn joined_selective_tunnel(&self, route: SelectiveRoute) -> Option<Tunnel> {
        let (_, attributes) = self.vrf.routes.selective(route)?;
        Some(attributes.pmsi?.tunnel)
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
        let can_join = self.vrf.group_binding(pmsi, member.origin, member.rd).is_some();
        if can_join { pmsi.tunnel.kind() } else { None }
    }

    fn tunnel_row(&self, key: TunnelKey, tunnel: Tunnel) -> Option<TunnelRow> {
        let mut row = TunnelRow {
            key,
            kind: tunnel.kind()?,
            group: tunnel.group(),
            leaves: Vec::new(),
            is_pending: false,
        };
        match key.role {
            Role::Leaf => {}
            Role::Root if key.is_selective => {
                let leaves = self.vrf.routes.leaves(self.vrf.own_route(key.selector));
                row.leaves = leaves.map(|leaf| leaf.origin).collect();
                row.is_pending = self.sending.selective.tunnels.get(&key.selector)?.ready_at.is_some();
            }
            Role::Root => {
                for member in self.vrf.routes.members() {
                    if row.group.is_some() || endpoints::of_leaf(&self.vrf, member.pmsi).is_some() {
                        row.leaves.push(member.origin);
                    }
                }
            }
        }
        row.leaves.dedup();
        Some(row)
    }
}
