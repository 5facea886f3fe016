//! The router side of one interface (section 6).

mod admission;
mod discovery;
mod election;
mod group;
mod groups;
mod local;
mod neighbours;
mod queries;
mod reports;
mod role;
mod saved;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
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
use self::neighbours::Neighbours;
use self::queries::{Due, SpecificQueries};
use self::reports::Reporter;
use self::role::Standing;
pub use self::saved::SavedRouter;
use super::{Addressing, Attachment, Filter, FilterMode, Reason, Refusal, SourceSet};
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::{self, Message, Packet, Query};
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
    configured: BTreeMap<IpAddr, Filter>,
    local: BTreeMap<IpAddr, LocalGroup>,
    queries: SpecificQueries,
    events: Vec<Event>,
}

fn configured_filters(settings: &Downstream) -> BTreeMap<IpAddr, Filter> {
    let joined = settings
        .joined_groups
        .iter()
        .filter(|&&group| !Family::is_link_local_group(group));
    let mut sources = BTreeMap::<IpAddr, Vec<Option<IpAddr>>>::new();
    for (group, source) in joined
        .map(|&g| (g, None))
        .chain(settings.static_groups.iter().map(|s| (s.group, s.source)))
    {
        sources.entry(group).or_default().push(source);
    }
    let filter = |sources: Vec<_>| {
        sources
            .into_iter()
            .collect::<Option<_>>()
            .map_or(Filter::any_source(), Filter::include)
    };
    sources
        .into_iter()
        .map(|(group, sources)| (group, filter(sources)))
        .collect()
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
            local: BTreeMap::new(),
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
        if let Election::NonQuerier { querier, .. } = self.election {
            Some(querier)
        } else {
            None
        }
    }

    fn own_address(&self) -> IpAddr {
        self.link
            .as_ref()
            .map_or(self.family.unspecified(), |link| link.address)
    }

    pub fn learnt(&self, group: IpAddr) -> Option<&Group> {
        self.groups.get(group)
    }

    pub fn configured(&self) -> &BTreeMap<IpAddr, Filter> {
        &self.configured
    }

    pub fn census(&self) -> &Census {
        self.groups.census()
    }

    /// The groups that the box itself wants here, by its configuration or for a program.
    fn own_groups(&self, range: (Bound<IpAddr>, Bound<IpAddr>), limit: usize) -> BTreeSet<IpAddr> {
        let configured = self.configured.range(range).map(|(&group, _)| group).take(limit);
        let local = self
            .local
            .range(range)
            .map(|(&group, _)| group)
            .filter(|&group| self.local(group).is_some());
        configured.chain(local.take(limit)).collect()
    }

    /// Learnt, configured and local groups together.
    pub fn group_count(&self) -> usize {
        let own = self.own_groups((Bound::Unbounded, Bound::Unbounded), usize::MAX);
        self.groups.records().len() + own.into_iter().filter(|&group| self.learnt(group).is_none()).count()
    }

    /// At most `limit` learnt, configured or local groups, in order.
    pub fn groups_after(&self, after: Option<IpAddr>, limit: usize) -> Vec<IpAddr> {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let mut groups = self.own_groups(range, limit);
        groups.extend(self.groups.records().range(range).map(|(&group, _)| group).take(limit));
        groups.into_iter().take(limit).collect()
    }

    pub fn filter(&self, group: IpAddr) -> Filter {
        let learnt = self.learnt(group).map(Group::filter).unwrap_or_default();
        let local = self
            .local(group)
            .map(|local| local.filter().clone())
            .unwrap_or_default();
        learnt
            .merged(local)
            .merged(self.configured.get(&group).cloned().unwrap_or_default())
    }

    /// The sources that are asked for by name, which an any-source member hides in the filter.
    pub fn named_sources(&self, group: IpAddr) -> SourceSet {
        let mut named = self
            .learnt(group)
            .map(|record| record.sources_where(true))
            .unwrap_or_default();
        if let Some(configured) = self
            .configured
            .get(&group)
            .filter(|filter| filter.mode == FilterMode::Include)
        {
            named = &named + &configured.sources;
        }
        if let Some(local) = self.local(group) {
            named = &named + &local.admitted.named;
        }
        named
    }

    pub fn wants(&self, source: IpAddr, group: IpAddr) -> bool {
        let has_member = self.learnt(group).is_some_and(|record| record.forwards(source))
            || self.local(group).is_some_and(|local| local.filter().admits(source));
        self.configured.get(&group).is_some_and(|filter| filter.admits(source))
            || (has_member && admission::permits(&self.settings.policy, source, group))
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
        // Hosts heed it whether or not we do.
        if let Message::Query(Query {
            group: None, version, ..
        }) = packet.message
            && version < self.settings.version
        {
            let until = now + election::older_host_present_interval(mcastd_config::Timers::default());
            self.older_querier = Some(OlderQuerier {
                address: packet.header.source,
                version,
                until,
            });
        }
        admission::check_sender(&self.settings, link, &packet)?;
        if matches!(&packet.message, Message::Query(query) if link.addressing(packet.header.destination, query) != Addressing::Multicast)
        {
            return Ok(());
        }
        self.expire(now);
        let reporter = Reporter::new(
            packet.header.source,
            packet.message.version(),
            now + group_membership_interval(self.timers()),
        );
        match packet.message {
            Message::Query(query) => self.on_query(now, reporter.address, query),
            report => report
                .into_records()
                .into_iter()
                .for_each(|record| self.on_record(now, reporter, record.into())),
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
        if let Some(group) = query
            .group
            .filter(|&group| !query.suppress && self.learnt(group).is_some())
        {
            let mut timers = self.timers();
            timers.last_member_query_interval = timers.last_member_query_interval.max(query.max_response);
            let sources = SourceSet::from(query.sources);
            self.edit(now, group, |record, _| {
                record.lower_timers(sources.is_empty(), &sources, now + last_member_query_time(timers));
            });
        }
    }

    fn edit(&mut self, now: Time, group: IpAddr, change: impl FnOnce(&mut Group, &Downstream)) {
        if self.groups.edit(now, group, |record| change(record, &self.settings)) {
            self.events.push(Event::Changed(group));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.link.as_ref().and(self.election.deadline()),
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
        while now >= self.no_expiry_before
            && let Some(group) = self.groups.pop_due(now)
        {
            self.edit(now, group, |record, settings| {
                if record.expire(now, settings.lite_exclude_filter) && record.untracked_until.is_none() {
                    record.follow_listeners(now, settings);
                }
            });
        }
    }

    /// Section 6.6.3.
    fn send_specific_queries(&mut self, now: Time) {
        let timers = self.timers();
        let limit = Some(now + last_member_query_time(timers));
        let per_query = gmp::max_query_sources(self.family, self.link.as_ref().map_or(0, |link| link.mtu));
        while let Some(Due {
            group,
            query_group,
            sources,
        }) = self.queries.pop_due(now, timers)
        {
            let record = self.learnt(group);
            let mut queries = Vec::new();
            if query_group || self.settings.version < Version::V3 {
                queries.push(self.query(Some(group), record.is_some_and(|record| record.timer > limit), &[]));
            }
            if self.settings.version == Version::V3 {
                let renewed = sources.filtered(|source| record.and_then(|r| r.source(source)?.timer) > limit);
                for (suppress, sources) in [(true, renewed.to_vec()), (false, (&sources - &renewed).to_vec())] {
                    queries.extend(
                        sources
                            .chunks(per_query)
                            .map(|part| self.query(Some(group), suppress, part)),
                    );
                }
            }
            for query in queries {
                self.send_query(query);
            }
        }
    }

    fn query(&self, group: Option<IpAddr>, suppress: bool, sources: &[IpAddr]) -> Query {
        let timers = self.timers();
        Query {
            version: self.settings.version,
            group,
            max_response: timers.last_member_query_interval,
            suppress,
            robustness: timers.robustness,
            interval: timers.query_interval,
            sources: sources.to_vec(),
        }
    }

    /// The `clear-groups` action. Members are asked to report again. Returns how many groups were touched.
    pub fn clear(&mut self, now: Time, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        let cleared = self.forget(now, group, source);
        // Even a non-querier asks, or its viewers would wait for the next General Query.
        if cleared > 0 && self.link.is_some() {
            let group = group.filter(|_| self.settings.version > Version::V1);
            self.send_query(self.query(group, true, &[]));
        }
        cleared
    }

    fn forget(&mut self, now: Time, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        let range = group.map_or((Bound::Unbounded, Bound::Unbounded), |g| {
            (Bound::Included(g), Bound::Included(g))
        });
        let records = self.groups.records().range(range);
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
