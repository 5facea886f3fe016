//! Each row of tables 6 to 10, and of RFC 5790's.

use super::*;

/// INCLUDE({1, 2}) with timers that end at 270 s, seen at 100 s.
fn include(mut lan: Lan) -> Lan {
    lan.report(21, IsInclude, &[1, 2]);
    lan.run_to(100);
    lan
}

/// EXCLUDE({1, 2}, {3, 4}) with the group timer at 270 s and source timers at 280 s, seen at 100 s.
fn exclude(mut lan: Lan) -> Lan {
    lan.report(21, IsExclude, &[3, 4]);
    lan.run_to(10);
    lan.report(22, IsInclude, &[1, 2]);
    lan.run_to(100);
    lan
}

/// The record names 2, 3 and 5: a source from each list, and a new one. Then GMI ends at 370 s and LMQT at 102 s.
macro_rules! rows {
    ($lite:expr; $($name:ident: $state:ident, $kind:ident => $group:expr, $sources:expr, $queries:expr;)*) => {$(
        #[test]
        fn $name() {
            for plan in both() {
                let mut lan = $state(Lan::with(plan, |settings| settings.lite_exclude_filter = $lite));
                lan.report(23, $kind, &[2, 3, 5]);
                assert_eq!(lan.timers(), ($group, $sources.to_vec()));
                let queries: &[&[u32]] = &$queries;
                assert_eq!(lan.specific_queries().into_iter().map(|(.., sources)| sources).collect::<Vec<_>>(), queries);
            }
        }
    )*};
}

rows! { false;
    include_is_in: include, IsInclude => 0, [(1, 270), (2, 370), (3, 370), (5, 370)], [];
    include_is_ex: include, IsExclude => 370, [(2, 270), (3, 0), (5, 0)], [];
    exclude_is_in: exclude, IsInclude => 270, [(1, 280), (2, 370), (3, 370), (4, 0), (5, 370)], [];
    exclude_is_ex: exclude, IsExclude => 370, [(2, 280), (3, 0), (5, 370)], [];
    include_allow: include, Allow => 0, [(1, 270), (2, 370), (3, 370), (5, 370)], [];
    include_block: include, Block => 0, [(1, 270), (2, 102)], [&[2]];
    include_to_ex: include, ToExclude => 370, [(2, 102), (3, 0), (5, 0)], [&[2]];
    include_to_in: include, ToInclude => 0, [(1, 102), (2, 370), (3, 370), (5, 370)], [&[1]];
    exclude_allow: exclude, Allow => 270, [(1, 280), (2, 370), (3, 370), (4, 0), (5, 370)], [];
    exclude_block: exclude, Block => 270, [(1, 280), (2, 102), (3, 0), (4, 0), (5, 102)], [&[2, 5]];
    exclude_to_ex: exclude, ToExclude => 370, [(2, 102), (3, 0), (5, 102)], [&[2, 5]];
    exclude_to_in: exclude, ToInclude => 102, [(1, 102), (2, 370), (3, 370), (4, 0), (5, 370)], [&[], &[1]];
}

rows! { true;
    lite_stopped_is_in: include, IsInclude => 0, [(1, 270), (2, 370), (3, 370), (5, 370)], [];
    lite_stopped_is_ex: include, IsExclude => 370, [(1, 270), (2, 270)], [];
    lite_running_is_in: exclude, IsInclude => 270, [(1, 280), (2, 370), (3, 370), (5, 370)], [];
    lite_running_is_ex: exclude, IsExclude => 370, [(1, 280), (2, 280)], [];
    lite_stopped_allow: include, Allow => 0, [(1, 270), (2, 370), (3, 370), (5, 370)], [];
    lite_stopped_block: include, Block => 0, [(1, 270), (2, 102)], [&[2]];
    lite_stopped_to_in: include, ToInclude => 0, [(1, 102), (2, 370), (3, 370), (5, 370)], [&[1]];
    lite_stopped_to_ex: include, ToExclude => 370, [(1, 270), (2, 270)], [];
    lite_running_allow: exclude, Allow => 270, [(1, 280), (2, 370), (3, 370), (5, 370)], [];
    lite_running_block: exclude, Block => 270, [(1, 280), (2, 102)], [&[2]];
    lite_running_to_in: exclude, ToInclude => 102, [(1, 102), (2, 370), (3, 370), (5, 370)], [&[], &[1]];
    lite_running_to_ex: exclude, ToExclude => 370, [(1, 280), (2, 280)], [];
}

#[test]
fn a_non_querier_shows_that_new_blocked_sources_take_the_group_timer() {
    for (plan, kind) in both().into_iter().flat_map(|plan| [(plan, Block), (plan, ToExclude)]) {
        let mut lan = exclude(Lan::new(plan));
        lan.hear(1, Message::Query(plan.query(None, &[])));
        lan.report(23, kind, &[5]);
        assert!(lan.timers().1.contains(&(5, 270)));
        assert_eq!(lan.specific_queries(), []);
    }
}

fn forwarded(lan: &Lan) -> Vec<u32> {
    (1..=5)
        .filter(|&n| lan.router.wants(lan.plan.source(n), lan.plan.group(1)))
        .collect()
}

#[test]
fn include_forwards_listed_sources_until_their_timers_end() {
    for plan in both() {
        let mut lan = include(Lan::new(plan));
        lan.report(22, Allow, &[2]);
        lan.run_to(269);
        assert_eq!(forwarded(&lan), [1, 2]);
        lan.run_to(270);
        assert_eq!((forwarded(&lan), lan.timers()), (vec![2], (0, vec![(2, 370)])));
        lan.run_to(370);
        assert_eq!(lan.router.group_count(), 0);
    }
}

#[test]
fn exclude_forwards_all_but_sources_whose_timers_are_zero_and_keeps_those() {
    for plan in both() {
        let mut lan = exclude(Lan::new(plan));
        assert_eq!(forwarded(&lan), [1, 2, 5]);
        lan.report(22, Block, &[2]);
        lan.run_to(102);
        assert_eq!((forwarded(&lan), lan.filter()), (vec![1, 5], plan.exclude(&[2, 3, 4])));
    }
}

#[test]
fn a_lightweight_router_never_excludes_a_source() {
    for plan in both() {
        let mut lan = exclude(Lan::with(plan, |settings| settings.lite_exclude_filter = true));
        lan.report(22, Block, &[2]);
        lan.run_to(102);
        assert_eq!((lan.filter(), lan.timers()), (plan.exclude(&[]), (270, vec![(1, 280)])));
    }
}

#[test]
fn the_end_of_the_group_timer_switches_to_include_or_deletes_the_group() {
    for plan in both() {
        let mut lan = exclude(Lan::new(plan));
        lan.run_to(270);
        assert_eq!(
            (lan.filter(), lan.timers()),
            (plan.include(&[1, 2]), (0, vec![(1, 280), (2, 280)]))
        );
        let mut lan = Lan::new(plan);
        lan.report(21, IsExclude, &[3]);
        lan.run_to(270);
        assert_eq!((lan.router.group_count(), lan.router.census().entries()), (0, 0));
    }
}

#[test]
fn a_heard_query_lowers_timers_unless_its_s_flag_is_set() {
    for plan in both() {
        let mut lan = exclude(Lan::new(plan));
        let query = |sources, suppress| {
            Message::Query(Query {
                suppress,
                ..plan.query(Some(plan.group(1)), sources)
            })
        };
        lan.hear(1, query(&[], true));
        lan.hear(1, query(&[1], true));
        assert_eq!(lan.timers(), (270, vec![(1, 280), (2, 280), (3, 0), (4, 0)]));
        lan.hear(1, query(&[1, 3], false));
        assert_eq!(lan.timers(), (270, vec![(1, 102), (2, 280), (3, 0), (4, 0)]));
        lan.hear(1, query(&[], false));
        assert_eq!(lan.timers().0, 102);
    }
}
