//! PIM-SM messages (RFC 7761 section 4.9), the Bootstrap message (RFC 5059 section 4.1), and those of the DF election.

mod address;
mod bootstrap;
mod election;
mod hello;
mod join_prune;
mod register;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use self::address::{PutEncoded, read_group, read_unicast};
pub use self::bootstrap::{Bootstrap, CandidateRp, GroupRange};
pub use self::election::{Candidate, Cost, DfElection, Subtype};
pub use self::hello::{Hello, LanPruneDelay};
pub use self::join_prune::{Entry, GroupSet, JoinPrune};
pub use self::register::Register;
use super::DecodeError;
use super::checksum::checksum;
use super::cursor::{Cursor, Put};
use super::ip::Header;

pub const PROTOCOL: u8 = 103;
/// A holdtime that never ends.
pub const FOREVER: u16 = u16::MAX;

const VERSION: u8 = 2;
const HEADER_LEN: usize = 4;
/// What the checksum of a Register covers.
const REGISTER_HEADER_LEN: usize = 8;
const RPT_BIT: u32 = 1 << 31;
const NETWORK_CONTROL: u8 = 48;

pub fn all_pim_routers(family: Family) -> IpAddr {
    family.pick(
        Ipv4Addr::new(224, 0, 0, 13).into(),
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xd).into(),
    )
}

/// Each with its number on the wire, and its name in ietf-pim-base.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Hello = 0,
    Register = 1,
    RegisterStop = 2,
    JoinPrune = 3,
    #[serde(rename = "bsr")]
    Bootstrap = 4,
    Assert = 5,
    DfElection = 10,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Hello,
        Self::Register,
        Self::RegisterStop,
        Self::JoinPrune,
        Self::Bootstrap,
        Self::Assert,
        Self::DfElection,
    ];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    Register(Register),
    RegisterStop(RegisterStop),
    JoinPrune(JoinPrune),
    Bootstrap(Bootstrap),
    Assert(Assert),
    DfElection(DfElection),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterStop {
    pub group: IpAddr,
    /// `None` for all sources.
    pub source: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assert {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    pub rpt_bit: bool,
    /// Of 31 bits.
    pub preference: u32,
    pub metric: u32,
}

/// A message with the addresses of its IP header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub message: Message,
}

impl Message {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Hello(_) => Kind::Hello,
            Self::Register(_) => Kind::Register,
            Self::RegisterStop(_) => Kind::RegisterStop,
            Self::JoinPrune(_) => Kind::JoinPrune,
            Self::Bootstrap(_) => Kind::Bootstrap,
            Self::Assert(_) => Kind::Assert,
            Self::DfElection(_) => Kind::DfElection,
        }
    }
}

impl Packet {
    /// Reads a whole IP packet.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (header, payload) = Header::decode(bytes)?;
        if header.protocol != PROTOCOL {
            return Err(DecodeError::Foreign);
        }
        Self::decode_payload(header.source, header.destination, payload)
    }

    /// Reads what follows the IP header.
    pub fn decode_payload(source: IpAddr, destination: IpAddr, payload: &[u8]) -> Result<Self, DecodeError> {
        let family = Family::of(destination);
        let mut cursor = Cursor(payload);
        let [version_and_type, flags, _, _] = cursor.array()?;
        if version_and_type >> 4 != VERSION {
            return Err(DecodeError::Malformed);
        }
        let kind = Kind::ALL
            .into_iter()
            .find(|&kind| kind as u8 == version_and_type & 0x0f)
            .ok_or(DecodeError::Foreign)?;
        let is_right = |bytes| sum(source, destination, bytes) == [0, 0];
        // Some routers sum the whole of a Register.
        if !is_right(covered(kind, payload)) && !is_right(payload) {
            return Err(DecodeError::Checksum);
        }
        let message = match kind {
            Kind::Hello => Message::Hello(Hello::decode(family, cursor)?),
            Kind::Register => Message::Register(Register::decode(family, cursor)?),
            Kind::RegisterStop => Message::RegisterStop(RegisterStop::decode(family, &mut cursor)?),
            Kind::JoinPrune => Message::JoinPrune(JoinPrune::decode(family, cursor)?),
            Kind::Bootstrap => Message::Bootstrap(Bootstrap::decode(family, flags, cursor)?),
            Kind::Assert => Message::Assert(Assert::decode(family, cursor)?),
            Kind::DfElection => Message::DfElection(DfElection::decode(family, flags, cursor)?),
        };
        Ok(Self {
            source,
            destination,
            message,
        })
    }

    /// The whole IP packet of a message that stays on its link.
    pub fn encode(&self) -> Vec<u8> {
        header(self.source, self.destination).encode(&self.encode_payload())
    }

    pub fn encode_payload(&self) -> Vec<u8> {
        let kind = self.message.kind();
        let mut bytes = vec![VERSION << 4 | kind as u8, 0, 0, 0];
        match &self.message {
            Message::Hello(hello) => hello.encode(&mut bytes),
            Message::Register(register) => register.encode(&mut bytes),
            Message::RegisterStop(stop) => stop.encode(&mut bytes),
            Message::JoinPrune(join_prune) => join_prune.encode(&mut bytes),
            Message::Bootstrap(bootstrap) => {
                bytes[1] = bootstrap.flags();
                bootstrap.encode(&mut bytes);
            }
            Message::Assert(assert) => assert.encode(&mut bytes),
            Message::DfElection(election) => {
                bytes[1] = election.flags();
                election.encode(&mut bytes);
            }
        }
        let sum = sum(self.source, self.destination, covered(kind, &bytes));
        bytes[2..HEADER_LEN].copy_from_slice(&sum);
        bytes
    }
}

pub(super) fn header(source: IpAddr, destination: IpAddr) -> Header {
    Header {
        source,
        destination,
        protocol: PROTOCOL,
        hop_limit: 1,
        dscp: NETWORK_CONTROL,
        router_alert: false,
    }
}

fn covered(kind: Kind, payload: &[u8]) -> &[u8] {
    match kind {
        Kind::Register => payload.get(..REGISTER_HEADER_LEN).unwrap_or(payload),
        _ => payload,
    }
}

fn sum(source: IpAddr, destination: IpAddr, bytes: &[u8]) -> [u8; 2] {
    match Family::of(destination) {
        Family::Ipv4 => checksum(bytes),
        Family::Ipv6 => header(source, destination).payload_checksum(bytes),
    }
}

impl RegisterStop {
    fn decode(family: Family, cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        let group = read_group(family, cursor)?.single().ok_or(DecodeError::Malformed)?;
        let source = read_unicast(family, cursor)?;
        Ok(Self {
            group,
            source: (!source.is_unspecified()).then_some(source),
        })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_group(self.group.into(), 0);
        bytes.put_unicast(self.source.unwrap_or(Family::of(self.group).unspecified()));
    }
}

/// It begins as a Register-Stop does.
impl Assert {
    fn decode(family: Family, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let RegisterStop { group, source } = RegisterStop::decode(family, &mut cursor)?;
        let bit_and_preference = cursor.u32()?;
        Ok(Self {
            group,
            source,
            rpt_bit: bit_and_preference & RPT_BIT != 0,
            preference: bit_and_preference & !RPT_BIT,
            metric: cursor.u32()?,
        })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let Self { group, source, .. } = *self;
        RegisterStop { group, source }.encode(bytes);
        let rpt_bit = if self.rpt_bit { RPT_BIT } else { 0 };
        bytes.put_u32(rpt_bit | self.preference & !RPT_BIT);
        bytes.put_u32(self.metric);
    }
}
