//! The OPEN message.

use std::net::Ipv4Addr;

use super::{Capabilities, Notification};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const VERSION: u8 = 4;
/// Stands in for an AS number that needs four octets (RFC 6793).
const AS_TRANS: u16 = 23456;
/// The only type of optional parameter.
const CAPABILITIES: u8 = 2;
/// As length and as type, it announces two-octet lengths (RFC 9072).
const EXTENDED: u8 = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    /// In full, if the capabilities have it.
    pub as_number: u32,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    pub capabilities: Capabilities,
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

        let is_extended = body.rest().starts_with(&[EXTENDED, EXTENDED]);
        if is_extended {
            body.skip(2)?;
        }
        let parameters_len = read_length(&mut body, is_extended)?;
        if parameters_len != body.rest().len() {
            return Err(Notification::MALFORMED_OPEN);
        }
        let mut capabilities = Capabilities::default();
        while !body.is_empty() {
            if body.u8()? != CAPABILITIES {
                return Err(Notification::UNSUPPORTED_PARAMETER);
            }
            let length = read_length(&mut body, is_extended)?;
            capabilities.read(Cursor(body.take(length)?))?;
        }
        Ok(Self {
            as_number: capabilities.four_octet_as.unwrap_or(as_number),
            hold_time,
            router_id,
            capabilities,
        })
    }

    pub fn put(&self, stream: &mut Vec<u8>) {
        let capabilities = self.capabilities.encode();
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
