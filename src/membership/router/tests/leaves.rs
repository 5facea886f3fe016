//! Specific queries, explicit tracking and immediate leave.

use super::*;

fn tracking(plan: Plan) -> Lan {
    Lan::with(plan, |settings| settings.explicit_tracking = true)
}

#[test]
fn an_unanswered_leave_is_queried_twice_and_ends_the_group() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.report(21, ToExclude, &[]);
        lan.report(21, ToInclude, &[]);
        lan.run_to(1);
        assert_eq!(lan.filter(), plan.exclude(&[]));
        lan.run_to(2);
        assert!(lan.filter().is_empty());
        lan.run_to(10);
        assert_eq!(lan.specific_queries(), [(0, false, vec![]), (1, false, vec![])]);
        assert!(lan.sent[1..].iter().all(|(_, query)| query.max_response == seconds(1)));
    }
}

#[test]
fn an_answer_keeps_the_group_and_sets_the_s_flag_in_the_repeat() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.report(21, ToExclude, &[]);
        lan.report(21, ToInclude, &[]);
        lan.report(22, IsExclude, &[]);
        lan.run_to(10);
        assert_eq!(
            (lan.filter(), lan.specific_queries()),
            (plan.exclude(&[]), vec![(0, false, vec![]), (1, true, vec![])])
        );
    }
}

#[test]
fn source_queries_merge_and_split_by_the_s_flag() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| settings.timers.robustness = 3);
        lan.report(21, Allow, &[1, 2]);
        lan.report(21, Block, &[1]);
        lan.report(21, Block, &[1, 2]);
        lan.report(22, IsInclude, &[1]);
        lan.run_to(10);
        let expected = [
            (0, false, vec![1]),
            (0, false, vec![1, 2]),
            (1, true, vec![1]),
            (1, false, vec![2]),
            (2, false, vec![2]),
        ];
        assert_eq!(
            (lan.specific_queries(), lan.filter()),
            (expected.to_vec(), plan.include(&[1]))
        );
    }
}

#[test]
fn a_long_source_query_is_split_to_fit_the_link() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        let sources = Vec::from_iter(1..=400);
        lan.report(21, Allow, &sources);
        lan.report(21, Block, &sources);
        let lengths: Vec<_> = lan.sent[1..].iter().map(|(_, query)| query.sources.len()).collect();
        assert_eq!(lengths, plan.0.pick(vec![366, 34], vec![89, 89, 89, 89, 44]));
    }
}

#[test]
fn only_the_last_tracked_viewer_stops_the_stream_and_does_so_at_once() {
    for plan in both() {
        for (join, leave, sources) in [(ToExclude, ToInclude, &[][..]), (Allow, Block, &[1])] {
            let mut lan = tracking(plan);
            lan.report(21, join, sources);
            lan.report(22, join, sources);
            let wanted = lan.filter();
            lan.report(21, leave, sources);
            assert!(
                lan.specific_queries().contains(&(0, false, vec![])),
                "switches prune the port by this query"
            );
            lan.report(22, if join == Allow { IsInclude } else { IsExclude }, sources);
            lan.run_to(10);
            assert_eq!(lan.filter(), wanted);
            lan.sent.clear();
            lan.report(22, leave, sources);
            assert!(lan.filter().is_empty());
            lan.run_to(20);
            assert_eq!(
                lan.specific_queries().len(),
                2,
                "a viewer whose report was lost is still asked"
            );
        }
    }
}

#[test]
fn a_source_viewer_outlives_an_any_source_viewer_that_hid_it() {
    for plan in both() {
        let mut lan = tracking(plan);
        lan.report(21, Allow, &[1]);
        lan.report(22, ToExclude, &[]);
        lan.report(22, ToInclude, &[]);
        assert_eq!(lan.filter(), plan.include(&[1]));
    }
}

#[test]
fn a_viewer_that_leaves_under_a_new_address_ends_the_stream() {
    for plan in both() {
        for (join, leave, sources) in [(ToExclude, ToInclude, &[][..]), (Allow, Block, &[1])] {
            let mut lan = tracking(plan);
            lan.report(21, join, sources);
            lan.run_to(100);
            lan.report(22, leave, sources);
            lan.run_to(102);
            assert!(lan.filter().is_empty());
        }
    }
}

#[test]
fn a_group_with_an_older_host_is_queried_in_spite_of_tracking() {
    for plan in both() {
        let mut lan = tracking(plan);
        lan.older_report(21, Version::V2);
        lan.report(22, ToExclude, &[]);
        lan.report(22, ToInclude, &[]);
        assert_eq!((lan.timers().0, lan.specific_queries().len()), (2, 1));
    }
}

#[test]
fn hosts_without_an_address_cannot_be_told_apart_so_they_are_queried() {
    let plan = Plan(Family::Ipv4);
    let mut lan = tracking(plan);
    for kind in [ToExclude, ToExclude, ToInclude] {
        lan.receive(Packet::new(
            ip("0.0.0.0"),
            0,
            Message::Report(vec![plan.record(kind, &[])]),
        ))
        .unwrap();
    }
    assert_eq!(lan.timers().0, 2);
}

#[test]
fn more_hosts_than_can_be_tracked_fall_back_to_queries() {
    let mut lan = tracking(Plan(Family::Ipv6));
    let sources = Vec::from_iter(1..=1000);
    for host in 21..=26 {
        lan.report(host, Allow, &sources);
    }
    assert_eq!(lan.router.learnt(lan.plan.group(1)).unwrap().listeners.len(), 4);
    for host in 21..=24 {
        lan.report(host, Block, &sources);
    }
    assert_eq!(lan.filter().sources.len(), 1000);
}

#[test]
fn immediate_leave_prunes_at_once_and_still_queries() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| settings.immediate_leave = true);
        lan.older_report(21, Version::V2);
        lan.older_leave(21);
        assert_eq!((lan.filter(), lan.specific_queries().len()), (Filter::default(), 1));
        lan.report(22, Allow, &[1, 2]);
        lan.report(22, Block, &[1]);
        assert_eq!(lan.filter(), plan.include(&[2]));
    }
}

#[test]
fn clearing_forgets_a_source_or_a_group_and_asks_again() {
    for plan in both() {
        let mut lan = tracking(plan);
        lan.report(21, Allow, &[1, 2]);
        lan.report_for(21, plan.group(2), ToExclude, &[]);
        assert_eq!(lan.router.clear(lan.now, None, Some(plan.source(1))), 1);
        assert_eq!(lan.filter(), plan.include(&[2]));
        assert_eq!(lan.router.clear(lan.now, Some(plan.group(1)), None), 1);
        lan.collect();
        assert_eq!(lan.router.groups_after(None, 9), [plan.group(2)]);
        assert_eq!(
            lan.sent[1..].iter().map(|(_, query)| query.group).collect::<Vec<_>>(),
            [None, Some(plan.group(1))]
        );
    }
}

#[test]
fn a_long_to_in_that_comes_in_parts_loses_none_of_them() {
    let mut lan = tracking(Plan(Family::Ipv6));
    lan.report(21, ToExclude, &[]);
    lan.report(21, ToInclude, &Vec::from_iter(1..=89));
    lan.report(21, ToInclude, &[90]);
    assert_eq!(lan.filter().sources.len(), 90);
}

#[test]
fn neither_a_unicast_query_nor_an_older_leave_cuts_a_source_specific_viewer() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| settings.immediate_leave = true);
        let group = plan.ssm_group(1);
        lan.report_for(21, group, Allow, &[1]);
        lan.hear(22, Message::Leave { group });
        let mut query = Packet::new(plan.neighbour(1), 0, Message::Query(plan.query(Some(group), &[1])));
        query.header.destination = plan.neighbour(10);
        lan.receive(query).unwrap();
        lan.run_to(10);
        assert_eq!(
            (lan.router.filter(group), lan.router.is_querier()),
            (plan.include(&[1]), true)
        );
    }
}

#[test]
fn quick_leave_is_for_an_older_host_that_has_been_alone() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| settings.quick_leave = true);
        lan.older_report(21, Version::V2);
        lan.older_report(21, Version::V2);
        lan.older_leave(21);
        assert!(lan.filter().is_empty() && !lan.specific_queries().is_empty());

        lan.run_to(10);
        for host in [22, 21] {
            lan.older_report(host, Version::V2);
        }
        lan.older_leave(21);
        assert_eq!(lan.timers().0, 12);
    }
}
