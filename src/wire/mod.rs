//! Codecs. They take and give bytes, and keep no state.

pub mod amt;
pub mod bgp;
pub mod bier;
mod checksum;
mod cursor;
pub mod driad;
pub mod encapsulation;
pub mod gmp;
pub mod ip;
pub mod ldp;
pub mod mdt;
pub mod mpls;
pub mod mrd;
pub mod pim;
pub mod rsvp;
#[cfg(test)]
mod tests;
pub mod too_big;

/// Why a packet could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the packet is too short")]
    TooShort,
    #[error("a checksum is wrong")]
    Checksum,
    #[error("a field has an impossible value")]
    Malformed,
    /// Another protocol or message type, which is no fault.
    #[error("the message is of an unknown type")]
    Foreign,
}
