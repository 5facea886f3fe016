//! Writing UPDATEs.

use std::net::IpAddr;

use mcastd_config::Family;

use super::{
    AS_PATH, BIER, COMMUNITIES, CONNECTOR, EXTENDED_COMMUNITIES, EXTENDED_LENGTH, IPV4_CONNECTOR, IPV6_COMMUNITIES,
    LOCAL_PREF, MP_REACH_NLRI, MP_UNREACH_NLRI, NO_EXPORT, OPTIONAL, ORIGIN, ORIGINATOR_ID, PMSI_TUNNEL, specification,
};
use crate::wire::bgp::{
    AfiSafi, Attributes, Destination, HEADER_LEN, MAX_MESSAGE_LEN, Nlri, Safi, UPDATE, put_message,
};
use crate::wire::cursor::Put;

const ORIGIN_IGP: u8 = 0;
const DEFAULT_LOCAL_PREF: u32 = 100;
const ZERO_RD: [u8; 8] = [0; 8];
/// The message's header, its two length fields, and the header of the attribute that has the routes.
const FRAMING_LEN: usize = HEADER_LEN + 2 + 2 + 4;

/// Announces the routes, or without attributes withdraws them, in as few messages as they fit in.
pub fn put_updates(stream: &mut Vec<u8>, attributes: Option<&Attributes>, destinations: &[Destination]) {
    for batch in destinations.chunk_by(may_share_message) {
        put_batch(stream, attributes, batch);
    }
}

/// Leaf A-D routes go apart, since their PMSI Tunnel attribute has other flags.
fn may_share_message(one: &Destination, other: &Destination) -> bool {
    one.afi_safi() == other.afi_safi() && is_leaf(one) == is_leaf(other)
}

fn is_leaf(Destination(_, nlri): &Destination) -> bool {
    matches!(nlri, Nlri::Leaf { .. })
}

fn put_batch(stream: &mut Vec<u8>, attributes: Option<&Attributes>, batch: &[Destination]) {
    let Some(first) = batch.first() else { return };
    let put_nlri = |Destination(_, nlri): &Destination, list: &mut Vec<u8>| nlri.put(list);
    put_routes(stream, first.afi_safi(), attributes, is_leaf(first), batch, put_nlri);
}

/// A withdrawal of nothing (RFC 4724 section 2).
pub fn put_end_of_rib(stream: &mut Vec<u8>, family: AfiSafi) {
    if family == AfiSafi(Family::Ipv4, Safi::Unicast) {
        return put_message(stream, UPDATE, &[0; 4]);
    }
    put_routes(stream, family, None, false, &[], Nlri::put);
}

pub(in crate::wire::bgp) fn put_routes<T>(
    stream: &mut Vec<u8>,
    family: AfiSafi,
    attributes: Option<&Attributes>,
    are_leaves: bool,
    routes: &[T],
    put_nlri: impl Fn(&T, &mut Vec<u8>),
) {
    // The value of the attribute that has the routes.
    let mut value = Vec::new();
    value.put_u16(family.afi());
    value.push(family.safi());
    let (kind, other_attributes) = match attributes {
        Some(attributes) => {
            put_next_hop(&mut value, attributes.next_hop, family);
            value.push(0); // Reserved
            (MP_REACH_NLRI, encode_attributes(attributes, are_leaves))
        }
        None => (MP_UNREACH_NLRI, Vec::new()),
    };
    let routes_start = value.len();
    let room = MAX_MESSAGE_LEN.saturating_sub(FRAMING_LEN + other_attributes.len());
    for route in routes {
        let this_start = value.len();
        put_nlri(route, &mut value);
        if value.len() > room && this_start > routes_start {
            // The earlier routes fill a message, and this one starts the next.
            put_update(stream, kind, &value[..this_start], &other_attributes);
            value.drain(routes_start..this_start);
        }
    }
    put_update(stream, kind, &value, &other_attributes);
}

/// The attribute with the routes comes first (RFC 7606 section 5.1).
fn put_update(stream: &mut Vec<u8>, kind: u8, routes: &[u8], other_attributes: &[u8]) {
    let mut list = Vec::new();
    put_attribute(&mut list, kind, routes);
    list.extend(other_attributes);
    let mut body = Vec::with_capacity(4 + list.len());
    body.put_u16(0); // Withdrawn Routes Length
    body.put_u16(list.len() as u16);
    body.extend(list);
    put_message(stream, UPDATE, &body);
}

/// With its length.
fn put_next_hop(value: &mut Vec<u8>, next_hop: IpAddr, AfiSafi(family, safi): AfiSafi) {
    let mut field = Vec::new();
    if matches!(safi, Safi::Unicast | Safi::McastVpn | Safi::Mdt | Safi::RouteTarget) {
        field.put_address(next_hop);
    } else {
        field.extend(ZERO_RD);
        field.put_address(match next_hop {
            // RFC 4659 section 3.2.1.2.
            IpAddr::V4(address) if family == Family::Ipv6 => address.to_ipv6_mapped().into(),
            address => address,
        });
    }
    value.push(field.len() as u8);
    value.extend(field);
}

fn encode_attributes(attributes: &Attributes, in_leaf: bool) -> Vec<u8> {
    let communities = attributes.communities();
    let mut list = Vec::new();
    put_attribute(&mut list, ORIGIN, &[ORIGIN_IGP]);
    put_attribute(&mut list, AS_PATH, &[]);
    put_attribute(&mut list, LOCAL_PREF, &DEFAULT_LOCAL_PREF.to_be_bytes());
    if attributes.no_export {
        put_attribute(&mut list, COMMUNITIES, &NO_EXPORT);
    }
    if let Some(originator) = attributes.originator {
        put_attribute(&mut list, ORIGINATOR_ID, &originator.octets());
    }
    if !communities.extended.is_empty() {
        put_attribute(&mut list, EXTENDED_COMMUNITIES, &communities.extended);
    }
    if let Some(pe) = attributes.connector {
        put_attribute(&mut list, CONNECTOR, &[&IPV4_CONNECTOR[..], &pe.octets()].concat());
    }
    if let Some(pmsi) = attributes.pmsi {
        put_attribute(&mut list, PMSI_TUNNEL, &pmsi.encode(in_leaf));
    }
    if !communities.ipv6.is_empty() {
        put_attribute(&mut list, IPV6_COMMUNITIES, &communities.ipv6);
    }
    if !attributes.bier.is_empty() {
        let mut value = Vec::new();
        for tlv in &attributes.bier {
            tlv.put(&mut value);
        }
        put_attribute(&mut list, BIER, &value);
    }
    list
}

fn put_attribute(list: &mut Vec<u8>, kind: u8, value: &[u8]) {
    let flags = specification(kind).map_or(OPTIONAL, |known| known.flags);
    let length = value.len() as u16;
    if let Ok(length) = u8::try_from(length) {
        list.extend([flags, kind, length]);
    } else {
        list.extend([flags | EXTENDED_LENGTH, kind]);
        list.put_u16(length);
    }
    list.extend(value);
}
