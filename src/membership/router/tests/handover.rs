//! Restarts and new settings.

use mcastd_config::SsmMap;
use proptest::prelude::*;

use super::*;

fn restarted(old: &Lan, current: bool) -> Lan {
    let mut router = Router::new(old.plan.0, old.router.settings().clone(), Census::default());
    router.set_link(old.now, Some(old.plan.link(1)));
    router.restore(old.now, Some(old.router.save()), current);
    Lan {
        plan: old.plan,
        router,
        now: old.now,
        sent: Vec::new(),
        discovery: Vec::new(),
        events: Vec::new(),
    }
}

fn reconfigure(lan: &mut Lan, change: impl FnOnce(&mut Downstream)) {
    let mut settings = lan.router.settings().clone();
    change(&mut settings);
    lan.router.reconfigure(lan.now, settings, lan.router.census().clone());
    lan.collect();
}

/// Whether each was a join, and its source.
fn take_joins_and_leaves(lan: &mut Lan) -> Vec<(bool, Option<IpAddr>)> {
    let news = lan.events.drain(..).filter_map(|event| match event {
        Event::Joined { source, .. } => Some((true, source)),
        Event::Left { source, .. } => Some((false, source)),
        _ => None,
    });
    news.collect()
}

#[test]
fn joins_and_leaves_are_told_once_and_new_settings_tell_only_what_they_end() {
    for plan in both() {
        let [first, second] = [1, 2].map(|number| Some(plan.source(number)));
        let mut lan = Lan::new(plan);
        lan.report(21, Allow, &[1]);
        lan.report(22, Allow, &[1, 2]);
        assert_eq!(take_joins_and_leaves(&mut lan), [(true, first), (true, second)]);
        reconfigure(&mut lan, |_| {});
        assert_eq!(take_joins_and_leaves(&mut lan), []);
        reconfigure(&mut lan, |settings| settings.policy.max_group_sources = Some(1));
        assert_eq!(take_joins_and_leaves(&mut lan), [(false, second)]);
        lan.report(21, ToExclude, &[]);
        assert_eq!(take_joins_and_leaves(&mut lan), [(true, None), (false, first)]);
        lan.run_to(1000);
        assert_eq!(take_joins_and_leaves(&mut lan), [(false, None)]);
    }
}

#[test]
fn after_a_restart_hosts_are_asked_twice_and_what_nobody_confirms_is_swept() {
    for plan in both() {
        let mut old = Lan::new(plan);
        old.report(21, Allow, &[1, 2]);
        let mut lan = restarted(&old, true);
        lan.router.presume_member(lan.now, plan.source(3), plan.group(1));
        lan.run_to(15);
        assert_eq!(
            (lan.filter(), lan.general_query_seconds()),
            (plan.include(&[1, 2, 3]), vec![0, 5])
        );
        lan.report(21, IsInclude, &[2]);
        lan.run_to(16);
        assert_eq!(lan.filter(), plan.include(&[2]));
    }
}

#[test]
fn a_start_that_takes_longer_than_the_hosts_have_to_answer_sweeps_nobody_unasked() {
    let plan = Plan(Family::Ipv4);
    let mut old = Lan::new(plan);
    old.report(21, Allow, &[1, 2]);
    let mut lan = restarted(&old, true);
    lan.now = at(30);
    lan.router.make_up_for_stall(lan.now);
    lan.report(21, IsInclude, &[2]);
    assert_eq!(lan.filter(), plan.include(&[1, 2]));
    lan.run_to(46);
    assert_eq!(lan.filter(), plan.include(&[2]));
}

#[test]
fn tracking_is_trusted_only_if_the_state_was_current() {
    for current in [true, false] {
        let mut old = Lan::with(Plan(Family::Ipv4), |settings| settings.explicit_tracking = true);
        old.report(21, ToExclude, &[]);
        let mut lan = restarted(&old, current);
        lan.report(21, ToInclude, &[]);
        assert_eq!(lan.filter().is_empty(), current);
    }
}

#[test]
fn a_lost_election_outlasts_a_restart() {
    let mut old = Lan::new(Plan(Family::Ipv4));
    old.report(21, ToExclude, &[]);
    old.hear(1, Message::Query(old.plan.query(None, &[])));
    let mut lan = restarted(&old, true);
    lan.run_to(200);
    assert_eq!((lan.sent.len(), lan.filter()), (0, Filter::any_source()));
}

#[test]
fn a_new_policy_and_a_lower_limit_apply_to_existing_memberships() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        for (second, group) in [(1, 4), (2, 3), (3, 2), (4, 1)] {
            lan.run_to(second);
            lan.report_for(21, plan.group(group), ToExclude, &[]);
        }
        lan.events.clear();
        let policy = acl(&[(false, None, Some(plan.group(3))), (true, None, None)]);
        reconfigure(&mut lan, |settings| {
            settings.policy.group_policy = Some(policy);
            settings.policy.max_groups = Some(2);
        });
        assert_eq!(lan.router.groups_after(None, 9), [plan.group(2), plan.group(4)]);
        assert!(
            [1, 3]
                .iter()
                .all(|&n| lan.events.contains(&Event::Changed(plan.group(n))))
        );
        assert_eq!(
            (
                lan.router.learnt(plan.group(4)).unwrap().since,
                lan.router.census().groups()
            ),
            (at(1), 2)
        );
    }
}

#[test]
fn a_changed_ssm_map_moves_its_viewers_to_the_new_source() {
    let plan = Plan(Family::Ipv4);
    let map = |n| {
        vec![SsmMap {
            source: Some(plan.source(n)),
            groups: acl(&[(true, None, None)]),
        }]
    };
    let mut lan = Lan::with(plan, |settings| settings.policy.ssm_maps = map(1));
    lan.older_report(21, Version::V2);
    reconfigure(&mut lan, |settings| settings.policy.ssm_maps = map(2));
    assert_eq!(lan.filter(), plan.include(&[2]));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn neither_a_restart_nor_an_unrelated_setting_cuts_a_viewer(
        (family, tracking, current) in (any_family(), any::<bool>(), any::<bool>()),
        reports in prop::collection::vec((21..24u32, any_record_kind(), few_sources()), 1..8),
    ) {
        let plan = Plan(family);
        let mut lan = Lan::with(plan, |settings| settings.explicit_tracking = tracking);
        let mut viewers = SortedMap::<u32, crate::membership::Listener>::new();
        for (host, kind, sources) in reports {
            lan.report(host, kind, &sources);
            viewers.entry(host).or_default().apply(kind, &plan.sources(&sources), at(999));
        }
        let before = lan.filter();
        let after_restart = restarted(&lan, current).filter();
        reconfigure(&mut lan, |settings| settings.port.ttl_threshold = 9);
        for source in (1..=5).map(|n| plan.source(n)) {
            if before.admits(source) && viewers.values().any(|viewer| viewer.filter().admits(source)) {
                prop_assert!(after_restart.admits(source) && lan.filter().admits(source));
            }
        }
    }
}
