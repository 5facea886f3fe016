//! Membership Updates (section 5.3.3.4): what a gateway may join, and how much.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcastd_config::{Family, Version, is_source_specific};

use super::tunnels::{Tunnel, channels};
use super::{Ends, Reason, Relay, RouteMtu};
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
    for at in 1..records.len() {
        let [allow, block] = &mut records[at - 1..=at] else {
            continue;
        };
        if (allow.kind, block.kind, allow.group) == (RecordKind::Allow, RecordKind::Block, block.group) {
            let allowed = SourceSet::from(allow.sources.clone());
            if !block.sources.is_empty() && !block.sources.iter().any(|&source| allowed.contains(source)) {
                std::mem::swap(allow, block);
            }
        }
    }
    let mut seen = BTreeSet::new();
    let (mut leaves, rest): (Vec<_>, Vec<_>) = records.into_iter().partition(|record| {
        let is_leave =
            record.kind == RecordKind::Block || (record.kind == RecordKind::ToInclude && record.sources.is_empty());
        seen.insert(record.group) && is_leave
    });
    leaves.extend(rest);
    leaves
}

impl Relay {
    pub(super) fn on_update(&mut self, now: Time, ends: Ends, proof: Proof, packet: &[u8], route_mtu: RouteMtu<'_>) {
        let Ends { gateway, local } = ends;
        if !self.is_authentic(gateway, proof) {
            self.statistics.error.invalid_mac += 1;
            return;
        }
        let Some(records) = self.records_in(packet) else { return };
        let is_new = self.tunnels.get(gateway).is_none();
        if is_new {
            let joins = |it: &Record| it.kind.is_any_source() || (it.kind.requests_sources() && !it.sources.is_empty());
            if !records.iter().any(joins) {
                self.statistics.error.no_active_gateway += 1;
                return;
            }
            if let Some(reason) = self.reason_to_turn_away(gateway) {
                return self.refuse(now, reason, gateway, None);
            }
            self.tunnels.open(
                gateway,
                Tunnel::new(now, local, proof, self.initial_path_mtu(gateway, route_mtu)),
            );
        }
        let Some(tunnel) = self.tunnels.get_mut(gateway) else {
            return;
        };
        (tunnel.proof, tunnel.updates) = (proof, tunnel.updates + 1);
        self.confirm_path(now, ends, route_mtu);
        for record in leaves_first(records) {
            let known = self
                .tunnels
                .get(gateway)
                .and_then(|tunnel| tunnel.listener(record.group));
            let work = RECORD_WORK + record.sources.len() + known.map_or(0, Listener::weight);
            if !self.rate.allows_work(now, gateway.ip(), work) {
                self.refuse(now, Reason::UpdateRate, gateway, Some(record.group));
                break;
            }
            self.on_record(now, gateway, record, self.membership_end(now));
        }
        self.tunnels.close_if_empty(gateway);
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
        let counter = match Packet::decode(packet) {
            Ok(Packet { message, .. }) if message.class() != Class::Query && message.version() > Version::V1 => {
                return Some(message.into_records());
            }
            Err(damaged) if damaged.error == DecodeError::Checksum => &mut errors.invalid_inner_header_checksum,
            _ => &mut errors.incomplete_membership_update_messages,
        };
        *counter += 1;
        None
    }

    pub(super) fn reason_to_turn_away(&self, gateway: SocketAddr) -> Option<Reason> {
        let limits = &self.settings.limits;
        if self.tunnels.total().tunnels >= limits.tunnels {
            Some(Reason::TunnelLimit)
        } else if self.tunnels.total().channels >= limits.channels {
            Some(Reason::MaxChannels)
        } else {
            (self.tunnels.usage_of(gateway).tunnels >= limits.tunnels_per_address)
                .then_some(Reason::MaxTunnelsPerAddress)
        }
    }

    fn group_fault(&self, group: IpAddr, any_source: bool) -> Option<Reason> {
        let policy = self.settings.channel_policy.as_ref();
        if !group.is_multicast() {
            Some(Reason::InvalidAddress)
        } else if self.settings.boundary.stops(group) {
            Some(Reason::Boundary)
        } else if any_source && is_source_specific(&self.settings.ssm_ranges, group) {
            Some(Reason::AnySourceInSsmRange)
        } else {
            (any_source && policy.is_some_and(|acl| !acl.permits_some_source(group))).then_some(Reason::ChannelPolicy)
        }
    }

    fn permits(&self, source: IpAddr, group: IpAddr) -> bool {
        self.settings
            .channel_policy
            .as_ref()
            .is_none_or(|acl| acl.permits(source, group))
    }

    /// An error means that some or all of the record was refused.
    fn apply_record(
        &mut self,
        gateway: SocketAddr,
        Record { kind, group, sources }: Record,
        until: Time,
    ) -> Result<(), Reason> {
        // A gateway's kernel reports its link-local groups as a matter of course.
        if Family::is_link_local_group(group) {
            return Ok(());
        }
        self.group_fault(group, kind.is_any_source()).map_or(Ok(()), Err)?;
        let listed = SourceSet::from(sources);
        let valid = listed.filtered(is_sender);
        let permitted = valid.filtered(|source| !kind.requests_sources() || self.permits(source, group));
        let known = self
            .tunnels
            .get(gateway)
            .and_then(|tunnel| tunnel.listener(group))
            .cloned()
            .unwrap_or_default();
        let applied = |sources: &SourceSet| {
            let mut listener = known.clone();
            // Some gateways leave an any-source group with a BLOCK of nothing, as amtrelayd has taught them.
            let leaves = kind == RecordKind::Block && listed.is_empty();
            listener.apply(if leaves { RecordKind::ToInclude } else { kind }, sources, until);
            listener
        };
        let wanted = applied(&permitted);
        let Some(limit) = self.exceeded_limit(gateway, group, &known, &wanted) else {
            self.tunnels.set(gateway, group, wanted);
            return match (valid.len() < listed.len(), permitted.len() < valid.len()) {
                (_, true) => Err(Reason::ChannelPolicy),
                (true, _) => Err(Reason::InvalidAddress),
                _ => Ok(()),
            };
        };
        // Section 5.3.3.8: only the additions are ignored.
        let refreshed = applied(&(&permitted * &known.filter().sources));
        if self.exceeded_limit(gateway, group, &known, &refreshed).is_none() {
            self.tunnels.set(gateway, group, refreshed);
        }
        Err(limit)
    }

    fn exceeded_limit(&self, gateway: SocketAddr, group: IpAddr, old: &Listener, new: &Listener) -> Option<Reason> {
        let (limits, added) = (&self.settings.limits, channels(new).saturating_sub(channels(old)));
        let in_use = [
            (
                self.tunnels.get(gateway).map_or(0, Tunnel::channels),
                limits.channels_per_tunnel,
                Reason::MaxChannelsPerTunnel,
            ),
            (
                self.tunnels.usage_of(gateway).channels,
                limits.channels_per_address,
                Reason::MaxChannelsPerAddress,
            ),
            (self.tunnels.total().channels, limits.channels, Reason::MaxChannels),
        ];
        let exceeded = in_use
            .into_iter()
            .find(|&(used, limit, _)| added > 0 && used.saturating_add(added) > limit);
        let own = self.tunnels.channels_in_group(gateway, group).saturating_add(added);
        let crowded =
            || (!self.tunnels.merge.has_room_for(group, &new.filter(), own)).then_some(Reason::MaxGroupSources);
        exceeded.map(|(.., reason)| reason).or_else(crowded)
    }
}
