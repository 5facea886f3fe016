//! What a router reports, as plain data.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Interface, LinkId, Register, Statistics};
use crate::time::Time;
use crate::wire::pim::{Candidate, Hello};

#[derive(Debug, Serialize, Deserialize)]
pub struct RouterStatus {
    pub links: Vec<LinkStatus>,
    pub zones: Vec<ZoneStatus>,
    /// The static ones of this table first.
    pub mappings: Vec<RpMapping>,
    pub groups: usize,
    pub sources: usize,
    pub statistics: Statistics,
}

/// One that runs.
#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub id: LinkId,
    pub name: String,
    /// Unspecified if it has none, and so cannot speak.
    pub address: IpAddr,
    pub secondary_addresses: Vec<IpAddr>,
    pub is_passive: bool,
    /// `None` while we are the DR.
    pub other_dr: Option<IpAddr>,
    pub generation_id: u32,
    pub next_hello: Option<Time>,
    pub neighbors: Vec<NeighborStatus>,
    pub elections: Vec<ElectionStatus>,
}

/// That of the Designated Forwarder for one RPA.
#[derive(Debug, Serialize, Deserialize)]
pub struct ElectionStatus {
    pub rpa: IpAddr,
    /// As ietf-pim-bidir ends its name.
    pub state: String,
    pub df: Option<Candidate>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub hello: Hello,
    pub since: Time,
    /// It is years away for a holdtime that never ends.
    pub expiry: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ZoneStatus {
    /// `None` for the global zone.
    pub scope: Option<IpNet>,
    pub hash_mask_len: u8,
    /// `None` in the state Accept Any.
    pub bsr: Option<BsrStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BsrStatus {
    pub address: IpAddr,
    pub priority: u8,
    pub since: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RpMapping {
    pub groups: IpNet,
    pub rp: IpAddr,
    pub way: Way,
    pub is_bidirectional: bool,
    /// `None` for a static RP.
    pub learnt: Option<Learnt>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Learnt {
    pub bsr: Option<IpAddr>,
    pub priority: u8,
    pub since: Time,
    pub expiry: Time,
}

/// Where the kernel's routes lead for the root of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    /// A shared tree without an RP.
    NoRp,
    NoRoute,
    /// The address is ours.
    Local,
    /// Out of this link, on which PIM does not run.
    WithoutPim(LinkId),
    /// To a source on the subnet of this link.
    Connected(LinkId),
    /// To this next hop, if the route names one, which has said no Hello.
    NoNeighbor(LinkId, Option<IpAddr>),
    /// Towards an RPA, out of a link on which no router forwards for it.
    NoDf(LinkId),
    /// To RPF'.
    Neighbor(LinkId, IpAddr),
}

/// The state of (*,G) or of (S,G).
#[derive(Debug, Serialize, Deserialize)]
pub struct TreeRow {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    pub is_source_specific: bool,
    pub is_bidirectional: bool,
    pub rp: Option<IpAddr>,
    pub since: Time,
    pub way: Way,
    /// Whether JoinDesired holds.
    pub is_joined: bool,
    /// Where the data is taken from.
    pub input: Option<Interface>,
    pub outputs: Vec<Output>,
    /// The links on which we have lost an Assert, each with its winner.
    pub lost_asserts: Vec<(LinkId, IpAddr)>,
    // The rest is of (S,G) alone.
    pub spt_bit: bool,
    pub keepalive: Option<Time>,
    pub register: Register,
    /// The links that have pruned the source from the shared tree, and whether we have.
    pub rpt_prunes: Vec<LinkId>,
    pub is_pruned_from_rpt: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Output {
    pub interface: Interface,
    /// That of its Join. `None` if it has members, or is inherited from (*,G).
    pub expiry: Option<Time>,
    pub is_prune_pending: bool,
}
