//! What a viewer waits for behind three PIM routers, which all run mcastd or all FRR.

use std::thread;
use std::time::Duration;

use mcastd_vm_tests::pim::{Domain, Frr};
use mcastd_vm_tests::wire::{self, Content, Datagram, Kind, Record};
use mcastd_vm_tests::{Daemon, Family, Repeater, Tap, wait_up_to};

const FAMILY: Family = Family::Ipv4;
const JOINS: u32 = 150;
const PATIENCE: Duration = Duration::from_secs(90);
/// Keeps this program off the processors while the routers work.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Routers {
    mcastd: Vec<Daemon>,
    frr: Vec<Frr>,
}

struct Bed {
    name: &'static str,
    domain: Domain,
    at_last_hop: Tap,
    _routers: Routers,
}

#[derive(Clone, Copy)]
enum Tree {
    Source,
    Shared,
}

impl Bed {
    fn start(is_frr: bool) -> Self {
        let domain = Domain::build(FAMILY);
        let mut routers = Routers::default();
        if is_frr {
            routers.frr.extend([1, 2, 3].map(|number| domain.start_frr(number, 2)));
        } else {
            routers.mcastd.extend(domain.start_with_rp());
        }
        let bed = Self {
            name: if is_frr { "FRR" } else { "mcastd" },
            at_last_hop: Tap::on(&domain.last.host),
            domain,
            _routers: routers,
        };
        let mut numbers = JOINS + 1..;
        for tree in [Tree::Source, Tree::Shared] {
            wait_up_to(PATIENCE, "the routers know each other", || {
                bed.join_latency(tree, numbers.next()?)
            });
        }
        bed
    }

    /// The source is already sending, every millisecond. `None` if nothing has come after a pause.
    fn join_latency(&self, tree: Tree, number: u32) -> Option<Duration> {
        let Domain { source, viewer, .. } = &self.domain;
        let sender = source.address(FAMILY);
        let record = match tree {
            Tree::Source => Record::new(Kind::Allow, FAMILY.ssm_group(number), &[sender]),
            Tree::Shared => Record::join(FAMILY.group(number)),
        };
        let packet = wire::data(sender, record.group, Datagram { stream: 0, number: 0 });
        let inject = source.injector();
        let _sending = Repeater::start(Duration::from_millis(1), move || inject(&packet));
        thread::sleep(PAUSE);
        let at_last_hop = self.at_last_hop.henceforth();
        let screen = self.domain.screen.henceforth();
        viewer.injector()(&wire::report(viewer.address(FAMILY), std::slice::from_ref(&record)));
        thread::sleep(PAUSE);
        let arrivals = screen.packets(|packet| packet.destination == record.group && is_data(packet));
        Some(arrivals.first()?.time - at_last_hop.expect_record(&record).time)
    }
}

fn is_data(packet: &wire::Packet) -> bool {
    matches!(packet.content, Content::Data(_))
}

/// The programs take turns, so that both meet the same noise.
pub fn run() {
    let mut beds = vec![Bed::start(false)];
    if Frr::is_installed() {
        beds.push(Bed::start(true));
    } else {
        println!("  FRR is not installed");
    }
    for (tree, label) in [(Tree::Source, "(S,G)"), (Tree::Shared, "(*,G)")] {
        let mut samples = vec![Vec::new(); beds.len()];
        for number in 1..=JOINS {
            for (bed, times) in beds.iter().zip(&mut samples) {
                times.extend(bed.join_latency(tree, number));
            }
        }
        for (bed, mut times) in beds.iter().zip(samples) {
            times.sort();
            let [median, high] = [50, 90].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3);
            println!(
                "  {:7} {label} report to first datagram: median {median:.2} ms, 90th percentile {high:.2} ms; \
                 {} of {JOINS} came within {PAUSE:?}",
                bed.name,
                times.len()
            );
        }
    }
}
