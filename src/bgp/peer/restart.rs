//! Graceful restart (RFC 4724), as the Receiving Speaker and as the Restarting Speaker.
//!
//! After our own restart, route selection is not deferred as section 4.1 has it. The routes of the last process stand
//! in until the neighbour has confirmed them, so we announce what that process did, and can serve new viewers at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Ending, Peer};
use crate::bgp::connection::offered_families;
use crate::bgp::{ConnectionId, Router, SAVE_INTERVAL, SessionParameters};
use crate::time::{Time, fired};
use crate::wire::bgp::{AfiSafi, Attributes, Destination, GracefulRestart, Notification};

#[derive(Default)]
pub(super) struct Restart {
    /// The routes that are in use although the current session has not brought them.
    stale: BTreeSet<Destination>,
    stale_until: Option<Time>,
    /// From our own restart until the first session.
    is_ours: bool,
    /// The longer of the Restart Times that the last session began with. A reflector's also holds for its clients.
    longest_time: u16,
}

/// What the next process has to know of a neighbour, beside its routes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SavedRestart {
    valid_until: Time,
    longest_time: u16,
}

impl Restart {
    pub fn stale_routes(&self) -> usize {
        self.stale.len()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.stale_until
    }

    pub fn forget(&mut self, destination: Destination) {
        self.stale.remove(&destination);
    }
}

fn seconds(count: u16) -> Duration {
    Duration::from_secs(count.into())
}

impl Peer {
    /// The neighbour's capability, unless the settings rule it out.
    fn graceful_restart<'a>(&self, session: &'a SessionParameters) -> Option<&'a GracefulRestart> {
        if self.settings.restart_time == 0 {
            return None;
        }
        session.graceful_restart.as_ref()
    }

    pub fn memory(&self) -> Duration {
        seconds(self.settings.hold_time) + seconds(self.restart.longest_time)
    }

    pub fn has_stale_routes(&self) -> bool {
        !self.restart.stale.is_empty()
    }

    pub fn is_unheard(&self) -> bool {
        self.has_stale_routes() && self.session().is_none()
    }

    /// Ours.
    pub(super) fn restart_capability(&self, router: &Router) -> Option<GracefulRestart> {
        if self.settings.restart_time == 0 {
            return None;
        }
        let mut capability = GracefulRestart {
            has_restarted: self.restart.is_ours,
            restart_time: self.settings.restart_time,
            ..GracefulRestart::default()
        };
        if router.preserves_forwarding {
            capability.families = offered_families(router.identity, &self.settings);
        }
        // After a cold start, whatever it has kept of us is void.
        if self.restart.is_ours || self.counters.sessions_established > 0 {
            capability.preserved.clone_from(&capability.families);
        }
        Some(capability)
    }

    /// Section 4.2: a new connection says that the old one is dead.
    pub(super) fn end_superseded_session(&mut self, now: Time, newcomer: ConnectionId, router: &mut Router) {
        if !self.connection(newcomer).is_some_and(|new| new.follows_session) {
            return;
        }
        let Some(session) = self.session() else { return };
        let restart = session
            .parameters
            .as_ref()
            .and_then(|parameters| self.graceful_restart(parameters));
        if restart.is_some_and(|restart| !restart.families.is_empty()) {
            self.end(now, session.id, Ending::Superseded, router);
        }
    }

    /// Section 4.2: the session has ended without a NOTIFICATION.
    pub(super) fn retain_routes(&mut self, now: Time, session: &SessionParameters, router: &mut Router) {
        let Some(restart) = self.graceful_restart(session) else {
            self.withdraw_all(router);
            return;
        };
        self.drop_stale_routes(|_| true, router);
        self.restart.stale = self.destinations(router).into_iter().collect();
        self.restart.stale_until = Some(now + seconds(restart.restart_time));
        self.drop_stale_routes(|family| !restart.families.contains(&family), router);
    }

    /// A session has begun.
    pub(super) fn review_stale_routes(&mut self, now: Time, session: &SessionParameters, router: &mut Router) {
        let ours = self.restart_capability(router);
        let capabilities = [&ours, &session.graceful_restart].into_iter().flatten();
        let retaining = capabilities.filter(|capability| !capability.families.is_empty());
        self.restart.longest_time = retaining.map(|capability| capability.restart_time).max().unwrap_or(0);

        // The neighbour has not restarted then, and its bits say nothing of its routes.
        let is_our_restart = std::mem::take(&mut self.restart.is_ours);
        let restart = self.graceful_restart(session);
        let may_stay = |family| {
            let is_preserved = is_our_restart || restart.is_some_and(|restart| restart.preserved.contains(&family));
            is_preserved && session.families.contains(&family)
        };
        self.drop_stale_routes(|family| !may_stay(family), router);
        self.restart.stale_until = (!self.restart.stale.is_empty()).then_some(now + seconds(self.settings.stale_time));
    }

    pub(super) fn on_end_of_rib(&mut self, finished: AfiSafi, router: &mut Router) {
        self.drop_stale_routes(|family| family == finished, router);
    }

    pub(super) fn expire_stale_routes(&mut self, now: Time, router: &mut Router) {
        if fired(&mut self.restart.stale_until, now) {
            self.drop_stale_routes(|_| true, router);
        }
    }

    fn drop_stale_routes(&mut self, is_over: impl Fn(AfiSafi) -> bool, router: &mut Router) {
        let stale = self.restart.stale.iter().copied();
        let dropped: Vec<_> = stale.filter(|destination| is_over(destination.afi_safi())).collect();
        for destination in dropped {
            self.set_route(destination, None, router);
        }
    }

    /// Ends the session, unless the neighbour will keep our routes.
    pub fn hand_over(&mut self, now: Time, router: &mut Router) {
        let Some(session) = self.session_parameters() else {
            return;
        };
        if self.graceful_restart(session).is_none() {
            self.reset(now, &Notification::SHUTDOWN, router);
        }
    }

    pub fn save(&self, now: Time) -> SavedRestart {
        // This process may live on until its next save.
        let mut valid_until = now + SAVE_INTERVAL + seconds(self.settings.restart_time);
        if let Some(stale_until) = self.restart.stale_until
            && self.has_stale_routes()
        {
            valid_until = valid_until.min(stale_until);
        }
        SavedRestart {
            valid_until,
            longest_time: self.restart.longest_time,
        }
    }

    /// Section 4.1: takes over the routes that the last process had of this neighbour, unless they are so old that
    /// their labels and groups may be other VPNs' by now.
    pub fn resume(
        &mut self,
        now: Time,
        saved: SavedRestart,
        routes: impl Iterator<Item = (Destination, Arc<Attributes>)>,
        router: &mut Router,
    ) {
        self.restart.longest_time = saved.longest_time;
        if self.settings.restart_time == 0 || saved.valid_until <= now {
            return;
        }
        self.restart.is_ours = true;
        self.restart.stale_until = Some(saved.valid_until);
        for (destination, attributes) in routes {
            if router.imports(destination, &attributes) && self.routes < self.settings.max_prefixes as usize {
                self.set_route(destination, Some(attributes), router);
                self.restart.stale.insert(destination);
            }
        }
    }
}
