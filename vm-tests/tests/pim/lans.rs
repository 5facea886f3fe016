//! Two routers on one LAN.

use crate::prelude::*;

/// ```text
/// source --1-- [first] --2-- [2] --+--4-- viewer
///                      --3-- [3] --+
/// ```
///
/// Router 3 is the DR, and router 2 has the better route and so wins an Assert.
struct Pair {
    first: Node,
    routers: [Node; 2],
    source: Link,
    viewer: Link,
    _hub: Host,
}

impl Pair {
    fn build() -> Self {
        let first = Node::router(1);
        let routers = [2, 3].map(Node::router);
        let [source, viewer] = [8, 9].map(Node::station);
        connect(1, (&first, "lan"), (&source, "eth"));
        let hub = Host::create();
        hub.ip("link add name hub up type bridge mcast_snooping 0");
        for router in &routers {
            connect(router.number, (&first, &format!("to{}", router.number)), (router, "up"));
            let metric = format!("metric {}", 2000 + router.number);
            router.route_with(&[1], &[1], (router.number, 1), &metric);
        }
        for node in routers.iter().chain([&viewer]) {
            let port = format!("p{}", node.number);
            hub.cable(&[(&port, &node.link("lan"))]);
            hub.ip(&format!("link set {port} master hub up"));
            node.join_network("lan", 4);
            node.link("lan").wait_until_running();
            hub.link(&port).wait_until_running();
        }
        Self {
            first,
            routers,
            source: source.link("eth"),
            viewer: viewer.link("lan"),
            _hub: hub,
        }
    }

    fn config(family: Family, lan: Value) -> PimConfig {
        PimConfig::new(family, &["up"]).querier("lan").link("lan", lan)
    }

    fn start(&self, family: Family) -> (Daemon, [Daemon; 2]) {
        let first = self.first.start(PimConfig::new(family, &["lan", "to2", "to3"]));
        let routers = self.routers.each_ref();
        (
            first,
            routers.map(|router| router.start(Self::config(family, json!({})))),
        )
    }

    /// Returns the Asserts that the LAN has seen.
    #[track_caller]
    fn expect_router_2_to_win(&self, loser: &Daemon, screen: &Tap, stream: &Stream) -> Vec<Vec<u8>> {
        loser.expect_row("pim", &[&stream.group.to_string(), "assert-lost"]);
        expect_route(&self.first, stream, "lan", &["to2"]);
        expect_steady(screen, stream);
        screen.collect(|packet| is_pim(packet, MockRouter::ASSERT).then(|| packet.bytes.clone()))
    }
}

#[apply(both_families)]
fn the_dr_alone_serves_viewers_whoever_queries(family: Family) {
    let net = Pair::build();
    let screen = Tap::on(&net.viewer.host);
    let (_first, [mut lower, _higher]) = net.start(family);
    lower.expect_log(&["lan", "is the DR"]);
    let stream = net.source.stream(net.source.address(family), family.ssm_group(1));
    let _viewer = net.viewer.join_source(stream.source, stream.group);
    expect_route(&net.first, &stream, "lan", &["to3"]);
    expect_steady(&screen, &stream);

    lower.reload(Pair::config(family, json!({"dr-priority": 9})));
    expect_route(&net.first, &stream, "lan", &["to2"]);
    expect_steady(&screen, &stream);

    lower.stop(Signal::SIGINT);
    expect_route(&net.first, &stream, "lan", &["to3"]);
    expect_steady(&screen, &stream);
}

#[apply(both_families)]
fn an_assert_leaves_the_lan_to_the_router_with_the_better_route(family: Family) {
    let net = Pair::build();
    let screen = Tap::on(&net.viewer.host);
    let (_first, [_winner, loser]) = net.start(family);
    loser.expect_log(&["lan", "is a PIM neighbour"]);
    let stream = net.source.stream(net.source.address(family), family.ssm_group(1));

    let downstream = MockRouter::at(&net.viewer, net.viewer.control_address(family));
    for router in &net.routers {
        downstream.join(
            router.link("lan").control_address(family),
            stream.source,
            &[stream.group],
        );
    }
    let asserts = net.expect_router_2_to_win(&loser, &screen, &stream);
    let dissection = tshark(&asserts, "-T fields -e pim.cksum.status -e pim.rpt -e pim.metric_pref");
    assert!(dissection.lines().any(|line| line == "1\t0\t1"), "{dissection}");
}

#[apply(both_families)]
fn an_assert_on_the_shared_tree_leaves_the_lan_to_the_router_nearer_to_the_rp(family: Family) {
    let net = Pair::build();
    let screen = Tap::on(&net.viewer.host);
    let rp = net.first.loopback(family);
    let _first = net.first.start(PimConfig::new(family, &["lan", "to2", "to3"]).rp(rp));
    let [_winner, loser] = net
        .routers
        .each_ref()
        .map(|router| router.start(Pair::config(family, json!({})).rp(rp)));
    loser.expect_log(&["lan", "is a PIM neighbour"]);
    let stream = net.source.stream(net.source.address(family), family.group(1));

    let downstream = MockRouter::at(&net.viewer, net.viewer.control_address(family));
    for router in &net.routers {
        downstream.join_shared_tree(router.link("lan").control_address(family), rp, stream.group);
    }
    let asserts = net.expect_router_2_to_win(&loser, &screen, &stream);
    let dissection = tshark(&asserts, "-T fields -e pim.rpt");
    assert!(dissection.lines().any(|line| line == "1"), "{dissection}");
}

/// Router 3 takes the stream from router 2 across the LAN, for a viewer of its own.
#[apply(both_families)]
fn a_router_that_still_wants_a_stream_overrides_anothers_prune(family: Family) {
    let net = Pair::build();
    let [upstream, downstream] = &net.routers;
    let home = Node::station(7);
    connect(6, (downstream, "home"), (&home, "eth"));
    downstream.route(&[1], &[], (4, upstream.number));
    let _first = net.first.start(PimConfig::new(family, &["lan", "to2"]));
    let _upstream = upstream.start(PimConfig::new(family, &["up", "lan"]));
    let _downstream = downstream.start(PimConfig::new(family, &["lan"]).lan("home"));
    let stream = net.source.stream(net.source.address(family), family.ssm_group(1));
    let viewer = home.link("eth").join_source(stream.source, stream.group);
    let screen = expect_steady(&Tap::on(&home.host), &stream);

    let lan = Tap::on(&net.viewer.host);
    let other = MockRouter::at(&net.viewer, net.viewer.control_address(family));
    other.prune(
        upstream.link("lan").control_address(family),
        stream.source,
        stream.group,
    );
    let overrider = downstream.link("lan").control_address(family);
    eventually("the Prune is overridden", || {
        let joins = lan.packets(|packet| packet.source == overrider && is_pim(packet, MockRouter::JOIN_PRUNE));
        !joins.is_empty()
    });
    // Longer than the 3 s for which a Prune is pending.
    stream.wait_for_more(100);
    screen.expect_stream(&stream);
    screen.expect_unbroken(&stream);
    expect_route(upstream, &stream, "up", &["lan"]);

    viewer.leave();
    expect_route(upstream, &stream, "up", &[]);
}

#[apply(both_families)]
fn the_df_alone_carries_a_bidirectional_group_both_ways(family: Family) {
    let net = Pair::build();
    let [screen, far_screen] = [&net.viewer, &net.source].map(|link| Tap::on(&link.host));
    // An address on the source's network that nobody has, which makes that the RPL.
    let rpa = Node::address_of(family, 1, 77);
    let _first = net.first.start(PimConfig::new(family, &["lan", "to2", "to3"]).rpa(rpa));
    let [mut df, other] = net
        .routers
        .each_ref()
        .map(|router| router.start(Pair::config(family, json!({})).rpa(rpa)));
    let group = family.group(1);
    let [down, up] = [&net.source, &net.viewer].map(|link| link.stream(link.address(family), group));
    let _viewer = net.viewer.join(group);
    let expect_both_on = |link| {
        expect_route(&net.first, &down, "lan", &[link]);
        expect_route(&net.first, &up, link, &["lan"]);
        expect_steady(&screen, &down);
        expect_steady(&far_screen, &up);
    };
    expect_both_on("to2");
    other.expect_row("pim", &[&rpa.to_string(), "lan", "lose"]);
    let elections = &pim_state(&df)["address-family"][0]["ietf-pim-rp:rp"]["ietf-pim-bidir:bidir"];
    assert!(elections.to_string().contains("df-state-win"), "{elections}");

    df.stop(Signal::SIGINT);
    expect_both_on("to3");
    let messages = screen.packets(|packet| is_pim(packet, MockRouter::DF_ELECTION));
    let bytes: Vec<_> = messages.into_iter().map(|packet| packet.bytes).collect();
    let dissection = tshark(
        &bytes,
        "-T fields -e pim.cksum.status -e pim.df_elect.subtype -e pim.metric",
    );
    assert!(dissection.lines().any(|line| line == "1\t2\t2003"), "{dissection}");
}
