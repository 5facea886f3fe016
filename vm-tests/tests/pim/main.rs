//! PIM-SM and SSM among several routers.

mod prelude {
    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::inspect::*;
    pub use mcastd_vm_tests::pim::{Domain, MockRouter, Node, PimConfig, connect, is_pim};
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::support::*;
}

mod support;

mod beside;
mod doctor;
mod frr;
mod lans;
mod life;
mod rps;
mod trees;
