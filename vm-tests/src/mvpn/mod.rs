//! Multicast VPNs (RFC 6513): a provider's network, and the configuration of its edges.

mod config;
mod network;

pub use self::config::{PeConfig, TunnelType};
pub use self::network::{Backbone, Pe, Vpn};
