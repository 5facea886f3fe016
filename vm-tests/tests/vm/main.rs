//! Scenarios that need a kernel with multicast routing. They share one binary, so that one boot serves them all.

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
mod host_stack;
mod interfaces;
mod leaving;
mod link_types;
mod many_lans;
mod pair;
mod querier;
mod scope;
mod service;
mod show;
mod snooping;
mod sources;
mod statics;
mod upstream;
mod viewers;
