//! What goes on in the background. Each load keeps using new groups, so that whatever is kept for a group would add up.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use mcastd_vm_tests::wire::{self, Kind, Query, Record};
use mcastd_vm_tests::{Family, Link, Repeater};

use crate::site::Site;
use crate::watch::watched_group;

const JOINS_PER_REPORT: u32 = 8;
/// The flood's groups come round again after this many, well within each family's SSM range.
const FLOOD_GROUPS: u32 = 1 << 23;

pub struct Load {
    name: String,
    steps: Arc<AtomicU32>,
    thread: Repeater,
}

impl Load {
    /// `step` is given its number.
    fn start(family: Family, what: &str, pause_ms: u64, step: impl Fn(u32) + Send + 'static) -> Self {
        let steps = Arc::new(AtomicU32::new(0));
        let counter = steps.clone();
        let thread = Repeater::start(Duration::from_millis(pause_ms), move || {
            step(counter.fetch_add(1, Ordering::Relaxed));
        });
        Self {
            name: format!("{family:?} {what}"),
            steps,
            thread,
        }
    }

    pub fn finish(self) {
        drop(self.thread);
        println!("{} {}", self.steps.load(Ordering::Relaxed), self.name);
    }
}

pub fn start_all(site: &Site) -> Vec<Load> {
    let mut loads = Vec::new();
    for family in Family::BOTH {
        loads.extend([
            Load::start(family, "channel changes", 200, zapping(site, family)),
            Load::start(family, "flood reports", 5, flood(&site.flooder, family)),
            Load::start(family, "rounds of five damaged packets", 50, damage(site, family)),
        ]);
    }
    loads
}

/// A second viewer on the watched LAN gets each new channel, and keeps passing through the watched one.
fn zapping(site: &Site, family: Family) -> impl Fn(u32) + use<> {
    let provider = site.provider.clone();
    let zapper = site.zapper.clone();
    move |step| {
        let group = family.group(2 + step);
        let viewers = [group, watched_group(family)].map(|group| zapper.join(group));
        viewers[0].expect_stream(&provider.stream(family.source(1), group));
        for viewer in viewers {
            viewer.leave();
        }
    }
}

/// Half of the joins are taken back by the next report. The rest fill the table, and expire.
fn flood(link: &Link, family: Family) -> impl Fn(u32) + use<> {
    let inject = link.injector();
    let sender = link.control_address(family);
    move |step| {
        let record = |kind, step: u32, place| {
            let number = step.wrapping_mul(JOINS_PER_REPORT).wrapping_add(place) % FLOOD_GROUPS;
            Record::new(kind, family.ssm_group(number), &[family.source(1), family.source(2)])
        };
        let leaves = (0..JOINS_PER_REPORT / 2).map(|place| record(Kind::Block, step.wrapping_sub(1), place));
        let joins = (0..JOINS_PER_REPORT).map(|place| record(Kind::Allow, step, place));
        inject(&wire::report(sender, &leaves.chain(joins).collect::<Vec<_>>()));
    }
}

fn flip_bit(bytes: &[u8], step: u32) -> Vec<u8> {
    let bit = step as usize % (8 * bytes.len());
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

/// Goes through every bit and every length of a query upstream, and of a report on the watched LAN. The flooded LAN
/// gets the damage behind a valid checksum.
fn damage(site: &Site, family: Family) -> impl Fn(u32) + use<> {
    let [upstream, watched, flooded] = [&site.provider, &site.zapper, &site.flooder].map(Link::injector);
    let group = watched_group(family);
    let sources = [family.source(1), family.source(2)];
    let query = Query::about(group, &sources).packet(site.provider.control_address(family));
    let report = wire::report(
        site.zapper.control_address(family),
        &[Record::new(Kind::Block, group, &sources)],
    );
    let header_len = family.pick(24, 48);
    let flooder = site.flooder.control_address(family);
    let routers: IpAddr = family.address("224.0.0.22", "ff02::16");
    move |step| {
        for (inject, packet) in [(&upstream, &query), (&watched, &report)] {
            inject(&flip_bit(packet, step));
            let kept_len = step as usize % (packet.len() - header_len);
            inject(&packet[..header_len + kept_len]);
        }
        let mut message = flip_bit(&report[header_len..], step);
        message[2..4].fill(0);
        flooded(&wire::control(flooder, routers, message, true));
    }
}
