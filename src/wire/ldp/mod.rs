//! LDP (RFC 5036), with the capabilities and FEC elements of multipoint LSPs (RFC 5561 and 6388).
//!
//! What cannot be decoded is returned as the status that it calls for.

mod decode;
mod encode;
mod status;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

pub use self::status::{Status, StatusCode};
use super::mpls::{Direction, Fec};

pub const PORT: u16 = 646;
const VERSION: u16 = 1;
const MAX_PDU_LEN: u16 = 4096;
/// So many fit in the shortest PDU that a peer may ask for.
pub const ADDRESSES_PER_MESSAGE: usize = 14;

/// In the type of a message or a TLV: whoever does not know it is to say nothing.
const UNKNOWN_BIT: u16 = 0x8000;
const FORWARD_BIT: u16 = 0x4000;

// Types of messages.
const NOTIFICATION: u16 = 0x0001;
const HELLO: u16 = 0x0100;
const INITIALIZATION: u16 = 0x0200;
const KEEPALIVE: u16 = 0x0201;
const ADDRESS: u16 = 0x0300;
const ADDRESS_WITHDRAW: u16 = 0x0301;

// Types of TLVs.
const FEC: u16 = 0x0100;
const ADDRESS_LIST: u16 = 0x0101;
const GENERIC_LABEL: u16 = 0x0200;
const STATUS: u16 = 0x0300;
const COMMON_HELLO_PARAMETERS: u16 = 0x0400;
const IPV4_TRANSPORT_ADDRESS: u16 = 0x0401;
const IPV6_TRANSPORT_ADDRESS: u16 = 0x0403;
const COMMON_SESSION_PARAMETERS: u16 = 0x0500;
const P2MP_CAPABILITY: u16 = 0x0508;
const MP2MP_CAPABILITY: u16 = 0x0509;

const TARGETED_HELLO: u16 = 0x8000;
const WILDCARD_FEC: u8 = 1;

/// Where Link Hellos go.
pub fn all_routers(family: Family) -> IpAddr {
    family.pick(
        Ipv4Addr::new(224, 0, 0, 2).into(),
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2).into(),
    )
}

/// Section 2.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LdpId {
    pub lsr_id: Ipv4Addr,
    pub label_space: u16,
}

impl LdpId {
    /// With the platform-wide label space.
    pub fn of(lsr_id: Ipv4Addr) -> Self {
        Self { lsr_id, label_space: 0 }
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.lsr_id, self.label_space)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pdu {
    pub sender: LdpId,
    /// Without those that are to be ignored in silence.
    pub messages: Vec<Result<Message, Status>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Notification(Status),
    Hello(Hello),
    Initialization(Initialization),
    KeepAlive,
    Address(Vec<IpAddr>),
    AddressWithdraw(Vec<IpAddr>),
    Label(LabelMessage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// In seconds; 0 for the default.
    pub hold_time: u16,
    pub is_targeted: bool,
    pub transport_address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Initialization {
    pub keepalive_time: u16,
    pub receiver: LdpId,
    pub capabilities: Capabilities,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities {
    pub p2mp: bool,
    pub mp2mp: bool,
}

impl Capabilities {
    pub const ALL: Self = Self {
        p2mp: true,
        mp2mp: true,
    };

    pub fn allow(self, fec: Fec) -> bool {
        if fec.is_mp2mp { self.mp2mp } else { self.p2mp }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LabelMessage {
    pub kind: LabelKind,
    pub element: FecElement,
    pub label: Option<u32>,
}

/// With their message types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabelKind {
    Mapping = 0x0400,
    Request = 0x0401,
    Withdraw = 0x0402,
    Release = 0x0403,
    AbortRequest = 0x0404,
}

impl LabelKind {
    pub const ALL: [Self; 5] = [
        Self::Mapping,
        Self::Request,
        Self::Withdraw,
        Self::Release,
        Self::AbortRequest,
    ];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FecElement {
    Wildcard,
    Multipoint(Fec, Direction),
    /// As it came, since a release has to repeat it.
    Other(Vec<u8>),
}
