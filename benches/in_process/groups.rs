//! A proxy with one tracked viewer of many groups. Each report goes from bytes to the upstream's answer.

use std::hint::black_box;
use std::time::Duration;

use mcastd::membership::Attachment;
use mcastd::membership::host::Host;
use mcastd::membership::router::{Census, Router};
use mcastd::proxy::{Port, PortId, Proxy, Role};
use mcastd::time::Time;
use mcastd::wire::gmp::{Message, Packet, Record, RecordKind};
use mcastd_config::{Downstream, Family, Upstream, Version};

use crate::{microseconds_each, nth, peak_megabytes};

const WAN: PortId = PortId(0);
const LAN: PortId = PortId(1);

pub fn run(family: Family, source_specific: bool) {
    let mut proxy = Proxy::new(family);
    let lan = Downstream { explicit_tracking: true, ..Downstream::new("lan") };
    proxy.add_port(LAN, Port::new(Role::Downstream(Router::new(family, lan, Census::default()).into())));
    proxy.add_port(
        WAN,
        Port::new(Role::Upstream(Upstream::new("wan").into(), Host::new(family, Version::V3, None, 1).into())),
    );
    let neighbour = |n| nth(family.pick("192.0.2.0", "fe80::"), n);
    for id in [WAN, LAN] {
        proxy.set_link(Time::START, id, Some(Attachment { address: neighbour(1), subnets: vec![], mtu: 1500, run: 1 }));
    }
    let (first_group, [join, refresh, leave]) = match source_specific {
        true => (family.pick("232.0.0.0", "ff3e::"), [RecordKind::Allow, RecordKind::IsInclude, RecordKind::Block]),
        false => {
            (family.pick("239.0.0.0", "ff0e::"), [RecordKind::ToExclude, RecordKind::IsExclude, RecordKind::ToInclude])
        }
    };
    let sources = Vec::from_iter(source_specific.then(|| nth(family.pick("198.18.0.0", "2001:db8::"), 1)));
    let (viewer, mut reports) = (neighbour(2), 0);
    let mut report = |kind, n| {
        // Ten thousand reports a second, so that the whole run is shorter than a membership.
        reports += 1;
        let now = Time::START + Duration::from_micros(100) * reports;
        let record = Record { kind, group: nth(first_group, n), sources: sources.clone() };
        proxy.on_packet(now, LAN, &Packet::new(viewer, 0, Message::Report(vec![record])).encode());
        black_box(proxy.advance(now));
        proxy.port(WAN).and_then(Port::host).map_or(0, |host| host.groups().len())
    };
    let mut random = fastrand::Rng::with_seed(1);
    for range in [0..10_000, 10_000..100_000] {
        let size = range.end;
        assert_eq!(range.map(|n| report(join, n)).max(), Some(size as usize));
        let refreshing = microseconds_each(10_000, || assert_eq!(report(refresh, random.u32(..size)), size as usize));
        let changing = microseconds_each(5_000, || {
            let n = random.u32(..size);
            assert_eq!(report(leave, n) + 1, report(join, n));
        }) / 2.0;
        let memory = peak_megabytes();
        println!(
            "  {size:>6} groups: {refreshing:.2} µs a refresh, {changing:.2} µs a join or leave, {memory:.1} MB at the peak"
        );
    }
}
