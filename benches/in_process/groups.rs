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

    fn neighbour(number: u32) -> IpAddr {
        nth(Self::FAMILY.pick("192.0.2.0", "fe80::"), number)
    }

    fn report(&mut self, number: u32, any_source: RecordKind, specific: RecordKind) {
        // Ten thousand reports a second, so that the whole run is shorter than a membership.
        self.reports += 1;
        let now = Time::START + Duration::from_micros(100) * self.reports;
        let record = if SPECIFIC {
            Record {
                kind: specific,
                group: nth("ff3e::", number),
                sources: vec![nth("2001:db8::", 1)],
            }
        } else {
            Record {
                kind: any_source,
                group: nth("239.0.0.0", number),
                sources: vec![],
            }
        };
        let packet = Packet::new(Self::neighbour(2), 0, Message::Report(vec![record]));
        self.proxy.on_packet(now, LAN, &packet.encode());
        black_box(self.proxy.advance(now));
    }
}

impl<const SPECIFIC: bool> Table for Groups<SPECIFIC> {
    fn filled(size: u32) -> Self {
        let tracking = Downstream {
            explicit_tracking: true,
            ..Downstream::new("lan")
        };
        let lan = PortConfig::Downstream(tracking.into(), Census::default());
        let wan = PortConfig::Upstream(Upstream::new("wan").into());
        let mut proxy = Proxy::new(Self::FAMILY);
        proxy.add_port(LAN, Port::new(Self::FAMILY, lan, 1));
        proxy.add_port(WAN, Port::new(Self::FAMILY, wan, 1));
        let link = Attachment::new(Self::neighbour(1), 1500, 1);
        for id in [WAN, LAN] {
            proxy.set_link(Time::START, id, Some(link.clone()));
        }
        let mut groups = Self { proxy, reports: 0 };
        for number in 0..size {
            groups.join(number);
        }
        groups
    }

    fn len(&self) -> usize {
        self.proxy
            .port(WAN)
            .and_then(Port::host)
            .map_or(0, |host| host.groups().len())
    }

    fn join(&mut self, number: u32) {
        self.report(number, RecordKind::ToExclude, RecordKind::Allow);
    }

    fn refresh(&mut self, number: u32) {
        self.report(number, RecordKind::IsExclude, RecordKind::IsInclude);
    }

    fn leave(&mut self, number: u32) {
        self.report(number, RecordKind::ToInclude, RecordKind::Block);
    }
}
