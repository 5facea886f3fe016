//! What these scenarios need beyond the library.

mod command;
mod diagnosis;
mod model;
mod tree;

use std::net::IpAddr;

use mcastd_vm_tests::Family;

pub use self::command::{mcastd, mcastd_path, mcastd_through, text};
pub use self::diagnosis::{Diagnosis, expect_no_problem, expect_problem};
pub use self::model::Model;
pub use self::tree::{Tree, assert_has, counter, entry, expect_refusal, keys};

/// The prefix that holds this address alone.
pub fn only(address: IpAddr) -> String {
    format!("{address}/{}", Family::of(address).pick(32, 128))
}

/// Holds every [`Family::group`].
pub fn numbered_groups(family: Family) -> &'static str {
    family.pick("239.1.0.0/16", "ff0e::1:0/112")
}
