//! Which routes a VRF imports, and in what form.
//!
//! RFC 6037 has other routes for what RFC 6514 does. They are kept as the routes of RFC 6514 that would say the same.

use std::collections::BTreeSet;
use std::sync::Arc;

use mcastd_config::{Discovery, RouteTarget, Signaling};

use super::vrf::Vrf;
use crate::wire::bgp::{Attributes, Nlri, RouteImport, Target, Tunnel};

impl Vrf {
    /// Every target by which a route may be for us.
    pub fn targets(&self) -> impl Iterator<Item = Target> {
        let settings = self.settings();
        let configured = settings.targets.import.iter().chain(&settings.prefix_targets.import);
        let own = [self.route_import().target(), self.leaf_target()];
        let of_mdt = self.default_mdt().map(Nlri::target_of_mdt);
        configured.copied().map(Target::Plain).chain(own).chain(of_mdt)
    }

    fn leaf_target(&self) -> Target {
        let pe = self.address();
        RouteImport { pe, number: 0 }.target()
    }

    /// What a route is kept as. `None` for one of another scheme of auto-discovery.
    pub fn key_of(&self, nlri: Nlri) -> Option<Nlri> {
        match nlri {
            Nlri::Prefix { .. } => Some(nlri),
            Nlri::BfrPrefix(_) => None,
            Nlri::Mdt { group, origin, rd } => {
                let origin = origin.into();
                (self.default_mdt() == Some(group.into())).then_some(Nlri::Inclusive { origin, rd })
            }
            _ => (self.settings().discovery == Discovery::McastVpn).then_some(nlri),
        }
    }

    /// Sections 9.1.2, 11.3 and 12.
    pub fn imports(&self, nlri: Nlri, attributes: &Attributes) -> bool {
        let own = self.address();
        let signaling = self.settings().signaling;
        let is_discovery = || has_any_target(attributes, &self.settings().targets.import);
        let has_join_routes = matches!(signaling, Signaling::SptOnly | Signaling::RptSpt { .. });
        let is_join = || has_join_routes && attributes.targets.contains(&self.route_import().target());
        match nlri {
            Nlri::Inclusive { origin, .. } => origin != own && is_discovery(),
            Nlri::Mdt { origin, .. } => origin != own,
            Nlri::Selective(route) => route.root != own && is_discovery(),
            Nlri::SourceActive { group, .. } => {
                signaling != Signaling::Pim && !self.is_source_specific(group) && is_discovery()
            }
            Nlri::Leaf { key, .. } => {
                key == self.own_route(key.selector) && attributes.targets.contains(&self.leaf_target())
            }
            Nlri::SourceTreeJoin(_) => is_join(),
            Nlri::BfrPrefix(_) => false,
            // Section 14.3.
            Nlri::SharedTreeJoin(_) => signaling != Signaling::SptOnly && is_join(),
            Nlri::Prefix { .. } => {
                self.upstream_named_by(attributes)
                    .is_some_and(|import| import.pe != own)
                    && has_any_target(attributes, &self.settings().prefix_targets.import)
            }
        }
    }

    /// PIM needs no VRF Route Import, only the PE's address on the tunnel (RFC 6037 section 5.2).
    fn upstream_named_by(&self, attributes: &Attributes) -> Option<RouteImport> {
        let settings = self.settings();
        let is_for_joins = settings.signaling != Signaling::Pim && attributes.route_import.is_some();
        if is_for_joins || !settings.next_hop_is_upstream {
            return attributes.route_import;
        }
        let named = attributes
            .connector
            .map(Into::into)
            .or(attributes.route_import.map(|import| import.pe));
        Some(RouteImport {
            pe: named.unwrap_or(attributes.next_hop),
            number: 0,
        })
    }

    /// The attributes that a route is kept with, if it is imported.
    pub fn import(&self, nlri: Nlri, attributes: &Arc<Attributes>) -> Option<Arc<Attributes>> {
        if !self.imports(nlri, attributes) {
            return None;
        }
        match nlri {
            Nlri::Mdt { group, origin, .. } => {
                let tunnel = Tunnel::tree(self.settings().inclusive?.kind, origin.into(), group.into());
                Some(self.attributes_of_tree(origin.into(), tunnel))
            }
            Nlri::Prefix { .. } if self.settings().next_hop_is_upstream => Some(Arc::new(Attributes {
                source_as: attributes.source_as,
                route_import: self.upstream_named_by(attributes),
                ..Attributes::new(attributes.next_hop, [])
            })),
            _ => Some(Arc::clone(attributes)),
        }
    }
}

fn has_any_target(attributes: &Attributes, wanted: &BTreeSet<RouteTarget>) -> bool {
    attributes
        .targets
        .iter()
        .any(|target| matches!(target, Target::Plain(target) if wanted.contains(target)))
}
