//! What the service manager is told: readiness, a line of status, and that the event loop turns.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::warn;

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
        std::env::var_os("NOTIFY_SOCKET")?;
        let interval = sd_notify::watchdog_enabled().map(|timeout| (timeout / 3).max(Duration::from_millis(1)));
        Some(Self { watchdog: interval.map(|interval| (interval, now)), told: None, quiet_until: None })
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.watchdog.map(|(_, due)| due), self.quiet_until])
    }

    /// The first call says that we are ready.
    pub fn advance(&mut self, now: Time, summary: Summary) {
        if let Some((interval, due)) = self.watchdog.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *interval;
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
        fired(&mut self.quiet_until, now);
        if self.told != Some(summary) && self.quiet_until.is_none() {
            let Summary { interfaces, interfaces_up, groups, routes, tunnels } = summary;
            let text = format!(
                "Interfaces up: {interfaces_up} of {interfaces}; groups: {groups}; routes: {routes}; AMT tunnels: {tunnels}"
            );
            let states = [NotifyState::Status(&text), NotifyState::Ready];
            if let Err(error) = sd_notify::notify(&states[..if self.told.is_none() { 2 } else { 1 }])
                && self.told.is_none()
            {
                warn!("cannot tell the service manager that we are ready: {error}");
            }
            (self.told, self.quiet_until) = (Some(summary), Some(now + STATUS_INTERVAL));
        }
    }

    pub fn stopping(&self) {
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
    }
}
