//! The AMT relay and gateway, against mocks and against each other.
//!
//! A scenario that takes `outer` runs its tunnel over that family, and one that takes `inner` carries that family.

mod prelude {
    pub use std::net::{IpAddr, SocketAddr};
    pub use std::time::{Duration, Instant};

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::amt::*;
    pub use mcastd_vm_tests::inspect::{
        assert_has, assert_valid, counter, expect_counter, expect_no_problem, expect_problem,
    };
    pub use mcastd_vm_tests::wire::{Datagram, Kind, Packet, Record};
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::support::*;
}

mod support;

mod capture;
mod data_path;
mod discovery;
mod doctor;
mod driad;
mod end_to_end;
mod fallback;
mod gateway;
mod limits;
mod mtu;
mod neighbours;
mod outages;
mod peers;
mod players;
mod show;
mod tunnels;
