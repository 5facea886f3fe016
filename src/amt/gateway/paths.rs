//! Which relay each source comes from and how its tunnel fares, for the gateway's status.

use std::collections::BTreeMap;

use mcastd_config::RelayCandidate;

use super::channel::Channel;
use super::selection::SelectionKey;
use super::session::Session;
use super::{Fault, Gateway, MAX_SOURCES, PathStatus, TunnelState};

impl Gateway {
    pub fn paths(&self) -> Vec<PathStatus> {
        self.channels_by_selection()
            .into_iter()
            .filter_map(|(source, channels)| self.path(source, &channels))
            .collect()
    }

    fn path(&self, source: SelectionKey, channels: &[&Channel]) -> Option<PathStatus> {
        let selection = self.selections.get(&source)?;
        let relay = self.relay_in_use(source, channels);
        let session = relay.and_then(|relay| self.sessions.get(&relay));
        let fault = match session {
            Some(session) => tunnel_fault(session, channels),
            None if selection.fault.is_some() => selection.fault,
            None if source.is_none() && relay.is_none() => Some(self.fault_without_relay()),
            None => None,
        };
        let uncounted_packets: u64 = channels.iter().map(|channel| channel.uncounted_packets()).sum();
        Some(PathStatus {
            source,
            peer: session.map(|session| session.peer(self.settings.relay_port)),
            state: session.map_or(TunnelState::Initial, Session::state),
            fault,
            mapping: session.and_then(Session::mapping),
            groups: selection.users,
            packets: selection.packets + uncounted_packets,
        })
    }

    /// Why channels depend on the configured relays, of which there are none.
    fn fault_without_relay(&self) -> Fault {
        if self.selections.len() > MAX_SOURCES && self.longest_unused().is_none() {
            Fault::TooManySources
        } else {
            Fault::NoRelayConfigured
        }
    }

    /// The channels of each selection that is in use.
    pub(super) fn channels_by_selection(&self) -> BTreeMap<SelectionKey, Vec<&Channel>> {
        let mut by_selection = BTreeMap::new();
        for (&key, selection) in &self.selections {
            if self.is_in_use(selection) {
                by_selection.insert(key, Vec::new());
            }
        }
        for channel in self.groups.values().flatten() {
            by_selection.entry(channel.key).or_default().push(channel);
        }
        by_selection
    }

    /// The relay that a selection is known by: one that delivers, if any does.
    pub(super) fn relay_in_use(&self, key: SelectionKey, channels: &[&Channel]) -> Option<RelayCandidate> {
        let selection = self.selections.get(&key)?;
        let flowing = channels.iter().find_map(|channel| channel.flowing_from());
        let serving = channels.iter().find_map(|channel| channel.serving());
        flowing.or(serving).or(selection.preferred())
    }
}

fn tunnel_fault(session: &Session, channels: &[&Channel]) -> Option<Fault> {
    if let Some(fault) = session.fault() {
        return Some(fault);
    }
    let is_silent = !channels.is_empty() && channels.iter().all(|channel| channel.is_silent());
    if !is_silent {
        None
    } else if session.relay_is_full() {
        Some(Fault::RelayFull)
    } else {
        Some(Fault::NoData)
    }
}
