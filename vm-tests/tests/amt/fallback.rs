//! Native first, with a tunnel for the channels that are silent there.

use mcastd_vm_tests::inspect::{Diagnosis, Scrape, Tree, with_metrics};

use crate::prelude::*;

#[apply(both_families)]
fn only_the_silent_channel_takes_the_tunnel_through_reload_and_restart_and_then_moves_back(family: Family) {
    let net = Internet::build();
    net.gateway.ip("link set lo up");
    let provider = net.plug_native_provider();
    let native_link = Tap::on(&provider.host);
    let relays_link = Tap::on(&net.provider.host);
    let screen = Tap::on(&net.tv.host);
    let _relay = net.start_relay(Internet::relay_config());
    let config = |timeout| with_metrics(native_first(family, Internet::relay_address(family, 1), timeout));
    let mut home = Launch::with_config(&net.gateway, config(4.0)).supervised().start();
    let [tunnelled, spare] = [1, 2].map(|number| net.broadcast(family.ssm_group(number)));
    let [native, steady] = [&tunnelled, &spare].map(|stream| provider.stream(stream.source, stream.group));
    let _viewers = [&native, &steady].map(|stream| net.tv.join_source(stream.source, stream.group));
    screen.expect_stream(&native);

    drop(native);
    screen.expect_stream(&tunnelled);
    let group = tunnelled.group.to_string();
    home.expect_row("routes", &[&group, "amt0(silent:wan)"]);
    eventually("doctor says why", || {
        Diagnosis::of(&home).has_note("so amt0 carries it")
    });
    expect_no_problem(&home);
    Scrape::when(&net.gateway, "upstream_silent_channels", &["wan", family.name()], 1).assert_promtool_accepts();
    assert_valid(&home.state());

    // With this timeout, only what the last process knew can keep the channel in the tunnel.
    home.reload(config(3000.0));
    home.restart(Signal::SIGTERM, |_| ());
    assert_eq!(
        Tree::of(&home, family).upstream("wan")["mcastd:status"]["silent-channels"],
        1
    );
    screen.expect_unbroken(&tunnelled);
    assert!(
        native_link
            .records(tunnelled.group)
            .iter()
            .all(|record| record.kind != Kind::Block)
    );

    let native = provider.stream(tunnelled.source, tunnelled.group);
    screen.expect_stream(&native);
    relays_link.expect_record(&Record::new(Kind::Block, tunnelled.group, &[tunnelled.source]));
    screen.expect_unbroken(&native);
    screen.expect_unbroken(&steady);
    assert_eq!(relays_link.records(spare.group), []);
}

#[apply(scenario)]
fn a_second_provider_backs_an_any_source_join() {
    let family = Family::Ipv4;
    let edge = Edge::build();
    let model = Model::without_lans(family)
        .downstream("lan", json!({}))
        .upstream("wan", json!({"priority": 1, "silence-timeout": 0.5}))
        .upstream("lan2", json!({}));
    let _daemon = edge.start(model);
    let viewer = edge.tv1.join(family.group(1));
    edge.lan2.expect_record(&Record::join(family.group(1)));
    let backup = edge.tv3.stream(family.source(1), family.group(1));
    viewer.expect_stream(&backup);
    let native = edge.broadcast(backup.group);
    viewer.expect_stream(&native);
    edge.lan2.expect_record(&Record::leave(backup.group));
}
