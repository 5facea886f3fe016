//! The tunnels, and all that follows from them: deadlines, counts for limits, the merge and the data path's table.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};

use mcastd_config::{self as config, Family};

use super::merge::Merge;
use super::path::Trouble;
use super::rate::subscriber;
use crate::membership::{Few, Filter, FilterMode, Listener, SourceSet};
use crate::time::{Deadlines, Time, earliest};
use crate::tunnel::{Header, Replication, Target};
use crate::wire::amt::{DATA_HEADER, Proof};

const UDP_HEADER_LEN: u16 = 8;

#[derive(Debug)]
pub(super) struct Tunnel {
    /// The address that the gateway talks to.
    pub local: IpAddr,
    pub since: Time,
    /// The last one that was verified.
    pub proof: Proof,
    pub path_mtu: u16,
    /// When the route is to be looked at again.
    pub path_mtu_until: Option<Time>,
    pub trouble: Option<Box<Trouble>>,
    pub requests: u64,
    pub queries: u64,
    pub updates: u64,
    /// Sorted by group.
    groups: Few<(IpAddr, Listener)>,
    /// No later than the end of the first membership.
    check_at: Option<Time>,
    channels: u32,
}

impl Tunnel {
    pub fn new(now: Time, local: IpAddr, proof: Proof, path_mtu: u16) -> Self {
        Self {
            local,
            since: now,
            proof,
            path_mtu,
            path_mtu_until: None,
            trouble: None,
            // The handshake began before there was a tunnel to count it in.
            requests: 1,
            queries: 1,
            updates: 0,
            groups: Few::new(),
            check_at: None,
            channels: 0,
        }
    }

    pub fn filters(&self) -> Vec<(IpAddr, Filter)> {
        self.groups
            .iter()
            .map(|(group, listener)| (*group, listener.filter()))
            .collect()
    }

    /// Where the group is in `groups`, or else where it would be.
    fn place_of(&self, group: IpAddr) -> Result<usize, usize> {
        self.groups.binary_search_by_key(&group, |&(group, _)| group)
    }

    pub fn listener(&self, group: IpAddr) -> Option<&Listener> {
        let place = self.place_of(group).ok()?;
        let (_, listener) = &self.groups[place];
        Some(listener)
    }

    /// Returns the one from before. An empty listener stands for none.
    fn replace_listener(&mut self, group: IpAddr, listener: Listener) -> Listener {
        let previous = match self.place_of(group) {
            Ok(place) if listener.is_empty() => self.groups.remove(place).1,
            Ok(place) => std::mem::replace(&mut self.groups[place].1, listener),
            Err(_) if listener.is_empty() => Listener::default(),
            Err(place) => {
                self.groups.insert(place, (group, listener));
                Listener::default()
            }
        };
        if self.groups.capacity() > 4 * self.groups.len() {
            self.groups.shrink_to_fit();
        }
        previous
    }

    pub fn channels(&self) -> u32 {
        self.channels
    }

    pub fn expires(&self) -> Option<Time> {
        self.groups.iter().filter_map(|(_, listener)| listener.deadline()).max()
    }

    /// The Tunnel MTU of section 5.3.3.6.1.
    pub fn mtu(&self) -> u16 {
        let ip_header_len = Family::of(self.local).pick(20, 40);
        let headers = ip_header_len + UDP_HEADER_LEN + DATA_HEADER.len() as u16;
        self.path_mtu.saturating_sub(headers)
    }

    fn target(&self, blocked: SourceSet) -> Target {
        let meter = self.trouble.as_ref().map(|trouble| trouble.meter.clone());
        Target {
            local: self.local,
            header: Header::new(DATA_HEADER),
            mtu: self.mtu(),
            blocked,
            meter,
        }
    }
}

/// A group wanted from every source counts as one channel, and so does each source that is named or blocked.
pub(super) fn channels(listener: &Listener) -> u32 {
    // The weight counts the group itself in either mode.
    let weight = listener.weight() as u32;
    if listener.any_source_until().is_some() {
        weight
    } else {
        weight - 1
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Usage {
    pub tunnels: u32,
    pub channels: u32,
}

#[derive(Debug, Default)]
pub(super) struct Tunnels {
    by_gateway: BTreeMap<SocketAddr, Box<Tunnel>>,
    deadlines: Deadlines<SocketAddr>,
    by_subscriber: HashMap<IpAddr, Usage>,
    /// The channels of each subscriber in each group.
    by_subscriber_and_group: HashMap<(IpAddr, IpAddr), u32>,
    channels: u32,
    pub merge: Merge,
    pub replication: Replication,
    /// Whether `replication` has changed since this was cleared.
    pub unpublished: bool,
    pub changes: Vec<TunnelChange>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TunnelChange {
    pub gateway: SocketAddr,
    pub is_open: bool,
}

impl Tunnels {
    pub fn new(settings: &config::Relay) -> Self {
        let mut tunnels = Self {
            unpublished: true,
            ..Self::default()
        };
        tunnels.replication.policy = settings.channel_policy.clone();
        tunnels.replication.max_hold_time = settings.max_hold_time;
        tunnels.replication.ssm_ranges = settings.ssm_ranges.as_slice().into();
        tunnels
    }

    pub fn all(&self) -> &BTreeMap<SocketAddr, Box<Tunnel>> {
        &self.by_gateway
    }

    pub fn get(&self, gateway: SocketAddr) -> Option<&Tunnel> {
        self.by_gateway.get(&gateway).map(Box::as_ref)
    }

    /// For its counters and proof. Its path changes through [`Tunnels::set_path`].
    pub fn get_mut(&mut self, gateway: SocketAddr) -> Option<&mut Tunnel> {
        self.by_gateway.get_mut(&gateway).map(Box::as_mut)
    }

    pub fn total(&self) -> Usage {
        Usage {
            tunnels: self.by_gateway.len() as u32,
            channels: self.channels,
        }
    }

    pub fn usage_of(&self, gateway: SocketAddr) -> Usage {
        self.by_subscriber
            .get(&subscriber(gateway.ip()))
            .copied()
            .unwrap_or_default()
    }

    pub fn channels_in_group(&self, gateway: SocketAddr, group: IpAddr) -> u32 {
        self.by_subscriber_and_group
            .get(&(subscriber(gateway.ip()), group))
            .copied()
            .unwrap_or(0)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    fn account(&mut self, gateway: SocketAddr, tunnels: i32, channels: i32) {
        let subscriber = subscriber(gateway.ip());
        self.channels = self.channels.saturating_add_signed(channels);
        let usage = self.by_subscriber.entry(subscriber).or_default();
        usage.tunnels = usage.tunnels.saturating_add_signed(tunnels);
        usage.channels = usage.channels.saturating_add_signed(channels);
        if usage.tunnels == 0 {
            self.by_subscriber.remove(&subscriber);
        }
    }

    fn account_in_group(&mut self, gateway: SocketAddr, group: IpAddr, added: i32) {
        let key = (subscriber(gateway.ip()), group);
        let channels = self.channels_in_group(gateway, group).saturating_add_signed(added);
        if channels == 0 {
            self.by_subscriber_and_group.remove(&key);
        } else {
            self.by_subscriber_and_group.insert(key, channels);
        }
    }

    pub fn open(&mut self, gateway: SocketAddr, tunnel: Tunnel) {
        self.by_gateway.insert(gateway, Box::new(tunnel));
        self.account(gateway, 1, 0);
        self.changes.push(TunnelChange { gateway, is_open: true });
    }

    pub fn close(&mut self, gateway: SocketAddr) {
        let Some(tunnel) = self.get(gateway) else { return };
        let groups: Vec<_> = tunnel.groups.iter().map(|&(group, _)| group).collect();
        // From the end, so that no entry has to move.
        for group in groups.into_iter().rev() {
            self.set(gateway, group, Listener::default());
        }
        if let Some(tunnel) = self.by_gateway.remove(&gateway) {
            self.deadlines.reschedule(gateway, tunnel.check_at, None);
            self.account(gateway, -1, 0);
            self.changes.push(TunnelChange {
                gateway,
                is_open: false,
            });
        }
    }

    /// Returns whether the tunnel had no membership left.
    pub fn close_if_empty(&mut self, gateway: SocketAddr) -> bool {
        let empty = self.get(gateway).is_some_and(|tunnel| tunnel.groups.is_empty());
        if empty {
            self.close(gateway);
        }
        empty
    }

    /// Replaces a tunnel's membership of one group.
    pub fn set(&mut self, gateway: SocketAddr, group: IpAddr, listener: Listener) {
        let Some(tunnel) = self.by_gateway.get_mut(&gateway) else {
            return;
        };
        let check_at = earliest([tunnel.check_at, listener.deadline()]);
        self.deadlines.reschedule(gateway, tunnel.check_at, check_at);
        tunnel.check_at = check_at;

        let new = listener.filter();
        let new_channels = channels(&listener);
        let previous = tunnel.replace_listener(group, listener);
        let old = previous.filter();
        let added = new_channels as i32 - channels(&previous) as i32;
        tunnel.channels = tunnel.channels.saturating_add_signed(added);
        if old != new {
            self.merge.replace(group, &old, &new);
            replicate(&mut self.replication, gateway, tunnel, group, &old, &new);
            self.unpublished = true;
        }
        if added != 0 {
            self.account(gateway, 0, added);
            self.account_in_group(gateway, group, added);
        }
    }

    pub fn set_path(&mut self, gateway: SocketAddr, local: IpAddr, path_mtu: u16) {
        let Some(tunnel) = self.get_mut(gateway) else { return };
        if tunnel.local == local && tunnel.path_mtu == path_mtu {
            return;
        }
        tunnel.local = local;
        tunnel.path_mtu = path_mtu;
        self.update_targets(gateway);
    }

    /// From the first call on, the data path counts for this tunnel.
    pub fn trouble(&mut self, gateway: SocketAddr) -> Option<&mut Trouble> {
        let tunnel = self.get_mut(gateway)?;
        if tunnel.trouble.is_none() {
            tunnel.trouble = Some(Box::default());
            self.update_targets(gateway);
        }
        self.get_mut(gateway)?.trouble.as_deref_mut()
    }

    fn update_targets(&mut self, gateway: SocketAddr) {
        let Some(tunnel) = self.by_gateway.get(&gateway) else {
            return;
        };
        for (group, listener) in &tunnel.groups {
            let filter = listener.filter();
            replicate(
                &mut self.replication,
                gateway,
                tunnel,
                *group,
                &Filter::default(),
                &filter,
            );
        }
        self.unpublished = true;
    }

    /// Ends the memberships that were not refreshed (section 5.3.3.7). Returns how many tunnels ended with them.
    pub fn expire(&mut self, now: Time) -> u64 {
        let mut timed_out = 0;
        while let Some(gateway) = self.deadlines.pop_due(now) {
            let Some(tunnel) = self.by_gateway.get_mut(&gateway) else {
                continue;
            };
            tunnel.check_at = None;
            for (group, mut listener) in tunnel.groups.clone() {
                listener.expire(now);
                self.set(gateway, group, listener);
            }
            let has_ended = self.close_if_empty(gateway);
            if has_ended {
                timed_out += 1;
            }
        }
        timed_out
    }
}

/// Changes the data path's table as one tunnel's filter for the group goes from `old` to `new`.
fn replicate(table: &mut Replication, gateway: SocketAddr, tunnel: &Tunnel, group: IpAddr, old: &Filter, new: &Filter) {
    let old_sources = included_sources(old);
    let new_sources = included_sources(new);
    for source in (&old_sources - &new_sources).iter() {
        table.remove(group, Some(source), gateway);
    }
    for source in (&new_sources - &old_sources).iter() {
        table.insert(group, Some(source), gateway, tunnel.target(SourceSet::default()));
    }
    if new.mode == FilterMode::Exclude {
        table.insert(group, None, gateway, tunnel.target(new.sources.clone()));
    } else if old.mode == FilterMode::Exclude {
        table.remove(group, None, gateway);
    }
}

fn included_sources(filter: &Filter) -> SourceSet {
    match filter.mode {
        FilterMode::Include => filter.sources.clone(),
        FilterMode::Exclude => SourceSet::default(),
    }
}
