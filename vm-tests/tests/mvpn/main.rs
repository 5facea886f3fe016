//! Multicast VPNs among three provider edges.
//!
//! A scenario that takes `core` runs its sessions and tunnels over that family, and has customers of both.

mod prelude {
    pub use std::net::IpAddr;
    pub use std::time::Duration;

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::inspect::*;
    pub use mcastd_vm_tests::mvpn::TunnelType::*;
    pub use mcastd_vm_tests::mvpn::Vpn::*;
    pub use mcastd_vm_tests::mvpn::*;
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::audience::*;
    pub use crate::forgery::*;
}

mod audience;
mod forgery;

mod bird;
mod capture;
mod customers;
mod exabgp;
mod freertr;
mod frr;
mod gobgp;
mod guards;
mod inclusive;
mod labelled;
mod labelled_capture;
mod lifecycle;
mod pim;
mod reporting;
mod restart;
mod selective;
mod sessions;
mod three_sites;
mod upstream;
mod vendors;
