//! The Register message (section 4.9.3).

use std::net::IpAddr;

use mcastd_config::Family;

use super::{header, sum};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};
use crate::wire::ip::{Datagram, is_sender};

const NULL_REGISTER: u32 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    pub source: IpAddr,
    pub group: IpAddr,
    /// The source's whole packet, or `None` in a Null-Register.
    pub data: Option<Vec<u8>>,
}

impl Register {
    /// `None` for what is no multicast data.
    pub fn around(packet: &[u8]) -> Option<Self> {
        let (datagram, packet) = Datagram::multicast_data(packet)?;
        Some(Self {
            source: datagram.source,
            group: datagram.destination,
            data: Some(packet.to_vec()),
        })
    }

    pub(super) fn decode(family: Family, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let register = if cursor.u32()? & NULL_REGISTER == 0 {
            Self::around(cursor.rest()).ok_or(DecodeError::Malformed)?
        } else {
            let dummy = Datagram::peek(cursor.rest())?;
            Self {
                source: dummy.source,
                group: dummy.destination,
                data: None,
            }
        };
        if Family::of(register.group) != family || !register.group.is_multicast() || !is_sender(register.source) {
            return Err(DecodeError::Malformed);
        }
        Ok(register)
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        if let Some(data) = &self.data {
            bytes.put_u32(0);
            bytes.extend(data);
            return;
        }
        bytes.put_u32(NULL_REGISTER);
        let dummy_pim_header = match Family::of(self.group) {
            Family::Ipv4 => Vec::new(),
            Family::Ipv6 => [[0, 0], sum(self.source, self.group, &[0; 4])].concat(),
        };
        bytes.extend(header(self.source, self.group).encode(&dummy_pim_header));
    }
}
