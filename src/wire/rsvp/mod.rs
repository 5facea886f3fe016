//! RSVP (RFC 2205) for point-to-multipoint TE LSPs (RFC 3209 and 4875), with the traffic parameters of RFC 2210.

mod decode;
mod encode;

use std::fmt;
use std::net::IpAddr;

use mcastd_config::ExplicitHop;
use serde::{Deserialize, Serialize};

use super::mpls::Session;

pub const PROTOCOL: u8 = 46;
/// And the Send_TTL.
pub const HOP_LIMIT: u8 = 255;
const VERSION: u8 = 1;
const HEADER_LEN: usize = 8;

// Classes of objects.
const SESSION: u8 = 1;
const RSVP_HOP: u8 = 3;
const TIME_VALUES: u8 = 5;
const ERROR_SPEC: u8 = 6;
const STYLE: u8 = 8;
const FLOWSPEC: u8 = 9;
const FILTER_SPEC: u8 = 10;
const SENDER_TEMPLATE: u8 = 11;
const SENDER_TSPEC: u8 = 12;
const ADSPEC: u8 = 13;
const LABEL: u8 = 16;
const LABEL_REQUEST: u8 = 19;
const EXPLICIT_ROUTE: u8 = 20;
const RECORD_ROUTE: u8 = 21;
const S2L_SUB_LSP: u8 = 50;
const SESSION_ATTRIBUTE: u8 = 207;

// C-Types. Where there are two, they are for IPv4 and IPv6.
const ONLY_TYPE: u8 = 1;
const BY_FAMILY: [u8; 2] = [1, 2];
const P2MP_SESSION: [u8; 2] = [13, 14];
const P2MP_SENDER: [u8; 2] = [12, 13];
const INTEGRATED_SERVICES: u8 = 2;
const WITHOUT_AFFINITIES: u8 = 7;
const WITH_AFFINITIES: u8 = 1;

const FIXED_FILTER: u32 = 0x0a;
const SHARED_EXPLICIT: u32 = 0x12;
const SE_STYLE_DESIRED: u8 = 0x04;
const LOOSE: u8 = 0x80;
const PATH_STATE_REMOVED: u8 = 0x04;

/// With their message types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Path = 1,
    Resv = 2,
    PathErr = 3,
    ResvErr = 4,
    PathTear = 5,
    ResvTear = 6,
}

impl Kind {
    pub const ALL: [Self; 6] = [
        Self::Path,
        Self::Resv,
        Self::PathErr,
        Self::ResvErr,
        Self::PathTear,
        Self::ResvTear,
    ];

    /// Whether it has a sender descriptor, and not flow descriptors.
    pub fn is_about_path(self) -> bool {
        matches!(self, Self::Path | Self::PathErr | Self::PathTear)
    }
}

/// The objects that any type of message has. Its addresses are of one family.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub kind: Kind,
    pub session: Session,
    /// In all but a PathErr.
    pub hop: Option<Hop>,
    /// In milliseconds; in a Path and a Resv.
    pub refresh_period: Option<u32>,
    pub error: Option<ErrorSpec>,
    pub explicit_route: Vec<ExplicitHop>,
    pub attribute: Option<SessionAttribute>,
    /// The style that a Path desires, or that a Resv has.
    pub is_shared_explicit: bool,
    pub traffic: TokenBucket,
    pub recorded_route: Vec<IpAddr>,
    /// A message about a path has one.
    pub descriptors: Vec<Descriptor>,
}

impl Message {
    pub fn new(kind: Kind, session: Session, traffic: TokenBucket, descriptor: Descriptor) -> Self {
        Self {
            kind,
            session,
            hop: None,
            refresh_period: None,
            error: None,
            explicit_route: Vec::new(),
            attribute: None,
            is_shared_explicit: false,
            traffic,
            recorded_route: Vec::new(),
            descriptors: vec![descriptor],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    pub address: IpAddr,
    /// The Logical Interface Handle.
    pub handle: u32,
}

/// A sender or a filter, with its S2L sub-LSPs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub sender: Sender,
    pub sub_group: SubGroup,
    pub label: Option<u32>,
    pub leaves: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sender {
    pub address: IpAddr,
    pub lsp_id: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SubGroup {
    pub originator: IpAddr,
    pub id: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionAttribute {
    pub setup_priority: u8,
    pub hold_priority: u8,
    /// At most 255 octets.
    pub name: Vec<u8>,
}

/// Its five parameters as they are on the wire, since a tail only repeats them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenBucket(pub [u32; 5]);

impl TokenBucket {
    pub fn new(kilobits_per_second: u32, mtu: u16) -> Self {
        const SMALLEST_PACKET: u32 = 20;
        let octets_per_second = (kilobits_per_second as f32 * 125.0).to_bits();
        let size = f32::from(mtu).to_bits();
        Self([octets_per_second, size, octets_per_second, SMALLEST_PACKET, mtu.into()])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorSpec {
    pub node: IpAddr,
    pub has_removed_state: bool,
    pub code: u8,
    pub value: u16,
}

impl ErrorSpec {
    const ADMISSION_CONTROL_FAILURE: u8 = 1;
    const POLICY_CONTROL_FAILURE: u8 = 2;
    const ROUTING_PROBLEM: u8 = 24;
    const NOTIFY: u8 = 25;

    // The values of a Routing Problem (RFC 3209 section 4.5).
    pub const NO_ROUTE: u16 = 5;
    pub const UNACCEPTABLE_LABEL: u16 = 6;
    pub const LABEL_ALLOCATION_FAILURE: u16 = 9;

    pub fn routing_problem(node: IpAddr, value: u16) -> Self {
        let code = Self::ROUTING_PROBLEM;
        Self {
            node,
            has_removed_state: false,
            code,
            value,
        }
    }

    /// Whether it tells of no failure.
    pub fn is_notice(self) -> bool {
        self.code == Self::NOTIFY
    }
}

impl fmt::Display for ErrorSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, code, value, .. } = *self;
        let what = match (code, value) {
            (Self::ADMISSION_CONTROL_FAILURE, _) => "a lack of bandwidth",
            (Self::POLICY_CONTROL_FAILURE, _) => "a preemption or a policy",
            (Self::ROUTING_PROBLEM, 1..=4) => "a bad explicit route",
            (Self::ROUTING_PROBLEM, Self::NO_ROUTE) => "no route",
            (Self::ROUTING_PROBLEM, Self::UNACCEPTABLE_LABEL) => "an unusable label, such as a null one",
            (Self::ROUTING_PROBLEM, Self::LABEL_ALLOCATION_FAILURE) => "a lack of labels",
            _ => "an error",
        };
        write!(f, "{node} reports {what} ({code}/{value})")
    }
}
