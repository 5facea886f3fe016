//! What each leaf of the models does on the wire, and what the operator's commands say about it.

mod prelude {
    pub use std::net::IpAddr;
    pub use std::time::Duration;

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::inspect::*;
    pub use mcastd_vm_tests::wire::{Kind, Query, Record, Version};
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};
}

mod boundaries;
mod clear;
mod configured_groups;
mod control_socket;
mod doctor_data;
mod doctor_setup;
mod doctor_viewers;
mod enabled;
mod import;
mod inheritance;
mod limits;
mod log;
mod marking;
mod never_waits;
mod policies;
mod schema;
mod state;
mod upstream_choice;
mod upstream_reports;
