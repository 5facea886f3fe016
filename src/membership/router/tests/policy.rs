//! What is refused, mapped or configured.

use mcastd_config::{RouterAlert, SsmMap, StaticGroup};

use super::*;

#[test]
fn the_ssm_range_takes_only_named_sources_and_can_be_moved() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        let group = plan.ssm_group(1);
        lan.report_for(21, group, Allow, &[1]);
        lan.report_for(22, group, ToExclude, &[]);
        lan.hear(
            23,
            Message::OlderReport {
                version: Version::V2,
                group,
            },
        );
        assert_eq!(
            (lan.router.filter(group), lan.refusals()),
            (plan.include(&[1]), vec![Reason::AnySourceInSsmRange; 2])
        );
        let mut lan = Lan::with(plan, |settings| settings.policy.ssm_ranges = vec![plan.group(1).into()]);
        lan.report(21, ToExclude, &[]);
        lan.report_for(21, group, ToExclude, &[]);
        assert_eq!(lan.router.groups_after(None, 9), [group]);
    }
}

#[test]
fn link_local_groups_make_no_state_and_impossible_addresses_are_refused() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.report_for(21, ip(plan.0.pick("224.0.0.251", "ff32::fb")), ToExclude, &[]);
        lan.report_for(21, plan.source(1), ToExclude, &[]);
        lan.hear(
            21,
            Message::Report(vec![Record {
                sources: vec![plan.0.unspecified()],
                ..plan.record(Allow, &[])
            }]),
        );
        assert_eq!(
            (lan.router.group_count(), lan.refusals()),
            (0, vec![Reason::InvalidAddress; 2])
        );
    }
}

#[test]
fn router_alert_is_demanded_as_configured() {
    let plan = Plan(Family::Ipv4);
    for (setting, accepted) in [
        (RouterAlert::Optional, [true, true]),
        (RouterAlert::RequiredAfterV1, [true, false]),
        (RouterAlert::Required, [false, false]),
    ] {
        let outcomes = [Version::V1, Version::V2].map(|version| {
            let mut packet = Packet::new(
                plan.neighbour(21),
                0,
                Message::OlderReport {
                    version,
                    group: plan.group(1),
                },
            );
            packet.header.router_alert = false;
            Lan::with(plan, |settings| settings.router_alert = setting)
                .receive(packet)
                .is_ok()
        });
        assert_eq!(outcomes, accepted);
    }
}

#[test]
fn senders_from_elsewhere_are_refused() {
    let outcome = |sender: &str, hop_limit, verify| {
        let plan = Plan(Family::of(ip(sender)));
        let mut packet = Packet::new(ip(sender), 0, Message::Report(vec![plan.record(ToExclude, &[])]));
        packet.header.hop_limit = hop_limit;
        Lan::with(plan, |settings| settings.verify_source_subnet = verify).receive(packet)
    };
    assert_eq!(outcome("198.51.100.1", 1, false), Ok(()));
    assert_eq!(outcome("198.51.100.1", 1, true), Err(Reason::SourceSubnet));
    assert_eq!(
        [
            outcome("0.0.0.0", 1, true),
            outcome("192.0.2.7", 1, true),
            outcome("fe80::7", 1, true)
        ],
        [Ok(()); 3]
    );
    assert_eq!(
        [outcome("2001:db8::1", 1, false), outcome("fe80::7", 2, false)],
        [Err(Reason::NotFromThisLink); 2]
    );
}

#[test]
fn group_policy_takes_the_first_match_and_denies_without_one() {
    for plan in both() {
        let list = acl(&[
            (false, None, Some(plan.group(2))),
            (true, None, Some(plan.group(1))),
            (true, None, Some(plan.group(2))),
        ]);
        let mut lan = Lan::with(plan, |settings| settings.policy.group_policy = Some(list));
        for n in 1..=3 {
            lan.report_for(21, plan.group(n), ToExclude, &[]);
        }
        lan.report_for(21, plan.group(3), ToInclude, &[]);
        assert_eq!(
            (lan.router.groups_after(None, 9), lan.refusals()),
            (vec![plan.group(1)], vec![Reason::GroupPolicy; 2])
        );
    }
}

#[test]
fn source_policy_holds_for_named_sources_and_for_any_source_joins() {
    for plan in both() {
        let list = acl(&[(false, Some(plan.source(2)), None), (true, None, None)]);
        let mut lan = Lan::with(plan, |settings| settings.policy.source_policy = Some(list));
        lan.report(21, Allow, &[1, 2]);
        assert_eq!(
            (lan.filter(), lan.refusals()),
            (plan.include(&[1]), vec![Reason::SourcePolicy])
        );
        lan.report(21, ToExclude, &[]);
        assert_eq!(
            [2, 3].map(|n| lan.router.wants(plan.source(n), plan.group(1))),
            [false, true]
        );
    }
}

#[test]
fn an_ssm_map_gives_older_hosts_their_sources_until_they_leave() {
    for plan in both() {
        let group = plan.ssm_group(1);
        let maps = vec![
            SsmMap {
                source: Some(plan.source(1)),
                groups: acl(&[(true, None, Some(group))]),
            },
            SsmMap {
                source: None,
                groups: acl(&[(true, Some(plan.source(2)), Some(group))]),
            },
            SsmMap {
                source: Some(plan.source(3)),
                groups: acl(&[(true, None, Some(plan.ssm_group(2)))]),
            },
        ];
        let mut lan = Lan::with(plan, |settings| {
            settings.policy.ssm_maps = maps;
            settings.explicit_tracking = true;
        });
        lan.hear(
            21,
            Message::OlderReport {
                version: Version::V2,
                group,
            },
        );
        lan.hear(22, Message::Leave { group });
        assert_eq!(
            (lan.router.filter(group), lan.specific_queries().len()),
            (plan.include(&[1, 2]), 1)
        );
        lan.run_to(2);
        assert_eq!(lan.router.group_count(), 0);
    }
}

#[test]
fn interface_limits_refuse_only_what_is_new() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| {
            settings.policy.max_groups = Some(1);
            settings.policy.max_group_sources = Some(2);
        });
        lan.report(21, Allow, &[3]);
        lan.run_to(100);
        lan.report(21, IsInclude, &[1, 2, 3]);
        lan.report_for(21, plan.group(2), ToExclude, &[]);
        assert_eq!(
            (lan.timers().1, lan.router.group_count()),
            (vec![(1, 370), (3, 370)], 1)
        );
        assert_eq!(lan.refusals(), [Reason::MaxGroupSources, Reason::MaxGroups]);
    }
}

#[test]
fn instance_limits_count_all_interfaces() {
    for plan in both() {
        let census = Census::default();
        let limits = |settings: &mut Downstream| {
            settings.policy.instance_max_groups = Some(1);
            settings.policy.instance_max_entries = Some(3);
        };
        let [mut first, mut second] = [(); 2].map(|()| Lan::in_instance(plan, census.clone(), limits));
        first.report(21, ToExclude, &[]);
        second.report_for(21, plan.group(2), ToExclude, &[]);
        second.report(21, Allow, &[1, 2, 3]);
        assert_eq!(second.filter(), plan.include(&[1, 2]));
        assert_eq!(second.refusals(), [Reason::GlobalMaxGroups, Reason::GlobalMaxEntries]);
        drop(second);
        assert_eq!((census.groups(), census.entries()), (1, 1));
    }
}

#[test]
fn built_in_limits_bound_one_host() {
    let plan = Plan(Family::Ipv4);
    let mut lan = Lan::new(plan);
    let sources = Vec::from_iter(1..=BUILT_IN_MAX_GROUP_SOURCES as u32 + 1);
    for group in 1..=260 {
        lan.report_for(21, plan.group(group), Allow, &sources);
    }
    assert_eq!(
        (lan.filter().sources.len(), lan.router.census().entries()),
        (BUILT_IN_MAX_GROUP_SOURCES, BUILT_IN_MAX_ENTRIES)
    );
    let mut lan = Lan::new(plan);
    let records = (0..=BUILT_IN_MAX_GROUPS as u32).map(|n| Record {
        group: plan.group(n),
        ..plan.record(IsExclude, &[])
    });
    lan.hear(21, Message::Report(records.collect()));
    assert_eq!(
        (lan.router.group_count(), lan.refusals()),
        (BUILT_IN_MAX_GROUPS, vec![Reason::BuiltInLimit])
    );
}

#[test]
fn configured_groups_merge_with_learnt_ones_and_outlast_them() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| {
            settings.static_groups = vec![StaticGroup {
                group: plan.group(1),
                source: Some(plan.source(1)),
            }];
            settings.joined_groups = vec![plan.group(2)];
        });
        lan.report(21, ToExclude, &[1, 2]);
        assert_eq!(lan.filter(), plan.exclude(&[2]));
        lan.run_to(1000);
        assert_eq!(
            [1, 2].map(|n| lan.router.filter(plan.group(n))),
            [plan.include(&[1]), plan.exclude(&[])]
        );
    }
}

#[test]
fn a_tracked_viewer_keeps_its_places_while_an_any_source_viewer_hides_it() {
    let plan = Plan(Family::Ipv4);
    let mut lan = Lan::with(plan, |settings| {
        settings.explicit_tracking = true;
        settings.policy.max_group_sources = Some(2);
    });
    lan.report(21, Allow, &[3, 4]);
    lan.report(22, ToExclude, &[]);
    lan.report(23, Allow, &[1, 2]);
    lan.report(22, ToInclude, &[]);
    assert_eq!(lan.filter(), plan.include(&[3, 4]));
}
