//! The MRT_ and MRT6_ socket API of Linux, safe to call.

mod abi;
mod error;
mod socket;
mod syscall;
mod upcall;

pub use error::OpenError;
pub use socket::{RouteCounters, RoutingSocket, SlotCounters};
pub use socket2::Domain;
pub use upcall::{Upcall, UpcallKind};

/// How many interfaces the kernel takes in one table and family.
pub const MAX_SLOTS: usize = 32;

/// An interface's place in a table, below [`MAX_SLOTS`]. The kernel calls it a VIF, or a MIF in IPv6.
pub type Slot = u16;

/// For each slot, the TTL that a packet must exceed to leave there, or 0 if it is no output.
/// IPv6 knows only outputs, and takes every other value as 1.
pub type Thresholds = [u8; MAX_SLOTS];
