//! Trees that grow, move and are pruned.

use crate::prelude::*;

#[apply(both_families)]
fn a_source_tree_follows_the_viewer_and_the_routes(family: Family) {
    let net = Domain::build(family);
    let daemons = net.start(|config| config);
    let stream = net.broadcast(family.ssm_group(1));
    expect_route(&net.first, &stream, "lan", &[]);

    let viewer = net.viewer.join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);
    for daemon in &daemons[1..] {
        daemon.expect_row("pim", &[&stream.group.to_string(), "joined,spt"]);
    }
    expect_route(&net.first, &stream, "lan", &["right"]);

    net.take_shortcut();
    expect_route(&net.first, &stream, "lan", &["shortcut"]);
    expect_route(&net.middle, &stream, "left", &[]);
    expect_steady(&net.screen, &stream);

    viewer.leave();
    expect_route(&net.first, &stream, "lan", &[]);
}

#[apply(both_families)]
fn a_new_source_is_registered_and_its_viewer_moves_to_the_shortest_path(family: Family) {
    let net = Domain::build(family);
    net.take_shortcut();
    let [at_first, at_middle] = [&net.first, &net.middle].map(|router| Tap::on(&router.host));
    let daemons = net.start_with_rp();
    let group = family.group(1);
    let viewer = net.viewer.join(group);
    daemons[1].expect_row("pim", &["*", &group.to_string(), "self", "right", "joined"]);
    expect_neighbors(&daemons);

    let stream = net.broadcast(group);
    viewer.expect_stream(&stream);
    assert_eq!(viewer.numbers(&stream)[0], 0, "the first datagram was not registered");
    expect_route(&net.first, &stream, "lan", &["shortcut"]);
    expect_route(&net.last, &stream, "shortcut", &["lan"]);
    expect_steady(&net.screen, &stream);

    for daemon in &daemons {
        expect_no_problem(daemon);
    }
    let state = pim_state(&daemons[2]);
    let routes = &state["address-family"][0]["topology-tree-info"][family.pick("ipv4-route", "ipv6-route")];
    let is_source_tree = |route: &&Value| route["source-address"] == json!(stream.source) && route["is-rpt"] == false;
    assert_has(
        entries(routes).find(is_source_tree).unwrap(),
        json!({"is-spt": true, "incoming-interface": "shortcut", "rp-address": net.middle.loopback(family)}),
    );

    let messages = |tap: &Tap, kind| tap.packets(|packet| is_pim(packet, kind));
    let [hellos, registers, joins] =
        [0, MockRouter::REGISTER, MockRouter::JOIN_PRUNE].map(|kind| messages(&at_middle, kind));
    let all = [hellos, registers, joins, messages(&at_first, MockRouter::REGISTER_STOP)].concat();
    let bytes: Vec<_> = all.into_iter().map(|packet| packet.bytes).collect();
    let dissection = tshark(
        &bytes,
        "-T fields -E occurrence=f -e pim.type -e pim.cksum.status -e _ws.malformed",
    );
    let verdicts: std::collections::BTreeSet<_> = dissection.lines().map(str::trim).collect();
    assert_eq!(Vec::from_iter(verdicts), ["0\t1", "1\t1", "2\t1", "3\t1"]);
}

#[apply(both_families)]
fn with_an_infinite_threshold_a_late_viewer_stays_on_the_shared_tree(family: Family) {
    let net = Domain::build(family);
    net.take_shortcut();
    let rp = net.middle.loopback(family);
    let [first, ..] = &net.start(|config| config.rp(rp).sm(json!({"asm": {"spt-switch": {"infinity": {}}}})));
    let stream = net.broadcast(family.group(1));
    first.expect_row("pim", &[&stream.source.to_string(), "register-stopped"]);

    let viewer = net.viewer.join(stream.group);
    viewer.expect_stream(&stream);
    expect_steady(&net.screen, &stream);
    expect_route(&net.first, &stream, "lan", &["right"]);
    expect_route(&net.last, &stream, "left", &["lan"]);

    viewer.block(stream.source);
    expect_route(&net.first, &stream, "lan", &[]);
    viewer.unblock(stream.source);
    viewer.expect_stream(&stream);
}
