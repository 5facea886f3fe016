//! The checks that other scenarios rely on do fail when they should.

use crate::prelude::*;

fn flowing() -> (Edge, Daemon, Stream) {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    let daemon = edge.start(Edge::config().downstream("explicit-tracking", true));
    edge.tv1.report(&[Record::join(group)]);
    let stream = edge.broadcast(group);
    edge.lan.expect_stream(&stream);
    (edge, daemon, stream)
}

#[apply(scenario)]
#[should_panic = "were forwarded"]
fn a_flowing_stream_is_not_taken_for_absent() {
    let (edge, _daemon, stream) = flowing();
    edge.expect_absent(&edge.lan.henceforth(), &stream);
}

#[apply(scenario)]
#[should_panic = "jumps between"]
fn an_interrupted_stream_is_not_taken_for_unbroken() {
    let (edge, _daemon, stream) = flowing();
    edge.tv1.report(&[Record::leave(stream.group)]);
    edge.expect_stop(&edge.lan, &stream);
    edge.tv1.report(&[Record::join(stream.group)]);
    edge.lan.expect_unbroken(&stream);
}
