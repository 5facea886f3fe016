//! The tables that protocol logic keeps and data-path threads read.
//!
//! They are persistent maps: a copy costs nothing, and a change costs the same whatever their size. So control can
//! publish one after every change, and a thread reads its copy without a lock.

mod admission;
mod replication;

pub use self::admission::{Admission, Admitted, Meter};
pub use self::replication::{Header, Replication, Target};
