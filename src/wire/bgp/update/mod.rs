//! The UPDATE message, with the error handling of RFC 7606. Section numbers are that RFC's.

mod decode;
mod encode;

pub(super) use self::encode::put_routes;
pub use self::encode::{put_end_of_rib, put_updates};
use super::{AfiSafi, Attributes, Destination};

// Attribute flags.
const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

// Attribute types.
const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MULTI_EXIT_DISC: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
const MP_REACH_NLRI: u8 = 14;
const MP_UNREACH_NLRI: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const CONNECTOR: u8 = 20;
const PMSI_TUNNEL: u8 = 22;
const IPV6_COMMUNITIES: u8 = 25;
const BIER: u8 = 41;

const IPV4_CONNECTOR: [u8; 2] = [0, 1];
const NO_EXPORT: [u8; 4] = [0xff, 0xff, 0xff, 0x01];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Destination>,
    pub announced: Option<(Attributes, Vec<Destination>)>,
    /// The attribute for which the announced routes were moved to `withdrawn`.
    pub malformed: Option<&'static str>,
    /// Routes of types that we do not know.
    pub discarded: usize,
    /// A wildcard route asks for leaves for each flow, and not for the tunnel. It is taken to ask for both.
    pub has_odd_flags: bool,
    /// The sender has now sent all its routes of this family (RFC 4724 section 2).
    pub end_of_rib: Option<AfiSafi>,
}

/// What we know of a type of attribute.
#[derive(Clone, Copy)]
struct Specification {
    name: &'static str,
    /// Which of `OPTIONAL` and `TRANSITIVE` it must have.
    flags: u8,
}

fn specification(kind: u8) -> Option<Specification> {
    let (name, flags) = match kind {
        ORIGIN => ("ORIGIN", TRANSITIVE),
        AS_PATH => ("AS_PATH", TRANSITIVE),
        NEXT_HOP => ("NEXT_HOP", TRANSITIVE),
        MULTI_EXIT_DISC => ("MULTI_EXIT_DISC", OPTIONAL),
        LOCAL_PREF => ("LOCAL_PREF", TRANSITIVE),
        ATOMIC_AGGREGATE => ("ATOMIC_AGGREGATE", TRANSITIVE),
        AGGREGATOR => ("AGGREGATOR", OPTIONAL | TRANSITIVE),
        COMMUNITIES => ("COMMUNITIES", OPTIONAL | TRANSITIVE),
        ORIGINATOR_ID => ("ORIGINATOR_ID", OPTIONAL),
        CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL),
        MP_REACH_NLRI => ("MP_REACH_NLRI", OPTIONAL),
        MP_UNREACH_NLRI => ("MP_UNREACH_NLRI", OPTIONAL),
        EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
        CONNECTOR => ("CONNECTOR", OPTIONAL | TRANSITIVE),
        PMSI_TUNNEL => ("PMSI_TUNNEL", OPTIONAL | TRANSITIVE),
        IPV6_COMMUNITIES => ("IPV6_EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
        BIER => ("BIER", OPTIONAL | TRANSITIVE),
        _ => return None,
    };
    Some(Specification { name, flags })
}
