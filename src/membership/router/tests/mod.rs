//! The router in virtual time. With the default timers, GMI is 270 s and LMQT is 2 s.

mod compatibility;
mod discovery;
mod election;
mod handover;
mod leaves;
mod policy;
mod tables;

use super::*;
use crate::testing::*;
use crate::wire::gmp::Record;
pub use crate::wire::gmp::RecordKind::{self, *};

struct Lan {
    plan: Plan,
    router: Router,
    now: Time,
    sent: Vec<(Time, Query)>,
    discovery: Vec<(Time, mrd::Message)>,
    events: Vec<Event>,
}

impl Lan {
    fn new(plan: Plan) -> Self {
        Self::with(plan, |_| {})
    }

    fn with(plan: Plan, change: impl FnOnce(&mut Downstream)) -> Self {
        Self::in_instance(plan, Census::default(), change)
    }

    fn in_instance(plan: Plan, census: Census, change: impl FnOnce(&mut Downstream)) -> Self {
        let mut settings = Downstream::new("lan");
        change(&mut settings);
        let mut router = Router::new(plan.0, settings, census);
        router.set_link(at(0), Some(plan.link(1)));
        let mut lan = Self {
            plan,
            router,
            now: at(0),
            sent: Vec::new(),
            discovery: Vec::new(),
            events: Vec::new(),
        };
        lan.run_to(0);
        lan
    }

    fn collect(&mut self) {
        for event in self.router.take_events() {
            match event {
                Event::Send(query) => self.sent.push((self.now, query)),
                Event::SendDiscovery(message) => self.discovery.push((self.now, message)),
                Event::StandingChanged => {}
                other => self.events.push(other),
            }
        }
    }

    /// Wakes the router only when it asks to be woken.
    fn run_to(&mut self, second: u64) {
        while let Some(deadline) = self.router.deadline().filter(|&deadline| deadline <= at(second)) {
            self.now = self.now.max(deadline);
            self.router.advance(self.now);
            self.collect();
        }
        self.now = at(second);
    }

    fn receive(&mut self, packet: Packet) -> Result<(), Reason> {
        let outcome = self.router.handle(self.now, packet);
        self.collect();
        outcome
    }

    fn hear(&mut self, neighbour: u32, message: Message) {
        self.receive(Packet::new(self.plan.neighbour(neighbour), 0, message))
            .unwrap();
    }

    fn report(&mut self, host: u32, kind: RecordKind, sources: &[u32]) {
        self.report_for(host, self.plan.group(1), kind, sources);
    }

    fn report_for(&mut self, host: u32, group: IpAddr, kind: RecordKind, sources: &[u32]) {
        self.hear(
            host,
            Message::Report(vec![Record {
                group,
                ..self.plan.record(kind, sources)
            }]),
        );
    }

    fn older_report(&mut self, host: u32, version: Version) {
        self.hear(
            host,
            Message::OlderReport {
                version,
                group: self.plan.group(1),
            },
        );
    }

    fn older_leave(&mut self, host: u32) {
        self.hear(
            host,
            Message::Leave {
                group: self.plan.group(1),
            },
        );
    }

    fn filter(&self) -> Filter {
        self.router.filter(self.plan.group(1))
    }

    /// The second at which the group timer ends, and each source's; 0 for a timer that is not running.
    fn timers(&self) -> (u64, Vec<(u32, u64)>) {
        let second = |timer: Option<Time>| timer.map_or(0, |timer| timer.since(at(0)).as_secs());
        let Some(group) = self.router.learnt(self.plan.group(1)) else {
            return (0, Vec::new());
        };
        let sources = (1..10).filter_map(|n| Some((n, second(group.source(self.plan.source(n))?.timer))));
        (second(group.timer), sources.collect())
    }

    /// The second, S flag and sources of each specific query.
    fn specific_queries(&self) -> Vec<(u64, bool, Vec<u32>)> {
        let specific = self.sent.iter().filter(|(_, query)| query.group.is_some());
        let numbers = |query: &Query| {
            (1..10)
                .filter(|&n| query.sources.contains(&self.plan.source(n)))
                .collect()
        };
        specific
            .map(|(time, query)| (time.since(at(0)).as_secs(), query.suppress, numbers(query)))
            .collect()
    }

    fn general_query_seconds(&self) -> Vec<u64> {
        self.sent
            .iter()
            .filter(|(_, query)| query.group.is_none())
            .map(|(time, _)| time.since(at(0)).as_secs())
            .collect()
    }

    fn refusals(&self) -> Vec<Reason> {
        self.events
            .iter()
            .filter_map(|event| match event {
                Event::Refused(refusal) => Some(refusal.reason),
                _ => None,
            })
            .collect()
    }
}
