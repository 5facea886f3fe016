//! The network of the VPN scenarios. The core is one bridge that floods, and both VPNs use the same addresses.
//!
//! ```text
//! [hub] p1 -- core [PE 1] ce-red  (VRF red)  -- eth, a customer's host
//!       p2 …              ce-blue (VRF blue) -- eth, a customer's host
//!       p3 …
//! ```

use std::net::IpAddr;

use serde_json::Value;

use super::PeConfig;
use crate::{Daemon, Family, Host, Launch, Link, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vpn {
    Red,
    Blue,
}

impl Vpn {
    pub const BOTH: [Self; 2] = [Self::Red, Self::Blue];

    /// Of the network instance and of its VRF.
    pub fn name(self) -> &'static str {
        match self {
            Self::Red => "red",
            Self::Blue => "blue",
        }
    }

    /// Its routing table, and the last part of its RD and route target.
    pub fn number(self) -> u32 {
        match self {
            Self::Red => 10,
            Self::Blue => 20,
        }
    }

    /// A PE's link to the site.
    pub fn site_link(self) -> String {
        format!("ce-{}", self.name())
    }
}

/// A provider edge, with a site of each VPN.
pub struct Pe {
    pub number: u32,
    pub host: Host,
    customers: [Link; 2],
}

impl Pe {
    fn build(number: u32, hub: &Host) -> Self {
        let pe = Self {
            number,
            host: Host::router(),
            customers: [Host::create().link("eth"), Host::create().link("eth")],
        };
        let [red, blue] = Vpn::BOTH.map(Vpn::site_link);
        let port = hub.link(&format!("p{number}"));
        pe.host.cable(&[
            ("core", &port),
            (&red, pe.customer(Vpn::Red)),
            (&blue, pe.customer(Vpn::Blue)),
        ]);
        let [ipv4, ipv6] = Family::BOTH.map(|family| Backbone::core_address(family, number));
        let mut script = format!(
            "link set dev lo up
             address add {ipv4}/24 dev core
             address add {ipv6}/64 dev core
             address add fe80::c:{number}/64 dev core
             link set dev core up"
        );
        for vpn in Vpn::BOTH {
            script += &pe.vrf_script(vpn);
            pe.customer(vpn)
                .up(&pe.site_addresses(2).each_ref().map(String::as_str));
        }
        pe.host.ip(&script);
        pe
    }

    fn vrf_script(&self, vpn: Vpn) -> String {
        let vrf = vpn.name();
        let table = vpn.number();
        let link = vpn.site_link();
        let addresses = self
            .site_addresses(1)
            .map(|address| format!("\naddress replace {address} dev {link}"))
            .concat();
        format!("\nlink add name {vrf} up type vrf table {table}\nlink set dev {link} master {vrf} up{addresses}")
    }

    /// Makes it again after it was deleted.
    pub fn restore_vrf(&self, vpn: Vpn) {
        self.host.ip(&self.vrf_script(vpn));
    }

    /// Gives the VRF a static route to each [`Family::source`], through the site's host.
    pub fn route_sources(&self, vpn: Vpn) {
        let mut script = String::new();
        for family in Family::BOTH {
            let prefix = family.pick("203.0.113.0/24", "2001:db8:5::/64");
            let host = self.customer(vpn).address(family);
            script += &format!("route add {prefix} via {host} vrf {}\n", vpn.name());
        }
        self.host.ip(&script);
    }

    fn site_addresses(&self, host: u32) -> [String; 3] {
        let site = self.number;
        [
            format!("10.0.{site}.{host}/24"),
            format!("2001:db8:{site}::{host}/64"),
            format!("fe80::{host}/64"),
        ]
    }

    /// The link of the site's one host.
    pub fn customer(&self, vpn: Vpn) -> &Link {
        &self.customers[vpn as usize]
    }

    /// The site's host streams to the group from its own address.
    pub fn broadcast(&self, vpn: Vpn, group: IpAddr) -> Stream {
        let customer = self.customer(vpn);
        customer.stream(customer.address(Family::of(group)), group)
    }

    #[track_caller]
    pub fn start(&self, config: impl Into<Value>) -> Daemon {
        Daemon::start(&self.host, config)
    }
}

pub struct Backbone {
    /// Holds the core's bridge, `hub`.
    pub hub: Host,
    /// Numbered from 1.
    pub pes: [Pe; 3],
}

impl Backbone {
    pub fn build() -> Self {
        let hub = Host::create();
        let pes = [1, 2, 3].map(|number| Pe::build(number, &hub));
        let ports: String = pes
            .iter()
            .map(|pe| format!("\nlink set dev p{} master hub up", pe.number))
            .collect();
        hub.ip(&format!("link add name hub up type bridge mcast_snooping 0{ports}"));
        for pe in &pes {
            let own = [pe.host.link("core"), hub.link(&format!("p{}", pe.number))];
            let sites = Vpn::BOTH.map(|vpn| pe.host.link(&vpn.site_link()));
            for link in own.iter().chain(&sites).chain(&pe.customers) {
                link.wait_until_running();
            }
        }
        Self { hub, pes }
    }

    /// Every PE has one of each family.
    pub fn core_address(family: Family, number: u32) -> IpAddr {
        family.numbered("192.0.2.0", "2001:db8:c::", number)
    }

    /// Makes the hub one more host of the core, with the addresses of a PE of this number.
    pub fn give_hub_addresses(&self, number: u32) {
        let [ipv4, ipv6] = Family::BOTH.map(|family| Self::core_address(family, number));
        self.hub.link("hub").up(&[&format!("{ipv4}/24"), &format!("{ipv6}/64")]);
    }

    /// Starts a full mesh over that family, with what `adapt` makes of each PE's configuration.
    #[track_caller]
    pub fn start(&self, core: Family, adapt: impl Fn(PeConfig) -> PeConfig) -> [Daemon; 3] {
        self.pes
            .each_ref()
            .map(|pe| pe.start(adapt(PeConfig::new(core, pe.number))))
    }

    /// The same under service managers.
    #[track_caller]
    pub fn supervise(&self, core: Family, adapt: impl Fn(PeConfig) -> PeConfig) -> [Daemon; 3] {
        let launch = |pe: &Pe| Launch::with_config(&pe.host, adapt(PeConfig::new(core, pe.number)));
        self.pes.each_ref().map(|pe| launch(pe).supervised().start())
    }
}
