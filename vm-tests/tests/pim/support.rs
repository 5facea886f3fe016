//! Telling which way a stream takes.

use crate::prelude::*;

/// Waits until the router takes the stream from `input`, and sends it to exactly these links.
#[track_caller]
pub fn expect_route(router: &Node, stream: &Stream, input: &str, outputs: &[&str]) {
    eventually(&format!("{stream} goes from {input} to {outputs:?}"), || {
        let route = router.host.route(stream.source, stream.group);
        route.is_some_and(|route| route.input == input && route.outputs == outputs)
    });
}

/// Waits until a run of datagrams arrives with none lost or doubled, and returns the tap from its start on.
#[track_caller]
pub fn expect_steady(tap: &Tap, stream: &Stream) -> Tap {
    wait_for(&format!("{stream} is steady"), || {
        let tap = tap.henceforth();
        stream.wait_for_more(10);
        let numbers = tap.numbers(stream);
        (numbers.len() >= 5 && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1)).then_some(tap)
    })
}

/// The state of PIM in the first family, which has to be valid.
#[track_caller]
pub fn pim_state(daemon: &Daemon) -> Value {
    let tree = daemon.state();
    assert_valid(&tree);
    tree["ietf-routing:routing"]["control-plane-protocols"]["ietf-pim-base:pim"].clone()
}

/// The three routers have found each other.
#[track_caller]
pub fn expect_neighbors([first, middle, last]: &[Daemon; 3]) {
    for (daemon, links) in [
        (first, ["right", "shortcut"]),
        (middle, ["left", "right"]),
        (last, ["left", "shortcut"]),
    ] {
        for link in links {
            daemon.expect_log(&[link, "is a PIM neighbour"]);
        }
    }
}
