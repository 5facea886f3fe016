//! The Debian package and its unit, under real systemd. A boot is dear, so each scenario has many steps.

mod prelude {
    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::wire::Record;
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::audience::{Audience, expect_clean_kernel};
    pub use crate::machine::Machine;
}

mod audience;
mod machine;
mod package;
mod service;
mod tunnels;
mod unit;
