//! Join time and memory on a box with many LANs, of which one after another starts to watch.

use std::net::IpAddr;
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mcastd_vm_tests::wire::{self, Content, Datagram, Record};
use mcastd_vm_tests::{Edge, Family, Link, ProxyConfig, Repeater, Subscribers, Tap, wait_for};

const FAMILY: Family = Family::Ipv4;
/// The LANs that are there, and those of them that watch.
const SIZES: [(u32, usize); 3] = [(25, 25), (250, 250), (1000, 250)];
const PROBE_INTERVAL: Duration = Duration::from_millis(1);
/// Keeps this program off the processors while the proxy works.
const PAUSE: Duration = Duration::from_millis(60);

pub fn run() {
    for (lans, watching) in SIZES {
        measure(lans, watching);
    }
}

fn measure(lans: u32, watching: usize) {
    let edge = Edge::build();
    let subscribers = Subscribers::plug(&edge.router, 0..lans);
    let daemon = edge.start(
        ProxyConfig::new("wan", &["sub*"])
            .only(FAMILY)
            .downstream("explicit-tracking", true),
    );
    let screens = Tap::on(&subscribers.links[0].host);
    let [channel, probe] = [1, 2].map(|number| FAMILY.group(number));
    let send = edge.provider.injector();
    send(&datagram(channel));

    let probe_sender = edge.provider.injector();
    let probing = Repeater::start(PROBE_INTERVAL, move || probe_sender(&datagram(probe)));
    let mut times = Vec::new();
    for (number, link) in (0..).zip(&subscribers.links).skip(lans as usize - watching) {
        times.push(time_join(
            link,
            Subscribers::ipv4_address(number),
            &screens,
            [channel, probe],
        ));
    }
    drop(probing);

    let arrivals = screens.henceforth();
    send(&datagram(channel));
    thread::sleep(Duration::from_secs(2));
    let copies = arrival_times(&arrivals, channel).len();
    assert_eq!(copies, watching, "copies of one datagram");
    times.sort();
    let [median, high, worst] =
        [times.len() / 2, times.len() * 9 / 10, times.len() - 1].map(|at| times[at].as_secs_f64() * 1e3);
    println!(
        "  {watching} of {lans} LANs: median {median:.1} ms, 90th percentile {high:.1} ms, worst {worst:.1} ms; \
         {:.1} MB resident, {:.1} MB private and dirty; {copies} copies of a datagram",
        daemon.process.resident_megabytes(),
        daemon.process.private_dirty_megabytes(),
    );
}

fn datagram(group: IpAddr) -> Vec<u8> {
    wire::data(FAMILY.source(1), group, Datagram { stream: 0, number: 0 })
}

fn arrival_times(tap: &Tap, group: IpAddr) -> Vec<Duration> {
    tap.collect(|packet| {
        (packet.destination == group && matches!(packet.content, Content::Data(_))).then_some(packet.time)
    })
}

/// From a join of the probe to its first datagram. The LAN then changes to the channel, and so keeps its slot.
fn time_join(link: &Link, viewer: IpAddr, screens: &Tap, [channel, probe]: [IpAddr; 2]) -> Duration {
    let inject = link.injector();
    let arrivals = screens.henceforth();
    let joined_at = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    inject(&wire::report(viewer, &[Record::join(probe)]));
    thread::sleep(PAUSE);
    let first = wait_for("the probe arrives", || arrival_times(&arrivals, probe).first().copied());
    inject(&wire::report(viewer, &[Record::join(channel), Record::leave(probe)]));
    wait_for("the probe stops", || {
        let later = screens.henceforth();
        thread::sleep(PAUSE);
        arrival_times(&later, probe).is_empty().then_some(())
    });
    first.saturating_sub(joined_at)
}
