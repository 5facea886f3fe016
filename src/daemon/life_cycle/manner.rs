//! How the daemon starts and stops in the place of another program.

use std::time::Duration;
use std::{io, thread};

use mcastd_config::{Config, Family};
use mcastd_mroute::{OpenError, RoutingSocket};
use socket2::Domain;

use crate::daemon::kernel::process::{self, OnlyThread};

const TABLE_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Three seconds in all.
const TABLE_POLLS: u32 = 150;

/// Whose habits the daemon has.
#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// SIGHUP reloads.
    Own,
    /// SIGHUP ends it.
    Igmpproxy,
    /// SIGHUP is ignored.
    Omcproxy,
}

impl Manner {
    /// A stand-in stops at once, waits for its predecessor, and runs without a control socket if it has to.
    pub(in crate::daemon) fn is_stand_in(self) -> bool {
        self != Self::Own
    }

    pub(super) fn prepare(self, config: &Config, only_thread: &OnlyThread) -> io::Result<()> {
        if self == Self::Omcproxy {
            process::ignore_hangup()?;
        }
        if self.is_stand_in() {
            // It is meant for whatever has started us, and would turn a stop into half a restart.
            only_thread.remove_variable("NOTIFY_SOCKET");
            wait_for_predecessor(config);
        }
        Ok(())
    }
}

/// Scripts start the new process without waiting for the old one to end. One that stays fails the start later.
fn wait_for_predecessor(config: &Config) {
    for _ in 0..TABLE_POLLS {
        if !config.proxies.iter().any(|proxy| is_table_taken(proxy.family)) {
            return;
        }
        thread::sleep(TABLE_POLL_INTERVAL);
    }
}

fn is_table_taken(family: Family) -> bool {
    let attempt = RoutingSocket::open(family.pick(Domain::IPV4, Domain::IPV6), None);
    matches!(attempt, Err(OpenError::Rival { .. }))
}
