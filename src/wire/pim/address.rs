//! The encoded addresses of section 4.9.1. All of one message are of its packet's family.

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::Family;

use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const NATIVE_ENCODING: u8 = 0;

pub(super) fn family_number(family: Family) -> u8 {
    family.pick(1, 2)
}

/// An Encoded-Group or Encoded-Source address.
pub(super) struct Flagged {
    pub flags: u8,
    pub prefix: IpNet,
}

impl Flagged {
    pub fn len(family: Family) -> usize {
        4 + family.address_len()
    }

    /// `None` for a range.
    pub fn single(&self) -> Option<IpAddr> {
        (self.prefix.prefix_len() == self.prefix.max_prefix_len()).then(|| self.prefix.addr())
    }
}

fn read_encoding(family: Family, cursor: &mut Cursor<'_>) -> Result<(), DecodeError> {
    if cursor.array()? != [family_number(family), NATIVE_ENCODING] {
        return Err(DecodeError::Malformed);
    }
    Ok(())
}

pub(super) fn read_unicast(family: Family, cursor: &mut Cursor<'_>) -> Result<IpAddr, DecodeError> {
    read_encoding(family, cursor)?;
    cursor.address(family)
}

pub(super) fn read_flagged(family: Family, cursor: &mut Cursor<'_>) -> Result<Flagged, DecodeError> {
    read_encoding(family, cursor)?;
    let [flags, length] = cursor.array()?;
    let prefix = IpNet::new(cursor.address(family)?, length).map_err(|_| DecodeError::Malformed)?;
    Ok(Flagged {
        flags,
        prefix: prefix.trunc(),
    })
}

pub(super) fn read_group(family: Family, cursor: &mut Cursor<'_>) -> Result<Flagged, DecodeError> {
    let group = read_flagged(family, cursor)?;
    if !group.prefix.addr().is_multicast() {
        return Err(DecodeError::Malformed);
    }
    Ok(group)
}

pub(super) trait PutEncoded {
    fn put_unicast(&mut self, address: IpAddr);
    /// A source has the same layout.
    fn put_group(&mut self, prefix: IpNet, flags: u8);
}

impl PutEncoded for Vec<u8> {
    fn put_unicast(&mut self, address: IpAddr) {
        self.extend([family_number(Family::of(address)), NATIVE_ENCODING]);
        self.put_address(address);
    }

    fn put_group(&mut self, prefix: IpNet, flags: u8) {
        let family = family_number(Family::of(prefix.addr()));
        self.extend([family, NATIVE_ENCODING, flags, prefix.prefix_len()]);
        self.put_address(prefix.addr());
    }
}
