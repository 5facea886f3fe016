//! Three PEs on one link, in virtual time.

mod bier;
pub(crate) mod lan;
mod ldp;
mod rsvp;

use mcastd_config::{Config, Family};
use proptest::prelude::*;

use self::lan::{LINK, Lan, core_links, hardware_address};
use super::*;
use crate::testing::*;
use crate::tunnel::{Branch, ProviderTunnelId};

const ON_CORE: &str = "interface: [{name: core}]";

struct Core {
    family: Family,
    now: Time,
    pes: BTreeMap<u8, Mpls>,
    lan: Lan,
}

impl Core {
    /// In `protocols`, `NUMBER` stands for the PE's, and `@2` for the address of the second.
    fn new(family: Family, protocols: &str) -> Self {
        let mut core = Self {
            family,
            now: at(0),
            pes: BTreeMap::new(),
            lan: Lan::default(),
        };
        for n in 1..=3 {
            core.start(n, protocols);
        }
        core.run(1);
        core
    }

    fn address(&self, n: u8) -> IpAddr {
        ip(&self.family.pick(format!("192.0.2.{n}"), format!("2001:db8::{n}")))
    }

    fn pe(&mut self, n: u8) -> &mut Mpls {
        self.pes.get_mut(&n).unwrap()
    }

    /// In place of any process that the PE had.
    fn start(&mut self, n: u8, protocols: &str) {
        let address = self.address(n);
        let mut mpls = Mpls::new(address, u64::from(n) + self.now.since(at(0)).as_secs());
        mpls.set_links(self.now, core_links(address));
        self.pes.insert(n, mpls);
        self.lan.forget(address);
        self.lan.stations.insert(address, lan::Station::default());
        self.reload(n, protocols);
    }

    fn reload(&mut self, n: u8, protocols: &str) {
        let (now, address) = (self.now, self.address(n));
        let mut protocols = protocols.replace("NUMBER", &n.to_string());
        for other in 1..=9 {
            protocols = protocols.replace(&format!("@{other}"), &format!("'{}'", self.address(other)));
        }
        let bgp = format!("bgp: {{as: 1, local-address: '{address}', router-id: 10.0.0.{n}}}");
        let text = format!("routing: {{control-plane-protocols: {{{bgp}, {protocols}}}}}");
        let config = Config::parse("test", text.as_bytes()).unwrap_or_else(|error| panic!("{error}"));
        self.pe(n).configure(now, address, &config.mpls);
    }

    fn route(&mut self, n: u8, destination: u8, next_hops: &[u8]) {
        let (own, destination) = (self.address(n), self.address(destination));
        let next_hops = next_hops.iter().map(|&hop| self.address(hop)).collect();
        let station = self.lan.stations.get_mut(&own).unwrap();
        station.routes.0.insert(destination, next_hops);
        self.pe(n).on_underlay_change();
    }

    /// The kernel has no route through a link without a carrier.
    fn set_carrier(&mut self, n: u8, is_running: bool) {
        let (now, mut links) = (self.now, core_links(self.address(n)));
        links.get_mut("core").unwrap().is_running = is_running;
        self.pe(n).set_links(now, links);
        for other in 1..=3 {
            self.route(n, other, &Vec::from_iter(is_running.then_some(other)));
        }
        self.settle();
    }

    fn cut_off(&mut self, numbers: &[u8]) {
        self.lan.cut_off = numbers.iter().map(|&n| self.address(n)).collect();
    }

    fn settle(&mut self) {
        loop {
            for mpls in self.pes.values_mut() {
                self.lan.collect(self.now, mpls.address, mpls);
                assert!(mpls.deadline().is_none_or(|at| at > self.now), "the PE would spin");
            }
            let all = self.pes.values_mut().map(|mpls| (mpls.address, mpls));
            if !self.lan.deliver(self.now, all.collect()) {
                return;
            }
        }
    }

    fn run(&mut self, duration: u64) {
        let end = self.now + seconds(duration);
        self.settle();
        while self.now < end {
            self.now = earliest(self.pes.values().map(Mpls::deadline).chain([Some(end)])).unwrap();
            self.settle();
        }
    }

    fn branches(&mut self, from: u8, imposition: &Imposition) -> Vec<Branch> {
        self.settle();
        let station = &self.lan.stations[&self.address(from)];
        station.branches.get(imposition).cloned().unwrap_or_default()
    }

    /// The PEs that get what one sends on an LSP. None may take it for another tunnel's.
    fn leaves(&mut self, from: u8, lsp: Lsp) -> Vec<u8> {
        let branches = self.branches(from, &plain(lsp));
        let mut leaves = Vec::new();
        for (address, tunnel_id) in self.lan.carry(&branches) {
            assert_eq!(tunnel_id, ProviderTunnelId::Lsp(lsp, None));
            leaves.push(hardware_address(address)[0]);
        }
        leaves
    }

    fn labels_in_use(&self) -> usize {
        self.lan
            .stations
            .values()
            .map(|station| station.dispositions.0.size())
            .sum()
    }
}

fn plain(lsp: Lsp) -> Imposition {
    Imposition::Lsp {
        lsp,
        upstream_label: None,
    }
}
