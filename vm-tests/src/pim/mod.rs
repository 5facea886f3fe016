//! Networks of PIM routers, their configurations, and other routers to put among them.

mod config;
mod frr;
mod neighbor;
mod network;

pub use self::config::PimConfig;
pub use self::frr::Frr;
pub use self::neighbor::{MockRouter, is_pim};
pub use self::network::{Domain, Node, connect};
