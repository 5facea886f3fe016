//! What the service manager is told: readiness, a line of status, and that the event loop turns.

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

pub struct ServiceManager {
    watchdog: Option<(Duration, Time)>,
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
            watchdog: interval.map(|interval| (interval, now)),
            told: None,
            quiet_until: None,
        })
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.watchdog.map(|(_, due)| due), self.quiet_until])
    }

    /// The first call says that we are ready.
    pub fn advance(&mut self, now: Time, summary: Summary) {
        if let Some((interval, due)) = self.watchdog.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *interval;
            let _ = notify::try_send("WATCHDOG=1");
        }
        fired(&mut self.quiet_until, now);
        if self.told != Some(summary) && self.quiet_until.is_none() {
            let Summary {
                interfaces,
                interfaces_up,
                groups,
                routes,
                tunnels,
            } = summary;
            let text = format!(
                "STATUS=Interfaces up: {interfaces_up} of {interfaces}; groups: {groups}; routes: {routes}; AMT tunnels: {tunnels}"
            );
            if self.told.is_some() {
                let _ = notify::try_send(&text);
            } else if let Err(error) = notify::send(&format!("{text}\nREADY=1"), None) {
                warn!("cannot tell the service manager that we are ready: {error}");
            }
            (self.told, self.quiet_until) = (Some(summary), Some(now + STATUS_INTERVAL));
        }
    }

    pub fn stopping(&self) {
        let _ = notify::try_send("STOPPING=1");
    }
}
