//! Native first: a channel that is silent on its upstream is also asked for on the next, until it is steady again.
//!
//! The kernel's counters are read a few times a second, so no packet costs any work. A route has one input, and the
//! kernel counts what comes from the other upstream as packets on a wrong interface.

use std::net::IpAddr;
use std::time::Duration;

use super::candidates::Candidates;
use super::merge::merge;
use super::{Action, Channel, Notice, PacketCounts, Port, PortId, Proxy, Route};
use crate::membership::{Few, FilterMode};
use crate::sorted::SortedMap;
use crate::time::{Deadlines, Time, earliest};

const LONGEST_CHECK_INTERVAL: Duration = Duration::from_millis(400);
const CHECK_GRID: Duration = Duration::from_millis(100);
/// For so long, data has to come from an upstream that was silent. It doubles for one that soon falls silent again.
const STEADY_TIME: Duration = Duration::from_secs(5);
const LONGEST_STEADY_TIME: Duration = Duration::from_secs(160);
const RELAPSE_WINDOW: Duration = Duration::from_secs(60);

/// What viewers have joined: one source of a group, or any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Join {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

/// The entries of one group.
fn of_group<T>(map: &SortedMap<Join, T>, group: IpAddr) -> impl Iterator<Item = (&Join, &T)> {
    map.range(Join { group, source: None }..)
        .take_while(move |(join, _)| join.group == group)
}

/// The joins for which one upstream is passed over.
#[derive(Debug, Default)]
pub struct Silences {
    since: SortedMap<Join, Time>,
    /// All that there ever were.
    pub total: u64,
}

impl Silences {
    pub fn count(&self) -> usize {
        self.since.len()
    }

    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = (Option<IpAddr>, Time)> {
        of_group(&self.since, group).map(|(join, &since)| (join.source, since))
    }

    pub fn covers(&self, group: IpAddr, source: Option<IpAddr>) -> bool {
        [source, None]
            .into_iter()
            .any(|source| self.since.contains_key(&Join { group, source }))
    }
}

#[derive(Debug, Default)]
pub(super) struct Fallback {
    watches: SortedMap<Join, Watch>,
    checks: Deadlines<Join>,
}

impl Fallback {
    pub fn deadline(&self) -> Option<Time> {
        self.checks.next()
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.watches.keys().map(|join| join.group)
    }

    /// The kernel has told of a packet on a wrong interface.
    pub fn on_stray(&mut self, Channel { group, source }: Channel, arrival: PortId) {
        for source in [Some(source), None] {
            if let Some(watch) = self.watches.get_mut(&Join { group, source }) {
                watch.stray_port = Some(arrival);
            }
        }
    }
}

#[derive(Debug)]
struct Watch {
    check_at: Time,
    /// When a route last took data, or else when the join began.
    heard_at: Time,
    /// When the upstream that should serve it last did, or was given its chance.
    served_at: Time,
    /// By source, at the last check.
    counts: Few<(IpAddr, PacketCounts)>,
    /// Where the packets on a wrong interface arrive, as of the last upcall.
    stray_port: Option<PortId>,
    comeback: Option<Comeback>,
    steady_time: Duration,
    returned_at: Option<Time>,
}

/// Data from an upstream that is passed over.
#[derive(Clone, Copy, Debug)]
struct Comeback {
    upstream: PortId,
    since: Time,
    heard_at: Time,
}

/// What has happened to a join's flows since the last check.
#[derive(Default)]
struct News {
    /// The inputs through which routes took data.
    delivering: Few<PortId>,
    /// The flows that had packets on a wrong interface.
    straying: Few<Channel>,
}

impl Port {
    fn silence_timeout(&self) -> Option<Duration> {
        self.upstream()?.silence_timeout
    }
}

impl Proxy {
    fn timeout_of(&self, id: PortId) -> Option<Duration> {
        self.port(id)?.silence_timeout()
    }

    fn is_passed_over(&self, id: PortId, join: Join) -> bool {
        self.port(id)
            .is_some_and(|port| port.silences.since.contains_key(&join))
    }

    /// The upstreams that could serve it, best first.
    fn ladder(&self, join: Join) -> Vec<PortId> {
        Candidates::new(&self.ports, join.group).covering(join.source)
    }

    /// The shortest of those that have another upstream after them.
    fn shortest_timeout(&self, ladder: &[PortId]) -> Option<Duration> {
        let (_, with_next) = ladder.split_last()?;
        with_next.iter().filter_map(|&id| self.timeout_of(id)).min()
    }

    fn joins_of(&self, group: IpAddr) -> Vec<Join> {
        let merged = merge(&self.ports, group);
        match merged.mode {
            FilterMode::Include => merged
                .sources
                .iter()
                .map(|source| Join {
                    group,
                    source: Some(source),
                })
                .collect(),
            FilterMode::Exclude => vec![Join { group, source: None }],
        }
    }

    /// Watches the joins of a group that have an upstream to fall back to, and no others.
    pub(super) fn review_fallback(&mut self, now: Time, group: IpAddr) {
        if self.fallback.watches.is_empty() && self.ports.values().all(|port| port.silence_timeout().is_none()) {
            return;
        }
        let mut joins = self.joins_of(group);
        joins.retain(|&join| self.shortest_timeout(&self.ladder(join)).is_some());
        let known: Vec<_> = of_group(&self.fallback.watches, group).map(|(&join, _)| join).collect();
        for join in known.into_iter().filter(|join| joins.binary_search(join).is_err()) {
            self.keep_silences(join, &[]);
            if let Some(watch) = self.fallback.watches.remove(&join) {
                self.fallback.checks.reschedule(join, Some(watch.check_at), None);
            }
        }
        for join in joins {
            self.watch(now, join);
            self.drop_needless_silences(join);
        }
    }

    fn watch(&mut self, now: Time, join: Join) {
        if self.fallback.watches.contains_key(&join) {
            return;
        }
        let watch = Watch {
            check_at: now,
            heard_at: now,
            served_at: now,
            counts: Few::new(),
            stray_port: None,
            comeback: None,
            steady_time: STEADY_TIME,
            returned_at: None,
        };
        self.fallback.watches.insert(join, watch);
        self.fallback.checks.reschedule(join, None, Some(now));
    }

    /// An upstream is passed over only while it has a timeout, a next one, and no better one that is believed to work.
    fn drop_needless_silences(&mut self, join: Join) {
        let mut ladder = self.ladder(join);
        ladder.pop();
        let is_skipped = |id: &PortId| self.is_passed_over(*id, join) && self.timeout_of(*id).is_some();
        let kept: Vec<_> = ladder.into_iter().take_while(is_skipped).collect();
        self.keep_silences(join, &kept);
    }

    fn keep_silences(&mut self, join: Join, kept: &[PortId]) {
        for (id, port) in self.ports.iter_mut() {
            if !kept.contains(id) {
                port.silences.since.remove(&join);
            }
        }
    }

    /// A route that comes from a backup shows that the last process had passed the better upstreams over.
    pub(super) fn infer_silences(&mut self, now: Time, channel: Channel, route: &Route) {
        if self.ports.values().all(|port| port.silence_timeout().is_none()) {
            return;
        }
        let mut joins = self.joins_of(channel.group).into_iter();
        let Some(join) = joins.find(|join| join.source.is_none_or(|source| source == channel.source)) else {
            return;
        };
        let ladder = Candidates::new(&self.ports, channel.group).covering(Some(channel.source));
        let Some(place) = ladder.iter().position(|&id| id == route.input) else {
            return;
        };
        self.watch(now, join);
        for id in &ladder[..place] {
            match self.ports.get_mut(id) {
                Some(port) if port.silence_timeout().is_some() => port.silences.since.insert(join, now),
                _ => break,
            };
        }
    }

    pub(super) fn poll_fallback(&mut self, now: Time) {
        while let Some(join) = self.fallback.checks.pop_due(now) {
            let channels = match join.source {
                Some(source) => vec![Channel {
                    group: join.group,
                    source,
                }],
                None => self.flows.of_group(join.group),
            };
            self.actions.push(Action::CountJoin(join, channels));
        }
    }

    /// Answers [`Action::CountJoin`].
    pub fn on_join_counts(&mut self, now: Time, join: Join, counts: Vec<(Channel, PacketCounts)>) {
        let Some(mut watch) = self.fallback.watches.remove(&join) else {
            return;
        };
        let ladder = self.ladder(join);
        let timeout = self.shortest_timeout(&ladder).unwrap_or(LONGEST_CHECK_INTERVAL);
        let news = self.compare(join, &mut watch, counts);
        if !news.delivering.is_empty() {
            watch.heard_at = now;
        } else if now.since(watch.heard_at) >= timeout && self.follow_strays(&watch, &ladder, &news) {
            watch.served_at = now;
        }
        let backups = self.backups(join, &ladder);
        if news.delivering.iter().any(|id| !backups.contains(id)) {
            watch.served_at = now;
        }
        let silent_at = self.judge_serving_upstream(now, join, &ladder, &mut watch);
        self.judge_comeback(now, join, &news, &mut watch);

        let next = now + timeout.min(LONGEST_CHECK_INTERVAL);
        let lapses_at = watch.comeback.and_then(|comeback| self.lapse_of(comeback));
        let check_at = earliest([silent_at, lapses_at])
            .map_or(next, |due| due.min(next))
            .rounded_up(CHECK_GRID);
        self.fallback
            .checks
            .reschedule(join, Some(watch.check_at), Some(check_at));
        self.fallback.watches.insert(join, Watch { check_at, ..watch });
    }

    /// Those after the upstream that should serve the join. One may still deliver it, as after a link's return.
    fn backups<'a>(&self, join: Join, ladder: &'a [PortId]) -> &'a [PortId] {
        match ladder.iter().position(|&id| !self.is_passed_over(id, join)) {
            Some(serving) => &ladder[serving + 1..],
            None => &[],
        }
    }

    fn compare(&self, join: Join, watch: &mut Watch, counts: Vec<(Channel, PacketCounts)>) -> News {
        let mut news = News::default();
        let earlier = std::mem::take(&mut watch.counts);
        for (channel, new) in counts {
            let place = earlier.binary_search_by_key(&channel.source, |&(source, _)| source);
            let old = place.map_or(PacketCounts::default(), |place| earlier[place].1);
            watch.counts.push((channel.source, new));
            let Some(route) = self.route(channel) else { continue };
            // A route has no outputs also where the other router of a pair serves the viewers.
            let is_wanted = !route.outputs.is_empty()
                || self
                    .ports
                    .iter()
                    .any(|(&id, port)| id != route.input && port.subscription(channel.group).admits(channel.source));
            // What a set-top box sends to the group that it watches is not the channel.
            let is_channel = join.source.is_some() || self.port(route.input).is_some_and(Port::faces_upstream);
            if new.through_input != old.through_input && route.barrier.is_none() && is_wanted && is_channel {
                news.delivering.push(route.input);
            }
            if new.wrong_interface != old.wrong_interface {
                news.straying.push(channel);
            }
        }
        news
    }

    /// Moves flows whose input is dead to the upstream on which they arrive. Returns whether any has moved.
    ///
    /// The kernel names that interface only every 3 s, so the likeliest is taken meanwhile.
    fn follow_strays(&mut self, watch: &Watch, ladder: &[PortId], news: &News) -> bool {
        let mut has_moved = false;
        for &channel in &news.straying {
            let Some(input) = self.flows.input(channel).filter(|input| ladder.contains(input)) else {
                continue;
            };
            let is_asked = |id: &PortId| {
                let reported = self.port(*id).and_then(|port| port.reported(channel.group));
                *id != input && reported.is_some_and(|filter| filter.admits(channel.source))
            };
            let target = match watch.stray_port {
                Some(port) if port != input => Some(port).filter(is_asked),
                _ => ladder.iter().copied().rfind(is_asked),
            };
            if target.is_some() {
                self.reroute(channel, target);
                has_moved |= self.flows.input(channel) != Some(input);
            }
        }
        has_moved
    }

    /// Passes it over if it has been silent for its timeout. Otherwise returns when that will be.
    fn judge_serving_upstream(&mut self, now: Time, join: Join, ladder: &[PortId], watch: &mut Watch) -> Option<Time> {
        let (_, with_next) = ladder.split_last()?;
        let &serving = with_next.iter().find(|&&id| !self.is_passed_over(id, join))?;
        let silent_at = watch.served_at + self.timeout_of(serving)?;
        if now < silent_at {
            return Some(silent_at);
        }
        let silences = &mut self.ports.get_mut(&serving)?.silences;
        silences.since.insert(join, now);
        silences.total += 1;
        let is_relapse = watch
            .returned_at
            .is_some_and(|returned_at| now.since(returned_at) < RELAPSE_WINDOW);
        watch.steady_time = if is_relapse {
            (watch.steady_time * 2).min(LONGEST_STEADY_TIME)
        } else {
            STEADY_TIME
        };
        watch.served_at = now;
        self.changed_groups.insert(join.group);
        self.actions.push(Action::Tell(serving, Notice::Silent(join)));
        None
    }

    /// It is checked then as a silence is, so that no channel moves back to a trickle that it would leave again.
    fn lapse_of(&self, comeback: Comeback) -> Option<Time> {
        Some(comeback.heard_at + self.timeout_of(comeback.upstream)?)
    }

    fn judge_comeback(&mut self, now: Time, join: Join, news: &News, watch: &mut Watch) {
        let mut senders = news.delivering.clone();
        if let Some(port) = watch.stray_port
            && news
                .straying
                .iter()
                .any(|&channel| self.flows.input(channel) != Some(port))
        {
            senders.push(port);
        }
        let Some(upstream) = senders.into_iter().find(|&id| self.is_passed_over(id, join)) else {
            let has_lapsed = |comeback: &mut Comeback| self.lapse_of(*comeback).is_none_or(|lapse| lapse <= now);
            watch.comeback.take_if(has_lapsed);
            return;
        };
        let since = match watch.comeback {
            Some(comeback) if comeback.upstream == upstream => comeback.since,
            _ => now,
        };
        watch.comeback = Some(Comeback {
            upstream,
            since,
            heard_at: now,
        });
        if now.since(since) >= watch.steady_time {
            watch.comeback = None;
            watch.returned_at = Some(now);
            watch.served_at = now;
            self.move_back(join, upstream, &news.straying);
        }
    }

    fn move_back(&mut self, join: Join, upstream: PortId, channels: &[Channel]) {
        if let Some(port) = self.ports.get_mut(&upstream) {
            port.silences.since.remove(&join);
        }
        for &channel in channels {
            let comes_from_upstream = self
                .flows
                .input(channel)
                .and_then(|input| self.port(input))
                .is_some_and(Port::is_upstream);
            if comes_from_upstream {
                self.reroute(channel, Some(upstream));
            }
        }
        self.changed_groups.insert(join.group);
        self.actions.push(Action::Tell(upstream, Notice::Steady(join)));
    }
}
