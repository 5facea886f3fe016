//! The OPEN message and its capabilities (RFC 5492).

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::{AfiSafi, Notification, Safi};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const VERSION: u8 = 4;
/// Stands in for an AS number that needs four octets (RFC 6793).
const AS_TRANS: u16 = 23456;
const CAPABILITIES: u8 = 2;
/// As length and as type, it announces two-octet lengths (RFC 9072).
const EXTENDED: u8 = 255;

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
        let (as_number, hold_time, router_id) = (body.u16()?.into(), body.u16()?, body.u32()?.into());
        let mut open = Self {
            as_number,
            four_octet_as: false,
            hold_time,
            router_id,
            families: BTreeSet::new(),
        };
        let extended = body.0.starts_with(&[EXTENDED, EXTENDED]);
        let length = |cursor: &mut Cursor<'_>| {
            if extended {
                cursor.u16()
            } else {
                cursor.u8().map(u16::from)
            }
        };
        body.take(if extended { 2 } else { 0 })?;
        if usize::from(length(&mut body)?) != body.0.len() {
            return Err(Notification::MALFORMED_OPEN);
        }
        while !body.0.is_empty() {
            if body.u8()? != CAPABILITIES {
                return Err(Notification::UNSUPPORTED_PARAMETER);
            }
            let length = length(&mut body)?;
            open.read_capabilities(Cursor(body.take(length.into())?))?;
        }
        Ok(open)
    }

    fn read_capabilities(&mut self, mut list: Cursor<'_>) -> Result<(), DecodeError> {
        while !list.0.is_empty() {
            let [code, length] = list.array()?;
            let mut value = Cursor(list.take(length.into())?);
            match code {
                MULTIPROTOCOL => self.families.extend(AfiSafi::from_word(value.array()?)),
                FOUR_OCTET_AS => (self.as_number, self.four_octet_as) = (value.u32()?, true),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn multiprotocol_capability(family: AfiSafi) -> [u8; 6] {
        [MULTIPROTOCOL, 4, 0, family.afi() as u8, 0, family.1 as u8]
    }

    pub fn put(&self, stream: &mut Vec<u8>) {
        let mut capabilities: Vec<_> = self
            .families
            .iter()
            .copied()
            .flat_map(Self::multiprotocol_capability)
            .collect();
        capabilities.extend([ROUTE_REFRESH, 0]);
        // We read IPv4 prefixes with an IPv6 next hop (RFC 8950).
        capabilities.extend([EXTENDED_NEXT_HOP, 12]);
        capabilities.extend(
            [Safi::VpnUnicast, Safi::VpnMulticast]
                .into_iter()
                .flat_map(|safi| [0, 1, 0, safi as u8, 0, 2]),
        );
        if self.four_octet_as {
            capabilities.extend([FOUR_OCTET_AS, 4].into_iter().chain(self.as_number.to_be_bytes()));
        }
        let mut body = vec![VERSION];
        body.put_u16(self.as_number.try_into().unwrap_or(AS_TRANS));
        body.put_u16(self.hold_time);
        body.extend(self.router_id.octets());
        body.extend([capabilities.len() as u8 + 2, CAPABILITIES, capabilities.len() as u8]);
        body.extend(capabilities);
        super::put_message(stream, super::OPEN, &body);
    }
}
