//! The Hello message (section 4.9.2).

use std::net::IpAddr;

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use super::address::{PutEncoded, family_number, read_unicast};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const HOLDTIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
/// RFC 5015 section 3.7.4.
const BIDIRECTIONAL_CAPABLE: u16 = 22;
const ADDRESS_LIST: u16 = 24;
const T_BIT: u16 = 1 << 15;

/// Part of the restart state's format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// In seconds.
    pub holdtime: Option<u16>,
    pub lan_prune_delay: Option<LanPruneDelay>,
    pub dr_priority: Option<u32>,
    pub generation_id: Option<u32>,
    #[serde(default)]
    pub is_bidir_capable: bool,
    pub secondary_addresses: Vec<IpAddr>,
}

/// In milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LanPruneDelay {
    pub tracking_support: bool,
    /// Of 15 bits.
    pub propagation_delay: u16,
    pub override_interval: u16,
}

impl Hello {
    pub(super) fn decode(family: Family, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let mut hello = Self::default();
        while !cursor.is_empty() {
            let option = cursor.u16()?;
            let length = cursor.u16()?;
            let mut value = Cursor(cursor.take(length.into())?);
            match option {
                HOLDTIME => hello.holdtime = Some(value.u16()?),
                LAN_PRUNE_DELAY => {
                    let bit_and_delay = value.u16()?;
                    hello.lan_prune_delay = Some(LanPruneDelay {
                        tracking_support: bit_and_delay & T_BIT != 0,
                        propagation_delay: bit_and_delay & !T_BIT,
                        override_interval: value.u16()?,
                    });
                }
                DR_PRIORITY => hello.dr_priority = Some(value.u32()?),
                GENERATION_ID => hello.generation_id = Some(value.u32()?),
                BIDIRECTIONAL_CAPABLE => hello.is_bidir_capable = true,
                ADDRESS_LIST => hello.read_addresses(family, value)?,
                _ => {}
            }
        }
        Ok(hello)
    }

    /// FRR lists its IPv6 addresses in IPv4 Hellos too. They are left out.
    fn read_addresses(&mut self, family: Family, mut list: Cursor<'_>) -> Result<(), DecodeError> {
        while let Some(&number) = list.rest().first() {
            let listed = Family::BOTH.into_iter().find(|&known| family_number(known) == number);
            let Some(listed) = listed else { break };
            let address = read_unicast(listed, &mut list)?;
            if listed == family {
                self.secondary_addresses.push(address);
            }
        }
        Ok(())
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        if let Some(holdtime) = self.holdtime {
            put_option(bytes, HOLDTIME, &holdtime.to_be_bytes());
        }
        if let Some(delay) = self.lan_prune_delay {
            let t_bit = if delay.tracking_support { T_BIT } else { 0 };
            let mut value = Vec::new();
            value.put_u16(t_bit | delay.propagation_delay & !T_BIT);
            value.put_u16(delay.override_interval);
            put_option(bytes, LAN_PRUNE_DELAY, &value);
        }
        if let Some(priority) = self.dr_priority {
            put_option(bytes, DR_PRIORITY, &priority.to_be_bytes());
        }
        if let Some(id) = self.generation_id {
            put_option(bytes, GENERATION_ID, &id.to_be_bytes());
        }
        if self.is_bidir_capable {
            put_option(bytes, BIDIRECTIONAL_CAPABLE, &[]);
        }
        if !self.secondary_addresses.is_empty() {
            let mut value = Vec::new();
            for &address in &self.secondary_addresses {
                value.put_unicast(address);
            }
            put_option(bytes, ADDRESS_LIST, &value);
        }
    }
}

fn put_option(bytes: &mut Vec<u8>, option: u16, value: &[u8]) {
    bytes.put_u16(option);
    bytes.put_u16(value.len() as u16);
    bytes.extend(value);
}
