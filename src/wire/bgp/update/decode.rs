//! Reading an UPDATE. Section numbers are those of RFC 7606.

use std::collections::BTreeSet;
use std::net::IpAddr;

use mcastd_config::Family;

use super::{
    AS_PATH, BIER, CLUSTER_LIST, COMMUNITIES, CONNECTOR, EXTENDED_COMMUNITIES, EXTENDED_LENGTH, IPV4_CONNECTOR,
    IPV6_COMMUNITIES, LOCAL_PREF, MP_REACH_NLRI, MP_UNREACH_NLRI, MULTI_EXIT_DISC, NEXT_HOP, NO_EXPORT, OPTIONAL,
    ORIGIN, ORIGINATOR_ID, PMSI_TUNNEL, TRANSITIVE, Update, specification,
};
use crate::wire::DecodeError;
use crate::wire::bgp::nlri::sized_address;
use crate::wire::bgp::prefix::labelled_withdrawal;
use crate::wire::bgp::{AfiSafi, Attributes, BierTlv, Destination, Nlri, Notification, Pmsi, Safi};
use crate::wire::cursor::Cursor;

const IPV4_UNICAST: AfiSafi = AfiSafi(Family::Ipv4, Safi::Unicast);

/// A path attribute whose value has not been looked at.
struct RawAttribute<'a> {
    flags: u8,
    kind: u8,
    value: &'a [u8],
    /// With its header, as a NOTIFICATION quotes it.
    whole: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    fn read(list: &mut Cursor<'a>) -> Result<Self, DecodeError> {
        let start = list.rest();
        let [flags, kind] = list.array()?;
        let length = if flags & EXTENDED_LENGTH == 0 {
            list.u8()?.into()
        } else {
            list.u16()?
        };
        let value = list.take(length.into())?;
        let whole = &start[..start.len() - list.rest().len()];
        Ok(Self {
            flags,
            kind,
            value,
            whole,
        })
    }

    fn has_wrong_flags(&self) -> bool {
        specification(self.kind).is_some_and(|expected| self.flags & (OPTIONAL | TRANSITIVE) != expected.flags)
    }
}

fn name_of(kind: u8) -> Option<&'static str> {
    specification(kind).map(|known| known.name)
}

/// The content of an MP_REACH_NLRI.
struct Reach {
    next_hop: IpAddr,
    destinations: Vec<Destination>,
}

impl Reach {
    /// Whether it has only S-PMSI A-D routes.
    fn is_selective(&self) -> bool {
        self.destinations
            .iter()
            .all(|Destination(_, nlri)| matches!(nlri, Nlri::Selective(_)))
    }

    fn has_wildcard_route(&self) -> bool {
        self.destinations
            .iter()
            .any(|Destination(_, nlri)| matches!(nlri, Nlri::Selective(route) if route.selector.is_wildcard()))
    }
}

impl Update {
    pub(in crate::wire::bgp) fn decode(body: &[u8], four_octet_as: bool) -> Result<Self, Notification> {
        let mut body = Cursor(body);
        let plain_withdrawals = sized_field(&mut body).map_err(|_| Notification::MALFORMED_ATTRIBUTE_LIST)?;
        let attribute_list = sized_field(&mut body).map_err(|_| Notification::MALFORMED_ATTRIBUTE_LIST)?;
        let plain_announcements = body;

        let mut reader = Reader::default();
        let withdrawn = reader.read_plain_prefixes(plain_withdrawals)?;
        let announced = reader.read_plain_prefixes(plain_announcements)?;
        reader.read_list(attribute_list)?;
        reader.add_plain_routes(withdrawn, announced);
        if [plain_withdrawals, attribute_list, plain_announcements]
            .iter()
            .all(Cursor::is_empty)
        {
            reader.update.end_of_rib = Some(IPV4_UNICAST);
        }
        let attributes = reader.read_deferred(four_octet_as);

        let Reader {
            mut update,
            seen,
            reach,
            ..
        } = reader;
        let announces = seen.contains(&MP_REACH_NLRI) || !plain_announcements.is_empty();
        if update.malformed.is_some() && !announces {
            // Section 5.2: the routes may be in what could not be read.
            return Err(Notification::MALFORMED_ATTRIBUTE_LIST);
        }
        // The marker has no other attribute.
        if seen.len() > 1 {
            update.end_of_rib = None;
        }
        if update.malformed.is_none() && announces {
            let missing = [ORIGIN, AS_PATH].into_iter().find(|kind| !seen.contains(kind));
            update.malformed = missing.and_then(name_of);
        }
        if let Some(Reach { destinations, .. }) = reach {
            if update.malformed.is_some() {
                update.withdrawn.extend(destinations);
            } else {
                update.announced = Some((attributes, destinations));
            }
        }
        Ok(update)
    }
}

/// What has been learnt from a list of attributes so far.
#[derive(Default)]
struct Reader<'a> {
    update: Update,
    /// The types of the attributes.
    seen: BTreeSet<u8>,
    /// `None` also for a family that we do not speak.
    reach: Option<Reach>,
    /// Those that describe the routes. They wait for the next hop, which may come last.
    deferred: Vec<RawAttribute<'a>>,
}

impl<'a> Reader<'a> {
    /// A field of RFC 4271 that has IPv4 unicast prefixes (section 5.3).
    fn read_plain_prefixes(&mut self, list: Cursor<'_>) -> Result<Vec<Destination>, Notification> {
        self.read_destinations(list, IPV4_UNICAST)
            .map_err(|_| Notification::INVALID_NETWORK_FIELD)
    }

    /// Routes that have no next hop of their own, or that share the message with others, are taken as withdrawn.
    fn add_plain_routes(&mut self, withdrawn: Vec<Destination>, destinations: Vec<Destination>) {
        self.update.withdrawn.extend(withdrawn);
        let next_hop = self.deferred.iter().find(|attribute| attribute.kind == NEXT_HOP);
        match next_hop.map(|attribute| sized_address(attribute.value)) {
            Some(Ok(next_hop)) if self.reach.is_none() && !destinations.is_empty() => {
                self.reach = Some(Reach { next_hop, destinations });
            }
            _ => self.update.withdrawn.extend(destinations),
        }
    }

    fn read_list(&mut self, mut list: Cursor<'a>) -> Result<(), Notification> {
        while !list.is_empty() {
            let Ok(attribute) = RawAttribute::read(&mut list) else {
                self.update.malformed = Some("the attribute list");
                break;
            };
            let is_repeated = !self.seen.insert(attribute.kind);
            let has_routes = matches!(attribute.kind, MP_REACH_NLRI | MP_UNREACH_NLRI);
            // Section 3 (g).
            match (has_routes, is_repeated) {
                (true, true) => return Err(Notification::MALFORMED_ATTRIBUTE_LIST),
                (true, false) => self
                    .read_routes(&attribute)
                    .map_err(|_| Notification::OPTIONAL_ATTRIBUTE_ERROR.with(attribute.whole))?,
                (false, true) => {}
                (false, false) => self.defer(attribute)?,
            }
        }
        Ok(())
    }

    fn defer(&mut self, attribute: RawAttribute<'a>) -> Result<(), Notification> {
        let Some(name) = name_of(attribute.kind) else {
            if attribute.flags & OPTIONAL == 0 {
                return Err(Notification::UNRECOGNIZED_WELL_KNOWN.with(attribute.whole));
            }
            return Ok(());
        };
        if attribute.has_wrong_flags() {
            self.update.malformed = Some(name);
        } else {
            self.deferred.push(attribute);
        }
        Ok(())
    }

    /// An MP_REACH_NLRI or an MP_UNREACH_NLRI.
    fn read_routes(&mut self, attribute: &RawAttribute<'_>) -> Result<(), DecodeError> {
        if attribute.has_wrong_flags() {
            return Err(DecodeError::Malformed);
        }
        if attribute.kind == MP_REACH_NLRI {
            self.read_reach(Cursor(attribute.value))
        } else {
            self.read_unreach(Cursor(attribute.value))
        }
    }

    fn read_reach(&mut self, mut value: Cursor<'_>) -> Result<(), DecodeError> {
        let family = read_family(&mut value)?;
        let next_hop_len = value.u8()?;
        let next_hop = value.take(next_hop_len.into())?;
        let _reserved = value.u8()?;
        if let Some(family @ AfiSafi(_, safi)) = family.filter(has_routes_of_use) {
            let next_hop = read_next_hop(next_hop, safi)?;
            let destinations = self.read_destinations(value, family)?;
            self.reach = Some(Reach { next_hop, destinations });
        }
        Ok(())
    }

    fn read_unreach(&mut self, mut value: Cursor<'_>) -> Result<(), DecodeError> {
        let Some(family) = read_family(&mut value)?.filter(has_routes_of_use) else {
            return Ok(());
        };
        if value.is_empty() {
            self.update.end_of_rib = Some(family);
        }
        self.update.withdrawn = self.read_destinations(value, family)?;
        if let AfiSafi(family, Safi::VpnMulticast) = family {
            self.withdraw_labelled(value, family)?;
        }
        Ok(())
    }

    /// Adds the other reading of each route, since the one that was announced may have been either.
    fn withdraw_labelled(&mut self, mut list: Cursor<'_>, family: Family) -> Result<(), DecodeError> {
        while !list.is_empty() {
            if let Some((rd, prefix)) = labelled_withdrawal(list, family) {
                let labelled = false;
                let nlri = Nlri::Prefix { prefix, rd, labelled };
                self.update.withdrawn.push(Destination(family, nlri));
            }
            let bits = list.u8()?;
            list.skip(bits.div_ceil(8).into())?;
        }
        Ok(())
    }

    fn read_destinations(&mut self, mut list: Cursor<'_>, family: AfiSafi) -> Result<Vec<Destination>, DecodeError> {
        let mut destinations = Vec::new();
        while !list.is_empty() {
            match Nlri::read(&mut list, family) {
                Ok(nlri) => destinations.push(Destination(family.0, nlri)),
                Err(DecodeError::Foreign) => self.update.discarded += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(destinations)
    }

    fn read_deferred(&mut self, four_octet_as: bool) -> Attributes {
        let next_hop = match &self.reach {
            Some(reach) => reach.next_hop,
            None => Family::Ipv4.unspecified(),
        };
        let mut attributes = Attributes::new(next_hop, []);
        for &RawAttribute { kind, value, .. } in &self.deferred {
            let outcome = if kind == PMSI_TUNNEL {
                // Without a next hop, the family of its addresses is unknown.
                let Some(reach) = &self.reach else { continue };
                self.update.has_odd_flags = Pmsi::has_lone_per_flow_flag(value) && reach.has_wildcard_route();
                Pmsi::decode(value, next_hop, reach.is_selective()).map(|pmsi| attributes.pmsi = Some(pmsi))
            } else {
                read_attribute(&mut attributes, kind, value, four_octet_as)
            };
            if outcome.is_err() {
                self.update.malformed = name_of(kind);
            }
        }
        attributes
    }
}

fn sized_field<'a>(body: &mut Cursor<'a>) -> Result<Cursor<'a>, DecodeError> {
    let length = body.u16()?;
    body.take(length.into()).map(Cursor)
}

/// `None` for one that we do not speak.
fn read_family(value: &mut Cursor<'_>) -> Result<Option<AfiSafi>, DecodeError> {
    let afi = value.u16()?;
    let safi = value.u8()?;
    Ok(AfiSafi::from_numbers(afi, safi))
}

/// Every neighbour gets all our routes, whichever targets it asks for.
fn has_routes_of_use(family: &AfiSafi) -> bool {
    *family != AfiSafi::ROUTE_TARGET
}

fn read_next_hop(bytes: &[u8], safi: Safi) -> Result<IpAddr, DecodeError> {
    let address = match (safi, bytes.len()) {
        (Safi::McastVpn | Safi::Mdt, _) => bytes,
        // A zero RD comes first, and a link-local address may follow.
        (_, 12) => &bytes[8..],
        (_, 24 | 48) => &bytes[8..24],
        // A global and a link-local address, without RDs.
        (_, 32) => &bytes[..16],
        _ => bytes,
    };
    sized_address(address).map(|address| address.to_canonical())
}

/// Section 7. An error calls for treat-as-withdraw.
fn read_attribute(attributes: &mut Attributes, kind: u8, value: &[u8], four_octet_as: bool) -> Result<(), DecodeError> {
    match kind {
        ORIGIN if !matches!(value, [0..=2]) => return Err(DecodeError::Malformed),
        AS_PATH => check_as_path(Cursor(value), four_octet_as)?,
        NEXT_HOP | MULTI_EXIT_DISC | LOCAL_PREF if value.len() != 4 => return Err(DecodeError::Malformed),
        COMMUNITIES => attributes.no_export = elements(value)?.contains(&NO_EXPORT),
        ORIGINATOR_ID => {
            let octets = <[u8; 4]>::try_from(value).map_err(|_| DecodeError::Malformed)?;
            attributes.originator = Some(octets.into());
        }
        // Some routers put an RD before the address.
        CONNECTOR if value.starts_with(&IPV4_CONNECTOR) && matches!(value.len(), 6 | 14) => {
            attributes.connector = value.last_chunk::<4>().map(|&octets| octets.into());
        }
        BIER => attributes.bier = BierTlv::decode_all(value, attributes.next_hop).unwrap_or_default(),
        CLUSTER_LIST => {
            let _cluster_ids = elements::<4>(value)?;
        }
        EXTENDED_COMMUNITIES => {
            for &community in elements(value)? {
                attributes.read_community(community);
            }
        }
        IPV6_COMMUNITIES => {
            for &community in elements(value)? {
                attributes.read_ipv6_community(community);
            }
        }
        _ => {}
    }
    Ok(())
}

/// Section 7.2.
fn check_as_path(mut path: Cursor<'_>, four_octet_as: bool) -> Result<(), DecodeError> {
    let as_number_len = if four_octet_as { 4 } else { 2 };
    while !path.is_empty() {
        let [segment_type, count] = path.array()?;
        if !(1..=4).contains(&segment_type) || count == 0 {
            return Err(DecodeError::Malformed);
        }
        path.skip(usize::from(count) * as_number_len)?;
    }
    Ok(())
}

/// A list of at least one whole element.
fn elements<const N: usize>(value: &[u8]) -> Result<&[[u8; N]], DecodeError> {
    let (elements, remainder) = value.as_chunks();
    if elements.is_empty() || !remainder.is_empty() {
        return Err(DecodeError::Malformed);
    }
    Ok(elements)
}
