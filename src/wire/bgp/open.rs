//! The OPEN message and its capabilities (RFC 5492).

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use mcastd_config::Family;

use super::{AfiSafi, Notification, Safi};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const VERSION: u8 = 4;
/// Stands in for an AS number that needs four octets (RFC 6793).
const AS_TRANS: u16 = 23456;
/// The only type of optional parameter.
const CAPABILITIES: u8 = 2;
/// As length and as type, it announces two-octet lengths (RFC 9072).
const EXTENDED: u8 = 255;

// Capability codes.
const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const FOUR_OCTET_AS: u8 = 65;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub as_number: u32,
    pub four_octet_as: bool,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    /// Those that we speak too.
    pub families: BTreeSet<AfiSafi>,
}

impl From<DecodeError> for Notification {
    fn from(_: DecodeError) -> Self {
        Self::MALFORMED_OPEN
    }
}

impl Open {
    pub(super) fn decode(body: &[u8]) -> Result<Self, Notification> {
        let mut body = Cursor(body);
        if body.u8()? != VERSION {
            return Err(Notification::UNSUPPORTED_VERSION.with(&[0, VERSION]));
        }
        let as_number = body.u16()?.into();
        let hold_time = body.u16()?;
        let router_id = body.u32()?.into();
        let mut open = Self {
            as_number,
            four_octet_as: false,
            hold_time,
            router_id,
            families: BTreeSet::new(),
        };

        let is_extended = body.rest().starts_with(&[EXTENDED, EXTENDED]);
        if is_extended {
            body.skip(2)?;
        }
        let parameters_len = read_length(&mut body, is_extended)?;
        if parameters_len != body.rest().len() {
            return Err(Notification::MALFORMED_OPEN);
        }
        while !body.is_empty() {
            if body.u8()? != CAPABILITIES {
                return Err(Notification::UNSUPPORTED_PARAMETER);
            }
            let length = read_length(&mut body, is_extended)?;
            open.read_capabilities(Cursor(body.take(length)?))?;
        }
        Ok(open)
    }

    fn read_capabilities(&mut self, mut list: Cursor<'_>) -> Result<(), DecodeError> {
        while !list.is_empty() {
            let [code, length] = list.array()?;
            let mut value = Cursor(list.take(length.into())?);
            match code {
                MULTIPROTOCOL => {
                    if let Some(family) = AfiSafi::from_word(value.array()?) {
                        self.families.insert(family);
                    }
                }
                FOUR_OCTET_AS => {
                    self.as_number = value.u32()?;
                    self.four_octet_as = true;
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn multiprotocol_capability(family: AfiSafi) -> [u8; 6] {
        [MULTIPROTOCOL, 4, 0, family.afi() as u8, 0, family.safi()]
    }

    fn capabilities(&self) -> Vec<u8> {
        let mut list = Vec::new();
        for &family in &self.families {
            list.extend(Self::multiprotocol_capability(family));
        }
        list.extend([ROUTE_REFRESH, 0]);
        // We read IPv4 prefixes with an IPv6 next hop (RFC 8950).
        list.extend([EXTENDED_NEXT_HOP, 12]);
        for safi in [Safi::VpnUnicast, Safi::VpnMulticast] {
            list.put_u16(AfiSafi(Family::Ipv4, safi).afi());
            list.put_u16(safi as u16);
            list.put_u16(AfiSafi(Family::Ipv6, safi).afi());
        }
        if self.four_octet_as {
            list.extend([FOUR_OCTET_AS, 4]);
            list.put_u32(self.as_number);
        }
        list
    }

    pub fn put(&self, stream: &mut Vec<u8>) {
        let capabilities = self.capabilities();
        let capabilities_len = capabilities.len() as u8;
        let mut body = vec![VERSION];
        body.put_u16(self.as_number.try_into().unwrap_or(AS_TRANS));
        body.put_u16(self.hold_time);
        body.extend(self.router_id.octets());
        body.push(2 + capabilities_len); // Optional Parameters Length
        body.extend([CAPABILITIES, capabilities_len]);
        body.extend(capabilities);
        super::put_message(stream, super::OPEN, &body);
    }
}

fn read_length(body: &mut Cursor<'_>, is_extended: bool) -> Result<usize, DecodeError> {
    if is_extended {
        body.u16().map(usize::from)
    } else {
        body.u8().map(usize::from)
    }
}
