//! `show --json` is valid against the YANG modules, whatever state the box is in.

use crate::prelude::*;

#[apply(both_families)]
fn the_tree_of_a_busy_box_is_valid(family: Family) {
    let edge = Edge::build();
    let source = family.source(1);
    let [fixed, joined, excluding, older, denied] = [1, 2, 3, 4, 5].map(|number| family.group(number));
    let static_groups = json!([
        {"group-addr": fixed, "source-addr": "*"},
        {"group-addr": family.ssm_group(1), "source-addr": source},
    ]);
    let model = Model::new(family)
        .acl(
            "channels",
            &[("drop", "any", &only(denied)), ("accept", &only(source), "any")],
        )
        .downstream("lan", json!({"explicit-tracking": true, "group-policy": "channels"}))
        .downstream("lan2", json!({"static-group": static_groups, "join-group": [joined]}));
    let daemon = edge.start(model);
    edge.provider
        .inject(&Query::general(family).packet(edge.provider.control_address(family)));
    edge.tv2
        .inject(&wire::older_report(edge.tv2.control_address(family), older));
    edge.tv1.report(&[
        Record::join(denied),
        Record::new(Kind::Allow, family.ssm_group(1), &[source]),
        Record::new(Kind::IsExclude, excluding, &[family.source(2)]),
    ]);
    edge.lan.expect_stream(&edge.broadcast(excluding));

    let tree = Tree::of(&daemon, family);
    let group = |name, group| entry(&tree.downstream(name)["group"], "group-address", group);
    assert_has(
        group("lan2", fixed),
        json!({"filter-mode": "exclude", "expire": u32::MAX}),
    );
    assert_has(
        &group("lan2", family.ssm_group(1))["source"][0],
        json!({"source-address": source, "expire": u32::MAX}),
    );
    assert_has(
        &group("lan", excluding)["source"][0],
        json!({"source-address": family.source(2), "expire": 0}),
    );
    assert_has(
        group("lan", older),
        json!({"mcastd:oldest-host-version": family.pick(2, 1)}),
    );
    assert_has(tree.refusal("lan", "group-policy"), json!({"last-group": denied}));
    assert_valid(&tree.root);
}

#[apply(both_families)]
fn the_tree_is_valid_with_interfaces_that_do_not_run(family: Family) {
    let edge = Edge::build();
    edge.router.ip("link property add dev lan altname twin
                    link set lan2 down
                    link add name unplugged up type veth peer name far-end");
    let static_groups = json!([{"group-addr": family.group(1), "source-addr": "*"}]);
    let model = Model::new(family)
        .downstream("missing", json!({"static-group": static_groups}))
        .downstream("off", json!({"enabled": false}))
        .downstream("twin", json!({}))
        .downstream("unplugged", json!({"version": 1}))
        .upstream("wan-missing", json!({}))
        .upstream("wan-off", json!({"enabled": false}))
        .instance("off", json!({"global": {"enabled": false}}));
    let tree = Tree::of(&edge.start(model), family);

    let conditions = [
        ("lan2", "down"),
        ("missing", "absent"),
        ("off", "disabled"),
        ("twin", "failed"),
        ("unplugged", "no-carrier"),
    ];
    for (name, condition) in conditions {
        assert_has(tree.downstream(name), json!({"oper-status": "down"}));
        assert_has(&tree.downstream(name)["mcastd:status"], json!({"condition": condition}));
    }
    assert!(
        tree.downstream("twin")["mcastd:status"]["fault"]
            .as_str()
            .unwrap()
            .contains("same link as `lan`")
    );
    for (name, condition) in [("wan", "up"), ("wan-missing", "absent"), ("wan-off", "disabled")] {
        assert_has(&tree.upstream(name)["mcastd:status"], json!({"condition": condition}));
    }
    assert_valid(&tree.root);
}
