//! A gateway's memberships and tunnels across a restart or a change of its settings.

use std::net::IpAddr;

use mcastd_config::RelayCandidate;
use serde::{Deserialize, Serialize};

use super::session::SavedSession;
use super::{Gateway, MAX_SOURCES, Selection, Session};
use crate::membership::router::SavedRouter;
use crate::time::Time;

/// Part of the restart state's format.
#[derive(Serialize, Deserialize)]
pub struct SavedGateway {
    /// IGMP's and MLD's.
    local: [SavedRouter; 2],
    /// Each source's relay. No source stands for the rest.
    choices: Vec<(Option<IpAddr>, RelayCandidate)>,
    tunnels: Vec<SavedSession>,
}

impl Gateway {
    pub fn save(&self) -> SavedGateway {
        let choices = self
            .channels_by_selection()
            .into_iter()
            .filter_map(|(key, channels)| Some((key, self.relay_in_use(key, &channels)?)))
            .collect();
        SavedGateway {
            local: self.local.save(),
            choices,
            tunnels: self.sessions.values().filter_map(Session::save).collect(),
        }
    }

    /// Data is taken from the old relays at once. A tunnel that the settings no longer lead to is left and torn down.
    pub fn restore(&mut self, now: Time, saved: SavedGateway) {
        self.local.restore(now, saved.local);
        for (key, candidate) in saved.choices.into_iter().take(1 + MAX_SOURCES) {
            if key.is_some() && self.settings.driad {
                self.selections.insert(key, Selection::awaiting_dns(now, &[candidate]));
            } else if let Some(selection) = self.selections.get_mut(&key) {
                selection.proven = Some(candidate);
            }
        }
        for tunnel in saved.tunnels.into_iter().take(1 + MAX_SOURCES) {
            let session = Session::resume(now, tunnel, self.settings.relay_port, self.entropy);
            self.sessions.insert(session.candidate(), session);
        }
        let mut groups = self.local.advance(now, &mut self.outbox);
        groups.extend(self.sessions.values().flat_map(Session::groups));
        self.follow_memberships(now, groups);
        self.resume_channels(now);
        self.selections
            .retain(|key, selection| key.is_none() || selection.users > 0);
        self.follow_sessions(now);
    }

    /// Each channel goes on with a relay that was asked for it, and of two with the worse, which was the one to
    /// deliver.
    fn resume_channels(&mut self, now: Time) {
        for (&group, channels) in &mut self.groups {
            for channel in channels {
                let Some(selection) = self.selections.get(&channel.key) else {
                    continue;
                };
                let was_asked =
                    |relay: &RelayCandidate| self.sessions.get(relay).is_some_and(|session| session.has_group(group));
                channel.resume(now, selection.usable().filter(was_asked).last());
            }
        }
    }
}
