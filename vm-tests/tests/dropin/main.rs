//! mcastd without systemd: in the background, under init scripts, and in the place of igmpproxy and omcproxy.

mod prelude {
    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::wire::Record;
    pub use mcastd_vm_tests::*;
    pub use serde_json::Value;

    pub use crate::firmware::*;
}

mod firmware;

mod background;
mod igmpproxy;
mod init_scripts;
mod omcproxy;
