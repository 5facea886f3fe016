//! The operator's ends: the control socket, metrics and the log.

pub mod control;
pub mod log;
pub mod metrics;
mod requests;
