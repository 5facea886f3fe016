//! The UPDATE message, with the error handling of RFC 7606. Section numbers are that RFC's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use mcastd_config::Family;

use super::nlri::{read_prefix, sized_address};
use super::{AfiSafi, Attributes, Destination, HEADER_LEN, MAX_MESSAGE_LEN, Nlri, Notification, Pmsi, Safi};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MULTI_EXIT_DISC: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
const MP_REACH_NLRI: u8 = 14;
const MP_UNREACH_NLRI: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const PMSI_TUNNEL: u8 = 22;
const IPV6_COMMUNITIES: u8 = 25;

const NO_EXPORT: [u8; 4] = [0xff, 0xff, 0xff, 0x01];
const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Destination>,
    pub announced: Option<(Attributes, Vec<Destination>)>,
    /// The attribute for which the announced routes were moved to `withdrawn`.
    pub malformed: Option<&'static str>,
    /// Routes of types that we do not know.
    pub discarded: usize,
    /// A wildcard route asks for leaves for each flow, and not for the tunnel. It is taken to ask for both.
    pub has_odd_flags: bool,
}

/// The name of an attribute that we know, and the flags that it must have.
fn specification(kind: u8) -> Option<(&'static str, u8)> {
    Some(match kind {
        ORIGIN => ("ORIGIN", TRANSITIVE),
        AS_PATH => ("AS_PATH", TRANSITIVE),
        NEXT_HOP => ("NEXT_HOP", TRANSITIVE),
        MULTI_EXIT_DISC => ("MULTI_EXIT_DISC", OPTIONAL),
        LOCAL_PREF => ("LOCAL_PREF", TRANSITIVE),
        ATOMIC_AGGREGATE => ("ATOMIC_AGGREGATE", TRANSITIVE),
        AGGREGATOR => ("AGGREGATOR", OPTIONAL | TRANSITIVE),
        COMMUNITIES => ("COMMUNITIES", OPTIONAL | TRANSITIVE),
        ORIGINATOR_ID => ("ORIGINATOR_ID", OPTIONAL),
        CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL),
        MP_REACH_NLRI => ("MP_REACH_NLRI", OPTIONAL),
        MP_UNREACH_NLRI => ("MP_UNREACH_NLRI", OPTIONAL),
        EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
        PMSI_TUNNEL => ("PMSI_TUNNEL", OPTIONAL | TRANSITIVE),
        IPV6_COMMUNITIES => ("IPV6_EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
        _ => return None,
    })
}

fn sized_field<'a>(body: &mut Cursor<'a>) -> Result<Cursor<'a>, DecodeError> {
    let length = body.u16()?;
    body.take(length.into()).map(Cursor)
}

/// The flags, the type and the value.
fn next_attribute<'a>(list: &mut Cursor<'a>) -> Result<(u8, u8, &'a [u8]), DecodeError> {
    let [flags, kind] = list.array()?;
    let length = if flags & EXTENDED_LENGTH == 0 {
        list.u8()?.into()
    } else {
        list.u16()?
    };
    Ok((flags, kind, list.take(length.into())?))
}

/// IPv4 unicast is never negotiated, so its fields are only checked (section 5.3).
fn check_plain_prefixes(mut list: Cursor<'_>) -> Result<(), Notification> {
    while let Ok(bits) = list.u8() {
        read_prefix(&mut list, Family::Ipv4, bits).map_err(|_| Notification::INVALID_NETWORK_FIELD)?;
    }
    Ok(())
}

/// Section 7.2.
fn is_as_path(value: &[u8], four_octet_as: bool) -> bool {
    let mut path = Cursor(value);
    while !path.0.is_empty() {
        let Ok([1..=4, count @ 1..=255]) = path.array() else {
            return false;
        };
        if path
            .take(usize::from(count) * if four_octet_as { 4 } else { 2 })
            .is_err()
        {
            return false;
        }
    }
    true
}

/// A list of at least one whole element.
fn elements<const N: usize>(value: &[u8]) -> Option<&[[u8; N]]> {
    if let (list @ [_, ..], []) = value.as_chunks() {
        Some(list)
    } else {
        None
    }
}

/// Section 7. Returns `None` for an attribute that calls for treat-as-withdraw.
fn read_attribute(attributes: &mut Attributes, kind: u8, value: &[u8], four_octet_as: bool) -> Option<()> {
    match kind {
        ORIGIN => matches!(value, [0..=2]).then_some(())?,
        AS_PATH => is_as_path(value, four_octet_as).then_some(())?,
        NEXT_HOP | MULTI_EXIT_DISC | LOCAL_PREF => (value.len() == 4).then_some(())?,
        COMMUNITIES => attributes.no_export = elements(value)?.contains(&NO_EXPORT),
        ORIGINATOR_ID => attributes.originator = Some(<[u8; 4]>::try_from(value).ok()?.into()),
        CLUSTER_LIST => elements::<4>(value).map(drop)?,
        EXTENDED_COMMUNITIES => elements(value)?.iter().for_each(|&it| attributes.read_community(it)),
        IPV6_COMMUNITIES => elements(value)?
            .iter()
            .for_each(|&it| attributes.read_ipv6_community(it)),
        PMSI_TUNNEL => attributes.pmsi = Some(Pmsi::decode(value, Family::of(attributes.next_hop)).ok()?),
        _ => {}
    }
    Some(())
}

fn read_next_hop(bytes: &[u8], safi: Safi) -> Result<IpAddr, DecodeError> {
    let address = match (safi, bytes.len()) {
        (Safi::McastVpn, _) => bytes,
        // A zero RD comes first, and a link-local address may follow.
        (_, 12 | 24 | 48) => &bytes[8..bytes.len().min(24)],
        (_, 32) => &bytes[..16],
        _ => bytes,
    };
    sized_address(address).map(|address| address.to_canonical())
}

impl Update {
    pub(super) fn decode(body: &[u8], four_octet_as: bool) -> Result<Self, Notification> {
        let (mut body, mut this) = (Cursor(body), Self::default());
        let mut field = || sized_field(&mut body).map_err(|_| Notification::MALFORMED_ATTRIBUTE_LIST);
        let (plain_withdrawals, mut list) = (field()?, field()?);
        [plain_withdrawals, body]
            .into_iter()
            .try_for_each(check_plain_prefixes)?;
        let (mut seen, mut others, mut reached) = (BTreeSet::new(), Vec::new(), None);
        while !list.0.is_empty() {
            let start = list.0;
            let Ok((flags, kind, value)) = next_attribute(&mut list) else {
                this.malformed = Some("the attribute list");
                break;
            };
            let whole = &start[..start.len() - list.0.len()];
            let expected = specification(kind);
            let wrong_flags = expected.filter(|&(_, expected)| flags & (OPTIONAL | TRANSITIVE) != expected);
            let incorrect = || Notification::OPTIONAL_ATTRIBUTE_ERROR.with(whole);
            match (kind, seen.insert(kind)) {
                (MP_REACH_NLRI | MP_UNREACH_NLRI, false) => return Err(Notification::MALFORMED_ATTRIBUTE_LIST),
                (MP_REACH_NLRI | MP_UNREACH_NLRI, _) if wrong_flags.is_some() => return Err(incorrect()),
                (MP_REACH_NLRI, _) => reached = this.read_reach(Cursor(value)).map_err(|_| incorrect())?,
                (MP_UNREACH_NLRI, _) => this.read_unreach(Cursor(value)).map_err(|_| incorrect())?,
                (_, false) => {}
                _ if expected.is_none() && flags & OPTIONAL == 0 => {
                    return Err(Notification::UNRECOGNIZED_WELL_KNOWN.with(whole));
                }
                _ if wrong_flags.is_some() => this.malformed = wrong_flags.map(|(name, _)| name),
                _ => others.extend(expected.map(|(name, _)| (name, kind, value))),
            }
        }
        let announces = seen.contains(&MP_REACH_NLRI) || !body.0.is_empty();
        let next_hop = reached
            .as_ref()
            .map_or(Family::Ipv4.unspecified(), |&(next_hop, _)| next_hop);
        let mut attributes = Attributes::new(next_hop, []);
        for (name, kind, value) in others
            .into_iter()
            .filter(|&(_, kind, _)| kind != PMSI_TUNNEL || reached.is_some())
        {
            if read_attribute(&mut attributes, kind, value, four_octet_as).is_none() {
                this.malformed = Some(name);
            }
            let is_wildcard = |it: &Destination| matches!(it.1, Nlri::Selective(route) if route.selector.is_wildcard());
            this.has_odd_flags |= kind == PMSI_TUNNEL
                && Pmsi::has_lone_per_flow_flag(value)
                && reached.iter().flat_map(|it| &it.1).any(is_wildcard);
        }
        if this.malformed.is_some() && !announces {
            // Section 5.2: the routes may be in what could not be read.
            return Err(Notification::MALFORMED_ATTRIBUTE_LIST);
        }
        let missing = [ORIGIN, AS_PATH]
            .into_iter()
            .find(|kind| announces && !seen.contains(kind));
        this.malformed = this.malformed.or(missing.and_then(specification).map(|(name, _)| name));
        match (reached, this.malformed) {
            (Some((_, destinations)), None) => this.announced = Some((attributes, destinations)),
            (Some((_, destinations)), Some(_)) => this.withdrawn.extend(destinations),
            (None, _) => {}
        }
        Ok(this)
    }

    fn read_reach(&mut self, mut value: Cursor<'_>) -> Result<Option<(IpAddr, Vec<Destination>)>, DecodeError> {
        let (family, length) = (AfiSafi::from_numbers(value.u16()?, value.u8()?), value.u8()?);
        let (next_hop, _reserved) = (value.take(length.into())?, value.u8()?);
        let Some(family) = family else { return Ok(None) };
        Ok(Some((
            read_next_hop(next_hop, family.1)?,
            self.read_destinations(value, family)?,
        )))
    }

    fn read_unreach(&mut self, mut value: Cursor<'_>) -> Result<(), DecodeError> {
        if let Some(family) = AfiSafi::from_numbers(value.u16()?, value.u8()?) {
            self.withdrawn = self.read_destinations(value, family)?;
        }
        Ok(())
    }

    fn read_destinations(&mut self, mut list: Cursor<'_>, family: AfiSafi) -> Result<Vec<Destination>, DecodeError> {
        let mut destinations = Vec::new();
        while !list.0.is_empty() {
            match Nlri::read(&mut list, family) {
                Ok(nlri) => destinations.push(Destination(family.0, nlri)),
                Err(DecodeError::Foreign) => self.discarded += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(destinations)
    }
}

fn put_attribute(list: &mut Vec<u8>, kind: u8, value: &[u8]) {
    let flags = specification(kind).map_or(OPTIONAL, |(_, flags)| flags);
    match (value.len() as u16).to_be_bytes() {
        [0, length] => list.extend([flags, kind, length]),
        [high, low] => list.extend([flags | EXTENDED_LENGTH, kind, high, low]),
    }
    list.extend(value);
}

fn encode_attributes(attributes: &Attributes, in_leaf: bool) -> Vec<u8> {
    let mut list = Vec::new();
    put_attribute(&mut list, ORIGIN, &[0]);
    put_attribute(&mut list, AS_PATH, &[]);
    put_attribute(&mut list, LOCAL_PREF, &DEFAULT_LOCAL_PREF.to_be_bytes());
    let [short, long] = attributes.communities();
    let optional = [
        (
            COMMUNITIES,
            if attributes.no_export {
                NO_EXPORT.to_vec()
            } else {
                Vec::new()
            },
        ),
        (
            ORIGINATOR_ID,
            attributes.originator.map(|id| id.octets().to_vec()).unwrap_or_default(),
        ),
        (EXTENDED_COMMUNITIES, short),
        (
            PMSI_TUNNEL,
            attributes.pmsi.map(|pmsi| pmsi.encode(in_leaf)).unwrap_or_default(),
        ),
        (IPV6_COMMUNITIES, long),
    ];
    optional
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .for_each(|(kind, value)| put_attribute(&mut list, *kind, value));
    list
}

fn put_next_hop(value: &mut Vec<u8>, next_hop: IpAddr, AfiSafi(family, safi): AfiSafi) {
    let mut field = if safi == Safi::McastVpn { Vec::new() } else { vec![0; 8] };
    field.put_address(match next_hop {
        // RFC 4659 section 3.2.1.2.
        IpAddr::V4(address) if safi != Safi::McastVpn && family == Family::Ipv6 => address.to_ipv6_mapped().into(),
        address => address,
    });
    value.extend([field.len() as u8].into_iter().chain(field).chain([0]));
}

/// Announces the routes, or without attributes withdraws them, in as few messages as they fit in.
pub fn put_updates(stream: &mut Vec<u8>, attributes: Option<&Attributes>, destinations: &[Destination]) {
    let class = |it: &Destination| (it.afi_safi(), matches!(it.1, Nlri::Leaf { .. }));
    for run in destinations.chunk_by(|a, b| class(a) == class(b)) {
        let (family, in_leaf) = class(&run[0]);
        let mut value = vec![0, family.afi() as u8, family.1 as u8];
        attributes
            .iter()
            .for_each(|attributes| put_next_hop(&mut value, attributes.next_hop, family));
        let others = attributes
            .map(|attributes| encode_attributes(attributes, in_leaf))
            .unwrap_or_default();
        let (head, room) = (
            value.len(),
            MAX_MESSAGE_LEN.saturating_sub(HEADER_LEN + 8 + others.len()),
        );
        let mut put = |value: &[u8]| {
            // Section 5.1: the routes come first.
            let mut list = Vec::new();
            put_attribute(
                &mut list,
                if attributes.is_some() {
                    MP_REACH_NLRI
                } else {
                    MP_UNREACH_NLRI
                },
                value,
            );
            let length = ((list.len() + others.len()) as u16).to_be_bytes();
            super::put_message(stream, super::UPDATE, &[&[0, 0], &length[..], &list, &others].concat());
        };
        for Destination(_, nlri) in run {
            let before = value.len();
            nlri.put(&mut value);
            if value.len() > room && before > head {
                put(&value[..before]);
                value.drain(head..before);
            }
        }
        put(&value);
    }
}
