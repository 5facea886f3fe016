//! Sites with PIM routers, and each way in which PEs can pass their joins on.

use mcastd_vm_tests::pim::{Node, PimConfig, connect};

use crate::pim::{give_site, pe_config};
use crate::prelude::*;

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
        self.start_with(family, with_rp, |pe| pe)
    }

    /// The first PE, its CE, the second PE and its CE.
    fn start_with(
        &self,
        family: Family,
        with_rp: impl Fn(PimConfig) -> PimConfig,
        adapt: impl Fn(PeConfig) -> PeConfig,
    ) -> Vec<Daemon> {
        let mut daemons = Vec::new();
        for (pe, ce) in self.pes.iter().zip(&self.ces) {
            let towards_customer = with_rp(PimConfig::new(family, &["ce-red"]));
            daemons.push(pe.start(towards_customer.added_to(adapt(pe_config(Family::Ipv4, pe.number)))));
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
        let viewers = audience.watch();
        self.expect_prunes(viewers, &audience);
    }

    fn expect_prunes(&self, viewers: Vec<Viewer>, audience: &Audience) {
        for viewer in viewers {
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

#[apply(both_families)]
fn with_rpt_spt_the_shared_tree_crosses_the_core_until_the_last_hop_switches(family: Family) {
    let net = Sites::build();
    let with_rp = |config: PimConfig| config.rp(Node::loopback_of(family, 4));
    let staying = |config| with_rp(config).sm(json!({"asm": {"spt-switch": {"infinity": {}}}}));
    let daemons = net.start_with(family, staying, |pe| pe.multicast("rpt-spt-mode", "rpt-spt"));
    let stream = net.source.stream(net.source.address(family), family.group(1));
    let mut audience = Audience::at(&net.viewer, vec![stream]);
    let viewers = audience.watch();
    daemons[0].expect_row("mvpn", &["shared-tree-join"]);
    assert!(!daemons[0].shows("mvpn", &["source-tree-join"]) && !daemons[2].shows("mvpn", &["source-active"]));

    daemons[3].reload(with_rp(PimConfig::new(family, &["pe"]).lan("lan")));
    daemons[0].expect_row("mvpn", &["source-tree-join"]);
    daemons[2].expect_row("mvpn", &["source-active"]);
    audience.let_time_pass();
    audience.expect_whole();
    net.expect_prunes(viewers, &audience);
}

#[apply(both_families)]
fn pim_runs_over_the_tunnels_that_bgp_announces(family: Family) {
    let modes = json!({"auto-discovery-mode": "bgp"});
    pim_signalling(family, &modes, IngressReplication, IngressReplication);
}

#[apply(both_families)]
fn pes_find_each_other_by_hellos(family: Family) {
    pim_signalling(
        family,
        &json!({"auto-discovery-mode": "pim"}),
        family.pick(PimSm, BidirPim),
        PimSm,
    );
}

#[apply(both_families)]
fn rosen_has_a_default_mdt_and_data_mdts(family: Family) {
    let modes = json!({"auto-discovery-mode": "bgp", "mvpn-type": "rosen-mvpn"});
    let (daemons, core) = pim_signalling(family, &modes, PimSsm, PimSsm);
    assert!(daemons[2].shows("mvpn", &["mdt"]) && !daemons[2].shows("mvpn", &["intra-as-i-pmsi"]));

    assert_valid(&daemons[2].state());

    let control = core.packets(|packet| packet.destination == family.address("224.0.0.13", "ff02::d"));
    let bytes: Vec<_> = control.into_iter().map(|packet| packet.bytes).collect();
    let fields = "-Y pim||udp.port==3232 -T fields -e pim.cksum.status -e udp.checksum.status";
    let dissection = tshark(&bytes, fields);
    let verdicts: std::collections::BTreeSet<_> = dissection.lines().collect();
    assert_eq!(verdicts, ["1\t", "\t1"].into());
}

/// Flows move to selective tunnels and outlast each PE's restart. Returns what the second PE got.
fn pim_signalling(family: Family, modes: &Value, inclusive: TunnelType, selective: TunnelType) -> (Vec<Daemon>, Tap) {
    stay_on_one_core();
    let net = Sites::build();
    let core = Tap::on(&net.pes[1].host);
    let with_rp = |config: PimConfig| config.rp(Node::loopback_of(family, 4));
    let mut daemons = net.start_with(family, with_rp, |mut pe| {
        for (leaf, value) in modes.as_object().unwrap() {
            pe = pe.multicast(leaf, value.clone());
        }
        let pe = pe.multicast("signaling-mode", "pim").inclusive(inclusive);
        pe.selective(selective, |_| json!({}))
    });
    let source = net.source.address(family);
    let streams = [family.ssm_group(1), family.group(1)].map(|group| net.source.stream(source, group));
    let mut audience = Audience::at(&net.viewer, streams.into());
    let viewers = audience.watch();
    let expect_selective_tunnels = |sender: &Daemon| {
        eventually("both flows are on selective tunnels", || {
            let state = sender.state();
            let l3vpn =
                &state["ietf-network-instance:network-instances"]["network-instance"][0]["ietf-bgp-l3vpn:l3vpn"];
            let flows = l3vpn[family.name()]["ietf-mvpn:multicast"]["mcastd:status"]["flow"].as_array();
            flows.is_some_and(|flows| flows.iter().filter(|flow| flow["selective-tunnel"].is_string()).count() == 2)
        });
    };
    expect_selective_tunnels(&daemons[0]);
    for place in [2, 0] {
        audience.let_time_pass();
        daemons[place].restart(Signal::SIGTERM, |_| {});
    }
    expect_selective_tunnels(&daemons[0]);
    audience.let_time_pass();
    audience.expect_whole();
    expect_no_problem(&daemons[2]);
    net.expect_prunes(viewers, &audience);
    (daemons, core)
}
