//! What the tests of protocol logic share. Small numbers stand for addresses, so that one test serves both families.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::{Acl, AclEntry, Family, Version};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::membership::{Attachment, Filter, SourceSet};
use crate::time::Time;
use crate::wire::gmp::{Query, Record, RecordKind};
use crate::wire::ip::Header;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(9776),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn any_family() -> impl Strategy<Value = Family> {
    prop::sample::select(&Family::BOTH[..])
}

pub fn any_record_kind() -> impl Strategy<Value = RecordKind> {
    prop::sample::select(&RecordKind::ALL[..])
}

/// Some of the sources 1 to 4.
pub fn few_sources() -> impl Strategy<Value = Vec<u32>> {
    prop::sample::subsequence(vec![1, 2, 3, 4], 0..=4)
}

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn at(second: u64) -> Time {
    Time::START + seconds(second)
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// The same in every run of a test, and different at each call.
pub fn entropy(bytes: &mut [u8]) {
    thread_local!(static RANDOM: std::cell::RefCell<fastrand::Rng> = fastrand::Rng::with_seed(7450).into());
    RANDOM.with_borrow_mut(|random| random.fill(bytes));
}

/// Each entry is (accept, source, destination).
pub fn acl(entries: &[(bool, Option<IpAddr>, Option<IpAddr>)]) -> Arc<Acl> {
    let entry = |&(accept, source, destination): &(_, Option<IpAddr>, Option<IpAddr>)| AclEntry {
        family: None,
        source: source.map(Into::into),
        destination: destination.map(Into::into),
        accept,
    };
    Arc::new(Acl {
        name: "list".into(),
        entries: entries.iter().map(entry).collect(),
    })
}

/// Numbered addresses in one family.
#[derive(Clone, Copy, Debug)]
pub struct Plan(pub Family);

pub fn both() -> [Plan; 2] {
    Family::BOTH.map(Plan)
}

impl Plan {
    fn nth(self, ipv4_base: [u8; 4], ipv6_prefix: [u16; 2], number: u32) -> IpAddr {
        let ipv4_base = Ipv4Addr::from(ipv4_base);
        let ipv6_base = Ipv6Addr::new(ipv6_prefix[0], ipv6_prefix[1], 0, 0, 0, 0, 0, 0);
        match self.0 {
            Family::Ipv4 => Ipv4Addr::from_bits(ipv4_base.to_bits() + number).into(),
            Family::Ipv6 => Ipv6Addr::from_bits(ipv6_base.to_bits() + u128::from(number)).into(),
        }
    }

    pub fn group(self, number: u32) -> IpAddr {
        self.nth([239, 0, 0, 0], [0xff0e, 0], number)
    }

    pub fn ssm_group(self, number: u32) -> IpAddr {
        self.nth([232, 0, 0, 0], [0xff3e, 0], number)
    }

    pub fn source(self, number: u32) -> IpAddr {
        self.nth([198, 18, 0, 0], [0x2001, 0xdb8], number)
    }

    /// A neighbour on the link. The node under test is number 10.
    pub fn neighbour(self, number: u32) -> IpAddr {
        self.nth([192, 0, 2, 0], [0xfe80, 0], number)
    }

    pub fn sources(self, numbers: &[u32]) -> SourceSet {
        numbers.iter().map(|&number| self.source(number)).collect()
    }

    pub fn include(self, numbers: &[u32]) -> Filter {
        Filter::include(self.sources(numbers))
    }

    pub fn exclude(self, numbers: &[u32]) -> Filter {
        Filter::exclude(self.sources(numbers))
    }

    /// A record for group 1.
    pub fn record(self, kind: RecordKind, sources: &[u32]) -> Record {
        Record {
            kind,
            group: self.group(1),
            sources: self.sources(sources).to_vec(),
        }
    }

    /// A data packet from source 1.
    pub fn datagram(self, group: IpAddr, payload: &[u8]) -> Vec<u8> {
        let header = Header {
            source: self.source(1),
            destination: group,
            protocol: 17,
            hop_limit: 9,
            dscp: 0,
            router_alert: false,
        };
        header.encode(payload)
    }

    pub fn link(self, run: u64) -> Attachment {
        let subnet = net(self.0.pick("192.0.2.0/24", "fe80::/64"));
        Attachment {
            subnets: vec![subnet],
            ..Attachment::new(self.neighbour(10), 1500, run)
        }
    }

    /// A query with the default timers, to be answered within a second.
    pub fn query(self, group: Option<IpAddr>, sources: &[u32]) -> Query {
        Query {
            version: Version::V3,
            group,
            max_response: seconds(1),
            suppress: false,
            robustness: 2,
            interval: seconds(125),
            sources: self.sources(sources).to_vec(),
        }
    }

    pub fn older_query(self, version: Version, group: Option<IpAddr>) -> Query {
        Query {
            version,
            robustness: 0,
            interval: Duration::ZERO,
            ..self.query(group, &[])
        }
    }
}
