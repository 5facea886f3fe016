//! Memberships over time, and across a restart or a change of settings.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

#[test]
fn what_is_not_refreshed_ends_after_260_seconds() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1, 2]);
    site.run_to(125);
    site.join(0, IsInclude, &[2]);
    site.run_to(259);
    assert_eq!(site.receivers(FOUR, 1), [0]);
    site.run_to(260);
    assert_eq!([site.receivers(FOUR, 1), site.receivers(FOUR, 2)], [vec![], vec![0]]);
    site.run_to(385);
    assert_eq!(
        (
            site.relay.tunnel_count(),
            site.relay.statistics.error.gateways_timed_out
        ),
        (0, 1)
    );
    assert_eq!(site.relay.take_subscriptions(), [(FOUR.group(1), Filter::default())]);
}

#[test]
fn a_tunnel_is_told_of_when_it_opens_and_closes_and_not_when_new_settings_keep_it() {
    let mut site = Site::new(FOUR, |_| {});
    let changes =
        |site: &mut Site| Vec::from_iter(site.relay.take_tunnel_changes().iter().map(|change| change.is_open));
    site.join(0, Allow, &[1]);
    site.join(1, Allow, &[1]);
    assert_eq!(changes(&mut site), [true, true]);
    let mut settings = site.relay.settings().clone();
    settings.limits.tunnels = 1;
    site.relay.reconfigure(site.now, settings);
    assert_eq!(changes(&mut site), [false]);
    site.run_to(1000);
    assert_eq!(changes(&mut site), [false]);
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn data_and_the_merge_follow_what_each_gateway_said(
        (outer, inner) in (any_family(), any_family()),
        reports in prop::collection::vec((0..4u16, any_record_kind(), few_sources()), 1..30),
    ) {
        let mut site = Site::new(Plan(outer), |_| {});
        let inner = Plan(inner);
        // For each gateway, whether it wants each of the sources 1 to 5.
        let mut model = BTreeMap::<u16, [bool; 5]>::new();
        for (n, kind, sources) in reports {
            site.report(n, inner.record(kind, &sources));
            for (source, wanted) in (1..).zip(model.entry(n).or_default()) {
                let listed = sources.contains(&source);
                *wanted = match kind {
                    IsInclude | Allow => *wanted || listed,
                    Block => *wanted && !listed && !sources.is_empty(),
                    ToInclude => listed,
                    IsExclude | ToExclude => !listed,
                };
            }
            for source in 1..=5 {
                let expected: Vec<_> = model.iter().filter(|(_, wants)| wants[source as usize - 1]).map(|(&n, _)| n).collect();
                let merged = site.relay.tunnels.merge.filter(inner.group(1));
                prop_assert_eq!(merged.admits(inner.source(source)), !expected.is_empty());
                prop_assert_eq!(site.receivers(inner, source), expected);
            }
        }
        site.run_to(260);
        prop_assert_eq!((site.relay.tunnel_count(), site.relay.channel_count(), site.relay.deadline()), (0, 0, None));
    }
}

#[test]
fn a_restarted_relay_sends_on_and_honours_the_old_macs() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, ToExclude, &[2]);
    let (unused, _) = site.request(1).unwrap();
    let mut next = Site::new(FOUR, |_| {});
    next.relay.restore(next.now, site.relay.save());
    next.update(1, unused, FOUR.record(Allow, &[2]));
    assert_eq!([next.receivers(FOUR, 1), next.receivers(FOUR, 2)], [[0], [1]]);
}

#[test]
fn new_settings_apply_to_existing_tunnels_and_keep_the_oldest() {
    let mut site = Site::new(FOUR, |_| {});
    for (second, n, sources) in [(0, 2, &[1, 2][..]), (1, 1, &[1]), (2, 0, &[3])] {
        site.run_to(second);
        site.join(n, Allow, sources);
    }
    site.relay.take_subscriptions();
    let mut settings = site.relay.settings().clone();
    settings.limits.tunnels = 2;
    settings.channel_policy = Some(acl(&[(true, Some(FOUR.source(1)), None)]));
    site.relay.reconfigure(site.now, settings);
    assert_eq!((site.receivers(FOUR, 1), site.relay.tunnel_count()), (vec![1, 2], 2));
    assert_eq!(site.relay.take_subscriptions(), [(FOUR.group(1), FOUR.include(&[1]))]);
}

#[test]
fn a_shorter_query_interval_ends_no_tunnel_before_its_gateway_has_heard_of_it() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    site.relay.reconfigure(
        site.now,
        config::Relay {
            query_interval: seconds(5),
            ..site.relay.settings().clone()
        },
    );
    site.run_to(200);
    assert_eq!(site.receivers(FOUR, 1), [0]);
}
