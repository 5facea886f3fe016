//! A proxy with one tracked viewer of many groups. Each report goes from bytes to the upstream's answer.

use std::hint::black_box;
use std::net::IpAddr;
use std::time::Duration;

use mcastd::membership::Attachment;
use mcastd::membership::router::Census;
use mcastd::proxy::{Port, PortConfig, PortId, Proxy};
use mcastd::time::Time;
use mcastd::wire::gmp::{Message, Packet, Record, RecordKind};
use mcastd_config::{Downstream, Family, Upstream};

use crate::{Table, nth};

const WAN: PortId = PortId(0);
const LAN: PortId = PortId(1);

/// Any-source groups in IPv4, or source-specific ones in IPv6.
pub struct Groups<const SPECIFIC: bool> {
    proxy: Proxy,
    reports: u32,
}

impl<const SPECIFIC: bool> Groups<SPECIFIC> {
    const FAMILY: Family = if SPECIFIC { Family::Ipv6 } else { Family::Ipv4 };

    fn neighbour(n: u32) -> IpAddr {
        nth(Self::FAMILY.pick("192.0.2.0", "fe80::"), n)
    }

    fn report(&mut self, n: u32, any_source: RecordKind, specific: RecordKind) {
        // Ten thousand reports a second, so that the whole run is shorter than a membership.
        self.reports += 1;
        let now = Time::START + Duration::from_micros(100) * self.reports;
        let record = match SPECIFIC {
            true => Record {
                kind: specific,
                group: nth("ff3e::", n),
                sources: vec![nth("2001:db8::", 1)],
            },
            false => Record {
                kind: any_source,
                group: nth("239.0.0.0", n),
                sources: vec![],
            },
        };
        self.proxy.on_packet(
            now,
            LAN,
            &Packet::new(Self::neighbour(2), 0, Message::Report(vec![record])).encode(),
        );
        black_box(self.proxy.advance(now));
    }
}

impl<const SPECIFIC: bool> Table for Groups<SPECIFIC> {
    fn filled(size: u32) -> Self {
        let (family, lan) = (
            Self::FAMILY,
            Downstream {
                explicit_tracking: true,
                ..Downstream::new("lan")
            },
        );
        let mut proxy = Proxy::new(family);
        proxy.add_port(
            LAN,
            Port::new(family, PortConfig::Downstream(lan.into(), Census::default()), 1),
        );
        proxy.add_port(
            WAN,
            Port::new(family, PortConfig::Upstream(Upstream::new("wan").into()), 1),
        );
        let link = Attachment::new(Self::neighbour(1), 1500, 1);
        [WAN, LAN]
            .into_iter()
            .for_each(|id| proxy.set_link(Time::START, id, Some(link.clone())));
        let mut this = Self { proxy, reports: 0 };
        (0..size).for_each(|n| this.join(n));
        this
    }

    fn len(&self) -> usize {
        self.proxy
            .port(WAN)
            .and_then(Port::host)
            .map_or(0, |host| host.groups().len())
    }

    fn join(&mut self, n: u32) {
        self.report(n, RecordKind::ToExclude, RecordKind::Allow);
    }

    fn refresh(&mut self, n: u32) {
        self.report(n, RecordKind::IsExclude, RecordKind::IsInclude);
    }

    fn leave(&mut self, n: u32) {
        self.report(n, RecordKind::ToInclude, RecordKind::Block);
    }
}
