//! Where the VPN's addresses are, for the site's PIM. The kernel has no routes to other sites (RFC 6037 section 5.2).

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::vrf::Vrf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Site,
    /// By the address that it has on the tunnel.
    Pe(IpAddr),
}

#[derive(Debug)]
pub struct OriginChanges {
    /// Whether all that was said before is void.
    pub is_whole: bool,
    pub prefixes: Vec<(IpNet, Option<Origin>)>,
}

#[derive(Default)]
pub(super) struct Origins {
    pub stale: BTreeSet<IpNet>,
    pub are_all_stale: bool,
}

fn origin(vrf: &Vrf, prefix: IpNet) -> Option<Origin> {
    if vrf.prefixes.contains(&prefix) {
        return Some(Origin::Site);
    }
    let highest = vrf.routes.upstreams(prefix).pop()?;
    Some(Origin::Pe(vrf.settings().address_on_tunnel(highest.import.pe)))
}

impl Origins {
    pub fn take_changes(&mut self, vrf: &Vrf) -> Option<OriginChanges> {
        let Self {
            mut stale,
            are_all_stale: is_whole,
        } = std::mem::take(self);
        // Without shared trees across the core, PIM need not know where an RP is.
        if !vrf.settings().signaling.has_shared_trees() {
            stale.clear();
        } else if is_whole {
            stale = vrf.prefixes.iter().copied().chain(vrf.routes.prefixes()).collect();
        }
        let prefixes: Vec<_> = stale.into_iter().map(|prefix| (prefix, origin(vrf, prefix))).collect();
        (is_whole || !prefixes.is_empty()).then_some(OriginChanges { is_whole, prefixes })
    }
}
