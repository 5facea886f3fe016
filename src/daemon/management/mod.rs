//! The operator's ends: the control socket, events, metrics, RESTCONF and the log.

pub mod control;
pub mod events;
#[cfg(any(feature = "metrics", feature = "restconf"))]
mod http;
pub mod log;
#[cfg_attr(not(feature = "metrics"), path = "metrics/absent.rs")]
pub mod metrics;
mod requests;
#[cfg_attr(not(feature = "restconf"), path = "restconf/absent.rs")]
pub mod restconf;
