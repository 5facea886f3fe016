//! The router side of one interface (section 6).

mod admission;
mod discovery;
mod election;
mod group;
mod groups;
mod local;
mod members;
mod neighbours;
mod queries;
mod reports;
mod role;
mod saved;
mod table;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use mcastd_config::{Downstream, Family, Timers, Version};

pub use self::admission::{BUILT_IN_MAX_ENTRIES, BUILT_IN_MAX_GROUP_SOURCES, BUILT_IN_MAX_GROUPS};
pub use self::election::group_membership_interval;
use self::election::{Election, last_member_query_time};
pub use self::group::{Group, Source};
pub use self::groups::Census;
use self::groups::Groups;
pub use self::local::LocalGroup;
use self::members::configured_filters;
use self::neighbours::Neighbours;
use self::queries::SpecificQueries;
use self::role::Standing;
pub use self::saved::SavedRouter;
use super::{Addressing, Attachment, Filter, Reason, Refusal, SourceSet};
use crate::sorted::SortedMap;
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::{Message, Packet, Query};
use crate::wire::mrd;

/// How long memberships outlive their link, so that a flap costs the viewers behind a switch nothing.
const LINK_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Send(Query),
    SendDiscovery(mrd::Message),
    /// [`Router::shares_link`] or [`Router::is_handing_over`] is no longer what it was.
    StandingChanged,
    /// The group's filter is no longer what it was.
    Changed(IpAddr),
    /// Hosts want a source of the group, or with `None` any, that none of them wanted.
    Joined {
        group: IpAddr,
        source: Option<IpAddr>,
        host: IpAddr,
    },
    Left {
        group: IpAddr,
        source: Option<IpAddr>,
    },
    /// Another router is now the querier, or with `None` we are again.
    Querier(Option<IpAddr>),
    /// Section 7.3.1 leaves it to the operator to align the versions.
    OtherVersion {
        querier: IpAddr,
        version: Version,
    },
    Refused(Refusal),
}

/// One that makes every host of the link fall back to its version (section 7.2.1), even if it loses the election.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct OlderQuerier {
    pub address: IpAddr,
    pub version: Version,
    /// When hosts have got over its last query.
    pub until: Time,
}

#[derive(Debug)]
pub struct Router {
    family: Family,
    settings: Downstream,
    link: Option<Attachment>,
    forget_at: Option<Time>,
    no_expiry_before: Time,
    election: Election,
    older_querier: Option<OlderQuerier>,
    standing: Standing,
    neighbours: Neighbours,
    advertisements: discovery::Schedule,
    groups: Groups,
    /// From `static-group` and `join-group`.
    configured: SortedMap<IpAddr, Filter>,
    local: SortedMap<IpAddr, LocalGroup>,
    queries: SpecificQueries,
    events: Vec<Event>,
}

impl Router {
    pub fn new(family: Family, settings: Downstream, census: Census) -> Self {
        let configured = configured_filters(&settings);
        let mut groups = Groups::default();
        groups.count_in(census);
        Self {
            family,
            settings,
            link: None,
            forget_at: None,
            no_expiry_before: Time::START,
            election: Election::Idle,
            older_querier: None,
            standing: Standing::default(),
            neighbours: Neighbours::default(),
            advertisements: discovery::Schedule::default(),
            local: SortedMap::new(),
            groups,
            events: configured.keys().copied().map(Event::Changed).collect(),
            configured,
            queries: SpecificQueries::default(),
        }
    }

    pub fn settings(&self) -> &Downstream {
        &self.settings
    }

    /// The timers in use, which are partly the querier's while that is another router.
    pub fn timers(&self) -> Timers {
        self.election.timers(self.settings.timers)
    }

    pub fn is_querier(&self) -> bool {
        matches!(self.election, Election::Querier { .. })
    }

    pub fn other_querier(&self) -> Option<IpAddr> {
        match self.election {
            Election::NonQuerier { querier, .. } => Some(querier),
            Election::Idle | Election::Querier { .. } => None,
        }
    }

    fn own_address(&self) -> IpAddr {
        self.link
            .as_ref()
            .map_or(self.family.unspecified(), |link| link.address)
    }

    pub fn census(&self) -> &Census {
        self.groups.census()
    }

    /// It may have gone long ago.
    pub fn older_querier(&self) -> Option<OlderQuerier> {
        self.older_querier
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// An error means that the whole message was dropped.
    pub fn handle(&mut self, now: Time, packet: Packet) -> Result<(), Reason> {
        let Some(link) = &self.link else { return Ok(()) };
        let sender = packet.header.source;
        // Hosts heed it whether or not we do.
        if let Message::Query(query) = &packet.message
            && query.group.is_none()
            && query.version < self.settings.version
        {
            self.older_querier = Some(OlderQuerier {
                address: sender,
                version: query.version,
                until: now + election::older_host_present_interval(Timers::default()),
            });
        }
        admission::check_sender(&self.settings, link, &packet)?;
        if let Message::Query(query) = &packet.message
            && link.addressing(packet.header.destination, query) != Addressing::Multicast
        {
            return Ok(());
        }
        self.expire(now);
        match packet.message {
            Message::Query(query) => self.on_query(now, sender, query),
            report => self.on_report(now, sender, report),
        }
        self.send_specific_queries(now);
        Ok(())
    }

    fn on_query(&mut self, now: Time, querier: IpAddr, query: Query) {
        // Our own may have been reflected, and our bridge's may come from any of our addresses.
        if self.link.as_ref().is_some_and(|link| link.is_own(querier)) {
            return;
        }
        self.on_rival(now, querier, &query);
        // A switch's query may have reached one port only.
        if querier.is_unspecified() {
            return;
        }
        if query.group.is_none() && query.version != self.settings.version {
            self.events.push(Event::OtherVersion {
                querier,
                version: query.version,
            });
        }
        // Section 6.6.1. Members have as long to answer as the query gives them.
        if let Some(group) = query.group
            && !query.suppress
            && self.learnt(group).is_some()
        {
            let mut timers = self.timers();
            timers.last_member_query_interval = timers.last_member_query_interval.max(query.max_response);
            let sources = SourceSet::from(query.sources);
            let limit = now + last_member_query_time(timers);
            self.edit(now, group, |record, _| {
                record.lower_timers(sources.is_empty(), &sources, limit);
            });
        }
    }

    fn edit(&mut self, now: Time, group: IpAddr, change: impl FnOnce(&mut Group, &Downstream)) {
        if let Some(former) = self.groups.edit(now, group, |record| change(record, &self.settings)) {
            self.note_change(group, &former);
        }
    }

    fn note_change(&mut self, group: IpAddr, former: &Filter) {
        self.events.push(Event::Changed(group));
        let record = self.groups.get(group);
        let filter = record.map(Group::filter).unwrap_or_default();
        if let Some(record) = record {
            for source in filter.channels_beyond(former) {
                let named = source.and_then(|source| record.source(source));
                let host = named.map_or(record.last_reporter, |named| named.last_reporter);
                self.events.push(Event::Joined { group, source, host });
            }
        }
        for source in former.channels_beyond(&filter) {
            self.events.push(Event::Left { group, source });
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let election = if self.link.is_some() {
            self.election.deadline()
        } else {
            None
        };
        earliest([
            election,
            self.standing.deadline(),
            self.neighbours.deadline(),
            self.advertisement_deadline(),
            self.groups.deadline().map(|at| at.max(self.no_expiry_before)),
            self.queries.deadline(),
            self.forget_at,
        ])
    }

    pub fn advance(&mut self, now: Time) {
        if fired(&mut self.forget_at, now) {
            self.forget(now, None, None);
            self.forget_querier();
        }
        self.expire(now);
        self.advance_role(now);
        self.send_specific_queries(now);
    }

    fn expire(&mut self, now: Time) {
        if now < self.no_expiry_before {
            return;
        }
        while let Some(group) = self.groups.pop_due(now) {
            self.edit(now, group, |record, settings| {
                let host_timed_out = record.expire(now, settings.lite_exclude_filter);
                if host_timed_out && record.untracked_until.is_none() {
                    record.follow_listeners(now, settings);
                }
            });
        }
    }

    /// The `clear-groups` action. Members are asked to report again. Returns how many groups were touched.
    pub fn clear(&mut self, now: Time, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        let cleared = self.forget(now, group, source);
        // Even a non-querier asks, or its viewers would wait for the next General Query.
        if cleared > 0 && self.link.is_some() {
            // IGMPv1 has only General Queries.
            let group = if self.settings.version == Version::V1 {
                None
            } else {
                group
            };
            self.send_query(self.query(group, true, &[]));
        }
        cleared
    }

    fn forget(&mut self, now: Time, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        let bound = group.map_or(Bound::Unbounded, Bound::Included);
        let records = self.groups.records().range((bound, bound));
        let has_source = |record: &Group| source.is_none_or(|source| record.source(source).is_some());
        let matching: Vec<_> = records
            .filter(|(_, record)| has_source(record))
            .map(|(&group, _)| group)
            .collect();
        for &group in &matching {
            self.edit(now, group, |record, _| match source {
                Some(source) => record.drop_sources(now, &SourceSet::from(vec![source])),
                None => *record = Group::new(now, group),
            });
        }
        matching.len()
    }
}
