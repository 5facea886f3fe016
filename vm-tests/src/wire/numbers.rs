//! Assigned numbers and fixed fields, for both building and parsing.

pub const IGMP_QUERY: u8 = 0x11;
pub const IGMP_V1_REPORT: u8 = 0x12;
pub const IGMP_V2_REPORT: u8 = 0x16;
pub const IGMP_V2_LEAVE: u8 = 0x17;
pub const IGMP_V3_REPORT: u8 = 0x22;

pub const MLD_QUERY: u8 = 130;
pub const MLD_V1_REPORT: u8 = 131;
pub const MLD_V1_DONE: u8 = 132;
pub const MLD_V2_REPORT: u8 = 143;

/// A query's S flag, which shares a byte with the QRV.
pub const SUPPRESS_FLAG: u8 = 0x08;
pub const ROBUSTNESS_MASK: u8 = 0x07;

/// RFC 2113.
pub const IPV4_ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// RFC 2711, with the value for MLD.
pub const IPV6_ROUTER_ALERT: [u8; 4] = [5, 2, 0, 0];

pub const IPV4_HEADER_LENGTH: usize = 20;
pub const UDP_HEADER_LENGTH: usize = 8;
