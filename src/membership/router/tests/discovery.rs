//! Multicast Router Discovery, and what the router makes of its neighbours.

use mcastd_config::Forwarding;

use super::*;

const ADVERTISEMENT: mrd::Message = mrd::Message::Advertisement {
    interval: 20,
    query_interval: 125,
    robustness: 2,
};

impl Lan {
    fn advertisement_times(&self) -> Vec<Duration> {
        self.discovery
            .iter()
            .filter(|(_, message)| *message == ADVERTISEMENT)
            .map(|(time, _)| time.since(at(0)))
            .collect()
    }

    fn lose_election(&mut self) {
        self.hear(9, Message::Query(self.plan.query(None, &[])));
    }
}

#[test]
fn three_advertisements_come_at_the_start_and_then_one_in_each_interval_whoever_queries() {
    for (plan, loses) in both().into_iter().zip([false, true]) {
        let mut lan = Lan::new(plan);
        lan.run_to(5);
        let initial = lan.advertisement_times();
        assert!(
            initial.len() == 3 && initial.windows(2).all(|pair| pair[1] - pair[0] < seconds(2)),
            "{initial:?}"
        );
        if loses {
            lan.lose_election();
        }
        lan.discovery.clear();
        lan.run_to(210);
        let pauses: Vec<_> = lan
            .advertisement_times()
            .windows(2)
            .map(|pair| (pair[1] - pair[0]).as_millis())
            .collect();
        assert!(
            pauses.len() == 9 && pauses.iter().all(|pause| (19_500..=20_500).contains(pause)),
            "{pauses:?}"
        );
    }
}

#[test]
fn a_flood_of_solicitations_gets_one_answer() {
    let mut lan = Lan::new(Plan(Family::Ipv4));
    lan.run_to(10);
    lan.discovery.clear();
    for _ in 0..100 {
        lan.router
            .on_discovery(lan.now, lan.plan.neighbour(2), mrd::Message::Solicitation);
    }
    lan.run_to(12);
    assert_eq!(lan.advertisement_times().len(), 1);
}

#[test]
fn a_pure_querier_and_a_router_that_is_told_not_to_never_advertise() {
    let changes: [fn(&mut Downstream); 2] = [
        |settings| settings.forwarding = Forwarding::Never,
        |settings| settings.mrd_interval = None,
    ];
    for change in changes {
        let mut lan = Lan::with(Plan(Family::Ipv6), change);
        lan.router
            .on_discovery(lan.now, lan.plan.neighbour(2), mrd::Message::Solicitation);
        lan.run_to(100);
        assert_eq!(lan.discovery, []);
    }
}

#[test]
fn losing_queries_are_answered_at_most_ten_times_a_second() {
    let mut lan = Lan::new(Plan(Family::Ipv4));
    for _ in 0..1000 {
        lan.now = lan.now + Duration::from_millis(1);
        lan.hear(11, Message::Query(lan.plan.query(None, &[])));
        lan.router.advance(lan.now);
    }
    lan.collect();
    assert_eq!(lan.general_query_seconds().len(), 1 + 10);
}

#[test]
fn a_query_from_any_address_of_ours_does_not_win() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.router.set_link(
            lan.now,
            Some(Attachment {
                own_addresses: vec![plan.neighbour(9)],
                ..plan.link(1)
            }),
        );
        lan.lose_election();
        assert!(lan.router.is_querier());
    }
}

/// It would not answer a challenge, and every stream would be doubled until its next query.
#[test]
fn a_querier_that_does_not_advertise_is_believed_through_a_flap_but_not_an_outage() {
    for (outage, is_believed) in [(1, true), (5, false)] {
        let mut lan = Lan::new(Plan(Family::Ipv4));
        lan.lose_election();
        lan.router.set_link(lan.now, None);
        lan.run_to(outage);
        lan.router.set_link(lan.now, Some(lan.plan.link(2)));
        lan.run_to(20);
        assert_eq!(lan.router.other_querier().is_some(), is_believed);
    }
}

#[test]
fn mld_is_taken_from_any_address_only_where_nodes_have_no_link_local_one() {
    let plan = Plan(Family::Ipv6);
    for has_link_local_nodes in [true, false] {
        let mut lan = Lan::new(plan);
        lan.router.set_link(
            lan.now,
            Some(Attachment {
                has_link_local_nodes,
                ..plan.link(1)
            }),
        );
        for sender in [plan.0.unspecified(), plan.source(7)] {
            let report = Packet::new(sender, 0, Message::Report(vec![plan.record(ToExclude, &[])]));
            assert_eq!(lan.receive(report).is_err(), has_link_local_nodes);
        }
    }
}
