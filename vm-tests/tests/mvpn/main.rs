//! Multicast VPNs among three provider edges.
//!
//! A scenario that takes `core` runs its sessions and tunnels over that family, and has customers of both.

mod prelude {
    pub use macro_rules_attribute::apply;
    pub use mcastd_vm_tests::mvpn::*;
    pub use mcastd_vm_tests::*;
}

mod inclusive;
