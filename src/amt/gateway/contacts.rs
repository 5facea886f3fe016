//! Which relays the gateway is in contact with: sessions are opened and closed as the selections need them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use mcastd_config::RelayCandidate;

use super::session::Session;
use super::{Action, Gateway};
use crate::time::Time;

/// The relays that the selections want to hear from, each with whether a viewer is waiting for that.
type Contacts = BTreeMap<RelayCandidate, bool>;

impl Gateway {
    /// Ranks the relays by how their sessions fare, moves the channels along, and opens and closes sessions to match.
    pub(super) fn follow_sessions(&mut self, now: Time) {
        self.report_failures();
        self.rank_relays(now);
        self.follow_tunnels();
        self.settle(now);
        let contacts = self.contacts(now);
        for (&relay, &is_awaited) in &contacts {
            self.open_session(now, relay).set_awaited(now, is_awaited);
        }
        self.close_sessions(&contacts);
    }

    fn report_failures(&mut self) {
        for (candidate, session) in &mut self.sessions {
            if let Some(fault) = session.take_failure() {
                let relay = SocketAddr::new(candidate.address, self.settings.relay_port);
                self.outbox.actions.push(Action::TunnelFailed(relay, fault));
            }
        }
    }

    fn rank_relays(&mut self, now: Time) {
        let mut reranked = BTreeSet::new();
        for (&key, selection) in &mut self.selections {
            if key.is_some() && selection.users == 0 {
                continue;
            }
            let has_changed = selection.observe(now, &self.sessions);
            if has_changed {
                reranked.insert(key);
            }
        }
        self.reconsider(&reranked);
    }

    /// A tunnel that comes, goes or moves may concern any group.
    fn follow_tunnels(&mut self) {
        let tunnels: BTreeMap<_, _> = self
            .sessions
            .iter()
            .filter_map(|(&candidate, session)| Some((candidate, session.relay()?)))
            .collect();
        if tunnels != self.tunnels {
            self.tunnels = tunnels;
            self.unsettled.extend(self.groups.keys());
        }
    }

    fn contacts(&self, now: Time) -> Contacts {
        let mut contacts = Contacts::new();
        for selection in self.selections.values() {
            if !self.is_in_use(selection) {
                continue;
            }
            for relay in selection.contacts(now) {
                let is_awaited = contacts.entry(relay).or_insert(false);
                *is_awaited |= selection.users > 0;
            }
        }
        contacts
    }

    pub(super) fn open_session(&mut self, now: Time, relay: RelayCandidate) -> &mut Session {
        self.sessions
            .entry(relay)
            .or_insert_with(|| Session::new(now, relay, self.entropy))
    }

    /// Ends the sessions that are of no more use, once they have left their groups.
    fn close_sessions(&mut self, contacts: &Contacts) {
        let is_needed = |relay: &RelayCandidate, session: &Session| contacts.contains_key(relay) || session.is_asked();
        let needed_peers: BTreeSet<_> = self
            .sessions
            .iter()
            .filter(|(relay, session)| is_needed(relay, session))
            .filter_map(|(_, session)| session.relay())
            .collect();
        // Another session speaks for the same tunnel, which a Teardown would end.
        let is_shared = |session: &Session| session.relay().is_some_and(|peer| needed_peers.contains(&peer));
        let is_done =
            |session: &Session| !session.is_reporting() || (is_shared(session) && !session.has_unsent_change());
        let ended = self
            .sessions
            .extract_if(.., |relay, session| !is_needed(relay, session) && is_done(session));
        for (_, mut session) in ended {
            if !is_shared(&session) {
                session.close(&mut self.outbox);
            }
        }
    }
}
