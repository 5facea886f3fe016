//! `static-group` and `join-group`, which need no viewer.

use crate::prelude::*;

#[apply(both_families)]
fn static_groups_are_reported_and_forwarded_whatever_limits_and_policies_say(family: Family) {
    let edge = Edge::build();
    let any_source = family.group(1);
    let named = family.ssm_group(1);
    let groups = json!([
        {"group-addr": any_source, "source-addr": "*"},
        {"group-addr": named, "source-addr": family.source(1)},
    ]);
    let model = Model::new(family)
        .acl("none", &[("drop", "any", numbered_groups(family))])
        .downstream(
            "lan",
            json!({"static-group": groups, "max-groups": 1, "group-policy": "none"}),
        );
    let _daemon = edge.start(model);
    edge.wan.expect_record(&Record::join(any_source));
    edge.wan
        .expect_record(&Record::new(Kind::Allow, named, &[family.source(1)]));
    for group in [any_source, named] {
        let stream = edge.broadcast(group);
        edge.lan.expect_stream(&stream);
        edge.expect_absent(&edge.lan2, &stream);
    }
    edge.expect_absent(&edge.lan, &edge.provider.stream(family.source(2), named));
}

#[apply(both_families)]
fn a_static_group_outlasts_a_viewers_leave(family: Family) {
    let edge = Edge::build();
    let [fixed, learnt] = [1, 2].map(|number| family.group(number));
    let groups = json!([{"group-addr": fixed, "source-addr": "*"}]);
    let _daemon = edge.start(Model::new(family).downstream("lan", json!({"static-group": groups})));
    let stream = edge.broadcast(fixed);
    edge.tv1.report(&[fixed, learnt].map(Record::join));
    edge.wan.expect_record(&Record::join(learnt));
    edge.tv1.report(&[fixed, learnt].map(Record::leave));
    edge.wan.expect_record(&Record::leave(learnt));
    edge.lan.expect_unbroken(&stream);
    assert!(!edge.wan.records(fixed).contains(&Record::leave(fixed)));
}

/// One socket holds only 20 IPv4 groups.
#[apply(both_families)]
fn the_box_itself_joins_each_of_many_join_groups_and_forwards_them(family: Family) {
    let edge = Edge::build();
    let groups: Vec<_> = (1..=45).map(|number| family.group(number)).collect();
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"join-group": groups})));
    let own_address = edge.router.link("lan").control_address(family);
    for &group in &groups {
        assert_eq!(edge.lan.expect_record(&Record::join(group)).source, own_address);
        edge.wan.expect_record(&Record::join(group));
    }
    edge.lan.expect_stream(&edge.broadcast(family.group(45)));
    assert_has(
        Tree::of(&daemon, family).downstream("lan"),
        json!({"joined-group": groups}),
    );
}
