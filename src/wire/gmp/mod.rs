//! IGMP (RFC 9776 section 4) and MLD (RFC 9777 section 5) as one group management protocol.

mod code;
mod decode;
mod encode;
mod packing;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use mcastd_config::{Family, Version};

pub use self::packing::{max_query_sources, pack_reports};
use super::DecodeError;
use super::ip::{self, Header};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    /// IGMPv3 or MLDv2.
    Report(Vec<Record>),
    OlderReport {
        version: Version,
        group: IpAddr,
    },
    /// An IGMPv2 Leave Group or an MLDv1 Done.
    Leave {
        group: IpAddr,
    },
}

/// The fields after `max_response` are zero or empty in older versions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` in a General Query.
    pub group: Option<IpAddr>,
    pub max_response: Duration,
    /// The S flag.
    pub suppress: bool,
    pub robustness: u8,
    pub interval: Duration,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
}

impl RecordKind {
    pub const ALL: [Self; 6] = [
        Self::IsInclude,
        Self::IsExclude,
        Self::ToInclude,
        Self::ToExclude,
        Self::Allow,
        Self::Block,
    ];

    /// Whether the record asks for every source that it does not list.
    pub fn is_any_source(self) -> bool {
        matches!(self, Self::IsExclude | Self::ToExclude)
    }

    /// Whether the record asks for the sources that it lists.
    pub fn requests_sources(self) -> bool {
        matches!(self, Self::IsInclude | Self::ToInclude | Self::Allow)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: Header,
    pub message: Message,
}

/// The classes of message that RFC 8652 counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Query,
    Report,
    Leave,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged {
    pub error: DecodeError,
    /// What the message claims to be, if that much is readable.
    pub class: Option<Class>,
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Query,
    V1Report,
    V2Report,
    Leave,
    V3Report,
}

impl Type {
    /// MLD has no first generation. `V2Report` is tried first, so 131 reads as that.
    fn from_code(family: Family, code: u8) -> Option<Self> {
        let all = [Self::Query, Self::V2Report, Self::V1Report, Self::Leave, Self::V3Report];
        all.into_iter().find(|kind| kind.code(family) == code)
    }

    fn code(self, family: Family) -> u8 {
        match self {
            Self::Query => family.pick(0x11, 130),
            Self::V1Report => family.pick(0x12, 131),
            Self::V2Report => family.pick(0x16, 131),
            Self::Leave => family.pick(0x17, 132),
            Self::V3Report => family.pick(0x22, 143),
        }
    }

    fn class(self) -> Class {
        match self {
            Self::Query => Class::Query,
            Self::Leave => Class::Leave,
            Self::V1Report | Self::V2Report | Self::V3Report => Class::Report,
        }
    }
}

const REPORT_HEADER_LEN: usize = 8;

// The byte of a query that has the S flag and the Querier's Robustness Variable.
const SUPPRESS_FLAG: u8 = 0x08;
const QRV_MASK: u8 = 0x07;

/// What the Max Resp Code counts.
fn response_unit(family: Family) -> Duration {
    Duration::from_millis(family.pick(100, 1))
}

pub(super) fn protocol(family: Family) -> u8 {
    family.pick(ip::IGMP, ip::ICMPV6)
}

pub(super) fn link_group(family: Family, ipv4: u8, ipv6: u16) -> IpAddr {
    family.pick(
        Ipv4Addr::new(224, 0, 0, ipv4).into(),
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, ipv6).into(),
    )
}

pub fn all_systems(family: Family) -> IpAddr {
    link_group(family, 1, 1)
}

pub(super) fn all_routers(family: Family) -> IpAddr {
    link_group(family, 2, 2)
}

/// The routers that are capable of IGMPv3 or MLDv2.
fn all_v3_routers(family: Family) -> IpAddr {
    link_group(family, 22, 0x16)
}

/// For one hop, with Router Alert.
pub(super) fn link_header(source: IpAddr, destination: IpAddr, dscp: u8) -> Header {
    Header {
        source,
        destination,
        protocol: protocol(Family::of(source)),
        hop_limit: 1,
        dscp,
        router_alert: true,
    }
}

pub(super) fn checksum(header: &Header, message: &[u8]) -> [u8; 2] {
    match header.family() {
        Family::Ipv4 => super::checksum::checksum(message),
        Family::Ipv6 => header.payload_checksum(message),
    }
}

impl Packet {
    /// A message as the RFCs have it sent: to its proper destination, for one hop, with Router Alert.
    pub fn new(source: IpAddr, dscp: u8, message: Message) -> Self {
        let family = Family::of(source);
        let destination = match &message {
            Message::Query(query) => query.group.unwrap_or(all_systems(family)),
            Message::Report(_) => all_v3_routers(family),
            Message::OlderReport { group, .. } => *group,
            Message::Leave { .. } => all_routers(family),
        };
        let header = link_header(source, destination, dscp);
        Self { header, message }
    }
}

impl Message {
    fn kind(&self) -> Type {
        match self {
            Self::Query(_) => Type::Query,
            Self::Report(_) => Type::V3Report,
            Self::OlderReport {
                version: Version::V1, ..
            } => Type::V1Report,
            Self::OlderReport { .. } => Type::V2Report,
            Self::Leave { .. } => Type::Leave,
        }
    }

    /// A report or leave of any version as group records (RFC 9776 tables 13 and 14).
    pub fn into_records(self) -> Vec<Record> {
        let older = |kind, group| {
            vec![Record {
                kind,
                group,
                sources: Vec::new(),
            }]
        };
        match self {
            Self::Query(_) => Vec::new(),
            Self::Report(records) => records,
            Self::OlderReport { group, .. } => older(RecordKind::IsExclude, group),
            Self::Leave { group } => older(RecordKind::ToInclude, group),
        }
    }

    pub fn class(&self) -> Class {
        self.kind().class()
    }

    pub fn version(&self) -> Version {
        match self {
            Self::Query(Query { version, .. }) | Self::OlderReport { version, .. } => *version,
            Self::Report(_) => Version::V3,
            Self::Leave { .. } => Version::V2,
        }
    }
}
