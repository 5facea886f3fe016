//! PIM on both sides of a PE: provider trees through a routed core, and customers' routers.

use mcastd_vm_tests::pim::{Node, PimConfig, connect};

use crate::prelude::*;

/// Puts a PE's link into the VRF of the red VPN, with its addresses on that network.
fn give_site(pe: &Node, network: u32, customer: (&Node, &str)) {
    pe.host.cable(&[("ce-red", &customer.0.link(customer.1))]);
    pe.host
        .ip("link add name red up type vrf table 10\nlink set dev ce-red master red");
    pe.join_network("ce-red", network);
    customer.0.join_network(customer.1, network);
    pe.link("ce-red").wait_until_running();
    customer.0.link(customer.1).wait_until_running();
}

fn pe_config(core: Family, number: u32) -> PeConfig {
    PeConfig::new(core, number).neighbors(&[3 - number]).without(Blue)
}

#[apply(both_families)]
fn ssm_trees_join_loopbacks_over_any_core_link(core: Family) {
    trees_join_loopbacks(core, PimSsm);
}

#[apply(both_families)]
fn shared_trees_join_loopbacks_over_any_core_link(core: Family) {
    trees_join_loopbacks(core, PimSm);
}

/// ```text
/// source --1-- [PE 1] --5-- [P 3] ==6,7== [PE 2] --2-- viewer
/// ```
fn trees_join_loopbacks(core: Family, kind: TunnelType) {
    stay_on_one_core();
    let [sender, receiver, p] = [1, 2, 3].map(Node::router);
    let [source, viewer] = [8, 9].map(Node::station);
    connect(5, (&sender, "core"), (&p, "to1"));
    connect(6, (&receiver, "core"), (&p, "to2"));
    connect(7, (&receiver, "spare"), (&p, "spare"));
    sender.route(&[], &[2, 3], (5, 3));
    receiver.route(&[], &[1, 3], (6, 3));
    p.route(&[], &[1], (5, 1));
    p.route(&[], &[2], (6, 2));
    give_site(&sender, 1, (&source, "eth"));
    give_site(&receiver, 2, (&viewer, "eth"));

    let pim = |links: &[&str]| PimConfig::new(core, links).rp(p.loopback(core));
    let _p = p.start(pim(&["to1", "to2", "spare"]));
    let mut pes = [
        sender.start(pim(&["core"]).added_to(pe_config(core, 1).inclusive(kind))),
        receiver.start(pim(&["core", "spare"]).added_to(pe_config(core, 2).inclusive(kind))),
    ];
    let source = source.link("eth");
    let streams = Family::BOTH.map(|family| source.stream(source.address(family), family.ssm_group(1)));
    let mut audience = Audience::at(&viewer.link("eth"), streams.into());
    let _viewers = audience.watch();

    let groups = Family::BOTH.map(|customers| kind.inclusive_group(core, Red, customers).unwrap());
    let expect_trees_on = |link: &str| {
        eventually(&format!("the provider trees use {link} alone"), || {
            let routes = groups.map(|group| p.host.route(sender.loopback(core), group));
            let is_right = |route: &Route| route.input == "to1" && route.outputs == [link];
            routes.iter().all(|route| route.as_ref().is_some_and(is_right))
        });
    };
    expect_trees_on("to2");
    receiver.route(&[], &[1, 3], (7, 3));
    expect_trees_on("spare");

    audience.let_time_pass();
    audience.site = audience.site.henceforth();
    for pe in &mut pes {
        pe.restart(Signal::SIGTERM, |_| {});
        audience.let_time_pass();
    }
    audience.expect_whole();
    assert_valid(&pes[1].state());

    pes[0].stop(Signal::SIGINT);
    assert!(!sender.host.run("ip", &["link"]).contains("pim-core"));
}

/// ```text
/// source --1-- [CE 4] --2-- [PE 1] --5-- [PE 2] --3-- [CE 5] --4-- viewer
/// ```
struct Sites {
    pes: [Node; 2],
    ces: [Node; 2],
    source: Link,
    viewer: Link,
}

impl Sites {
    /// The loopback 7 is an address of the VRF on each PE.
    fn build() -> Self {
        let pes = [1, 2].map(Node::router);
        let ces = [4, 5].map(Node::router);
        let [source, viewer] = [8, 9].map(Node::station);
        connect(5, (&pes[0], "core"), (&pes[1], "core"));
        pes[0].route(&[], &[2], (5, 2));
        pes[1].route(&[], &[1], (5, 1));
        give_site(&pes[0], 2, (&ces[0], "pe"));
        give_site(&pes[1], 3, (&ces[1], "pe"));
        connect(1, (&ces[0], "lan"), (&source, "eth"));
        connect(4, (&ces[1], "lan"), (&viewer, "eth"));
        pes[0].route_with(&[1], &[4], (2, 4), "vrf red");
        ces[0].route(&[], &[7], (2, 1));
        ces[1].route(&[1], &[4, 7], (3, 2));
        for pe in &pes {
            let [ipv4, ipv6] = Family::BOTH.map(|family| only(Node::loopback_of(family, 7)));
            pe.link("red").up(&[&ipv4, &ipv6]);
        }
        Self {
            pes,
            ces,
            source: source.link("eth"),
            viewer: viewer.link("eth"),
        }
    }

    fn start(&self, family: Family, with_rp: impl Fn(PimConfig) -> PimConfig) -> Vec<Daemon> {
        let mut daemons = Vec::new();
        for (pe, ce) in self.pes.iter().zip(&self.ces) {
            let towards_customer = with_rp(PimConfig::new(family, &["ce-red"]));
            daemons.push(pe.start(towards_customer.added_to(pe_config(Family::Ipv4, pe.number))));
            daemons.push(ce.start(with_rp(PimConfig::new(family, &["pe"]).lan("lan"))));
        }
        daemons
    }

    /// The sources start first, so that the viewer's site has to learn of them.
    fn expect_streams_and_prunes(&self, family: Family, daemons: &[Daemon]) {
        let source = self.source.address(family);
        let streams = [family.ssm_group(1), family.group(1)].map(|group| self.source.stream(source, group));
        daemons[2].expect_row("mvpn", &["source-active"]);
        let mut audience = Audience::at(&self.viewer, streams.into());
        for viewer in audience.watch() {
            viewer.leave();
        }
        for stream in &audience.streams {
            eventually(&format!("{stream} stays in its site"), || {
                let route = self.ces[0].host.route(stream.source, stream.group);
                route.is_some_and(|route| route.outputs.is_empty())
            });
        }
    }
}

#[apply(both_families)]
fn customers_routers_join_through_pes_that_are_their_rp(family: Family) {
    let net = Sites::build();
    let daemons = net.start(family, |config| config.rp(Node::loopback_of(family, 7)));
    net.expect_streams_and_prunes(family, &daemons);
}

#[apply(both_families)]
fn a_pe_learns_sources_from_the_customers_own_rp(family: Family) {
    let net = Sites::build();
    net.ces[0].add_loopback(6);
    net.pes[0].route_with(&[], &[6], (2, 4), "vrf red");
    net.ces[1].route(&[], &[6], (3, 2));
    let members = [4, 7].map(|number| Node::loopback_of(family, number));
    let daemons = net.start(family, |config| {
        config.anycast_rp(Node::loopback_of(family, 6), &members)
    });
    net.expect_streams_and_prunes(family, &daemons);
}
