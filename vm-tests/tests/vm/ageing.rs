//! What nobody refreshes goes away.

use std::time::Instant;

use crate::prelude::*;

#[apply(both_families)]
fn a_silent_host_lasts_for_the_group_membership_interval_and_an_answering_one_stays(family: Family) {
    let edge = Edge::build();
    let [silent, answering] = [1, 2].map(|number| family.group(number));
    let _daemon = edge.start(
        Edge::config()
            .downstream("query-interval", 3)
            .downstream("query-max-response-time", 2),
    );
    let [ending, lasting] = [silent, answering].map(|group| edge.broadcast(group));
    let viewer = edge.tv2.join(answering);
    eventually("the viewer has sent its join", || {
        !edge.wan.records(answering).is_empty()
    });
    viewer.expect_stream(&lasting);

    let start = Instant::now();
    edge.tv1.report(&[Record::join(silent)]);
    edge.lan.expect_stream(&ending);
    edge.wan.expect_record(&Record::leave(silent));
    // RFC 9776 section 8.4. A slow machine can only lengthen it.
    assert!(
        start.elapsed() >= Duration::from_secs(2 * 3 + 2 * 2),
        "expired after {:?}",
        start.elapsed()
    );
    edge.expect_stop(&edge.lan, &ending);
    edge.lan.expect_unbroken(&lasting);
}

/// One scenario for both families, since it takes two minutes.
#[apply(scenario)]
fn a_flow_that_has_ended_leaves_the_kernel_and_a_live_one_stays() {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    let live = Family::BOTH.map(|family| (edge.tv1.join(family.group(1)), edge.broadcast(family.group(1))));
    let ended = Family::BOTH.map(|family| {
        let stream = edge.broadcast(family.group(2));
        eventually("the flow has a route", || {
            edge.router.route(stream.source, stream.group).is_some()
        });
        (stream.source, stream.group)
    });

    wait_up_to(Duration::from_secs(240), "the idle routes are gone", || {
        // Keeps the viewers' sockets drained, and the dear look at the routes rare.
        for (viewer, stream) in &live {
            stream.wait_for_more(50);
            viewer.expect_stream(stream);
        }
        ended
            .iter()
            .all(|&(source, group)| edge.router.route(source, group).is_none())
            .then_some(())
    });
    for (_, stream) in &live {
        edge.lan.expect_unbroken(stream);
    }
}
