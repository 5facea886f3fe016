//! Limits refuse what is new, and spare what is there.

use crate::prelude::*;

#[apply(both_families)]
fn the_instances_max_groups_counts_a_shared_group_once(family: Family) {
    let edge = Edge::build();
    let [shared, second, excess] = [1, 2, 3].map(|number| family.group(number));
    let daemon = edge.start(Model::new(family).global(json!({"max-groups": 2})));
    edge.tv1.report(&[Record::join(shared), Record::join(second)]);
    edge.wan.expect_record(&Record::join(second));
    edge.tv3.report(&[Record::join(excess), Record::join(shared)]);
    edge.lan2.expect_stream(&edge.broadcast(shared));
    let refusal = expect_refusal(&daemon, family, "lan2", "global-max-groups");
    assert_has(&refusal, json!({"count": "1", "last-group": excess}));
    assert_eq!(edge.wan.records(excess), []);
}

#[apply(both_families)]
fn the_instances_max_entries_sums_groups_and_sources_over_its_interfaces(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let [first, second, excess] = [1, 2, 3].map(|number| family.source(number));
    let daemon = edge.start(Model::new(family).global(json!({"max-entries": 3})));
    edge.tv1.report(&[
        Record::join(family.group(1)),
        Record::new(Kind::Allow, family.ssm_group(2), &[first]),
    ]);
    edge.wan.expect_record(&Record::join(family.group(1)));
    edge.tv3.report(&[Record::new(Kind::Allow, group, &[second, excess])]);
    edge.wan.expect_record(&Record::new(Kind::Allow, group, &[second]));
    expect_refusal(&daemon, family, "lan2", "global-max-entries");
    assert_has(
        Tree::of(&daemon, family).global(),
        json!({"entries-count": 3, "groups-count": 3}),
    );
    assert!(edge.wan.records(group).iter().all(|record| record.sources == [second]));
}

#[apply(both_families)]
fn a_full_interface_keeps_its_viewer_and_has_room_again_after_a_leave(family: Family) {
    let edge = Edge::build();
    let [watched, next] = [1, 2].map(|number| family.group(number));
    let _daemon = edge.start(Model::new(family).downstream("lan", json!({"max-groups": 1})));
    let [watched_stream, next_stream] = [watched, next].map(|group| edge.broadcast(group));
    edge.tv1.report(&[Record::join(watched), Record::join(next)]);
    edge.lan.expect_stream(&watched_stream);
    edge.expect_absent(&edge.lan, &next_stream);
    assert_eq!(edge.wan.records(next), []);
    edge.lan.expect_unbroken(&watched_stream);

    edge.tv1.report(&[Record::leave(watched)]);
    edge.wan.expect_record(&Record::leave(watched));
    edge.tv1.report(&[Record::join(next)]);
    edge.lan.expect_stream(&next_stream);
}

#[apply(both_families)]
fn max_group_sources_applies_to_each_group_by_itself(family: Family) {
    let edge = Edge::build();
    let [full, other] = [1, 2].map(|number| family.ssm_group(number));
    let [excess, first, second] = [1, 2, 3].map(|number| family.source(number));
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"max-group-sources": 2})));
    edge.tv1.report(&[Record::new(Kind::Allow, full, &[first, second])]);
    edge.tv1.report(&[
        Record::new(Kind::Allow, full, &[excess]),
        Record::new(Kind::Allow, other, &[excess]),
    ]);
    edge.lan.expect_stream(&edge.provider.stream(excess, other));
    edge.lan.expect_stream(&edge.provider.stream(second, full));
    edge.expect_absent(&edge.lan, &edge.provider.stream(excess, full));
    assert!(
        edge.wan
            .records(full)
            .iter()
            .all(|record| record.sources == [first, second])
    );
    assert_has(
        &expect_refusal(&daemon, family, "lan", "max-group-sources"),
        json!({"last-group": full}),
    );
}
