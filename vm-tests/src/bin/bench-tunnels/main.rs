//! Measures the data path and memory of tunnels. Only the `mvpn` ones need a kernel with VRFs and multicast routing.
//!
//! Arguments select benchmarks by the start of their names.

mod bed;
mod cores;
mod fanout;
mod gateway;
mod lineup;
mod load;
mod replicators;
mod stream;
mod tunnels;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

const BENCHMARKS: [(&str, fn()); 8] = [
    ("amt-fanout", fanout::of_relays),
    ("amt-paced", fanout::paced),
    ("amt-threads", fanout::with_threads),
    ("amt-stream", stream::run),
    ("amt-gateway", gateway::run),
    ("amt-tunnels", tunnels::run),
    ("mvpn-fanout", fanout::of_ingress_replication),
    ("mvpn-labelled", fanout::of_labelled_frames),
];

fn main() {
    let prefixes: Vec<_> = std::env::args().skip(1).collect();
    let mut wanted = BENCHMARKS.to_vec();
    wanted.retain(|(name, _)| prefixes.is_empty() || prefixes.iter().any(|prefix| name.starts_with(prefix)));
    assert!(
        !wanted.is_empty(),
        "the benchmarks are {:?}",
        BENCHMARKS.map(|(name, _)| name)
    );

    // Each gateway is a socket.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    cores::leave_measured_core();
    print!(
        "Linux {}",
        std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap()
    );
    for (name, run) in wanted {
        println!("\n{name}");
        run();
    }
}
