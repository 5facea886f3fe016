//! Provider trees through a routed core.

use mcastd_vm_tests::pim::{Node, PimConfig, connect};

use crate::prelude::*;

/// Puts a PE's link into the VRF of the red VPN, with its addresses on that network.
pub fn give_site(pe: &Node, network: u32, customer: (&Node, &str)) {
    pe.host.cable(&[("ce-red", &customer.0.link(customer.1))]);
    pe.host
        .ip("link add name red up type vrf table 10\nlink set dev ce-red master red");
    pe.join_network("ce-red", network);
    customer.0.join_network(customer.1, network);
    pe.link("ce-red").wait_until_running();
    customer.0.link(customer.1).wait_until_running();
}

pub fn pe_config(core: Family, number: u32) -> PeConfig {
    PeConfig::new(core, number).neighbors(&[3 - number]).without(Blue)
}

#[apply(both_families)]
fn ssm_trees_join_loopbacks_over_any_core_link(core: Family) {
    trees_join_loopbacks(core, PimSsm, Node::start);
}

#[apply(both_families)]
fn shared_trees_join_loopbacks_over_any_core_link(core: Family) {
    trees_join_loopbacks(core, PimSm, Node::start);
}

#[apply(both_families)]
fn bidirectional_trees_join_loopbacks_over_any_core_link(core: Family) {
    trees_join_loopbacks(core, BidirPim, Node::start);
}

/// ```text
/// source --1-- [PE 1] --5-- [P 3] ==6,7== [PE 2] --2-- viewer
/// ```
pub fn trees_join_loopbacks<P>(core: Family, kind: TunnelType, start_p: impl FnOnce(&Node, PimConfig) -> P) {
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

    let with_root = if kind == BidirPim {
        PimConfig::rpa
    } else {
        PimConfig::rp
    };
    let pim = |links: &[&str]| with_root(PimConfig::new(core, links), p.loopback(core));
    let _p = start_p(&p, pim(&["to1", "to2", "spare"]));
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

    pes[0].stop(Signal::SIGINT);
    assert!(!sender.host.run("ip", &["link"]).contains("pim-core"));
}
