//! From local memberships to channels, and from those to each session's reports and the data path's table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::RelayCandidate;

use super::channel::{Channel, Key};
use super::{Action, Gateway, MAX_SOURCES, Selection};
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::time::{Time, fired};
use crate::wire::ip::is_link_local;

const TRAFFIC_CHECK: Duration = Duration::from_secs(1);
/// The groups that are asked for again when a leave has made room. Silence brings the turn of any others.
const MAX_REPEATED_JOINS: usize = 64;

fn keys(channels: &[Channel]) -> BTreeSet<Key> {
    channels.iter().map(|channel| channel.key).collect()
}

impl Gateway {
    /// Returns whether any channel has ended.
    pub(super) fn follow_memberships(&mut self, now: Time, groups: Vec<IpAddr>) -> bool {
        let mut any_has_ended = false;
        for group in groups {
            let mut old = self.groups.remove(&group).unwrap_or_default();
            let old_keys = keys(&old);
            let new = self.channels_of(now, group, &mut old);
            for key in old_keys {
                let Some(selection) = self.selections.get_mut(&key) else {
                    continue;
                };
                selection.users -= 1;
                selection.unused_since = (selection.users == 0 && key.is_some()).then_some(now);
            }
            for key in keys(&new) {
                let Some(selection) = self.selections.get_mut(&key) else {
                    continue;
                };
                (selection.users, selection.unused_since) = (selection.users + 1, None);
            }
            any_has_ended |= !old.is_empty();
            if !new.is_empty() {
                self.groups.insert(group, new);
            }
            self.unsettled.insert(group);
        }
        any_has_ended
    }

    /// Takes from `old` the channels that go on.
    fn channels_of(&mut self, now: Time, group: IpAddr, old: &mut Vec<Channel>) -> Vec<Channel> {
        let filter = self.local.filter(group);
        if filter.is_empty() || self.stopping || self.boundary.stops(group) {
            return Vec::new();
        }
        let named: SourceSet = match filter.mode {
            FilterMode::Include => filter.sources.filtered(|source| !is_link_local(source)),
            // An any-source join hides who named a source, so those that have relays of their own keep them.
            FilterMode::Exclude => keys(old)
                .into_iter()
                .flatten()
                .filter(|&source| filter.admits(source))
                .collect(),
        };
        // A channel that takes the place of another goes on with its relay, so that the first viewer loses nothing.
        let flowing_from = old
            .iter()
            .filter(|channel| channel.key.is_none())
            .find_map(Channel::flowing_from);
        let was_any_source = old.iter().any(|channel| channel.source.is_none());
        let mut known: BTreeMap<_, _> = old.drain(..).map(|channel| (channel.source, channel)).collect();
        let mut channels = Vec::new();
        for source in named.iter() {
            let key = Some(source).filter(|_| self.settings.driad && self.select_for(now, source));
            let channel = known.remove(&Some(source)).filter(|channel| channel.key == key);
            channels.push(
                channel
                    .unwrap_or_else(|| Channel::new(now, Some(source), key, flowing_from.filter(|_| was_any_source))),
            );
        }
        if filter.mode == FilterMode::Exclude {
            let mut channel = known
                .remove(&None)
                .unwrap_or_else(|| Channel::new(now, None, None, flowing_from));
            channel.blocked = &filter.sources + &named;
            channels.push(channel);
        }
        old.extend(known.into_values());
        channels
    }

    /// Returns false if there is no room for one more source.
    fn select_for(&mut self, now: Time, source: IpAddr) -> bool {
        if self
            .selections
            .get_mut(&Some(source))
            .is_some_and(|selection| selection.reuse(now))
        {
            return true;
        }
        if self.selections.len() > MAX_SOURCES {
            let Some(unused) = self.longest_unused() else {
                return false;
            };
            self.selections.remove(&unused);
        }
        self.selections.insert(Some(source), Selection::awaiting_dns(now, &[]));
        true
    }

    /// Once a second, sees which channels flow.
    pub(super) fn check_traffic(&mut self, now: Time) {
        if fired(&mut self.check_at, now) {
            for (&group, channels) in &mut self.groups {
                for channel in channels {
                    let Some(selection) = self.selections.get_mut(&channel.key) else {
                        continue;
                    };
                    let checked = channel.check(now, &self.sessions, &mut self.random);
                    selection.packets += checked.packets;
                    if let Some(session) = checked.silent_relay.and_then(|relay| self.sessions.get_mut(&relay)) {
                        session.on_silence(now);
                    }
                    if checked.changed | channel.choose(now, selection, &self.sessions) {
                        self.unsettled.insert(group);
                    }
                    if checked.packets > 0 {
                        selection.proven = channel.serving();
                    }
                }
            }
        }
        if !self.groups.is_empty() {
            self.check_at
                .get_or_insert((now + TRAFFIC_CHECK / 2).rounded_up(TRAFFIC_CHECK));
        }
    }

    /// Has the channels of these selections look at their relays again.
    pub(super) fn reconsider(&mut self, keys: &BTreeSet<Key>) {
        let is_concerned = |channels: &[Channel]| channels.iter().any(|channel| keys.contains(&channel.key));
        if !keys.is_empty() {
            self.unsettled.extend(
                self.groups
                    .iter()
                    .filter(|(_, channels)| is_concerned(channels))
                    .map(|(&group, _)| group),
            );
        }
    }

    /// Brings the sessions and the data path in line with the groups that have changed.
    pub(super) fn settle(&mut self, now: Time) {
        if !self.unsettled.is_empty() && !self.outbox.actions.contains(&Action::Publish) {
            self.outbox.actions.push(Action::Publish);
        }
        while let Some(group) = self.unsettled.pop_first() {
            let mut by_relay = BTreeMap::<RelayCandidate, Filter>::new();
            for channel in self.groups.get_mut(&group).into_iter().flatten() {
                let Some(selection) = self.selections.get(&channel.key) else {
                    continue;
                };
                channel.choose(now, selection, &self.sessions);
                for relay in channel.relays().into_iter().flatten() {
                    let filter = by_relay.entry(relay).or_default();
                    *filter = std::mem::take(filter).merged(channel.filter());
                }
            }
            self.report(now, group, &by_relay);
            self.admission.remove_group(group);
            for channel in self.groups.get(&group).into_iter().flatten() {
                if let Some(admitted) = channel.admitted(&self.sessions) {
                    self.admission.insert(group, channel.source, admitted);
                }
            }
        }
    }

    /// Two addresses may lead to one relay, which then sees one tunnel. Both sessions have to tell it the same.
    fn report(&mut self, now: Time, group: IpAddr, by_relay: &BTreeMap<RelayCandidate, Filter>) {
        let mut by_peer = BTreeMap::<_, Filter>::new();
        for (&relay, filter) in by_relay {
            if let Some(peer) = self.open_session(now, relay).relay() {
                let merged = by_peer.entry(peer).or_default();
                *merged = std::mem::take(merged).merged(filter.clone());
            }
        }
        for (relay, session) in &mut self.sessions {
            let filter = session.relay().map_or(by_relay.get(relay), |peer| by_peer.get(&peer));
            session.set_filter(now, group, filter.cloned().unwrap_or_default());
            session.set_asked_for(group, by_relay.contains_key(relay));
        }
    }

    /// A relay at its limit ignores a join that comes before the leave of the last channel.
    pub(super) fn repeat_unserved_joins(&mut self) {
        let is_unserved = |channel: &Channel| channel.flowing_from().is_none();
        let unserved = self
            .groups
            .iter()
            .filter(|(_, channels)| channels.iter().any(is_unserved));
        for (&group, _) in unserved.take(MAX_REPEATED_JOINS) {
            for session in self.sessions.values_mut() {
                session.repeat_join(group);
            }
        }
    }
}
