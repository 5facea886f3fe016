//! Just enough IP, IGMP and MLD to play the other side of a link.

mod build;
mod numbers;
mod parse;

use std::net::IpAddr;
use std::time::Duration;

pub use self::build::{checksum, control, data, octets, older_report, pim, report, udp};
pub(crate) use self::numbers::UDP_HEADER_LENGTH;
pub(crate) use self::parse::family_of_first_byte;
use crate::{Family, Stream};

pub const DATA_PORT: u16 = 5000;
pub const DATA_HOP_LIMIT: u8 = 16;

/// Of IPv4 or IPv6.
struct Header {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    hop_limit: u8,
    router_alert: bool,
}

#[derive(Clone, Debug)]
pub struct Packet {
    /// When the kernel received it, since the Unix epoch.
    pub time: Duration,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub hop_limit: u8,
    pub router_alert: bool,
    /// All of it, from the IP header on.
    pub bytes: Vec<u8>,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Data(Datagram),
    Query(Query),
    Report(Vec<Record>),
    Other,
}

impl Packet {
    pub fn records(&self) -> &[Record] {
        if let Content::Report(records) = &self.content {
            records
        } else {
            &[]
        }
    }

    pub fn query(&self) -> Option<&Query> {
        if let Content::Query(query) = &self.content {
            Some(query)
        } else {
            None
        }
    }

    /// Its number, if it is a datagram of that stream.
    pub fn number_in(&self, stream: &Stream) -> Option<u32> {
        match self.content {
            Content::Data(datagram) if datagram.stream == stream.id => Some(datagram.number),
            _ => None,
        }
    }
}

/// One datagram of a [`crate::Stream`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub stream: u32,
    pub number: u32,
}

impl Datagram {
    /// Repeats the two numbers, so that damage anywhere shows.
    pub fn payload(self) -> Vec<u8> {
        [self.stream.to_be_bytes(), self.number.to_be_bytes()]
            .as_flattened()
            .repeat(25)
    }

    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (stream, rest) = payload.split_first_chunk()?;
        let datagram = Self {
            stream: u32::from_be_bytes(*stream),
            number: u32::from_be_bytes(*rest.first_chunk()?),
        };
        (datagram.payload() == payload).then_some(datagram)
    }
}

/// Named after IGMP. MLDv1 is `V2` and MLDv2 is `V3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
    V3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// Unspecified in a General Query.
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
    pub response_time: Duration,
    pub suppress: bool,
    pub robustness: u8,
    /// In seconds, up to 127.
    pub interval_code: u8,
}

impl Query {
    pub fn general(family: Family) -> Self {
        Self::about(family.unspecified(), &[])
    }

    pub fn about(group: IpAddr, sources: &[IpAddr]) -> Self {
        Self {
            version: Version::V3,
            group,
            sources: sources.to_vec(),
            response_time: Duration::from_millis(500),
            suppress: false,
            robustness: 2,
            interval_code: 125,
        }
    }
}

/// The record types of RFC 9776 section 4.2, and the messages of the older versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
    V1Report,
    V2Report,
    V2Leave,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: Kind,
    pub group: IpAddr,
    /// In ascending order.
    pub sources: Vec<IpAddr>,
}

impl Record {
    pub fn new(kind: Kind, group: IpAddr, sources: &[IpAddr]) -> Self {
        let mut sources = sources.to_vec();
        sources.sort();
        Self { kind, group, sources }
    }

    pub fn join(group: IpAddr) -> Self {
        Self::new(Kind::ToExclude, group, &[])
    }

    pub fn leave(group: IpAddr) -> Self {
        Self::new(Kind::ToInclude, group, &[])
    }
}
