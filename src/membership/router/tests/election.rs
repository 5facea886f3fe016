//! General Queries, the election, and outages of the link.

use super::*;

#[test]
fn start_up_queries_come_a_quarter_interval_apart() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| {
            settings.timers.robustness = 3;
            settings.timers.query_interval = seconds(40);
        });
        lan.run_to(100);
        assert_eq!(lan.general_query_seconds(), [0, 10, 20, 60, 100]);
        let expected = Query {
            robustness: 3,
            interval: seconds(40),
            max_response: seconds(10),
            ..plan.query(None, &[])
        };
        assert!(lan.sent.iter().all(|(_, query)| *query == expected));
    }
}

#[test]
fn a_lower_address_wins_and_its_timers_are_adopted_until_it_falls_silent() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.hear(
            9,
            Message::Query(Query {
                robustness: 3,
                interval: seconds(20),
                ..plan.query(None, &[])
            }),
        );
        lan.report(21, ToExclude, &[]);
        assert_eq!(
            (lan.router.other_querier(), lan.timers().0),
            (Some(plan.neighbour(9)), 3 * 20 + 20)
        );
        lan.run_to(200);
        assert_eq!(lan.general_query_seconds(), [0, 3 * 20 + 5, 65 + 125]);
        assert_eq!(lan.router.timers(), Timers::default());
        assert!(lan.events.contains(&Event::Querier(None)));
    }
}

#[test]
fn a_querier_that_states_no_timers_leaves_ours_in_place() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.hear(9, Message::Query(plan.older_query(Version::V2, None)));
        assert_eq!(
            (lan.router.is_querier(), lan.router.timers()),
            (false, Timers::default())
        );
        assert!(lan.events.contains(&Event::OtherVersion {
            querier: plan.neighbour(9),
            version: Version::V2
        }));
    }
}

#[test]
fn neither_a_higher_address_nor_a_switch_nor_our_own_echo_wins() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        for sender in [plan.neighbour(11), plan.neighbour(10), plan.0.unspecified()] {
            let _ = lan.receive(Packet::new(sender, 0, Message::Query(plan.query(None, &[]))));
            assert!(lan.router.is_querier());
        }
    }
}

#[test]
fn a_new_lower_address_of_ours_wins_the_election_back() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.hear(9, Message::Query(plan.query(None, &[])));
        lan.router.set_link(
            lan.now,
            Some(Attachment {
                address: plan.neighbour(12),
                ..plan.link(1)
            }),
        );
        assert!(!lan.router.is_querier());
        lan.router.set_link(
            lan.now,
            Some(Attachment {
                address: plan.neighbour(8),
                ..plan.link(1)
            }),
        );
        lan.router.advance(lan.now);
        assert!(lan.router.is_querier());
    }
}

#[test]
fn memberships_outlive_a_flap_but_not_an_outage() {
    for (plan, (outage, survives)) in both().into_iter().zip([(2, true), (3, false)]) {
        let mut lan = Lan::new(plan);
        lan.report(21, ToExclude, &[]);
        lan.router.set_link(lan.now, None);
        lan.run_to(outage);
        lan.router.set_link(lan.now, Some(plan.link(2)));
        lan.run_to(10);
        assert_eq!(!lan.filter().is_empty(), survives);
        assert_eq!(lan.general_query_seconds(), [0, outage, outage + 2, outage + 4]);
        assert_eq!(
            lan.sent[1],
            (at(outage), plan.query(None, &[])),
            "viewers are asked to answer within a second"
        );
    }
}

#[test]
fn the_winner_is_named_while_it_queries_and_then_its_successor() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        for (second, querier, named) in [(0, 3, 3), (1, 9, 3), (125, 3, 3), (200, 9, 3), (325, 9, 9), (326, 3, 3)] {
            lan.run_to(second);
            lan.hear(querier, Message::Query(plan.query(None, &[])));
            assert_eq!(lan.router.other_querier(), Some(plan.neighbour(named)), "at {second} s");
        }
    }
}
