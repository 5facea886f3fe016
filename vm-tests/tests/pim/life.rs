//! Restarts, reloads and stops.

use crate::prelude::*;

#[apply(both_families)]
fn a_restart_or_reload_of_any_router_loses_nothing(family: Family) {
    stay_on_one_core();
    let net = Domain::build(family);
    let mut daemons = net.start_with_rp();
    let streams = [family.ssm_group(1), family.group(1)].map(|group| net.broadcast(group));
    let _viewers = [
        net.viewer.join_source(streams[0].source, streams[0].group),
        net.viewer.join(streams[1].group),
    ];
    for stream in &streams {
        expect_route(&net.middle, stream, "left", &["right"]);
        expect_route(&net.first, stream, "lan", &["right"]);
        expect_steady(&net.screen, stream);
    }

    let screen = net.screen.henceforth();
    for daemon in &mut daemons {
        daemon.restart(Signal::SIGTERM, |_| streams[0].wait_for_more(3));
        daemon.restart(Signal::SIGKILL, |_| streams[0].wait_for_more(3));
    }
    let [_, middle, _] = net.configs();
    daemons[1].reload(
        middle
            .rp(net.middle.loopback(family))
            .link("left", json!({"hello-interval": 7})),
    );
    streams[0].wait_for_more(10);
    for stream in &streams {
        screen.expect_unbroken(stream);
    }
}

#[apply(both_families)]
fn a_stop_prunes_and_a_new_start_is_joined_again_at_once(family: Family) {
    let net = Domain::build(family);
    let [_first, mut middle, last] = net.start(|config| config);
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.viewer.join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);

    middle.stop(Signal::SIGINT);
    expect_route(&net.first, &stream, "lan", &[]);
    last.expect_log(&["left", "is gone"]);
    let [_, config, _] = net.configs();
    drop(middle);
    let middle = net.middle.start(config.clone());
    viewer.expect_stream(&stream);

    middle.reload(PimConfig::new(family, &["left"]));
    expect_route(&net.first, &stream, "lan", &[]);
    middle.reload(config.querier("right"));
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn a_link_that_is_made_anew_carries_its_trees_again(family: Family) {
    let net = Domain::build(family);
    let _daemons = net.start(|config| config);
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.viewer.join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);

    net.last.host.ip("link delete left");
    expect_route(&net.first, &stream, "lan", &[]);
    connect(3, (&net.middle, "right"), (&net.last, "left"));
    net.last.route(&[1], &[], (3, 2));
    viewer.expect_stream(&stream);
}
