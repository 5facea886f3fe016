//! mcastd in each place of a domain whose other routers run FRR. `make frr-test` runs these.

use crate::prelude::*;

/// The routers go by their numbers, from the first hop on.
fn plays_and_prunes(ours: u32, rp: u32) {
    let family = Family::Ipv4;
    let net = Domain::build(family);
    let mut others = Vec::new();
    let mut daemon = None;
    for (router, config) in net.routers().into_iter().zip(net.configs()) {
        if router.number == ours {
            daemon = Some(router.start(config.rp(Node::loopback_of(family, rp))));
        } else {
            others.push(net.start_frr(router.number, rp));
        }
    }
    let mut daemon = daemon.unwrap();
    daemon.expect_log(&["is a PIM neighbour"]);

    let source = net.source.address(family);
    let viewers = [
        net.viewer.join_source(source, family.ssm_group(1)),
        net.viewer.join(family.group(1)),
    ];
    let streams = [family.ssm_group(1), family.group(1)].map(|group| net.broadcast(group));
    for stream in &streams {
        expect_route(&net.first, stream, "lan", &["right"]);
        expect_steady(&net.screen, stream);
    }
    expect_no_problem(&daemon);

    let screen = net.screen.henceforth();
    daemon.restart(Signal::SIGTERM, |_| {});
    streams[0].wait_for_more(50);
    for stream in &streams {
        screen.expect_unbroken(stream);
    }

    for viewer in viewers {
        viewer.leave();
    }
    // Between two of FRR's own routers, a shared tree often outlasts its last viewer, whoever the first hop is.
    let pruned = if ours == 1 { &streams[..1] } else { &streams[..] };
    let last_hop = Tap::on(&net.last.host);
    eventually("the trees are pruned", || {
        let last_hop = last_hop.henceforth();
        streams[0].wait_for_more(10);
        pruned.iter().all(|stream| last_hop.numbers(stream).is_empty())
    });
}

#[apply(scenario)]
fn as_the_first_hop() {
    plays_and_prunes(1, 2);
}

#[apply(scenario)]
fn as_the_rp() {
    plays_and_prunes(2, 2);
}

#[apply(scenario)]
fn in_transit() {
    plays_and_prunes(2, 1);
}

#[apply(scenario)]
fn as_the_last_hop() {
    plays_and_prunes(3, 2);
}
