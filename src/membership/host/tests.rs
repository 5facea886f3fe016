use proptest::prelude::*;

use super::*;
use crate::membership::Listener;
use crate::testing::*;
use crate::wire::gmp::RecordKind::{self, *};
use crate::wire::gmp::{Message, Packet, Query};

struct Wan {
    plan: Plan,
    host: Host,
    now: Time,
}

impl Wan {
    fn new(plan: Plan) -> Self {
        Self::with(plan, Version::V3, None)
    }

    fn with(plan: Plan, version: Version, refresh: Option<Duration>) -> Self {
        let mut host = Host::new(plan.0, version, refresh, 1);
        host.set_link(Some(plan.link(1)));
        Self { plan, host, now: at(0) }
    }

    /// In a state that has been reported and repeated.
    fn settled(plan: Plan, filter: Filter) -> Self {
        let mut wan = Self::new(plan);
        wan.set(filter);
        wan.run(seconds(10));
        wan
    }

    /// Returns what is sent at once.
    fn set(&mut self, filter: Filter) -> Vec<Message> {
        self.host.set_filter(self.now, self.plan.group(1), filter);
        self.host.advance(self.now)
    }

    fn hear(&mut self, query: Query) {
        self.host
            .handle(self.now, Packet::new(self.plan.neighbour(1), 0, Message::Query(query)))
            .unwrap();
    }

    /// Wakes the host only when it asks to be woken.
    fn run(&mut self, duration: Duration) -> Vec<Message> {
        let end = self.now + duration;
        let mut sent = self.host.advance(self.now);
        while let Some(deadline) = self.host.deadline().filter(|&deadline| deadline <= end) {
            sent.extend(self.host.advance(deadline));
        }
        self.now = end;
        sent
    }

    fn report(&self, records: &[(RecordKind, &[u32])]) -> Vec<Message> {
        vec![Message::Report(
            records
                .iter()
                .map(|&(kind, sources)| self.plan.record(kind, sources))
                .collect(),
        )]
    }
}

#[test]
fn each_row_of_table_3_is_sent_at_once_and_repeated_once_within_a_second() {
    for plan in both() {
        let rows: [(_, _, &[(_, &[u32])]); 6] = [
            (
                plan.include(&[1, 2]),
                plan.include(&[2, 3]),
                &[(Allow, &[3]), (Block, &[1])],
            ),
            (
                plan.exclude(&[1, 2]),
                plan.exclude(&[2, 3]),
                &[(Allow, &[1]), (Block, &[3])],
            ),
            (plan.include(&[1, 2]), plan.exclude(&[2, 3]), &[(ToExclude, &[2, 3])]),
            (plan.exclude(&[1, 2]), plan.include(&[2, 3]), &[(ToInclude, &[2, 3])]),
            (Filter::default(), plan.include(&[1]), &[(Allow, &[1])]),
            (plan.exclude(&[]), Filter::default(), &[(ToInclude, &[])]),
        ];
        for (old, new, records) in rows {
            let mut wan = Wan::settled(plan, old);
            let expected = wan.report(records);
            assert_eq!([wan.set(new), wan.run(seconds(1))], [expected.clone(), expected]);
            assert_eq!(wan.host.deadline(), None);
        }
    }
}

#[test]
fn a_second_change_merges_with_the_pending_one() {
    for plan in both() {
        let mut wan = Wan::settled(plan, plan.include(&[1]));
        wan.set(plan.include(&[2]));
        assert_eq!(
            wan.set(plan.include(&[2, 3])),
            wan.report(&[(Allow, &[2, 3]), (Block, &[1])])
        );
        assert_eq!(wan.run(seconds(9)), wan.report(&[(Allow, &[3])]));
    }
}

#[test]
fn a_mode_change_is_repeated_before_later_source_changes() {
    for plan in both() {
        let mut wan = Wan::new(plan);
        wan.set(plan.exclude(&[]));
        assert_eq!(wan.set(plan.exclude(&[1])), wan.report(&[(ToExclude, &[1])]));
        assert_eq!(wan.run(seconds(9)), wan.report(&[(Block, &[1])]));
    }
}

#[test]
fn the_queriers_robustness_sets_the_number_of_transmissions() {
    let mut wan = Wan::new(Plan(Family::Ipv4));
    wan.hear(Query {
        robustness: 4,
        ..wan.plan.query(None, &[])
    });
    assert_eq!(wan.set(Filter::any_source()).len() + wan.run(seconds(9)).len(), 4);
}

#[test]
fn each_kind_of_query_is_answered_after_a_delay_as_table_5_says() {
    for plan in both() {
        let group = Some(plan.group(1));
        let other = Some(plan.group(2));
        let rows: [(_, _, &[(_, &[u32])]); 7] = [
            (plan.include(&[1, 2]), plan.query(None, &[]), &[(IsInclude, &[1, 2])]),
            (plan.exclude(&[1, 2]), plan.query(None, &[]), &[(IsExclude, &[1, 2])]),
            (plan.exclude(&[1, 2]), plan.query(group, &[]), &[(IsExclude, &[1, 2])]),
            (plan.include(&[1, 2]), plan.query(group, &[2, 3]), &[(IsInclude, &[2])]),
            (plan.exclude(&[1, 2]), plan.query(group, &[2, 3]), &[(IsInclude, &[3])]),
            (plan.include(&[1, 2]), plan.query(group, &[3]), &[]),
            (plan.exclude(&[]), plan.query(other, &[]), &[]),
        ];
        for (filter, query, records) in rows {
            let mut wan = Wan::settled(plan, filter);
            wan.hear(query);
            assert_eq!(wan.host.advance(wan.now), []);
            assert_eq!(
                wan.run(seconds(1)),
                if records.is_empty() {
                    vec![]
                } else {
                    wan.report(records)
                }
            );
        }
    }
}

#[test]
fn pending_answers_combine_by_the_five_rules() {
    for plan in both() {
        let group = Some(plan.group(1));
        let quick = |query| Query {
            max_response: Duration::from_millis(1),
            ..query
        };
        let slow = |query| Query {
            max_response: seconds(1000),
            ..query
        };
        let rows: [(_, _, &[u32]); 5] = [
            (quick(plan.query(None, &[])), slow(plan.query(group, &[1])), &[1, 2, 3]),
            (slow(plan.query(None, &[])), quick(plan.query(None, &[])), &[1, 2, 3]),
            (quick(plan.query(group, &[1])), slow(plan.query(group, &[])), &[1, 2, 3]),
            (slow(plan.query(group, &[])), quick(plan.query(group, &[1])), &[1, 2, 3]),
            (slow(plan.query(group, &[1])), quick(plan.query(group, &[2])), &[1, 2]),
        ];
        for (first, second, sources) in rows {
            let mut wan = Wan::settled(plan, plan.include(&[1, 2, 3]));
            wan.hear(first);
            wan.hear(second);
            assert_eq!(wan.run(Duration::from_millis(1)), wan.report(&[(IsInclude, sources)]));
            assert_eq!(wan.run(seconds(1000)), []);
        }
    }
}

#[test]
fn an_older_general_query_brings_its_version_until_its_timer_ends() {
    for plan in both() {
        let mut wan = Wan::settled(plan, plan.include(&[1]));
        let group = plan.group(1);
        wan.hear(plan.older_query(Version::V2, Some(group)));
        assert_eq!(wan.host.version(), Version::V3);
        wan.hear(plan.older_query(Version::V2, None));
        assert_eq!(
            wan.run(seconds(1)),
            [Message::OlderReport {
                version: Version::V2,
                group
            }]
        );
        assert_eq!(wan.set(plan.include(&[2])), []);
        assert_eq!(wan.set(Filter::default()), [Message::Leave { group }]);
        wan.run(seconds(258));
        assert_eq!(wan.host.version(), Version::V2);
        wan.run(seconds(1));
        assert_eq!(wan.host.version(), Version::V3);
    }
}

#[test]
fn igmpv1_outranks_v2_and_knows_no_leave() {
    let plan = Plan(Family::Ipv4);
    let mut wan = Wan::new(plan);
    wan.hear(plan.older_query(Version::V1, None));
    wan.run(seconds(100));
    wan.hear(plan.older_query(Version::V2, None));
    assert_eq!(
        wan.set(Filter::any_source()),
        [Message::OlderReport {
            version: Version::V1,
            group: plan.group(1)
        }]
    );
    assert_eq!(wan.set(Filter::default()), []);
    wan.run(seconds(160));
    assert_eq!(wan.host.version(), Version::V2);
}

#[test]
fn a_change_of_version_cancels_retransmissions() {
    let mut wan = Wan::settled(Plan(Family::Ipv4), Filter::any_source());
    wan.set(Filter::default());
    wan.hear(wan.plan.older_query(Version::V2, None));
    assert_eq!(wan.run(seconds(9)), []);
}

#[test]
fn a_unicast_query_is_answered_but_cannot_lower_the_version() {
    let plan = Plan(Family::Ipv4);
    for (destination, answers) in [(plan.neighbour(10), 1), (plan.source(9), 0), (plan.group(9), 0)] {
        let mut wan = Wan::settled(plan, plan.include(&[1]));
        let mut packet = Packet::new(plan.source(1), 0, Message::Query(plan.older_query(Version::V1, None)));
        packet.header.destination = destination;
        wan.host.handle(wan.now, packet).unwrap();
        assert_eq!((wan.run(seconds(9)).len(), wan.host.version()), (answers, Version::V3));
    }
}

#[test]
fn the_configured_version_is_never_exceeded() {
    for plan in both() {
        let mut wan = Wan::with(plan, Version::V2, None);
        wan.hear(plan.query(None, &[]));
        assert_eq!(
            wan.set(plan.include(&[1])),
            [Message::OlderReport {
                version: Version::V2,
                group: plan.group(1)
            }]
        );
    }
}

#[test]
fn a_returning_or_readdressed_link_hears_every_join_again() {
    for plan in both() {
        for link in [
            plan.link(2),
            Attachment {
                address: plan.neighbour(11),
                ..plan.link(1)
            },
        ] {
            let mut wan = Wan::settled(plan, plan.exclude(&[1]));
            wan.host.set_link(Some(link));
            assert_eq!(wan.host.advance(wan.now), wan.report(&[(ToExclude, &[1])]));
        }
    }
}

#[test]
fn a_provider_that_never_queries_is_refreshed() {
    let mut wan = Wan::with(Plan(Family::Ipv4), Version::V3, Some(seconds(60)));
    wan.set(Filter::any_source());
    wan.run(seconds(59));
    assert_eq!(
        wan.run(seconds(61)),
        [wan.report(&[(IsExclude, &[])]), wan.report(&[(IsExclude, &[])])].concat()
    );
}

#[test]
fn thousands_of_groups_are_paced_and_answered_in_time() {
    for version in [Version::V2, Version::V3] {
        let mut wan = Wan::with(Plan(Family::Ipv4), version, None);
        for number in 0..5000 {
            wan.host
                .set_filter(wan.now, wan.plan.group(number), Filter::any_source());
        }
        assert!(wan.host.advance(wan.now).len() <= 32);
        wan.run(seconds(9));
        wan.hear(wan.plan.query(None, &[]));
        let groups = |message: &Message| {
            if let Message::Report(records) = message {
                records.len()
            } else {
                1
            }
        };
        assert_eq!(wan.run(seconds(1)).iter().map(groups).sum::<usize>(), 5000);
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_router_learns_the_final_state_although_one_report_is_lost(
        family in any_family(),
        changes in prop::collection::vec((any::<bool>(), few_sources(), 0..1500u64), 1..8),
        lost in 0..12usize,
    ) {
        let plan = Plan(family);
        let mut sent = Vec::new();
        let mut wanted = Filter::default();
        let mut wan = Wan::new(plan);
        for (exclude, sources, pause) in changes {
            wanted = if exclude { plan.exclude(&sources) } else { plan.include(&sources) };
            sent.extend(wan.set(wanted.clone()));
            sent.extend(wan.run(Duration::from_millis(pause)));
        }
        sent.extend(wan.run(seconds(9)));
        let mut router = Listener::default();
        for (_, message) in sent.into_iter().enumerate().filter(|&(n, _)| n != lost) {
            let Message::Report(records) = message else { panic!("not a report") };
            for record in records {
                router.apply(record.kind, &record.sources.into(), at(999));
            }
        }
        prop_assert_eq!(router.filter(), wanted);
    }
}
