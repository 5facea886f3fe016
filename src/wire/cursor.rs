//! Reading and writing fields in network byte order, without a way to index out of bounds.

use std::net::IpAddr;

use mcastd_config::Family;

use super::DecodeError;

#[derive(Clone, Copy)]
pub(super) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    /// What has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn skip(&mut self, length: usize) -> Result<(), DecodeError> {
        self.take(length)?;
        Ok(())
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..length).ok_or(DecodeError::TooShort)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        self.take(N)?.try_into().map_err(|_| DecodeError::TooShort)
    }

    pub fn u8(&mut self) -> Result<u8, DecodeError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, DecodeError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, DecodeError> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self, family: Family) -> Result<IpAddr, DecodeError> {
        match family {
            Family::Ipv4 => self.array::<4>().map(IpAddr::from),
            Family::Ipv6 => self.array::<16>().map(IpAddr::from),
        }
    }

    pub fn addresses(&mut self, family: Family, count: u16) -> Result<Vec<IpAddr>, DecodeError> {
        let mut list = Cursor(self.take(usize::from(count) * family.address_len())?);
        (0..count).map(|_| list.address(family)).collect()
    }
}

pub(super) trait Put {
    fn put_u16(&mut self, value: u16);
    fn put_u32(&mut self, value: u32);
    fn put_address(&mut self, address: IpAddr);
}

impl Put for Vec<u8> {
    fn put_u16(&mut self, value: u16) {
        self.extend(value.to_be_bytes());
    }

    fn put_u32(&mut self, value: u32) {
        self.extend(value.to_be_bytes());
    }

    fn put_address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.extend(address.octets()),
            IpAddr::V6(address) => self.extend(address.octets()),
        }
    }
}
