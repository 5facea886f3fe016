//! The messages of BIDIR-PIM's DF election (RFC 5015 section 3.7).

use std::net::IpAddr;

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use super::address::{PutEncoded, read_unicast};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const OFFER: u8 = 1;
const WINNER: u8 = 2;
const BACKOFF: u8 = 3;
const PASS: u8 = 4;

/// What a router's route to the RPA costs. Part of the restart state's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost {
    pub preference: u32,
    pub metric: u32,
}

/// Part of the restart state's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Candidate {
    pub address: IpAddr,
    pub cost: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subtype {
    Offer,
    Winner,
    /// With an interval in milliseconds.
    Backoff(Candidate, u16),
    Pass(Candidate),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DfElection {
    pub rpa: IpAddr,
    pub sender_cost: Cost,
    pub subtype: Subtype,
}

impl Candidate {
    fn decode(family: Family, cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            address: read_unicast(family, cursor)?,
            cost: Cost {
                preference: cursor.u32()?,
                metric: cursor.u32()?,
            },
        })
    }

    fn encode(self, bytes: &mut Vec<u8>) {
        bytes.put_unicast(self.address);
        bytes.put_u32(self.cost.preference);
        bytes.put_u32(self.cost.metric);
    }
}

/// The RPA and the sender's cost are laid out as a candidate is.
impl DfElection {
    pub(super) fn decode(family: Family, flags: u8, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let Candidate { address, cost } = Candidate::decode(family, &mut cursor)?;
        let subtype = match flags >> 4 {
            OFFER => Subtype::Offer,
            WINNER => Subtype::Winner,
            BACKOFF => Subtype::Backoff(Candidate::decode(family, &mut cursor)?, cursor.u16()?),
            PASS => Subtype::Pass(Candidate::decode(family, &mut cursor)?),
            _ => return Err(DecodeError::Foreign),
        };
        Ok(Self {
            rpa: address,
            sender_cost: cost,
            subtype,
        })
    }

    pub(super) fn flags(&self) -> u8 {
        let number = match self.subtype {
            Subtype::Offer => OFFER,
            Subtype::Winner => WINNER,
            Subtype::Backoff(..) => BACKOFF,
            Subtype::Pass(_) => PASS,
        };
        number << 4
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let head = Candidate {
            address: self.rpa,
            cost: self.sender_cost,
        };
        head.encode(bytes);
        match self.subtype {
            Subtype::Offer | Subtype::Winner => {}
            Subtype::Backoff(offering, interval) => {
                offering.encode(bytes);
                bytes.put_u16(interval);
            }
            Subtype::Pass(winner) => winner.encode(bytes),
        }
    }
}
