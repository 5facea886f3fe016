//! Route Target membership (RFC 4684), by which a speaker asks for the routes of its own VPNs alone.

use std::net::IpAddr;

use mcastd_config::RouteTarget;

use super::update::put_routes;
use super::{AfiSafi, Attributes};
use crate::wire::cursor::Put;

/// An origin AS and a whole route target.
const FULL_LENGTH_BITS: u8 = 96;

/// Section 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Membership {
    /// Asks for every route.
    Default,
    Target {
        origin_as: u32,
        target: RouteTarget,
    },
}

impl Membership {
    fn put(&self, list: &mut Vec<u8>) {
        match *self {
            Self::Default => list.push(0),
            Self::Target { origin_as, target } => {
                list.push(FULL_LENGTH_BITS);
                list.put_u32(origin_as);
                list.extend(target.0);
            }
        }
    }
}

/// Announces them, or without a next hop withdraws them.
pub fn put_memberships(stream: &mut Vec<u8>, next_hop: Option<IpAddr>, memberships: &[Membership]) {
    if memberships.is_empty() {
        return;
    }
    let attributes = next_hop.map(|next_hop| Attributes::new(next_hop, []));
    let family = AfiSafi::ROUTE_TARGET;
    put_routes(stream, family, attributes.as_ref(), false, memberships, Membership::put);
}
