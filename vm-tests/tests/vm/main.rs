//! Scenarios that need a kernel with multicast routing. They share one binary, so that one boot serves them all.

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
}

mod ageing;
mod election;
mod flows;
mod harness;
mod interfaces;
mod leaving;
mod link_types;
mod querier;
mod scope;
mod service;
mod show;
mod sources;
mod upstream;
mod viewers;
