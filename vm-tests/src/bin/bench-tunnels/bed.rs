//! The network of the benchmarks. `far` holds every receiver, each with an address of its own.
//!
//! ```text
//! provider -- wan [replicator] net -- net [far]
//! ```

use std::fs;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use mcastd_vm_tests::{Host, Link};

pub const REPLICATOR: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));
pub const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
pub const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(232, 1, 0, 0));

pub struct Bed {
    pub provider: Link,
    pub replicator: Host,
    pub far: Host,
}

impl Bed {
    /// The replicator's own core cuts up what is written with `UDP_SEGMENT`, as for a card without that offload.
    pub fn build() -> Self {
        let provider = Host::create().link("eth");
        let replicator = Host::create();
        let far = Host::create();
        replicator.cable(&[("wan", &provider), ("net", &far.link("net"))]);
        let links = [
            (provider.clone(), "192.0.2.1/24"),
            (replicator.link("wan"), "192.0.2.2/24"),
            (replicator.link("net"), "198.51.100.1/25"),
            (far.link("net"), "198.51.100.2/25"),
        ];
        for (link, address) in &links {
            link.up(&[address]);
        }
        for (link, _) in &links {
            link.wait_until_running();
        }
        far.ip("link set dev lo up\nroute add local 198.18.0.0/15 dev lo");
        replicator.ip("link set dev lo up\nroute add 198.18.0.0/15 via 198.51.100.2\nroute add default via 192.0.2.1");
        let bed = Self {
            provider,
            replicator,
            far,
        };
        bed.offload_segmentation(false);
        bed
    }

    pub fn offload_segmentation(&self, on: bool) {
        self.replicator.run(
            "ethtool",
            &["--offload", "net", "tx-udp-segmentation", if on { "on" } else { "off" }],
        );
    }

    /// Port 0 stands for any.
    pub fn receiver(&self, number: u32, port: u16) -> UdpSocket {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + number);
        self.far.inside(|| UdpSocket::bind((address, port))).unwrap()
    }

    /// A file of `/proc/net`, as `far` sees it.
    pub fn far_statistics(&self, file: &str) -> String {
        self.far
            .inside(|| fs::read_to_string(format!("/proc/thread-self/net/{file}")))
            .unwrap()
    }

    /// All that `far` has received.
    pub fn frames(&self) -> u64 {
        let statistics = self.far_statistics("dev");
        let row = statistics.lines().find_map(|row| row.trim_start().strip_prefix("net:"));
        row.unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// The datagrams that have reached a socket of `far` and found it full.
    pub fn overflows(&self) -> u64 {
        let statistics = self.far_statistics("snmp");
        let mut rows = statistics
            .lines()
            .filter(|row| row.starts_with("Udp:"))
            .map(str::split_whitespace);
        let names = rows.next().unwrap();
        let values = rows.next().unwrap();
        let (_, value) = names.zip(values).find(|&(name, _)| name == "RcvbufErrors").unwrap();
        value.parse().unwrap()
    }
}
