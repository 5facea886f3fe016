//! What a report does: translation for older hosts (section 7.3.2), the state table, and the handling of leaves.

use std::net::IpAddr;

use mcastd_config::{Downstream, Family, Timers, Version};

use super::admission::{self, MAX_TRACKED, MAX_TRACKED_IN_GROUP, Request, Verdict};
use super::election::{group_membership_interval, last_member_query_time, older_host_present_interval};
use super::table::{self, Row};
use super::{Event, Group, Router};
use crate::membership::{Reason, Refusal, SourceSet};
use crate::time::Time;
use crate::wire::gmp::{Message, RecordKind};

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
    /// A report or a leave, of any version.
    pub(super) fn on_report(&mut self, now: Time, sender: IpAddr, report: Message) {
        let until = now + group_membership_interval(self.timers());
        let reporter = Reporter::new(sender, report.version(), until);
        for record in report.into_records() {
            self.on_record(now, reporter, record.into());
        }
    }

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
        if sources.is_empty() {
            return false;
        }
        request.kind = RecordKind::IsInclude;
        request.sources = &sources - &request.sources;
        true
    }

    /// Trims the request to what policy and limits allow. Returns whether anything is left to do.
    fn admit(&mut self, sender: IpAddr, request: &mut Request) -> bool {
        let group = request.group;
        let verdict = if group.is_multicast() {
            admission::apply_policy(&self.settings.policy, request)
        } else {
            Verdict::Refuse(Reason::InvalidAddress)
        };
        self.tell_of_refusal(verdict, sender, group);
        if verdict.is_refusal() {
            return false;
        }
        if !request.joins() && self.learnt(group).is_none() {
            return false;
        }
        let verdict = admission::apply_limits(&self.settings.policy, &self.groups, request);
        self.tell_of_refusal(verdict, sender, group);
        !verdict.is_refusal()
    }

    /// Raises an event unless the request was taken whole.
    pub(super) fn tell_of_refusal(&mut self, verdict: Verdict, sender: IpAddr, group: IpAddr) {
        if let Verdict::TakePart(reason) | Verdict::Refuse(reason) = verdict {
            self.events.push(Event::Refused(Refusal {
                reason,
                sender,
                group: Some(group),
            }));
        }
    }

    fn apply(&mut self, now: Time, reporter: Reporter, request: Request, mapped: bool) {
        let reception = Reception {
            now,
            reporter,
            settings: &self.settings,
            timers: self.timers(),
            is_querier: self.is_querier(),
            tracking_room: MAX_TRACKED.saturating_sub(self.groups.tracked_weight()),
        };
        let address = request.group;
        let former = self.groups.edit(now, address, |group| {
            if now >= self.no_expiry_before {
                group.expire(now, self.settings.lite_exclude_filter);
            }
            reception.note_reporter(group, &request, mapped);
            let Some(row) = reception.enter_row(group, request) else {
                return;
            };
            let asked = Question {
                group: row.query_group,
                sources: row.query_sources,
            };
            if asked.is_empty() {
                return;
            }
            let question = reception.on_leave(group, asked);
            if reception.is_querier && !question.is_empty() {
                let count = reception.timers.robustness;
                self.queries
                    .schedule(now, address, question.group, &question.sources, count);
            }
        });
        if let Some(former) = former {
            self.note_change(address, &former);
        }
    }
}

/// A row's actions "Send Q(G)" and "Send Q(G,A)".
struct Question {
    group: bool,
    sources: SourceSet,
}

impl Question {
    fn is_empty(&self) -> bool {
        !self.group && self.sources.is_empty()
    }
}

/// The circumstances in which an admitted record is applied to its group.
struct Reception<'a> {
    now: Time,
    reporter: Reporter,
    settings: &'a Downstream,
    timers: Timers,
    is_querier: bool,
    /// The weight of tracked hosts that the interface can still take.
    tracking_room: usize,
}

impl Reception<'_> {
    /// Remembers what kinds of member the group has.
    fn note_reporter(&self, group: &mut Group, request: &Request, mapped: bool) {
        let reporter = self.reporter;
        if mapped {
            group.mapped = true;
        }
        let follows_another_host = group.entries() > 0 && group.last_reporter != reporter.address;
        if follows_another_host || !reporter.is_one_host {
            group.shared = true;
        }
        if reporter.trackable || !request.joins() {
            return;
        }
        group.untracked_until = group.untracked_until.max(Some(reporter.until));
        let present_until = self.now + older_host_present_interval(self.timers);
        match reporter.version {
            Version::V1 => group.v1_host_until = Some(present_until),
            // A mapped host is in INCLUDE mode, so other hosts' BLOCK records cannot harm it.
            Version::V2 if !mapped => group.v2_host_until = Some(present_until),
            Version::V2 | Version::V3 => {}
        }
    }

    /// Tracks the host, and moves the group to its new state. `None` if the record is ignored for older hosts' sake.
    fn enter_row(&self, group: &mut Group, request: Request) -> Option<Row> {
        let Reporter { address, until, .. } = self.reporter;
        let Request { kind, mut sources, .. } = request;
        if self.settings.lite_exclude_filter && kind.is_any_source() {
            sources = SourceSet::default();
        }
        if self.settings.explicit_tracking && self.reporter.trackable {
            let room_in_group = MAX_TRACKED_IN_GROUP.saturating_sub(group.tracked_weight());
            group.track(address, kind, &sources, until, self.tracking_room.min(room_in_group));
        }
        let compatibility = if self.settings.version == Version::V1 {
            Version::V1
        } else {
            group.compatibility()
        };
        let sources = translate(compatibility, kind, sources)?;
        let row = if self.settings.lite_exclude_filter {
            table::lightweight(&group.state(), kind, &sources)
        } else {
            table::full(&group.state(), kind, &sources)
        };
        group.enter(self.now, &row, address, until);
        Some(row)
    }

    /// Stops what the table has `asked` about, at once or after LMQT. Returns what a querier has to ask.
    fn on_leave(&self, group: &mut Group, mut asked: Question) -> Question {
        let settings = self.settings;
        let limit = self.now + last_member_query_time(self.timers);
        if settings.explicit_tracking && group.untracked_until.is_none() {
            // What nobody wants stops at once. The queries still go out: switches prune their ports by them, and
            // they show which hosts are tracked under an address that they no longer have.
            group.follow_listeners(self.now, settings);
            if self.is_querier {
                group.lower_timers(asked.group, &asked.sources, limit);
            }
            // A switch that knows no sources heeds only a query about the whole group.
            let has_left = group.listeners.iter().all(|(host, _)| *host != self.reporter.address);
            if has_left && !group.is_excluding() && !group.listeners.is_empty() {
                asked.group = true;
            }
        } else if settings.immediate_leave || (settings.quick_leave && !group.shared) {
            group.lower_timers(asked.group, &asked.sources, self.now);
            group.expire(self.now, settings.lite_exclude_filter);
        } else if self.is_querier {
            asked.sources = group.lower_timers(asked.group, &asked.sources, limit);
        }
        asked
    }
}

/// Section 7.3.2: the sources that are left of a record while older hosts are present. `None` if it is ignored.
fn translate(compatibility: Version, kind: RecordKind, sources: SourceSet) -> Option<SourceSet> {
    match (compatibility, kind) {
        (Version::V1 | Version::V2, RecordKind::Block) => None,
        (Version::V1 | Version::V2, RecordKind::ToExclude) => Some(SourceSet::default()),
        (Version::V1, RecordKind::ToInclude) => None,
        _ => Some(sources),
    }
}
