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

    pub fn groups(&self) -> &[(IpAddr, Listener)] {
        &self.groups
    }

    pub fn listener(&self, group: IpAddr) -> Option<&Listener> {
        self.groups
            .binary_search_by_key(&group, |entry| entry.0)
            .ok()
            .map(|at| &self.groups[at].1)
    }

    pub fn channels(&self) -> u32 {
        self.channels
    }

    pub fn expires(&self) -> Option<Time> {
        self.groups.iter().filter_map(|(_, listener)| listener.deadline()).max()
    }

    /// The Tunnel MTU of section 5.3.3.6.1.
    pub fn mtu(&self) -> u16 {
        let headers = Family::of(self.local).pick(20, 40) + UDP_HEADER_LEN + DATA_HEADER.len() as u16;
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
    (listener.weight() - usize::from(listener.any_source_until().is_none())) as u32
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
}

impl Tunnels {
    pub fn new(settings: &config::Relay) -> Self {
        let mut tunnels = Self {
            unpublished: true,
            ..Self::default()
        };
        tunnels.replication.policy = settings.channel_policy.clone();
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
        self.channels = self.channels.saturating_add_signed(channels);
        let usage = self.by_subscriber.entry(subscriber(gateway.ip())).or_default();
        usage.tunnels = usage.tunnels.saturating_add_signed(tunnels);
        usage.channels = usage.channels.saturating_add_signed(channels);
        if usage.tunnels == 0 {
            self.by_subscriber.remove(&subscriber(gateway.ip()));
        }
    }

    pub fn open(&mut self, gateway: SocketAddr, tunnel: Tunnel) {
        self.by_gateway.insert(gateway, Box::new(tunnel));
        self.account(gateway, 1, 0);
    }

    pub fn close(&mut self, gateway: SocketAddr) {
        let groups: Vec<_> = self
            .get(gateway)
            .iter()
            .flat_map(|it| it.groups())
            .map(|entry| entry.0)
            .collect();
        groups
            .into_iter()
            .rev()
            .for_each(|group| self.set(gateway, group, Listener::default()));
        if let Some(tunnel) = self.by_gateway.remove(&gateway) {
            self.deadlines.reschedule(gateway, tunnel.check_at, None);
            self.account(gateway, -1, 0);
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
        self.deadlines
            .reschedule(gateway, std::mem::replace(&mut tunnel.check_at, check_at), check_at);
        let (new, new_channels) = (listener.filter(), channels(&listener));
        let previous = match tunnel.groups.binary_search_by_key(&group, |entry| entry.0) {
            Ok(at) if listener.is_empty() => tunnel.groups.remove(at).1,
            Ok(at) => std::mem::replace(&mut tunnel.groups[at].1, listener),
            Err(at) => {
                tunnel
                    .groups
                    .insert_many(at, (!listener.is_empty()).then_some((group, listener)));
                Listener::default()
            }
        };
        if tunnel.groups.capacity() > 4 * tunnel.groups.len() {
            tunnel.groups.shrink_to_fit();
        }
        let (old, added) = (previous.filter(), new_channels as i32 - channels(&previous) as i32);
        tunnel.channels = tunnel.channels.saturating_add_signed(added);
        if old != new {
            self.merge.replace(group, &old, &new);
            replicate(&mut self.replication, gateway, tunnel, group, &old, &new);
            self.unpublished = true;
        }
        if added != 0 {
            self.account(gateway, 0, added);
            match (
                self.channels_in_group(gateway, group).saturating_add_signed(added),
                subscriber(gateway.ip()),
            ) {
                (0, subscriber) => self.by_subscriber_and_group.remove(&(subscriber, group)),
                (channels, subscriber) => self.by_subscriber_and_group.insert((subscriber, group), channels),
            };
        }
    }

    pub fn set_path(&mut self, gateway: SocketAddr, local: IpAddr, path_mtu: u16) {
        let Some(tunnel) = self
            .by_gateway
            .get_mut(&gateway)
            .filter(|it| (it.local, it.path_mtu) != (local, path_mtu))
        else {
            return;
        };
        (tunnel.local, tunnel.path_mtu) = (local, path_mtu);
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
            replicate(
                &mut self.replication,
                gateway,
                tunnel,
                *group,
                &Filter::default(),
                &listener.filter(),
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
            timed_out += u64::from(self.close_if_empty(gateway));
        }
        timed_out
    }
}

fn replicate(table: &mut Replication, gateway: SocketAddr, tunnel: &Tunnel, group: IpAddr, old: &Filter, new: &Filter) {
    let named = |filter: &Filter| filter.sources.filtered(|_| filter.mode == FilterMode::Include);
    (&named(old) - &named(new))
        .iter()
        .for_each(|source| table.remove(group, Some(source), gateway));
    for source in (&named(new) - &named(old)).iter() {
        table.insert(group, Some(source), gateway, tunnel.target(SourceSet::default()));
    }
    match (old.mode, new.mode) {
        (_, FilterMode::Exclude) => table.insert(group, None, gateway, tunnel.target(new.sources.clone())),
        (FilterMode::Exclude, _) => table.remove(group, None, gateway),
        _ => {}
    }
}
