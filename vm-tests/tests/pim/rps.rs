//! The ways to know an RP.

use crate::prelude::*;

#[apply(both_families)]
fn the_bootstrap_router_tells_every_router_the_rp(family: Family) {
    let net = Domain::build(family);
    // The viewer's host is also the bootstrap router, with the loopback 9.
    net.first.route(&[], &[9], (2, 2));
    net.middle.route(&[], &[9], (3, 3));
    let neighbor = net.viewer.control_address(family);
    let bsr = Node::loopback_of(family, 9);
    net.last.host.ip(&format!("route add {bsr} via {neighbor} dev lan"));
    let daemons = net.start(|config| config);
    expect_neighbors(&daemons);
    let stream = net.broadcast(family.group(1));
    let viewer = net.viewer.join(stream.group);
    expect_problem(&daemons[2], &["no RP is known"], "run a bootstrap router");

    let rp = net.middle.loopback(family);
    MockRouter::at(&net.viewer, neighbor).bootstrap(bsr, rp);
    viewer.expect_stream(&stream);
    expect_no_problem(&daemons[2]);
    let state = &pim_state(&daemons[0])["address-family"][0]["ietf-pim-rp:rp"];
    assert_has(&state["bsr"]["bsr"], json!({"address": bsr, "priority": 64}));
    assert_has(
        &state["rp-list"][family.pick("ipv4-rp", "ipv6-rp")][0],
        json!({"rp-address": rp, "info-source-type": "ietf-pim-rp:bootstrap"}),
    );
}

#[apply(scenario)]
fn an_ipv6_group_may_name_its_rp() {
    let net = Domain::build(Family::Ipv6);
    let daemons = net.start(|config| config);
    let stream = net.broadcast(address("ff7e:230:2001:db8:c::1234"));
    net.viewer.join(stream.group).expect_stream(&stream);
    daemons[0].expect_row("pim", &[&stream.source.to_string(), "2001:db8:c::2"]);
}

#[apply(both_families)]
fn anycast_rps_tell_each_other_of_sources(family: Family) {
    let net = Domain::build(family);
    net.middle.add_loopback(7);
    net.last.add_loopback(7);
    net.first.route(&[], &[7], (2, 2));
    let members = [&net.middle, &net.last].map(|router| router.loopback(family));
    let _daemons = net.start(|config| config.anycast_rp(Node::loopback_of(family, 7), &members));
    let stream = net.broadcast(family.group(1));
    let _viewer = net.viewer.join(stream.group);
    expect_route(&net.last, &stream, "left", &["lan"]);
    expect_steady(&net.screen, &stream);
}
