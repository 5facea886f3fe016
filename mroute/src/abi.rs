//! The layouts of linux/mroute.h and linux/mroute6.h. Both families use the same option numbers.
#![forbid(unsafe_code)]

use std::ffi::{c_int, c_ulong};
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use zerocopy::{Immutable, IntoBytes};

use crate::{Slot, Thresholds};

pub const MRT_INIT: c_int = 200;
pub const MRT_DONE: c_int = 201;
pub const MRT_ADD_VIF: c_int = 202;
pub const MRT_DEL_VIF: c_int = 203;
pub const MRT_ADD_MFC: c_int = 204;
pub const MRT_DEL_MFC: c_int = 205;
pub const MRT_ASSERT: c_int = 207;
pub const MRT_PIM: c_int = 208;
pub const MRT_TABLE: c_int = 209;
pub const ICMP6_FILTER: c_int = 1;
const VIFF_USE_IFINDEX: u8 = 8;

pub const WORD: usize = size_of::<c_ulong>();

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Vifctl {
    slot: u16,
    flags: u8,
    threshold: u8,
    rate_limit: u32,
    index: u32,
    remote: u32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Mif6ctl {
    slot: u16,
    flags: u8,
    threshold: u8,
    index: u16,
    padding: u16,
    rate_limit: u32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Mfcctl {
    source: [u8; 4],
    group: [u8; 4],
    input: u16,
    thresholds: Thresholds,
    unused: [u8; 18],
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Mf6cctl {
    source: SockaddrIn6,
    group: SockaddrIn6,
    input: u16,
    padding: u16,
    outputs: [u32; 8],
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct SockaddrIn6 {
    family: u16,
    port_and_flow: [u8; 6],
    address: [u8; 16],
    scope: u32,
}

impl From<Ipv6Addr> for SockaddrIn6 {
    fn from(address: Ipv6Addr) -> Self {
        Self {
            family: libc::AF_INET6 as u16,
            address: address.octets(),
            ..Self::default()
        }
    }
}

pub fn vif(slot: Slot, index: u32) -> Vec<u8> {
    let request = Vifctl {
        slot,
        flags: VIFF_USE_IFINDEX,
        threshold: 1,
        index,
        ..Vifctl::default()
    };
    request.as_bytes().to_vec()
}

pub fn mif(slot: Slot, index: u16) -> Vec<u8> {
    let request = Mif6ctl {
        slot,
        threshold: 1,
        index,
        ..Mif6ctl::default()
    };
    request.as_bytes().to_vec()
}

pub fn route(source: IpAddr, group: IpAddr, input: Slot, thresholds: &Thresholds) -> io::Result<Vec<u8>> {
    // The kernel takes an unspecified source as a wildcard, which would forward every sender.
    if source.is_unspecified() {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    match (source, group) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            let request = Mfcctl {
                source: source.octets(),
                group: group.octets(),
                input,
                thresholds: *thresholds,
                unused: [0; 18],
            };
            Ok(request.as_bytes().to_vec())
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            let request = Mf6cctl {
                source: source.into(),
                group: group.into(),
                input,
                padding: 0,
                outputs: output_set(thresholds),
            };
            Ok(request.as_bytes().to_vec())
        }
        _ => Err(io::ErrorKind::InvalidInput.into()),
    }
}

/// The kernel's `struct if_set`, with a bit for each slot that is an output. All slots fit in its first word.
fn output_set(thresholds: &Thresholds) -> [u32; 8] {
    let mut words = [0; 8];
    for (slot, &threshold) in thresholds.iter().enumerate() {
        if threshold > 0 {
            words[0] |= 1 << slot;
        }
    }
    words
}

/// The start of `sioc_sg_req` or `sioc_sg_req6`, which the counters follow.
pub fn route_key(source: IpAddr, group: IpAddr) -> Vec<u8> {
    let mut key = Vec::new();
    for address in [source, group] {
        match address {
            IpAddr::V4(address) => key.extend_from_slice(&address.octets()),
            IpAddr::V6(address) => key.extend_from_slice(SockaddrIn6::from(address).as_bytes()),
        }
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_have_the_sizes_that_the_kernel_demands() {
        let size = |source: &str, group: &str| {
            route(source.parse().unwrap(), group.parse().unwrap(), 0, &[0; 32])
                .map(|request| request.len())
                .ok()
        };
        assert_eq!((vif(0, 1).len(), mif(0, 1).len()), (16, 12));
        assert_eq!(
            (size("192.0.2.1", "239.1.1.1"), size("2001:db8::1", "ff0e::1")),
            (Some(60), Some(92))
        );
    }

    #[test]
    fn a_wildcard_source_is_refused() {
        assert!(route("0.0.0.0".parse().unwrap(), "239.1.1.1".parse().unwrap(), 0, &[0; 32]).is_err());
    }
}
