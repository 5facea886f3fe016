//! RESTCONF and the events, through curl and Ansible.

mod prelude {
    pub use std::fs;

    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::inspect::{assert_valid_by_library, expect_no_problem, expect_problem};
    pub use mcastd_vm_tests::restconf::{Certificates, MEDIA_TYPE, PORT, User};
    pub use mcastd_vm_tests::wire::Record;
    pub use mcastd_vm_tests::*;
    pub use serde_json::{Value, json};

    pub use crate::managed::*;
}

mod managed;

mod access;
mod ansible;
mod bounds;
mod editing;
mod events;
mod reading;
