//! PIM in one table with the proxy, the AMT relay and plain LANs, and in a VRF.

use mcastd_vm_tests::amt::{MockGateway, RelayConfig};

use crate::prelude::*;

#[apply(both_families)]
fn an_amt_relay_joins_by_pim(family: Family) {
    let net = Domain::build(family);
    let [first, middle, _] = net.configs();
    let _others = [net.first.start(first), net.middle.start(middle)];
    let relay = net.last.address(family, 4);
    let _relay = net
        .last
        .start(PimConfig::new(family, &["left"]).added_to(RelayConfig::new(&[relay])));
    let stream = net.broadcast(family.ssm_group(1));
    MockGateway::at(&net.viewer.host, net.viewer.address(family), relay).watch(&stream);
    expect_route(&net.last, &stream, "left", &["amtr0"]);
}

#[apply(both_families)]
fn joins_draw_a_stream_from_a_proxys_upstream_to_a_lan_without_pim(family: Family) {
    let net = Domain::build(family);
    let provider = Tap::on(&net.source.host);
    let [_, middle, _] = net.configs();
    let proxy = ProxyConfig::new("lan", &["shortcut"]).only(family);
    let _daemons = [
        net.first.start(PimConfig::new(family, &["right"]).added_to(proxy)),
        net.middle.start(middle),
        net.last.start(PimConfig::new(family, &["left"]).querier("lan")),
    ];
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.viewer.join_source(stream.source, stream.group);
    provider.expect_record(&wire::Record::new(wire::Kind::Allow, stream.group, &[stream.source]));
    viewer.expect_stream(&stream);
    viewer.leave();
    provider.expect_record(&wire::Record::new(wire::Kind::Block, stream.group, &[stream.source]));
}

#[apply(both_families)]
fn a_vrf_has_its_own_routes_and_rp(family: Family) {
    let net = Domain::build(family);
    let rp = Node::loopback_of(family, 7);
    net.middle.host.ip(&format!(
        "link add name red up type vrf table 10
         address add {} dev red
         link set left master red
         link set right master red
         address flush dev left
         address flush dev right",
        only(rp)
    ));
    net.middle.join_network("left", 2);
    net.middle.join_network("right", 3);
    net.middle.route_with(&[1], &[], (2, 1), "vrf red");
    net.first.route(&[], &[7], (2, 2));
    net.last.route(&[], &[7], (3, 2));
    let rps = json!([
        {"rp-address": rp, "vrf": ["red"], "sm": {}},
        {"rp-address": net.middle.loopback(family), "sm": {"override": true}},
    ]);
    let [first, middle, last] = net.configs();
    let _others = [net.first.start(first.rp(rp)), net.last.start(last.rp(rp))];
    let middle = net.middle.start(with_metrics(middle.rps(rps)));

    let stream = net.broadcast(family.group(1));
    let _viewer = net.viewer.join(stream.group);
    expect_route(&net.middle, &stream, "left", &["right"]);
    expect_route(&net.first, &stream, "lan", &["right"]);
    expect_steady(&net.screen, &stream);
    let table = &pim_state(&middle)["address-family"][0]["mcastd:table"][0];
    assert_has(
        table,
        json!({"number": 10, "vrf": "red", "register-device": "pim-rega", "sources": 1}),
    );
    assert_has(&table["rp-mapping"][0], json!({"rp-address": rp}));
    Scrape::when(&net.middle.host, "pim_neighbors", &["left"], 1).assert_promtool_accepts();
}
