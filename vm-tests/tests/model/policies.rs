//! Which reports a downstream takes, and what it makes of them.

use crate::prelude::*;

#[apply(both_families)]
fn a_group_policy_goes_by_the_first_match_and_denies_without_one(family: Family) {
    let edge = Edge::build();
    let [denied, accepted] = [1, 2].map(|number| family.group(number));
    let unmatched = family.address("239.2.0.1", "ff0e::2:1");
    let model = Model::new(family)
        .acl(
            "channels",
            &[
                ("drop", "any", &only(denied)),
                ("accept", "any", numbered_groups(family)),
            ],
        )
        .downstream("lan", json!({"group-policy": "channels"}));
    let daemon = edge.start(model);
    edge.tv1.report(&[denied, unmatched, accepted].map(Record::join));
    edge.lan.expect_stream(&edge.broadcast(accepted));
    assert_has(
        &expect_refusal(&daemon, family, "lan", "group-policy"),
        json!({"count": "2"}),
    );
    assert_eq!([edge.wan.records(denied), edge.wan.records(unmatched)], [[], []]);

    edge.tv3.report(&[Record::join(denied)]);
    let stream = edge.broadcast(denied);
    edge.lan2.expect_stream(&stream);
    edge.expect_absent(&edge.lan, &stream);
}

#[apply(both_families)]
fn a_source_policy_trims_named_sources_and_filters_an_any_source_join(family: Family) {
    let edge = Edge::build();
    let [accepted, denied] = [1, 2].map(|number| family.source(number));
    let named = family.ssm_group(1);
    let any_source = family.group(1);
    let model = Model::new(family)
        .acl("senders", &[("accept", &only(accepted), "any")])
        .downstream("lan", json!({"source-policy": "senders"}));
    let daemon = edge.start(model);
    edge.tv1.report(&[
        Record::new(Kind::Allow, named, &[accepted, denied]),
        Record::join(any_source),
    ]);
    edge.wan.expect_record(&Record::new(Kind::Allow, named, &[accepted]));
    for group in [named, any_source] {
        edge.lan.expect_stream(&edge.provider.stream(accepted, group));
        edge.expect_absent(&edge.lan, &edge.provider.stream(denied, group));
    }
    assert_has(
        &expect_refusal(&daemon, family, "lan", "source-policy"),
        json!({"last-group": named}),
    );
}

#[apply(both_families)]
fn an_ssm_range_replaces_the_default_one(family: Family) {
    let edge = Edge::build();
    let inside = family.group(1);
    let formerly_inside = family.ssm_group(1);
    let daemon = edge.start(Model::new(family).global(json!({"ssm-range": [numbered_groups(family)]})));
    edge.tv1.report(&[Record::join(inside), Record::join(formerly_inside)]);
    edge.wan.expect_record(&Record::join(formerly_inside));
    assert_has(
        &expect_refusal(&daemon, family, "lan", "any-source-in-ssm-range"),
        json!({"last-group": inside}),
    );
    assert_eq!(edge.wan.records(inside), []);

    edge.tv1
        .report(&[Record::new(Kind::Allow, inside, &[family.source(1)])]);
    edge.lan.expect_stream(&edge.broadcast(inside));
}

#[apply(both_families)]
fn an_ssm_map_gives_sources_to_joins_that_name_none(family: Family) {
    let edge = Edge::build();
    let [by_address, by_policy, unmapped] = [1, 2, 3].map(|number| family.ssm_group(number));
    let [first, second, third] = [1, 2, 3].map(|number| family.source(number));
    let maps = json!([
        {"ssm-map-source-addr": first, "ssm-map-group-policy": "groups"},
        {"ssm-map-source-addr": "policy", "ssm-map-group-policy": "channels"},
    ]);
    let model = Model::new(family)
        .acl("groups", &[("accept", "any", &only(by_address))])
        .acl(
            "channels",
            &[
                ("accept", &only(second), &only(by_policy)),
                ("accept", &only(third), &only(by_policy)),
            ],
        )
        .downstream("lan", json!({"ssm-map": maps}));
    let _daemon = edge.start(model);
    edge.tv1
        .inject(&wire::older_report(edge.tv1.control_address(family), by_address));
    edge.tv1.report(&[Record::join(unmapped), Record::join(by_policy)]);
    edge.wan.expect_record(&Record::new(Kind::Allow, by_address, &[first]));
    edge.wan
        .expect_record(&Record::new(Kind::Allow, by_policy, &[second, third]));
    edge.lan.expect_stream(&edge.provider.stream(first, by_address));
    edge.expect_absent(&edge.lan, &edge.provider.stream(second, by_address));
    assert_eq!(edge.wan.records(unmapped), []);
}

#[apply(both_families)]
fn verify_source_subnet_drops_reports_from_other_subnets(family: Family) {
    let edge = Edge::build();
    let [foreign, local] = [1, 2].map(|number| family.group(number));
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"verify-source-subnet": true})));
    edge.tv1
        .inject(&wire::report(family.source(9), &[Record::join(foreign)]));
    edge.tv1.report(&[Record::join(local)]);
    edge.wan.expect_record(&Record::join(local));
    assert_has(
        &expect_refusal(&daemon, family, "lan", "source-subnet"),
        json!({"last-sender": family.source(9)}),
    );
    assert_eq!(edge.wan.records(foreign), []);
}

/// MLD has neither case: it takes link-local senders only.
#[apply(scenario)]
fn a_foreign_sender_passes_without_verify_source_subnet_and_an_unspecified_one_with_it() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let _daemon = edge.start(Model::new(family).downstream("lan", json!({"verify-source-subnet": true})));
    for (viewer, sender, number) in [(&edge.tv1, family.unspecified(), 1), (&edge.tv3, family.source(9), 2)] {
        viewer.inject(&wire::report(sender, &[Record::join(family.group(number))]));
        edge.wan.expect_record(&Record::join(family.group(number)));
    }
}

#[apply(both_families)]
fn lite_exclude_filter_ignores_blocked_sources(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Model::new(family).downstream("lan", json!({"lite-exclude-filter": true})));
    let all_but_one = [Record::new(Kind::IsExclude, group, &[family.source(1)])];
    edge.tv3.report(&all_but_one);
    edge.wan
        .expect_record(&Record::new(Kind::ToExclude, group, &[family.source(1)]));
    edge.tv1.report(&all_but_one);
    let stream = edge.broadcast(group);
    edge.lan.expect_stream(&stream);
    edge.expect_absent(&edge.lan2, &stream);
}

/// The queries after a leave would take longer than any wait.
#[apply(both_families)]
fn immediate_leave_stops_the_stream_without_waiting_for_answers(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let model = Model::new(family)
        .inherited(json!({"last-member-query-interval": 100}))
        .downstream("lan", json!({"immediate-leave": true}));
    let _daemon = edge.start(model);
    let stream = edge.broadcast(group);
    for (viewer, tap) in [(&edge.tv3, &edge.lan2), (&edge.tv1, &edge.lan)] {
        viewer.report(&[Record::join(group)]);
        tap.expect_stream(&stream);
        viewer.report(&[Record::leave(group)]);
    }
    edge.expect_stop(&edge.lan, &stream);
    edge.lan2.expect_unbroken(&stream);
}
