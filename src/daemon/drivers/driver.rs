//! The life that every driver has.

use std::fmt;
use std::task::Context;

use mcastd_config::Config;
use mcastd_netlink::Links;

use super::proxy::ProxyDriver;
use crate::daemon::Failure;
use crate::daemon::kernel::store::Store;
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::life_cycle::service::Summary;
use crate::daemon::management::control::Reply;
use crate::state::{Request, Status};
use crate::time::Time;

/// A part that cannot run for now, with cause and remedy. It is tried again.
#[derive(Clone, Debug, PartialEq)]
pub struct Fault(String);

impl Fault {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// The next process is to find the streams flowing.
    HandOver,
    Leave,
}

/// A driver exists whether or not it is configured. The methods are in the order of its life, and those with a body are
/// for what not every driver has.
pub trait Driver {
    /// Takes on the settings, and opens nothing.
    fn configure(&mut self, now: Time, config: &Config);

    /// At the start: takes its part of what [`Driver::save`] left. `has_predecessor` if descriptors were inherited.
    fn restore(&mut self, _now: Time, _saved: &mut RestartState, _has_predecessor: bool) {}

    /// At the start: opens what the daemon must not run without.
    fn claim(&mut self, _now: Time, _links: &Links, _store: &mut Store) -> Result<(), Failure> {
        Ok(())
    }

    /// Makes whatever device, socket or thread is missing, and lets go of what is stale. Logs what it returns.
    fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault>;

    /// Reads a bounded batch of input. Returns whether there was any.
    fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool;

    /// Runs its timers, and exchanges memberships with the proxy, which advances after it.
    fn advance(&mut self, _now: Time, _links: &Links, _proxy: &mut ProxyDriver, _store: &mut Store) {}

    fn deadline(&self) -> Option<Time>;

    fn inspect(&self, links: &Links, status: &mut Status);

    /// Called in every turn of the loop.
    fn summarise(&self, _summary: &mut Summary) {}

    /// Gives the reply back if the request is for another.
    fn answer(&mut self, now: Time, request: &Request, reply: Reply) -> Option<Reply>;

    /// Differs whenever something that [`Driver::save`] keeps has changed.
    fn revision(&self) -> u64 {
        0
    }

    fn save(&self, _state: &mut RestartState) {}

    fn stop(&mut self, now: Time, ending: Ending);

    /// Whether it is still telling its peers of [`Ending::Leave`].
    fn is_leaving(&self) -> bool {
        false
    }
}
