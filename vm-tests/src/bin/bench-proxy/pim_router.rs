//! A PIM router between a source's LAN and a downstream neighbour, beside FRR's pimd in its place.

use std::net::IpAddr;
use std::thread;
use std::time::{Duration, Instant};

use mcastd_vm_tests::pim::{Frr, MockRouter, Node, PimConfig, connect, is_pim};
use mcastd_vm_tests::wire::{self, Datagram};
use mcastd_vm_tests::{Daemon, Family, Link, Process, Repeater, Tap, eventually, wait_up_to};

const FAMILY: Family = Family::Ipv4;
const JOINS: u32 = 300;
const CHANNELS: u32 = 10_000;
const GROUPS_IN_MESSAGE: usize = 70;
const PAUSE: Duration = Duration::from_millis(100);

enum Program {
    Mcastd(Box<Daemon>),
    Frr(Frr),
}

impl Program {
    fn processes(&self) -> Vec<&Process> {
        match self {
            Self::Mcastd(daemon) => vec![&daemon.process],
            Self::Frr(frr) => vec![&frr.pimd, &frr.zebra],
        }
    }

    fn processor_time(&self) -> Duration {
        self.processes().into_iter().map(Process::processor_time).sum()
    }
}

struct Bed {
    router: Node,
    program: Program,
    source: Link,
    neighbor: MockRouter,
    downstream: Tap,
}

impl Bed {
    fn start(is_frr: bool) -> Self {
        let router = Node::router(1);
        let [source, neighbor] = [8, 9].map(Node::station);
        connect(1, (&router, "lan"), (&source, "eth"));
        connect(2, (&router, "down"), (&neighbor, "eth"));
        let downstream = Tap::on(&neighbor.host);
        let program = if is_frr {
            Program::Frr(Frr::start(&router.host, &["lan", "down"], &[], router.loopback(FAMILY)))
        } else {
            Program::Mcastd(router.start(PimConfig::new(FAMILY, &["lan", "down"])).into())
        };
        eventually("the router says Hello", || {
            !downstream.packets(|packet| is_pim(packet, 0)).is_empty()
        });
        let neighbor = MockRouter::at(&neighbor.link("eth"), neighbor.address(FAMILY, 2));
        thread::sleep(Duration::from_secs(2));
        Self {
            router,
            program,
            source: source.link("eth"),
            neighbor,
            downstream,
        }
    }

    fn join(&self, groups: &[IpAddr]) {
        let source = Node::address_of(FAMILY, 1, 8);
        for groups in groups.chunks(GROUPS_IN_MESSAGE) {
            self.neighbor.join(self.router.address(FAMILY, 2), source, groups);
        }
    }

    /// The source is already sending, every millisecond.
    fn join_latency(&self, group: IpAddr, at_router: &Tap) -> Duration {
        let packet = datagram(group);
        let inject = self.source.injector();
        let _sender = Repeater::start(Duration::from_millis(1), move || inject(&packet));
        thread::sleep(PAUSE);
        let at_router = at_router.henceforth();
        self.join(&[group]);
        thread::sleep(PAUSE);
        let first = wait_up_to(Duration::from_secs(30), "the stream arrives", || {
            self.downstream
                .packets(|packet| packet.destination == group)
                .into_iter()
                .next()
        });
        let is_our_join = |packet: &wire::Packet| is_pim(packet, MockRouter::JOIN_PRUNE);
        first.time - at_router.packets(is_our_join)[0].time
    }

    /// Sends the Joins, and then a datagram for each channel that has not come through, until all have.
    fn converge(&self, groups: &[IpAddr]) -> Duration {
        let inject = self.source.injector();
        let mut missing: std::collections::BTreeSet<_> = groups.iter().copied().collect();
        let mut downstream = self.downstream.henceforth();
        let start = Instant::now();
        while !missing.is_empty() {
            assert!(start.elapsed().as_secs() < 600, "{} channels never come", missing.len());
            let round = Vec::from_iter(missing.iter().copied());
            self.join(&round);
            for &group in &round {
                inject(&datagram(group));
            }
            // The round ends when nothing has come for a while.
            loop {
                thread::sleep(PAUSE);
                let next = downstream.henceforth();
                let arrived = downstream.collect(|packet| [packet.destination]);
                downstream = next;
                if arrived.iter().filter(|group| missing.remove(group)).count() == 0 || missing.is_empty() {
                    break;
                }
            }
        }
        start.elapsed()
    }
}

fn datagram(group: IpAddr) -> Vec<u8> {
    wire::data(Node::address_of(FAMILY, 1, 8), group, Datagram { stream: 0, number: 0 })
}

/// The programs take turns, so that both meet the same noise.
fn compare_latencies(programs: &[(&str, bool)]) {
    let beds: Vec<_> = programs.iter().map(|&(_, is_frr)| Bed::start(is_frr)).collect();
    let taps: Vec<_> = beds.iter().map(|bed| Tap::on(&bed.router.host)).collect();
    let mut samples = vec![Vec::new(); beds.len()];
    for number in 1..=JOINS {
        for ((bed, at_router), times) in beds.iter().zip(&taps).zip(&mut samples) {
            times.push(bed.join_latency(FAMILY.ssm_group(number), at_router));
        }
    }
    for ((name, _), mut times) in programs.iter().zip(samples) {
        times.sort();
        let [median, high] = [50, 90].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3);
        println!("  {name:7} Join to first datagram: median {median:.2} ms, 90th percentile {high:.2} ms");
    }
}

pub fn run() {
    let mut programs = vec![("mcastd", false)];
    if Frr::is_installed() {
        programs.push(("FRR", true));
    } else {
        println!("  FRR is not installed");
    }
    compare_latencies(&programs);
    for (name, is_frr) in programs {
        let bed = Bed::start(is_frr);
        let before = bed.program.processor_time();
        let time = bed.converge(&Vec::from_iter((1..=CHANNELS).map(|number| FAMILY.ssm_group(number))));
        let busy = bed.program.processor_time() - before;
        let resident = bed.program.processes()[0].resident_megabytes();
        println!("  {name:7} {CHANNELS} (S,G): {time:.1?}, {busy:.1?} of processor time, {resident:.1} MB resident");
    }
}
