//! Membership Updates (section 5.3.3.4): what a gateway may join, and how much.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcastd_config::{Family, Version, is_source_specific};

use super::tunnels::{Tunnel, channels};
use super::{Endpoints, Reason, Relay, RouteMtu};
use crate::membership::{Listener, SourceSet};
use crate::time::Time;
use crate::wire::DecodeError;
use crate::wire::amt::Proof;
use crate::wire::gmp::{Class, Packet, Record, RecordKind};
use crate::wire::ip::is_sender;

/// Section 5.3.3.7 asks for at least this.
const QUERY_RESPONSE_INTERVAL: Duration = Duration::from_secs(10);
/// What any record costs, counted in sources.
const RECORD_WORK: usize = 4;

/// So that one Update can change channel at a limit. The outcome is otherwise that of the records' own order.
fn leaves_first(mut records: Vec<Record>) -> Vec<Record> {
    for place in 1..records.len() {
        if is_change_of_source(&records[place - 1], &records[place]) {
            records.swap(place - 1, place);
        }
    }
    let mut seen_groups = BTreeSet::new();
    let mut leaves = Vec::new();
    let mut rest = Vec::new();
    for record in records {
        let is_first_of_group = seen_groups.insert(record.group);
        if is_first_of_group && is_leave(&record) {
            leaves.push(record);
        } else {
            rest.push(record);
        }
    }
    leaves.extend(rest);
    leaves
}

/// Whether `first` allows some sources of a group and `second` blocks others, so that their order does not matter.
fn is_change_of_source(first: &Record, second: &Record) -> bool {
    if first.kind != RecordKind::Allow || second.kind != RecordKind::Block || first.group != second.group {
        return false;
    }
    let allowed = SourceSet::from(first.sources.clone());
    !second.sources.is_empty() && !second.sources.iter().any(|&source| allowed.contains(source))
}

fn is_leave(record: &Record) -> bool {
    record.kind == RecordKind::Block || (record.kind == RecordKind::ToInclude && record.sources.is_empty())
}

fn is_join(record: &Record) -> bool {
    record.kind.is_any_source() || (record.kind.requests_sources() && !record.sources.is_empty())
}

impl Relay {
    pub(super) fn on_update(
        &mut self,
        now: Time,
        endpoints: Endpoints,
        proof: Proof,
        packet: &[u8],
        route_mtu: RouteMtu<'_>,
    ) {
        let Endpoints { gateway, local } = endpoints;
        if !self.is_authentic(gateway, proof) {
            self.statistics.error.invalid_mac += 1;
            return;
        }
        let Some(records) = self.records_in(packet) else { return };
        if self.tunnels.get(gateway).is_none() {
            if !records.iter().any(is_join) {
                self.statistics.error.no_active_gateway += 1;
                return;
            }
            if let Some(reason) = self.reason_to_turn_away(gateway) {
                self.refuse(now, reason, gateway, None);
                return;
            }
            let path_mtu = self.initial_path_mtu(gateway, route_mtu);
            self.tunnels.open(gateway, Tunnel::new(now, local, proof, path_mtu));
        }
        let Some(tunnel) = self.tunnels.get_mut(gateway) else {
            return;
        };
        tunnel.proof = proof;
        tunnel.updates += 1;
        self.confirm_path(now, endpoints, route_mtu);
        for record in leaves_first(records) {
            let known = self.listener(gateway, record.group);
            let work = RECORD_WORK + record.sources.len() + known.map_or(0, Listener::weight);
            if !self.rates.charge_work(now, gateway.ip(), work) {
                self.refuse(now, Reason::UpdateRate, gateway, Some(record.group));
                break;
            }
            self.on_record(now, gateway, record, self.membership_end(now));
        }
        self.tunnels.close_if_empty(gateway);
    }

    fn listener(&self, gateway: SocketAddr, group: IpAddr) -> Option<&Listener> {
        self.tunnels.get(gateway)?.listener(group)
    }

    pub(super) fn membership_end(&self, now: Time) -> Time {
        now + self.settings.query_interval * self.settings.robustness.into() + QUERY_RESPONSE_INTERVAL
    }

    pub(super) fn on_record(&mut self, now: Time, gateway: SocketAddr, record: Record, until: Time) {
        let group = record.group;
        if let Err(reason) = self.apply_record(gateway, record, until) {
            self.refuse(now, reason, gateway, Some(group));
        }
    }

    /// Any source address will do, and so will a missing Router Alert, which VLC leaves out.
    fn records_in(&mut self, packet: &[u8]) -> Option<Vec<Record>> {
        let errors = &mut self.statistics.error;
        match Packet::decode(packet) {
            Ok(Packet { message, .. }) if message.class() != Class::Query && message.version() > Version::V1 => {
                return Some(message.into_records());
            }
            Err(damaged) if damaged.error == DecodeError::Checksum => errors.invalid_inner_header_checksum += 1,
            _ => errors.incomplete_membership_update_messages += 1,
        }
        None
    }

    pub(super) fn reason_to_turn_away(&self, gateway: SocketAddr) -> Option<Reason> {
        let limits = &self.settings.limits;
        if self.tunnels.total().tunnels >= limits.tunnels {
            Some(Reason::TunnelLimit)
        } else if self.tunnels.total().channels >= limits.channels {
            Some(Reason::MaxChannels)
        } else if self.tunnels.usage_of(gateway).tunnels >= limits.tunnels_per_address {
            Some(Reason::MaxTunnelsPerAddress)
        } else {
            None
        }
    }

    fn check_group(&self, group: IpAddr, any_source: bool) -> Result<(), Reason> {
        let policy = self.settings.channel_policy.as_ref();
        if !group.is_multicast() {
            Err(Reason::InvalidAddress)
        } else if self.settings.boundary.stops(group) {
            Err(Reason::Boundary)
        } else if any_source && is_source_specific(&self.settings.ssm_ranges, group) {
            Err(Reason::AnySourceInSsmRange)
        } else if any_source && policy.is_some_and(|acl| !acl.permits_some_source(group)) {
            Err(Reason::ChannelPolicy)
        } else {
            Ok(())
        }
    }

    fn permits(&self, source: IpAddr, group: IpAddr) -> bool {
        self.settings
            .channel_policy
            .as_ref()
            .is_none_or(|acl| acl.permits(source, group))
    }

    /// An error means that some or all of the record was refused.
    fn apply_record(&mut self, gateway: SocketAddr, record: Record, until: Time) -> Result<(), Reason> {
        let Record {
            mut kind,
            group,
            sources,
        } = record;
        // A gateway's kernel reports its link-local groups as a matter of course.
        if Family::is_link_local_group(group) {
            return Ok(());
        }
        self.check_group(group, kind.is_any_source())?;
        let listed = SourceSet::from(sources);
        let valid = listed.filtered(is_sender);
        let permitted = valid.filtered(|source| !kind.requests_sources() || self.permits(source, group));
        // Some gateways leave an any-source group with a BLOCK of nothing, as amtrelayd has taught them.
        if kind == RecordKind::Block && listed.is_empty() {
            kind = RecordKind::ToInclude;
        }

        let known = self.listener(gateway, group).cloned().unwrap_or_default();
        let mut wanted = known.clone();
        wanted.apply(kind, &permitted, until);
        if let Err(limit) = self.check_limits(gateway, group, &known, &wanted) {
            // Section 5.3.3.8: only the additions are ignored.
            let without_additions = &permitted * &known.filter().sources;
            let mut refreshed = known.clone();
            refreshed.apply(kind, &without_additions, until);
            if self.check_limits(gateway, group, &known, &refreshed).is_ok() {
                self.tunnels.set(gateway, group, refreshed);
            }
            return Err(limit);
        }
        self.tunnels.set(gateway, group, wanted);

        if permitted.len() < valid.len() {
            Err(Reason::ChannelPolicy)
        } else if valid.len() < listed.len() {
            Err(Reason::InvalidAddress)
        } else {
            Ok(())
        }
    }

    /// Fails with the first limit that a tunnel would exceed by going from `old` to `new` in the group.
    fn check_limits(&self, gateway: SocketAddr, group: IpAddr, old: &Listener, new: &Listener) -> Result<(), Reason> {
        let limits = &self.settings.limits;
        let added = channels(new).saturating_sub(channels(old));
        let would_exceed = |used: u32, limit: u32| added > 0 && used.saturating_add(added) > limit;
        let in_tunnel = self.tunnels.get(gateway).map_or(0, Tunnel::channels);
        if would_exceed(in_tunnel, limits.channels_per_tunnel) {
            return Err(Reason::MaxChannelsPerTunnel);
        }
        if would_exceed(self.tunnels.usage_of(gateway).channels, limits.channels_per_address) {
            return Err(Reason::MaxChannelsPerAddress);
        }
        if would_exceed(self.tunnels.total().channels, limits.channels) {
            return Err(Reason::MaxChannels);
        }
        let own = self.tunnels.channels_in_group(gateway, group).saturating_add(added);
        if !self.tunnels.merge.has_room_for(group, &new.filter(), own) {
            return Err(Reason::MaxGroupSources);
        }
        Ok(())
    }
}
