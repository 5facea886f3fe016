//! Multicast VPNs (RFC 6513): a provider's network, the configuration of its edges, and a BGP neighbour for them.

pub mod bgp;
mod config;
mod freertr;
mod network;
pub mod state;
mod tunnel;

pub use self::config::{AS, PeConfig, TunnelType};
pub use self::freertr::FreeRtr;
pub use self::network::{Backbone, Pe, Vpn};
pub use self::tunnel::{MPLS_PORT, Tunnelled, labelled};
