//! `clear groups`. The viewers here answer no query, so what is cleared stays away.

use crate::prelude::*;

/// Has each LAN join the two groups, and two sources of a source-specific one.
fn start_with_members(edge: &Edge, family: Family, model: Model) -> Daemon {
    let daemon = edge.start(model);
    let channels = Record::new(Kind::Allow, family.ssm_group(1), &[family.source(1), family.source(2)]);
    for viewer in [&edge.tv1, &edge.tv3] {
        viewer.report(&[
            channels.clone(),
            Record::join(family.group(1)),
            Record::join(family.group(2)),
        ]);
    }
    Tree::when(&daemon, family, "both LANs have their groups", |tree| {
        ["lan", "lan2"]
            .iter()
            .all(|name| tree.downstream(name)["group"][2].is_object())
    });
    daemon
}

fn groups_of_both_lans(daemon: &Daemon, family: Family) -> [Value; 2] {
    let tree = Tree::of(daemon, family);
    ["lan", "lan2"].map(|name| keys(&tree.downstream(name)["group"], "group-address"))
}

#[apply(both_families)]
fn each_selector_clears_only_what_it_names(family: Family) {
    let edge = Edge::build();
    let named = family.ssm_group(1);
    let [first, second] = [1, 2].map(|number| family.group(number));
    let daemon = start_with_members(&edge, family, Model::new(family));
    let sorted = |groups: &[IpAddr]| keys(&groups.iter().map(|group| json!({"key": group})).collect(), "key");

    daemon.output(&["clear", "groups", "--group", &first.to_string()]);
    edge.wan.expect_record(&Record::leave(first));
    edge.lan.expect_query(first);
    assert_eq!(
        groups_of_both_lans(&daemon, family),
        [sorted(&[named, second]), sorted(&[named, second])]
    );

    daemon.output(&["clear", "groups", "--source", &family.source(1).to_string()]);
    edge.wan
        .expect_record(&Record::new(Kind::Block, named, &[family.source(1)]));
    let stream = edge.provider.stream(family.source(2), named);
    edge.lan.expect_stream(&stream);

    daemon.output(&["clear", "groups", "--interface", "lan2", "--group", &second.to_string()]);
    assert_eq!(
        groups_of_both_lans(&daemon, family),
        [sorted(&[named, second]), sorted(&[named])]
    );

    daemon.output(&["clear", "groups", "--interface", "lan"]);
    assert_eq!(groups_of_both_lans(&daemon, family), [sorted(&[]), sorted(&[named])]);
    edge.expect_stop(&edge.lan, &stream);
    edge.lan2.expect_unbroken(&stream);
}

#[apply(both_families)]
fn clearing_everything_spares_static_groups(family: Family) {
    let edge = Edge::build();
    let [fixed, learnt] = [1, 2].map(|number| family.group(number));
    let groups = json!([{"group-addr": fixed, "source-addr": "*"}]);
    let daemon = start_with_members(
        &edge,
        family,
        Model::new(family).downstream("lan", json!({"static-group": groups})),
    );
    let stream = edge.broadcast(fixed);
    edge.lan.expect_stream(&stream);
    daemon.output(&["clear", "groups"]);
    edge.wan.expect_record(&Record::leave(learnt));
    assert_eq!(groups_of_both_lans(&daemon, family), [json!([fixed]), json!([])]);
    edge.lan.expect_unbroken(&stream);
}

/// The next regular query is further off than any wait.
#[apply(both_families)]
fn a_viewer_that_is_still_there_is_found_again(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let daemon =
        edge.start(Model::new(family).inherited(json!({"query-interval": 1000, "query-max-response-time": 1})));
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    let later = edge.lan.henceforth();
    daemon.output(&["clear", "groups"]);
    edge.wan.expect_record(&Record::leave(group));
    later.expect_query(family.unspecified());
    viewer.expect_stream(&stream);
}

#[apply(scenario)]
fn an_unknown_interface_is_an_error() {
    let daemon = Daemon::start(&Host::router(), Model::new(Family::Ipv4));
    let result = daemon.call(&["clear", "groups", "--interface", "lan9"]);
    assert_eq!(result.status.code(), Some(1));
    assert!(text(&result.stderr).contains("lan9"), "{result:?}");
}
