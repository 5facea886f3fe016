//! LDP, as far as multipoint LSPs need it.

use std::net::{IpAddr, Ipv4Addr};

use super::{limit, read_interfaces};
use crate::Family;
use crate::load::leaf::Address;
use crate::load::reader::Reader;
use crate::model::bgp::BgpIdentity;
use crate::model::password::{Key, Surroundings};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ldp {
    pub interfaces: Vec<String>,
    pub lsr_id: Ipv4Addr,
    pub transport_address: IpAddr,
    /// In seconds, as the next is.
    pub hello_hold_time: u16,
    pub keepalive_time: u16,
    /// If there are any, no others are heard (RFC 5036 section 2.9.2).
    pub neighbors: Vec<LdpNeighbor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LdpNeighbor {
    /// Its transport address.
    pub address: IpAddr,
    pub key: Option<Key>,
}

impl Ldp {
    pub const MAX_NEIGHBORS: usize = 256;

    pub fn key_of(&self, address: IpAddr) -> Option<&Key> {
        let neighbor = self.neighbors.iter().find(|neighbor| neighbor.address == address)?;
        neighbor.key.as_ref()
    }

    pub(super) fn read(ldp: &mut Reader<'_>, identity: BgpIdentity, surroundings: Surroundings) -> Self {
        ldp.read_only(&["status"]);
        let core = Some(Family::of(identity.address));
        let neighbors = ldp.list("neighbor", &["address"], |entry| {
            let address = entry.mandatory("address", Address::Unicast(core));
            let key = Key::read(entry, surroundings);
            Some(LdpNeighbor { address: address?, key })
        });
        limit(ldp, "neighbor", neighbors.len(), Self::MAX_NEIGHBORS);
        let lsr_id = match ldp.leaf("lsr-id", Address::Unicast(Some(Family::Ipv4))) {
            Some(IpAddr::V4(address)) => address,
            _ => identity.router_id,
        };
        let transport_address = ldp.leaf("transport-address", Address::Unicast(core));
        Self {
            interfaces: read_interfaces(ldp),
            lsr_id,
            transport_address: transport_address.unwrap_or(identity.address),
            hello_hold_time: ldp.leaf("hello-hold-time", 3..=3600).unwrap_or(15),
            keepalive_time: ldp.leaf("keepalive-time", 3..=3600).unwrap_or(180),
            neighbors,
        }
    }
}
