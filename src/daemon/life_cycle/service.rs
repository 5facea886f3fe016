//! What the service manager is told: readiness, a line of status, and that the event loop turns.

use std::fmt;
use std::time::Duration;

use tracing::warn;

use crate::daemon::kernel::notify;
use crate::time::{Time, earliest, fired};

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Summary {
    /// An interface counts once for each family.
    pub interfaces: usize,
    pub interfaces_up: usize,
    pub groups: usize,
    pub routes: usize,
    pub tunnels: usize,
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "Interfaces up: {} of {}; groups: {}; routes: {}; AMT tunnels: {}",
            self.interfaces_up, self.interfaces, self.groups, self.routes, self.tunnels
        )
    }
}

struct Watchdog {
    interval: Duration,
    due: Time,
}

pub struct ServiceManager {
    watchdog: Option<Watchdog>,
    told: Option<Summary>,
    quiet_until: Option<Time>,
}

impl ServiceManager {
    pub fn find(now: Time) -> Option<Self> {
        if !notify::has_manager() {
            return None;
        }
        let interval = notify::watchdog_timeout().map(|timeout| (timeout / 3).max(Duration::from_millis(1)));
        Some(Self {
            watchdog: interval.map(|interval| Watchdog { interval, due: now }),
            told: None,
            quiet_until: None,
        })
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.watchdog.as_ref().map(|watchdog| watchdog.due), self.quiet_until])
    }

    /// The first call says that we are ready.
    pub fn advance(&mut self, now: Time, summary: Summary) {
        if let Some(watchdog) = &mut self.watchdog
            && watchdog.due <= now
        {
            watchdog.due = now + watchdog.interval;
            let _ = notify::try_send("WATCHDOG=1");
        }
        fired(&mut self.quiet_until, now);
        if self.told == Some(summary) || self.quiet_until.is_some() {
            return;
        }
        if self.told.is_some() {
            let _ = notify::try_send(&format!("STATUS={summary}"));
        } else if let Err(error) = notify::send(&format!("STATUS={summary}\nREADY=1"), None) {
            warn!("cannot tell the service manager that we are ready: {error}");
        }
        self.told = Some(summary);
        self.quiet_until = Some(now + STATUS_INTERVAL);
    }

    pub fn stopping(&self) {
        let _ = notify::try_send("STOPPING=1");
    }
}
