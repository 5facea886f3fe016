//! Numbered hosts on numbered networks, and the three routers of most scenarios.
//!
//! ```text
//! source --1-- lan [first] right --2-- left [middle] right --3-- left [last] lan --4-- viewer
//!                  shortcut ------------------5------------------ shortcut
//! ```

use std::net::IpAddr;

use serde_json::Value;

use super::{Frr, PimConfig};
use crate::{Daemon, Family, Host, Launch, Link, Stream, Tap};

/// A host whose addresses all end in its number.
#[derive(Clone)]
pub struct Node {
    pub host: Host,
    pub number: u32,
}

impl Node {
    pub fn router(number: u32) -> Self {
        let node = Self {
            host: Host::router(),
            number,
        };
        node.add_loopback(number);
        node
    }

    pub fn station(number: u32) -> Self {
        Self {
            host: Host::create(),
            number,
        }
    }

    pub fn loopback_of(family: Family, number: u32) -> IpAddr {
        family.numbered("192.0.2.0", "2001:db8:c::", number)
    }

    pub fn loopback(&self, family: Family) -> IpAddr {
        Self::loopback_of(family, self.number)
    }

    pub fn add_loopback(&self, number: u32) {
        let addresses = Family::BOTH.map(|family| crate::only(Self::loopback_of(family, number)));
        self.host.link("lo").up(&addresses.each_ref().map(String::as_str));
    }

    pub fn address(&self, family: Family, network: u32) -> IpAddr {
        Self::address_of(family, network, self.number)
    }

    pub fn address_of(family: Family, network: u32, number: u32) -> IpAddr {
        family.numbered(&format!("10.0.{network}.0"), &format!("2001:db8:{network}::"), number)
    }

    /// Brings a link up with its addresses.
    pub fn join_network(&self, link: &str, network: u32) {
        let [ipv4, ipv6] = Family::BOTH.map(|family| self.address(family, network));
        let link_local = format!("fe80::{:x}/64", self.number);
        let link = self.host.link(link);
        link.up(&[&format!("{ipv4}/24"), &format!("{ipv6}/64"), &link_local]);
    }

    /// The `ip` commands that route those networks and loopbacks through a neighbour. `rest` ends each.
    fn routes(networks: &[u32], loopbacks: &[u32], via: (u32, u32), rest: &str) -> String {
        let mut script = String::new();
        for family in Family::BOTH {
            let gateway = Self::address_of(family, via.0, via.1);
            let prefix = |&network| format!("{}/{}", Self::address_of(family, network, 0), family.pick(24, 64));
            let host = |&number| crate::only(Self::loopback_of(family, number));
            for destination in networks.iter().map(prefix).chain(loopbacks.iter().map(host)) {
                script += &format!("route replace {destination} via {gateway} {rest}\n");
            }
        }
        script
    }

    /// `via` is a network and the number of a neighbour there.
    pub fn route(&self, networks: &[u32], loopbacks: &[u32], via: (u32, u32)) {
        self.route_with(networks, loopbacks, via, "");
    }

    /// With further words of `ip route`.
    pub fn route_with(&self, networks: &[u32], loopbacks: &[u32], via: (u32, u32), words: &str) {
        self.host.ip(&Self::routes(networks, loopbacks, via, words));
    }

    pub fn link(&self, name: &str) -> Link {
        self.host.link(name)
    }

    #[track_caller]
    pub fn start(&self, config: impl Into<Value>) -> Daemon {
        Launch::with_config(&self.host, config).supervised().start()
    }
}

/// Connects two nodes by the links of these names.
pub fn connect(network: u32, (near, near_name): (&Node, &str), (far, far_name): (&Node, &str)) {
    near.host.cable(&[(near_name, &far.link(far_name))]);
    near.join_network(near_name, network);
    far.join_network(far_name, network);
    near.link(near_name).wait_until_running();
    far.link(far_name).wait_until_running();
}

/// No route takes the shortcut at first.
pub struct Domain {
    pub family: Family,
    pub first: Node,
    pub middle: Node,
    pub last: Node,
    pub source: Link,
    pub viewer: Link,
    /// What reaches the viewer.
    pub screen: Tap,
}

impl Domain {
    pub fn build(family: Family) -> Self {
        let [first, middle, last] = [1, 2, 3].map(Node::router);
        let [source, viewer] = [8, 9].map(Node::station);
        connect(1, (&first, "lan"), (&source, "eth"));
        connect(2, (&first, "right"), (&middle, "left"));
        connect(3, (&middle, "right"), (&last, "left"));
        connect(4, (&last, "lan"), (&viewer, "eth"));
        connect(5, (&first, "shortcut"), (&last, "shortcut"));
        first.route(&[3, 4], &[2, 3], (2, 2));
        middle.route(&[1], &[1], (2, 1));
        middle.route(&[4], &[3], (3, 3));
        last.route(&[1, 2], &[1, 2], (3, 2));
        Self {
            family,
            first,
            middle,
            last,
            source: source.link("eth"),
            screen: Tap::on(&viewer.host),
            viewer: viewer.link("eth"),
        }
    }

    pub fn routers(&self) -> [&Node; 3] {
        [&self.first, &self.middle, &self.last]
    }

    /// Those of the three routers, without an RP.
    pub fn configs(&self) -> [PimConfig; 3] {
        [
            PimConfig::new(self.family, &["right", "shortcut"]).lan("lan"),
            PimConfig::new(self.family, &["left", "right"]),
            PimConfig::new(self.family, &["left", "shortcut"]).lan("lan"),
        ]
    }

    #[track_caller]
    pub fn start(&self, adapt: impl Fn(PimConfig) -> PimConfig) -> [Daemon; 3] {
        let [first, middle, last] = self.configs().map(adapt);
        [
            self.first.start(first),
            self.middle.start(middle),
            self.last.start(last),
        ]
    }

    /// With the middle router as the RP.
    #[track_caller]
    pub fn start_with_rp(&self) -> [Daemon; 3] {
        self.start(|config| config.rp(self.middle.loopback(self.family)))
    }

    /// Has FRR take a router's place. It and the RP go by their numbers, from the first hop on.
    pub fn start_frr(&self, number: u32, rp: u32) -> Frr {
        let (router, links, lans): (_, &[&str], &[&str]) = match number {
            1 => (&self.first, &["lo", "right", "shortcut"], &["lan"]),
            2 => (&self.middle, &["lo", "left", "right"], &[]),
            _ => (&self.last, &["lo", "left", "shortcut"], &["lan"]),
        };
        Frr::start(&router.host, links, lans, Node::loopback_of(self.family, rp))
    }

    /// The last router's way to the source no longer passes the middle one.
    pub fn take_shortcut(&self) {
        self.last.route(&[1], &[], (5, 1));
    }

    pub fn broadcast(&self, group: IpAddr) -> Stream {
        self.source.stream(self.source.address(self.family), group)
    }
}
