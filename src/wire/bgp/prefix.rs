//! The NLRI of VPN prefixes: SAFI 128 (RFC 4364), and SAFI 129 (RFC 6514 section 10).

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{Family, RouteDistinguisher};

use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const RD_BITS: u8 = 64;
const LABEL_BITS: u8 = 24;
const BOTTOM_OF_STACK: u8 = 0x01;
/// Label 3 at the bottom of the stack. No label of a prefix means anything to us.
const IMPLICIT_NULL: [u8; 3] = [0, 0, 0x31];

/// After `Foreign`, the cursor is at the next route.
pub(super) fn read_vpn_prefix(
    list: &mut Cursor<'_>,
    family: Family,
    is_unicast: bool,
) -> Result<(RouteDistinguisher, IpNet), DecodeError> {
    let bits = list.u8()?;
    let field = list.take(bits.div_ceil(8).into())?;
    let labelled = read_behind(LABEL_BITS, field, bits, family);
    if is_unicast {
        return labelled;
    }
    // SAFI 129 has no label, but some routers put one there, and nothing on the wire says which.
    match (read_behind(0, field, bits, family), labelled) {
        (Ok(plain), _) if is_plausible(plain) => Ok(plain),
        (_, Ok(labelled)) if is_plausible(labelled) && ends_stack(field) => Ok(labelled),
        (Ok(plain), _) => Ok(plain),
        (Err(_), Ok(_)) => Err(DecodeError::Foreign),
        (Err(error), Err(_)) => Err(error),
    }
}

fn ends_stack(field: &[u8]) -> bool {
    field.get(2).is_some_and(|last| last & BOTTOM_OF_STACK != 0)
}

/// What the next route of SAFI 129 withdraws if it has a label field, whose value is then no guide (RFC 8277 section 2.4).
pub(super) fn labelled_withdrawal(mut list: Cursor<'_>, family: Family) -> Option<(RouteDistinguisher, IpNet)> {
    let route = read_vpn_prefix(&mut list, family, true).ok()?;
    is_plausible(route).then_some(route)
}

fn read_behind(
    label_bits: u8,
    field: &[u8],
    bits: u8,
    family: Family,
) -> Result<(RouteDistinguisher, IpNet), DecodeError> {
    let prefix_bits = bits.checked_sub(label_bits + RD_BITS).ok_or(DecodeError::Malformed)?;
    let mut field = Cursor(field);
    field.skip(usize::from(label_bits / 8))?;
    let rd = RouteDistinguisher(field.array()?);
    Ok((rd, read_prefix(&mut field, family, prefix_bits)?))
}

/// Whether the RD has a type that is in use, and a host could be in the prefix.
fn is_plausible((rd, prefix): (RouteDistinguisher, IpNet)) -> bool {
    let has_hosts = match prefix.network() {
        _ if prefix.prefix_len() == 0 => true,
        IpAddr::V4(network) => network.octets()[0] != 0,
        // Global and unique local addresses.
        IpAddr::V6(network) => matches!(network.octets()[0], 0x20..=0x3f | 0xfc | 0xfd),
    };
    matches!(rd.0, [0, 0..=2 | 6, ..]) && has_hosts
}

pub(super) fn put_vpn_prefix(list: &mut Vec<u8>, rd: RouteDistinguisher, prefix: IpNet, is_unicast: bool) {
    let mut field = Vec::new();
    if is_unicast {
        field.extend(IMPLICIT_NULL);
    }
    field.extend(rd.0);
    let bits = 8 * field.len() as u8 + prefix.prefix_len();
    field.put_address(prefix.network());
    field.truncate(bits.div_ceil(8).into());
    list.push(bits);
    list.extend(field);
}

/// Only the bytes that the prefix reaches into are sent.
pub(super) fn read_prefix(list: &mut Cursor<'_>, family: Family, bits: u8) -> Result<IpNet, DecodeError> {
    let given = list.take(bits.div_ceil(8).into())?;
    let mut padded = [0; 16];
    let start = padded.get_mut(..given.len()).ok_or(DecodeError::Malformed)?;
    start.copy_from_slice(given);
    let address = Cursor(&padded).address(family)?;
    let prefix = IpNet::new(address, bits).map_err(|_| DecodeError::Malformed)?;
    Ok(prefix.trunc())
}
