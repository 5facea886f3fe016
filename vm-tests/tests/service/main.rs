//! What makes mcastd a service: restarts and reloads that viewers do not notice, and monitoring.

mod prelude {
    pub use std::fs;
    pub use std::net::IpAddr;

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::amt::{Manner, Message, MockGateway, MockRelay};
    pub use mcastd_vm_tests::inspect::{METRICS_PORT, Scrape, http_get, with_metrics};
    pub use mcastd_vm_tests::wire::{Kind, Record};
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::support::*;
}

mod support;

mod gateway;
mod metrics;
mod overrun;
mod prometheus;
mod relay;
mod reload;
mod restart;
mod restart_state;
mod watch;
