//! Each fault on a tree's way is named, and its remedy brings the stream.

use crate::prelude::*;

#[apply(both_families)]
fn the_doctor_leads_along_a_source_tree(family: Family) {
    let net = Domain::build(family);
    let source = net.source.address(family);
    let group = family.ssm_group(1);
    let sources = format!("{}/{}", Node::address_of(family, 1, 0), family.pick(24, 64));
    net.last.host.ip(&format!("route delete {sources}"));
    let [first, middle, last_config] = net.configs();
    let last = net.last.start(PimConfig::new(family, &[]).lan("lan"));
    let viewer = net.viewer.join_source(source, group);
    expect_problem(&last, &["no route to the source"], "add one");

    net.last.route(&[1], &[], (3, 2));
    expect_problem(
        &last,
        &["leads out of left, where PIM does not run"],
        "add left to `pim`",
    );

    last.reload(last_config);
    expect_problem(&last, &["on left", "is no PIM neighbour"], "enable PIM there");

    let _others = [net.first.start(first), net.middle.start(middle)];
    expect_problem(&last, &["joined at", "no data arrives"], "check that the source sends");

    let stream = net.broadcast(group);
    viewer.expect_stream(&stream);
    expect_no_problem(&last);
}

#[apply(both_families)]
fn routers_that_disagree_about_the_rp_are_named(family: Family) {
    let net = Domain::build(family);
    let [first, middle, last] = net.configs();
    let last = last.link("left", json!({"jp-interval": 2, "jp-holdtime": 210}));
    let rp = net.first.loopback(family);
    let _others = [net.first.start(first.rp(rp)), net.last.start(last.rp(rp))];
    let daemon = net.middle.start(middle.clone().rp(net.middle.loopback(family)));
    let stream = net.broadcast(family.group(1));
    let viewer = net.viewer.join(stream.group);
    expect_problem(&daemon, &["joins shared trees at another RP"], "the same RPs");

    daemon.reload(middle.rp(rp));
    viewer.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(scenario)]
fn a_link_without_an_address_is_named() {
    let family = Family::Ipv4;
    let net = Domain::build(family);
    let own = format!("{}/24 dev right", net.first.address(family, 2));
    net.first.host.ip(&format!("address delete {own}"));
    let daemons = net.start(|config| config);
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.viewer.join_source(stream.source, stream.group);
    expect_problem(&daemons[0], &["right: PIM is silent"], "give it one");

    net.first.host.ip(&format!("address add {own}"));
    viewer.expect_stream(&stream);
    expect_no_problem(&daemons[0]);
}
