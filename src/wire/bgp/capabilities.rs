//! What a speaker says that it can do (RFC 5492).

use std::collections::BTreeSet;

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use super::AfiSafi;
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

// Capability codes.
const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;

const IPV6_AFI: u16 = 2;

// The fields of the Graceful Restart Capability.
const RESTART_STATE: u16 = 0x8000;
const RESTART_TIME: u16 = 0x0fff;
const FORWARDING_STATE: u8 = 0x80;

/// Each set has only the families that we speak too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    pub families: BTreeSet<AfiSafi>,
    /// RFC 6793.
    pub four_octet_as: Option<u32>,
    /// RFC 2918.
    pub route_refresh: bool,
    /// The families of IPv4 prefixes that may have an IPv6 next hop (RFC 8950).
    pub extended_next_hop: BTreeSet<AfiSafi>,
    pub graceful_restart: Option<GracefulRestart>,
}

/// RFC 4724 section 3.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GracefulRestart {
    /// The Restart State bit.
    pub has_restarted: bool,
    /// In seconds.
    pub restart_time: u16,
    /// Those whose routes are to be retained if the connection is lost.
    pub families: BTreeSet<AfiSafi>,
    /// Those of them with the Forwarding State bit.
    pub preserved: BTreeSet<AfiSafi>,
}

impl Capabilities {
    /// Adds those of one optional parameter.
    pub(super) fn read(&mut self, mut list: Cursor<'_>) -> Result<(), DecodeError> {
        while !list.is_empty() {
            let [code, length] = list.array()?;
            let mut value = Cursor(list.take(length.into())?);
            match code {
                MULTIPROTOCOL => self.families.extend(AfiSafi::from_word(value.array()?)),
                ROUTE_REFRESH => self.route_refresh = true,
                EXTENDED_NEXT_HOP => self.read_extended_next_hop(value),
                // Early drafts had no value, which is no reason to refuse a session.
                GRACEFUL_RESTART => self.graceful_restart = GracefulRestart::read(value).ok(),
                FOUR_OCTET_AS => self.four_octet_as = Some(value.u32()?),
                _ => {}
            }
        }
        Ok(())
    }

    fn read_extended_next_hop(&mut self, mut value: Cursor<'_>) {
        while let (Ok(word), Ok(next_hop_afi)) = (value.array(), value.u16()) {
            if let Some(family @ AfiSafi(Family::Ipv4, _)) = AfiSafi::from_word(word)
                && next_hop_afi == IPV6_AFI
            {
                self.extended_next_hop.insert(family);
            }
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut list = Vec::new();
        for family in &self.families {
            put_capability(&mut list, MULTIPROTOCOL, &family.word());
        }
        if self.route_refresh {
            put_capability(&mut list, ROUTE_REFRESH, &[]);
        }
        if !self.extended_next_hop.is_empty() {
            let mut value = Vec::new();
            for family in &self.extended_next_hop {
                value.extend(family.word());
                value.put_u16(IPV6_AFI);
            }
            put_capability(&mut list, EXTENDED_NEXT_HOP, &value);
        }
        if let Some(restart) = &self.graceful_restart {
            put_capability(&mut list, GRACEFUL_RESTART, &restart.encode());
        }
        if let Some(as_number) = self.four_octet_as {
            put_capability(&mut list, FOUR_OCTET_AS, &as_number.to_be_bytes());
        }
        list
    }
}

fn put_capability(list: &mut Vec<u8>, code: u8, value: &[u8]) {
    list.extend([code, value.len() as u8]);
    list.extend(value);
}

impl GracefulRestart {
    fn read(mut value: Cursor<'_>) -> Result<Self, DecodeError> {
        let flags_and_time = value.u16()?;
        let mut restart = Self {
            has_restarted: flags_and_time & RESTART_STATE != 0,
            restart_time: flags_and_time & RESTART_TIME,
            ..Self::default()
        };
        while !value.is_empty() {
            let afi = value.u16()?;
            let [safi, flags] = value.array()?;
            let Some(family) = AfiSafi::from_numbers(afi, safi) else {
                continue;
            };
            restart.families.insert(family);
            if flags & FORWARDING_STATE != 0 {
                restart.preserved.insert(family);
            }
        }
        Ok(restart)
    }

    fn encode(&self) -> Vec<u8> {
        let flags = if self.has_restarted { RESTART_STATE } else { 0 };
        let mut value = Vec::new();
        value.put_u16(flags | self.restart_time.min(RESTART_TIME));
        for family in &self.families {
            let is_preserved = self.preserved.contains(family);
            value.put_u16(family.afi());
            value.extend([family.safi(), if is_preserved { FORWARDING_STATE } else { 0 }]);
        }
        value
    }
}
