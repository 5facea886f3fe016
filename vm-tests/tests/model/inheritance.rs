//! Leaves that are set for all interfaces. `lan` inherits each, and `lan2` overrides it.

use crate::prelude::*;

#[apply(both_families)]
fn general_queries_follow_each_interfaces_timers_and_robustness(family: Family) {
    let edge = Edge::build();
    let model = Model::new(family)
        .inherited(json!({"query-interval": 120, "query-max-response-time": 7, "robustness-variable": 3}))
        .downstream(
            "lan2",
            json!({"query-interval": 2, "query-max-response-time": 1, "robustness-variable": 1}),
        );
    let _daemon = edge.start(model);
    for (tap, interval_code, seconds, robustness) in [(&edge.lan, 120, 7, 3), (&edge.lan2, 2, 1, 1)] {
        let response_time = Duration::from_secs(seconds);
        let expected = Query {
            interval_code,
            response_time,
            robustness,
            ..Query::general(family)
        };
        assert_eq!(tap.expect_query(family.unspecified()).1, expected);
    }
    eventually("lan2 is queried twice more often than lan", || {
        edge.lan2.queries(family.unspecified()).len() >= edge.lan.queries(family.unspecified()).len() + 2
    });
}

#[apply(both_families)]
fn a_leave_is_queried_by_each_interfaces_last_member_interval_and_robustness(family: Family) {
    let edge = Edge::build();
    let model = Model::new(family)
        .inherited(json!({"last-member-query-interval": 2, "robustness-variable": 3}))
        .downstream(
            "lan2",
            json!({"last-member-query-interval": 3, "robustness-variable": 1}),
        );
    let _daemon = edge.start(model);
    let cases = [
        (&edge.tv1, &edge.lan, family.group(1), 2, 3),
        (&edge.tv3, &edge.lan2, family.group(2), 3, 1),
    ];
    for (viewer, _, group, ..) in cases {
        viewer.report(&[Record::join(group)]);
        edge.wan.expect_record(&Record::join(group));
        viewer.report(&[Record::leave(group)]);
    }
    for (_, tap, group, seconds, robustness) in cases {
        edge.wan.expect_record(&Record::leave(group));
        let response_times: Vec<_> = tap
            .queries(group)
            .iter()
            .map(|packet| packet.query().unwrap().response_time)
            .collect();
        assert_eq!(response_times, vec![Duration::from_secs(seconds); robustness]);
    }
}

fn query_versions(family: Family, model: Model) -> [Version; 2] {
    let edge = Edge::build();
    let _daemon = edge.start(model);
    [&edge.lan, &edge.lan2].map(|tap| tap.expect_query(family.unspecified()).1.version)
}

#[apply(both_families)]
fn queries_are_of_each_interfaces_version(family: Family) {
    let model = Model::new(family)
        .inherited(json!({"version": 1}))
        .downstream("lan2", json!({"version": family.pick(3, 2)}));
    assert_eq!(
        query_versions(family, model),
        [family.pick(Version::V1, Version::V2), Version::V3]
    );
}

#[apply(both_families)]
fn queries_are_igmpv2_and_mldv2_unless_told(family: Family) {
    let model = Model::new(family).inherited(json!({"version": null}));
    assert_eq!(
        query_versions(family, model),
        [family.pick(Version::V2, Version::V3); 2]
    );
}

fn join_without_router_alert(viewer: &Link, group: IpAddr) {
    let family = Family::of(group);
    let sender = viewer.control_address(family);
    let mut message = wire::report(sender, &[Record::join(group)]).split_off(family.pick(24, 48));
    message[2..4].fill(0);
    viewer.inject(&wire::control(
        sender,
        family.address("224.0.0.22", "ff02::16"),
        message,
        false,
    ));
}

#[apply(both_families)]
fn router_alert_is_required_only_where_the_interface_says_so(family: Family) {
    let edge = Edge::build();
    let [taken, dropped, marker] = [1, 2, 3].map(|number| family.group(number));
    let model = Model::new(family)
        .inherited(json!({"require-router-alert": false}))
        .downstream("lan2", json!({"require-router-alert": true}));
    let daemon = edge.start(model);
    join_without_router_alert(&edge.tv1, taken);
    join_without_router_alert(&edge.tv3, dropped);
    edge.tv3.report(&[Record::join(marker)]);
    edge.wan.expect_record(&Record::join(taken));
    edge.wan.expect_record(&Record::join(marker));
    assert_eq!(edge.wan.records(dropped), []);
    assert_has(
        &expect_refusal(&daemon, family, "lan2", "no-router-alert"),
        json!({"count": "1"}),
    );
}

#[apply(both_families)]
fn each_interface_takes_as_many_groups_as_its_limit_says(family: Family) {
    let edge = Edge::build();
    let model = Model::new(family)
        .inherited(json!({"max-groups-per-interface": 1}))
        .downstream("lan2", json!({"max-groups": 2}));
    let daemon = edge.start(model);
    let join = |number| Record::join(family.group(number));
    edge.tv1.report(&[11, 12, 13].map(join));
    edge.tv3.report(&[21, 22, 23].map(join));
    assert_has(
        &expect_refusal(&daemon, family, "lan", "max-groups"),
        json!({"count": "2"}),
    );
    assert_has(
        &expect_refusal(&daemon, family, "lan2", "max-groups"),
        json!({"count": "1"}),
    );
    for number in [11, 21, 22] {
        edge.wan.expect_record(&join(number));
    }
    for number in [12, 13, 23] {
        assert_eq!(edge.wan.records(family.group(number)), []);
    }
}
