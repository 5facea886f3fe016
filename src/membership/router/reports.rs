//! What a report does: translation for older hosts (section 7.3.2), the state table, and the handling of leaves.

use std::net::IpAddr;

use mcastd_config::{Family, Version};

use super::admission::{self, MAX_TRACKED, MAX_TRACKED_IN_GROUP, Request, Verdict};
use super::election::{last_member_query_time, older_host_present_interval};
use super::{Event, Router, table};
use crate::membership::{Reason, Refusal, SourceSet};
use crate::time::Time;
use crate::wire::gmp::RecordKind;

/// Who sent a record, and in which version.
#[derive(Clone, Copy)]
pub(super) struct Reporter {
    pub address: IpAddr,
    pub version: Version,
    /// How long what it asks for lasts.
    until: Time,
    trackable: bool,
    is_one_host: bool,
}

impl Reporter {
    /// Older hosts suppress each other's reports, so none of them can be tracked.
    pub fn new(address: IpAddr, version: Version, until: Time) -> Self {
        Self {
            address,
            version,
            until,
            trackable: version == Version::V3,
            is_one_host: !address.is_unspecified(),
        }
    }

    /// It speaks for members that are not known one by one.
    pub fn untracked(address: IpAddr, version: Version, until: Time) -> Self {
        Self {
            address,
            version,
            until,
            trackable: false,
            is_one_host: false,
        }
    }
}

impl Router {
    pub(super) fn on_record(&mut self, now: Time, reporter: Reporter, mut request: Request) {
        if Family::is_link_local_group(request.group) {
            return;
        }
        // RFC 4604 section 3.7.
        let older_leave = reporter.version < Version::V3 && !request.joins();
        let is_mapped = self.learnt(request.group).is_some_and(|group| group.mapped);
        if older_leave && !is_mapped && self.settings.policy.is_source_specific(request.group) {
            return;
        }
        let mapped = self.map_to_sources(&mut request);
        if self.admit(reporter.address, &mut request) {
            self.apply(now, reporter, request, mapped);
        }
    }

    /// Returns whether an `ssm-map` turned an any-source join into a request for sources.
    pub(super) fn map_to_sources(&self, request: &mut Request) -> bool {
        if !request.kind.is_any_source() {
            return false;
        }
        let sources = admission::mapped_sources(&self.settings.policy, request.group);
        if !sources.is_empty() {
            (request.kind, request.sources) = (RecordKind::IsInclude, &sources - &request.sources);
        }
        !sources.is_empty()
    }

    /// Trims the request to what policy and limits allow. Returns whether anything is left to do.
    fn admit(&mut self, sender: IpAddr, request: &mut Request) -> bool {
        let group = request.group;
        let mut passes = |verdict| {
            let (reason, taken) = match verdict {
                Verdict::Take(trimmed) => (trimmed, true),
                Verdict::Refuse(reason) => (Some(reason), false),
            };
            self.events.extend(reason.map(|reason| {
                Event::Refused(Refusal {
                    reason,
                    sender,
                    group: Some(group),
                })
            }));
            taken
        };
        if !group.is_multicast() {
            return passes(Verdict::Refuse(Reason::InvalidAddress));
        }
        let policy = &self.settings.policy;
        let known = self.groups.get(group);
        passes(admission::apply_policy(policy, request))
            && (known.is_some() || request.joins())
            && passes(admission::apply_limits(policy, &self.groups, request))
    }

    fn apply(&mut self, now: Time, reporter: Reporter, request: Request, mapped: bool) {
        let (timers, is_querier) = (self.timers(), self.is_querier());
        let (settings, queries) = (&self.settings, &mut self.queries);
        let tracking_room = MAX_TRACKED.saturating_sub(self.groups.tracked_weight());
        let (address, until) = (request.group, reporter.until);
        let changed = self.groups.edit(now, address, |group| {
            if now >= self.no_expiry_before {
                group.expire(now, settings.lite_exclude_filter);
            }
            group.mapped |= mapped;
            group.shared |= !reporter.is_one_host || (group.entries() > 0 && group.last_reporter != reporter.address);
            if !reporter.trackable && request.joins() {
                group.untracked_until = group.untracked_until.max(Some(until));
                let present = Some(now + older_host_present_interval(timers));
                match reporter.version {
                    Version::V1 => group.v1_host_until = present,
                    // A mapped host is in INCLUDE mode, so other hosts' BLOCK records cannot harm it.
                    Version::V2 if !mapped => group.v2_host_until = present,
                    _ => {}
                }
            }
            let Request { kind, mut sources, .. } = request;
            if settings.lite_exclude_filter && kind.is_any_source() {
                sources = SourceSet::default();
            }
            if settings.explicit_tracking && reporter.trackable {
                let room = tracking_room.min(MAX_TRACKED_IN_GROUP.saturating_sub(group.tracked_weight()));
                group.track(reporter.address, kind, &sources, until, room);
            }
            let compatibility = if settings.version == Version::V1 {
                Version::V1
            } else {
                group.compatibility()
            };
            let Some((kind, sources)) = translate(compatibility, kind, sources) else {
                return;
            };
            let table = if settings.lite_exclude_filter {
                table::lightweight
            } else {
                table::full
            };
            let row = table(&group.state(), kind, &sources);
            group.enter(now, &row, reporter.address, until);
            if !row.query_group && row.query_sources.is_empty() {
                return;
            }
            let (mut query_group, mut query_sources) = (row.query_group, row.query_sources);
            let limit = now + last_member_query_time(timers);
            if settings.explicit_tracking && group.untracked_until.is_none() {
                // What nobody wants stops at once. The queries still go out: switches prune their ports by them, and
                // they show which hosts are tracked under an address that they no longer have.
                group.follow_listeners(now, settings);
                if is_querier {
                    group.lower_timers(query_group, &query_sources, limit);
                }
                // A switch that knows no sources heeds only a query about the whole group.
                let has_left = group.listeners.iter().all(|(host, _)| *host != reporter.address);
                query_group |= has_left && group.timer.is_none() && !group.listeners.is_empty();
            } else if settings.immediate_leave || (settings.quick_leave && !group.shared) {
                group.lower_timers(query_group, &query_sources, now);
                group.expire(now, settings.lite_exclude_filter);
            } else if is_querier {
                query_sources = group.lower_timers(query_group, &query_sources, limit);
            }
            if is_querier && (query_group || !query_sources.is_empty()) {
                queries.schedule(now, address, query_group, &query_sources, timers.robustness);
            }
        });
        self.events.extend(changed.then_some(Event::Changed(address)));
    }
}

/// Section 7.3.2: what is left of a record while older hosts are present.
fn translate(compatibility: Version, kind: RecordKind, sources: SourceSet) -> Option<(RecordKind, SourceSet)> {
    match (compatibility, kind) {
        (Version::V1 | Version::V2, RecordKind::Block) | (Version::V1, RecordKind::ToInclude) => None,
        (Version::V1 | Version::V2, RecordKind::ToExclude) => Some((kind, SourceSet::default())),
        _ => Some((kind, sources)),
    }
}
