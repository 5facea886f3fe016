//! From local memberships to channels, and from those to each session's reports and the data path's table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::RelayCandidate;

use super::channel::Channel;
use super::selection::{Selection, SelectionKey};
use super::{Action, Gateway, MAX_SOURCES};
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::time::{Time, fired};
use crate::wire::ip::is_link_local;

const TRAFFIC_CHECK: Duration = Duration::from_secs(1);
/// The groups that are asked for again when a leave has made room. Silence brings the turn of any others.
const MAX_REPEATED_JOINS: usize = 64;

/// What each relay is asked for in one group.
type FiltersByRelay = BTreeMap<RelayCandidate, Filter>;

fn selection_keys(channels: &[Channel]) -> BTreeSet<SelectionKey> {
    channels.iter().map(|channel| channel.key).collect()
}

/// The sources of a group that get a channel of their own. `old` has the group's channels so far.
fn named_sources(filter: &Filter, old: &[Channel]) -> SourceSet {
    match filter.mode {
        FilterMode::Include => filter.sources.filtered(|source| !is_link_local(source)),
        // An any-source join hides who named a source, so those that have relays of their own keep them.
        FilterMode::Exclude => old
            .iter()
            .filter_map(|channel| channel.key)
            .filter(|&source| filter.admits(source))
            .collect(),
    }
}

fn merge_into(merged: &mut Filter, filter: Filter) {
    *merged = std::mem::take(merged).merged(filter);
}

impl Gateway {
    /// Returns whether any channel has ended.
    pub(super) fn follow_memberships(&mut self, now: Time, groups: Vec<IpAddr>) -> bool {
        let mut any_has_ended = false;
        for group in groups {
            let mut old = self.groups.remove(&group).unwrap_or_default();
            let old_keys = selection_keys(&old);
            let new = self.channels_of(now, group, &mut old);
            for key in old_keys {
                self.remove_user(now, key);
            }
            for key in selection_keys(&new) {
                self.add_user(key);
            }
            any_has_ended |= !old.is_empty();
            if !new.is_empty() {
                self.groups.insert(group, new);
            }
            self.unsettled.insert(group);
        }
        any_has_ended
    }

    fn add_user(&mut self, key: SelectionKey) {
        if let Some(selection) = self.selections.get_mut(&key) {
            selection.users += 1;
            selection.unused_since = None;
        }
    }

    fn remove_user(&mut self, now: Time, key: SelectionKey) {
        if let Some(selection) = self.selections.get_mut(&key) {
            selection.users -= 1;
            // That of the configured relays is never given up.
            let is_unused = selection.users == 0 && key.is_some();
            selection.unused_since = is_unused.then_some(now);
        }
    }

    /// Takes from `old` the channels that go on.
    fn channels_of(&mut self, now: Time, group: IpAddr, old: &mut Vec<Channel>) -> Vec<Channel> {
        let filter = self.local.filter(group);
        if filter.is_empty() || self.stopping || self.boundary.stops(group) {
            return Vec::new();
        }
        let named = named_sources(&filter, old);
        // A channel that takes the place of another goes on with its relay, so that the first viewer loses nothing.
        let flowing_from = old
            .iter()
            .filter(|channel| channel.key.is_none())
            .find_map(Channel::flowing_from);
        let was_any_source = old.iter().any(|channel| channel.source.is_none());
        let mut known: BTreeMap<_, _> = old.drain(..).map(|channel| (channel.source, channel)).collect();
        let mut channels = Vec::new();
        for source in named.iter() {
            let key = self.select_for(now, source);
            let channel = match known.remove(&Some(source)) {
                Some(channel) if channel.key == key => channel,
                _ if was_any_source => Channel::new(now, Some(source), key, flowing_from),
                _ => Channel::new(now, Some(source), key, None),
            };
            channels.push(channel);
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

    /// With DRIAD a source gets a selection of its own, if there is room. Otherwise it has the configured relays.
    fn select_for(&mut self, now: Time, source: IpAddr) -> SelectionKey {
        if !self.settings.driad {
            return None;
        }
        let key = Some(source);
        if let Some(selection) = self.selections.get_mut(&key)
            && selection.reuse(now)
        {
            return key;
        }
        if self.selections.len() > MAX_SOURCES {
            let unused = self.longest_unused()?;
            self.selections.remove(&unused);
        }
        self.selections.insert(key, Selection::awaiting_dns(now, &[]));
        key
    }

    /// Once a second, sees which channels flow.
    pub(super) fn check_traffic(&mut self, now: Time) {
        if fired(&mut self.check_at, now) {
            self.check_channels(now);
        }
        if self.check_at.is_none() && !self.groups.is_empty() {
            self.check_at = Some((now + TRAFFIC_CHECK / 2).rounded_up(TRAFFIC_CHECK));
        }
    }

    fn check_channels(&mut self, now: Time) {
        for (&group, channels) in &mut self.groups {
            for channel in channels {
                let Some(selection) = self.selections.get_mut(&channel.key) else {
                    continue;
                };
                let checked = channel.check(now, &self.sessions, &mut self.random);
                selection.packets += checked.packets;
                if let Some(relay) = checked.silent_relay
                    && let Some(session) = self.sessions.get_mut(&relay)
                {
                    session.on_silence(now);
                }
                let has_other_relays = channel.choose(now, selection, &self.sessions);
                if checked.changed || has_other_relays {
                    self.unsettled.insert(group);
                }
                if checked.packets > 0 {
                    selection.proven = channel.serving();
                }
            }
        }
    }

    /// Has the channels of these selections look at their relays again.
    pub(super) fn reconsider(&mut self, keys: &BTreeSet<SelectionKey>) {
        if keys.is_empty() {
            return;
        }
        for (&group, channels) in &self.groups {
            if channels.iter().any(|channel| keys.contains(&channel.key)) {
                self.unsettled.insert(group);
            }
        }
    }

    /// Brings the sessions and the data path in line with the groups that have changed.
    pub(super) fn settle(&mut self, now: Time) {
        if !self.unsettled.is_empty() && !self.outbox.actions.contains(&Action::Publish) {
            self.outbox.actions.push(Action::Publish);
        }
        while let Some(group) = self.unsettled.pop_first() {
            let by_relay = self.choose_relays(now, group);
            self.report(now, group, &by_relay);
            self.admit(group);
        }
    }

    fn choose_relays(&mut self, now: Time, group: IpAddr) -> FiltersByRelay {
        let mut by_relay = FiltersByRelay::new();
        let Some(channels) = self.groups.get_mut(&group) else {
            return by_relay;
        };
        for channel in channels {
            let Some(selection) = self.selections.get(&channel.key) else {
                continue;
            };
            channel.choose(now, selection, &self.sessions);
            for relay in channel.relays().into_iter().flatten() {
                merge_into(by_relay.entry(relay).or_default(), channel.filter());
            }
        }
        by_relay
    }

    /// Two addresses may lead to one relay, which then sees one tunnel. Both sessions have to tell it the same.
    fn report(&mut self, now: Time, group: IpAddr, by_relay: &FiltersByRelay) {
        let mut by_peer = BTreeMap::new();
        for (&relay, filter) in by_relay {
            let session = self.open_session(now, relay);
            if let Some(peer) = session.relay() {
                merge_into(by_peer.entry(peer).or_default(), filter.clone());
            }
        }
        for (relay, session) in &mut self.sessions {
            let filter = match session.relay() {
                Some(peer) => by_peer.get(&peer),
                None => by_relay.get(relay),
            };
            session.set_filter(now, group, filter.cloned().unwrap_or_default());
            session.set_asked_for(group, by_relay.contains_key(relay));
        }
    }

    /// Rewrites a group's entries in the data path's table.
    fn admit(&mut self, group: IpAddr) {
        self.admission.remove_group(group);
        let Some(channels) = self.groups.get(&group) else {
            return;
        };
        for channel in channels {
            if let Some(admitted) = channel.admitted(&self.sessions) {
                self.admission.insert(group, channel.source, admitted);
            }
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
