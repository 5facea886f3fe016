//! The tables that protocol logic keeps and data-path threads read.
//!
//! They are persistent maps: a copy costs nothing, and a change costs the same whatever their size. So control can
//! publish one after every change, and a thread reads its copy without a lock.

mod admission;
mod bindings;
mod labelled;
mod replication;

pub use self::admission::{Admission, Admitted, EmulatedLan, Meter, Trial, Verdict};
pub use self::bindings::{Arrival, ProviderTunnelId, TunnelBindings, UnknownBinding};
pub use self::labelled::{BierImposition, Branch, Branches, Disposition, Dispositions, Imposition};
pub use self::replication::{DefaultTunnel, Endpoints, Header, Replication, Target, Targets, TunnelMeter};
