//! What each leaf of the models does on the wire, and what the operator's commands say about it.

/// Makes a test of a function. Only `make test` runs it, and a plain `cargo test` says so.
macro_rules! scenario {
    ($($function:tt)*) => {
        #[test]
        #[ignore = "needs root and multicast routing: run `make test`"]
        $($function)*
    };
}

/// Makes the scenarios `name::ipv4` and `name::ipv6` of a function that takes the family.
macro_rules! both_families {
    ($(#[$attribute:meta])* fn $name:ident $($rest:tt)*) => {
        $(#[$attribute])* fn $name $($rest)*

        mod $name {
            scenario! { fn ipv4() { super::$name(mcastd_vm_tests::Family::Ipv4) } }
            scenario! { fn ipv6() { super::$name(mcastd_vm_tests::Family::Ipv6) } }
        }
    };
}

mod prelude {
    pub use std::net::IpAddr;
    pub use std::time::Duration;

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::wire::{Kind, Query, Record, Version};
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::support::*;
}

mod support;

mod boundaries;
mod clear;
mod configured_groups;
mod control_socket;
mod doctor_data;
mod doctor_setup;
mod enabled;
mod import;
mod inheritance;
mod limits;
mod log;
mod marking;
mod policies;
mod schema;
mod state;
mod upstream_choice;
mod upstream_reports;
