//! BGP-4 (RFC 4271) with the multiprotocol extensions (RFC 4760), for multicast VPNs.
//!
//! What cannot be decoded is returned as the NOTIFICATION that it calls for.

mod attributes;
mod bier;
mod capabilities;
mod membership;
mod nlri;
mod notification;
mod open;
mod pmsi;
mod prefix;
mod update;

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

pub use self::attributes::{Attributes, RouteImport, Target};
pub use self::bier::BierTlv;
pub use self::capabilities::{Capabilities, GracefulRestart};
pub use self::membership::{Membership, put_memberships};
pub use self::nlri::{Destination, Join, Nlri, SelectiveRoute, Selector};
pub use self::notification::Notification;
pub use self::open::Open;
pub use self::pmsi::{Bfr, Pmsi, Tunnel};
pub use self::update::{Update, put_end_of_rib, put_updates};
use super::cursor::Put;

pub const PORT: u16 = 179;
pub const HEADER_LEN: usize = 19;
pub const MAX_MESSAGE_LEN: usize = 4096;
const MARKER: [u8; 16] = [0xff; 16];

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
/// RFC 2918.
const ROUTE_REFRESH: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Safi {
    /// Only for BFR-prefixes.
    Unicast = 1,
    McastVpn = 5,
    Mdt = 66,
    VpnUnicast = 128,
    VpnMulticast = 129,
    RouteTarget = 132,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AfiSafi(pub Family, pub Safi);

impl AfiSafi {
    /// It has the AFI of IPv4, whatever the families of the core and the customers.
    pub const ROUTE_TARGET: Self = Self(Family::Ipv4, Safi::RouteTarget);

    /// RFC 6037. It has the AFI of the core.
    pub const MDT: Self = Self(Family::Ipv4, Safi::Mdt);

    /// Those that every neighbour is offered.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::of_vpns().chain([Self::ROUTE_TARGET])
    }

    /// Those that have the VPNs' routes.
    pub fn of_vpns() -> impl Iterator<Item = Self> {
        let safis = [Safi::McastVpn, Safi::VpnUnicast, Safi::VpnMulticast];
        Family::BOTH
            .into_iter()
            .flat_map(move |family| safis.map(|safi| Self(family, safi)))
            .chain([Self::MDT])
    }

    /// Whether an IPv6 next hop takes the capability of RFC 8950.
    pub fn has_ipv4_next_hops(self) -> bool {
        matches!(self, Self(Family::Ipv4, Safi::VpnUnicast | Safi::VpnMulticast))
    }

    fn afi(self) -> u16 {
        self.0.pick(1, 2)
    }

    fn safi(self) -> u8 {
        self.1 as u8
    }

    fn from_numbers(afi: u16, safi: u8) -> Option<Self> {
        let unicast = Family::BOTH.map(|family| Self(family, Safi::Unicast));
        Self::all()
            .chain(unicast)
            .find(|known| known.afi() == afi && known.safi() == safi)
    }

    /// As a capability and a ROUTE-REFRESH have it.
    fn from_word([high, low, _, safi]: [u8; 4]) -> Option<Self> {
        Self::from_numbers(u16::from_be_bytes([high, low]), safi)
    }

    fn word(self) -> [u8; 4] {
        let [high, low] = self.afi().to_be_bytes();
        [high, low, 0, self.safi()]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Open(Open),
    Update(Update),
    Notification(Notification),
    Keepalive,
    /// `None` for a family that we do not speak.
    RouteRefresh(Option<AfiSafi>),
}

impl Message {
    /// The first message of a stream and its length, or `None` until all of it is there.
    pub fn decode(stream: &[u8], four_octet_as: bool) -> Result<Option<(Self, usize)>, Notification> {
        let Some([marker @ .., high, low, kind]) = stream.first_chunk::<HEADER_LEN>().copied() else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(Notification::NOT_SYNCHRONIZED);
        }
        let length = usize::from(u16::from_be_bytes([high, low]));
        let valid_lengths = match kind {
            OPEN => 29..=MAX_MESSAGE_LEN,
            UPDATE | ROUTE_REFRESH => 23..=MAX_MESSAGE_LEN,
            NOTIFICATION => 21..=MAX_MESSAGE_LEN,
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            _ => return Err(Notification::BAD_MESSAGE_TYPE.with(&[kind])),
        };
        if !valid_lengths.contains(&length) {
            return Err(Notification::BAD_MESSAGE_LENGTH.with(&[high, low]));
        }
        let Some(body) = stream.get(HEADER_LEN..length) else {
            return Ok(None);
        };
        let message = match kind {
            OPEN => Self::Open(Open::decode(body)?),
            UPDATE => Self::Update(Update::decode(body, four_octet_as)?),
            NOTIFICATION => Self::Notification(Notification::decode(body)?),
            ROUTE_REFRESH => Self::RouteRefresh(body.first_chunk().copied().and_then(AfiSafi::from_word)),
            _ => Self::Keepalive,
        };
        Ok(Some((message, length)))
    }
}

fn put_message(stream: &mut Vec<u8>, kind: u8, body: &[u8]) {
    stream.extend(MARKER);
    stream.put_u16((HEADER_LEN + body.len()) as u16);
    stream.push(kind);
    stream.extend(body);
}

pub fn put_keepalive(stream: &mut Vec<u8>) {
    put_message(stream, KEEPALIVE, &[]);
}

pub fn put_route_refresh(stream: &mut Vec<u8>, family: AfiSafi) {
    put_message(stream, ROUTE_REFRESH, &family.word());
}
