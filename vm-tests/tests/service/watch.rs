//! `mcastd show routes --watch`.

use std::process::Command;

use crate::prelude::*;

/// A table's figures for one route.
#[derive(Clone, Copy, Debug)]
struct Reading {
    bits_per_second: f64,
    packets_per_second: f64,
    packets: f64,
}

fn number(cell: &str) -> Option<f64> {
    cell.replace('k', "e3").parse().ok()
}

fn readings(watch: &Process, group: IpAddr) -> Vec<Reading> {
    let reading = |row: &str| match row.split_whitespace().collect::<Vec<_>>()[..] {
        [_, its_group, "wan", "lan", bits, rate, packets, _] if its_group == group.to_string() => Some(Reading {
            bits_per_second: number(bits)?,
            packets_per_second: number(rate)?,
            packets: number(packets)?,
        }),
        _ => None,
    };
    watch.log().lines().filter_map(reading).collect()
}

#[apply(both_families)]
fn rates_follow_the_stream_and_the_watch_outlasts_a_restart(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let mut daemon = start_supervised(&edge, one_lan(family));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, group);
    let packet_bits = 8.0 * edge.lan.packets(|packet| packet.destination == group)[0].bytes.len() as f64;
    // A process keeps only its standard error.
    let show = daemon.command(&["show", "routes", "--watch"]);
    let mut shell = Command::new("sh");
    shell
        .args(["-c", r#"exec "$0" "$@" >&2"#])
        .arg(show.get_program())
        .args(show.get_args());
    let watch = Process::spawn(&edge.router, &mut shell);

    let [earlier, later] = wait_for("two tables in a row show a rate", || {
        readings(&watch, group)
            .last_chunk()
            .copied()
            .filter(|pair| pair.iter().all(|reading| reading.packets_per_second > 0.0))
    });
    // Tables are at least a second apart, and their figures are rounded.
    assert!(
        later.packets_per_second <= later.packets - earlier.packets + 1.0,
        "{earlier:?} {later:?}"
    );
    assert!(
        (later.bits_per_second / packet_bits - later.packets_per_second).abs() < 1.0,
        "{later:?}"
    );

    daemon.restart(Signal::SIGTERM, |daemon| {
        let socket = daemon.socket_path();
        eventually("the watch says that the daemon is away", || {
            watch.log().contains(socket.to_str().unwrap())
        });
    });
    drop(stream);
    eventually("the rate falls to zero", || {
        readings(&watch, group).last().unwrap().packets_per_second == 0.0
    });
    assert!(!watch.log().contains('\x1b'), "a pipe gets terminal codes");
}
