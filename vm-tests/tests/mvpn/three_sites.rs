//! What takes three sites: the switch to a source behind another PE than the RP (RFC 6514 section 13), and a Prune
//! that a third PE overhears.

use mcastd_vm_tests::pim::{Node, PimConfig, connect};

use crate::pim::give_site;
use crate::prelude::*;

/// CE 4 is the RP, and has a link of its own to the source's site for the Registers and what follows them.
///
/// ```text
///                [CE 4] --2--- [PE 1] --5--+
///                   |             |        |
///                  11             7      [PE 3] --3-- [CE 5] --4-- viewer
///                   |             |        |
/// source --1--   [CE 6] --10-- [PE 2] --6--+
/// ```
struct Sites {
    family: Family,
    pes: [Node; 3],
    rp: Node,
    first_hop: Node,
    last_hop: Node,
    source: Link,
    viewer: Link,
    /// On a link of PE 1.
    tv: Link,
}

struct Running {
    pes: [Daemon; 3],
    last_hop: Daemon,
    _others: [Daemon; 2],
}

impl Sites {
    fn build(family: Family) -> Self {
        let pes = [1, 2, 3].map(Node::router);
        let [rp, last_hop, first_hop] = [4, 5, 6].map(Node::router);
        let [tv, source, viewer] = [7, 8, 9].map(Node::station);
        for (network, near, far) in [(5, &pes[0], &pes[2]), (6, &pes[1], &pes[2]), (7, &pes[0], &pes[1])] {
            let name = format!("core{network}");
            connect(network, (near, &name), (far, &name));
            near.route(&[], &[far.number], (network, far.number));
            far.route(&[], &[near.number], (network, near.number));
        }
        give_site(&pes[0], 2, (&rp, "pe"));
        give_site(&pes[1], 10, (&first_hop, "pe"));
        give_site(&pes[2], 3, (&last_hop, "pe"));
        pes[0].host.cable(&[("tv", &tv.link("eth"))]);
        pes[0].host.ip("link set dev tv master red");
        pes[0].join_network("tv", 12);
        tv.join_network("eth", 12);
        connect(11, (&rp, "back"), (&first_hop, "back"));
        connect(1, (&first_hop, "lan"), (&source, "eth"));
        connect(4, (&last_hop, "lan"), (&viewer, "eth"));
        pes[0].route_with(&[], &[4], (2, 4), "vrf red");
        pes[1].route_with(&[1], &[], (10, 6), "vrf red");
        rp.route(&[1], &[], (11, 6));
        first_hop.route(&[], &[4], (11, 4));
        last_hop.route(&[1], &[4], (3, 3));
        Self {
            family,
            pes,
            rp,
            first_hop,
            last_hop,
            source: source.link("eth"),
            viewer: viewer.link("eth"),
            tv: tv.link("eth"),
        }
    }

    fn pim(&self, links: &[&str]) -> PimConfig {
        PimConfig::new(self.family, links).rp(self.rp.loopback(self.family))
    }

    fn start(&self) -> Running {
        self.start_with("rpt-spt-mode", "rpt-spt")
    }

    /// With this leaf of `multicast`. The last hop stays on the shared tree.
    fn start_with(&self, leaf: &str, value: &str) -> Running {
        let pes = self.pes.each_ref().map(|pe| {
            let vpn = PeConfig::new(Family::Ipv4, pe.number).without(Blue);
            let vpn = vpn.multicast(leaf, value);
            let mut config = self.pim(&["ce-red", "tv"]).added_to(vpn);
            let querier =
                &mut config["routing"]["control-plane-protocols"]["control-plane-protocol"][self.family.pick(0, 1)];
            let lans = querier[self.family.protocol()]["interfaces"]["interface"]
                .as_array_mut()
                .unwrap();
            lans.push(json!({"interface-name": "tv"}));
            pe.start(config)
        });
        let staying = json!({"asm": {"spt-switch": {"infinity": {}}}});
        Running {
            pes,
            _others: [
                self.rp.start(self.pim(&["pe", "back"])),
                self.first_hop.start(self.pim(&["pe", "back", "lan"])),
            ],
            last_hop: self.last_hop.start(self.pim(&["pe"]).lan("lan").sm(staying)),
        }
    }

    fn broadcast(&self) -> Stream {
        self.source
            .stream(self.source.address(self.family), self.family.group(1))
    }

    #[track_caller]
    fn expect_source_tree_alone(&self, running: &Running, audience: &Audience) {
        running.pes[0].expect_row("mvpn", &["source-active"]);
        expect_outputs(&self.rp, &audience.streams[0], &[]);
        expect_outputs(&self.first_hop, &audience.streams[0], &["pe"]);
        running.pes[0].expect_row("mvpn", &["shared-tree-join"]);
        audience.let_time_pass();
    }
}

#[track_caller]
fn expect_outputs(router: &Node, stream: &Stream, outputs: &[&str]) {
    eventually(
        &format!("{stream} leaves router {} by {outputs:?}", router.number),
        || {
            let route = router.host.route(stream.source, stream.group);
            route.is_some_and(|route| route.outputs == outputs)
        },
    );
}

#[apply(both_families)]
fn the_rps_pe_prunes_a_source_that_has_come_to_be_sent_by_its_own(family: Family) {
    stay_on_one_core();
    let net = Sites::build(family);
    let running = net.start();
    let mut audience = Audience::at(&net.viewer, vec![net.broadcast()]);
    let _viewers = audience.watch();
    expect_outputs(&net.first_hop, &audience.streams[0], &["back"]);
    expect_outputs(&net.rp, &audience.streams[0], &["pe"]);

    running.last_hop.reload(net.pim(&["pe"]).lan("lan"));
    net.expect_source_tree_alone(&running, &audience);
    // The two ways differ in delay, so the switch itself may repeat a datagram.
    audience.site = audience.site.henceforth();
    audience.expect_whole();
}

#[apply(both_families)]
fn the_rps_pe_switches_for_a_viewer_of_its_own_and_stays_joined_across_a_restart(family: Family) {
    stay_on_one_core();
    let net = Sites::build(family);
    let mut running = net.start();
    let mut far = Audience::at(&net.viewer, vec![net.broadcast()]);
    let _far_viewers = far.watch();
    let stream = &far.streams[0];
    let near_viewer = net.tv.join(stream.group);
    near_viewer.expect_stream(stream);
    net.expect_source_tree_alone(&running, &far);

    let screens = [&net.tv, &net.viewer].map(|link| Tap::on(&link.host));
    running.pes[0].restart(Signal::SIGTERM, |_| {});
    stream.wait_for_more(50);
    for screen in &screens {
        screen.expect_stream(stream);
        screen.expect_unbroken(stream);
    }
    net.expect_source_tree_alone(&running, &far);
}

#[apply(both_families)]
fn with_pim_signalling_a_pe_overrides_the_prune_of_another(family: Family) {
    stay_on_one_core();
    let net = Sites::build(family);
    let _running = net.start_with("signaling-mode", "pim");
    let stream = net.source.stream(net.source.address(family), family.ssm_group(1));
    let mut far = Audience::at(&net.viewer, vec![stream]);
    let far_viewers = far.watch();
    let stream = &far.streams[0];
    let near_viewer = net.tv.join_source(stream.source, stream.group);
    near_viewer.expect_stream(stream);

    near_viewer.leave();
    expect_outputs(&net.pes[0], stream, &[]);
    // Longer than the 3 s for which a Prune is pending.
    stream.wait_for_more(100);
    far.expect_whole();

    for viewer in far_viewers {
        viewer.leave();
    }
    expect_outputs(&net.first_hop, stream, &[]);
}
