//! BIER's sub-domains, and the neighbours whose labels are configured.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{limit, read_interfaces};
use crate::Family;
use crate::load::leaf::{Address, LeafType};
use crate::load::reader::Reader;
use crate::model::bgp::BgpIdentity;

/// So that all fit in one BGP message.
const MAX_SUB_DOMAINS: usize = 32;
const MAX_NEIGHBORS: usize = 256;
const LAST_LABEL: u32 = 0xf_ffff;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bier {
    pub interfaces: Vec<String>,
    pub sub_domains: Vec<SubDomain>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubDomain {
    pub id: u8,
    pub bfr_id: u16,
    /// The one length that BGP is to announce, in the form that came before RFC 9793.
    pub legacy_length: Option<BitStringLength>,
    pub neighbors: Vec<StaticNeighbor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticNeighbor {
    /// The one that the kernel's routes name.
    pub address: IpAddr,
    pub encapsulations: Vec<Encapsulation>,
}

/// The BIER-MPLS labels of one BFR for one length: one for each set (RFC 8296 section 2.1.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Encapsulation {
    pub length: BitStringLength,
    pub first_label: u32,
    pub max_set: u8,
}

/// Kept as the code of RFC 8296 section 2.1.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BitStringLength(u8);

impl Default for BitStringLength {
    /// 256 bits, which every BFR has to support.
    fn default() -> Self {
        Self(3)
    }
}

impl BitStringLength {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=7).map(Self)
    }

    pub fn from_code(code: u8) -> Option<Self> {
        Self::all().find(|length| length.0 == code)
    }

    pub fn code(self) -> u8 {
        self.0
    }

    pub fn bits(self) -> u16 {
        32 << (self.0 & 7)
    }
}

impl fmt::Display for BitStringLength {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bits().fmt(f)
    }
}

pub(in crate::model) struct Bits;

impl LeafType for Bits {
    type Value = BitStringLength;

    fn read(&self, text: &str) -> Option<(BitStringLength, Value)> {
        let (bits, canonical) = (0..=u16::MAX).read(text)?;
        Some((BitStringLength::all().find(|length| length.bits() == bits)?, canonical))
    }

    fn expected(&self) -> String {
        "one of 64, 128, 256, 512, 1024, 2048 and 4096".into()
    }
}

impl Bier {
    pub fn sub_domain(&self, id: u8) -> Option<&SubDomain> {
        self.sub_domains.iter().find(|sub_domain| sub_domain.id == id)
    }

    pub(super) fn read(bier: &mut Reader<'_>, identity: BgpIdentity) -> Self {
        let core = Family::of(identity.address);
        let sub_domains = bier.list("sub-domain", &["id"], |entry| SubDomain::read(entry, core));
        limit(bier, "sub-domain", sub_domains.len(), MAX_SUB_DOMAINS);
        if sub_domains.len() > 1 && sub_domains.iter().any(|sub_domain| sub_domain.legacy_length.is_some()) {
            bier.conflict("sub-domain", "`legacy-bitstring-length` leaves room for only one");
        }
        Self {
            interfaces: read_interfaces(bier),
            sub_domains,
        }
    }
}

impl SubDomain {
    fn read(entry: &mut Reader<'_>, core: Family) -> Option<Self> {
        entry.read_only(&["status"]);
        let id = entry.mandatory("id", 0..=u8::MAX);
        let bfr_id = entry.mandatory("bfr-id", 1..=u16::MAX);
        let legacy_length = entry.leaf("legacy-bitstring-length", Bits);
        let neighbors = entry.list("neighbor", &["address"], |neighbor| {
            let address = neighbor.mandatory("address", Address::Unicast(Some(core)));
            let encapsulations = neighbor.list("encapsulation", &["bitstring-length"], Encapsulation::read);
            if encapsulations.is_empty() {
                neighbor.warn("", "nothing is sent to it until it has an `encapsulation`");
            }
            Some(StaticNeighbor {
                address: address?,
                encapsulations,
            })
        });
        limit(entry, "neighbor", neighbors.len(), MAX_NEIGHBORS);
        Some(Self {
            id: id?,
            bfr_id: bfr_id?,
            legacy_length,
            neighbors,
        })
    }
}

impl Encapsulation {
    pub fn label_of(self, set: u16) -> Option<u32> {
        (set <= self.max_set.into()).then_some(self.first_label + u32::from(set))
    }

    /// Whether none of its labels is reserved or too large.
    pub fn is_valid(self) -> bool {
        self.first_label >= 16 && self.first_label + u32::from(self.max_set) <= LAST_LABEL
    }

    fn read(entry: &mut Reader<'_>) -> Option<Self> {
        let length = entry.mandatory("bitstring-length", Bits);
        let first_label = entry.mandatory("label", 16..=LAST_LABEL);
        let max_set = entry.leaf("max-si", 0..=u8::MAX).unwrap_or(0);
        let encapsulation = Self {
            length: length?,
            first_label: first_label?,
            max_set,
        };
        if !encapsulation.is_valid() {
            entry.conflict("max-si", format!("the last set's label would be above {LAST_LABEL}"));
        }
        Some(encapsulation)
    }
}
