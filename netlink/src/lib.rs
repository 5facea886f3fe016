//! Links, addresses, routes and tun devices, as Linux reports them.
//!
//! This uses the layers below rtnetlink directly. That crate queues events without bound, and drops a whole message
//! for one attribute that it cannot parse; here only the attributes that matter are read.

mod link;
mod monitor;
mod socket;

pub use link::{Address, Link, Links};
pub use monitor::{LinkMonitor, Update};
