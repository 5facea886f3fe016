//! Tunnels of mLDP, RSVP-TE and BIER among PEs that are each other's neighbours.

use crate::inclusive::keeps_vpns_apart;
use crate::prelude::*;
use crate::selective::{THRESHOLD, speed_up};

/// The lengths of all that the flows have in front of them now, sorted. They tell the kinds of tunnel apart.
fn header_lengths(audience: &Audience, hub: &Tap) -> Vec<usize> {
    let hub = hub.henceforth();
    audience.let_time_pass();
    let is_flow = |bytes: &[u8]| {
        let packet = wire::Packet::parse(bytes, Duration::ZERO);
        packet.is_some_and(|packet| audience.streams.iter().any(|stream| packet.number_in(stream).is_some()))
    };
    let header_length = |frame: &Vec<u8>| {
        [PLAIN, SHARED, BIER]
            .into_iter()
            .find(|&length| is_flow(&frame[length..]))
    };
    let mut lengths: Vec<_> = hub.labelled_frames().iter().filter_map(header_length).collect();
    lengths.sort_unstable();
    lengths.dedup();
    lengths
}

const PLAIN: usize = 4;
const SHARED: usize = 8;
/// With 256 bits.
const BIER: usize = 48;

fn has_header(length: usize) -> impl Fn(&Audience, &Tap) {
    move |audience, hub| assert_eq!(header_lengths(audience, hub), [length])
}

#[apply(both_families)]
fn mldp_p2mp_keeps_vpns_apart(core: Family) {
    keeps_vpns_apart(core, |config| config.inclusive(MldpP2mp), has_header(PLAIN));
}

#[apply(scenario)]
fn mldp_mp2mp_keeps_vpns_apart() {
    keeps_vpns_apart(Family::Ipv4, |config| config.inclusive(MldpMp2mp), has_header(PLAIN));
}

#[apply(both_families)]
fn rsvp_te_keeps_vpns_apart(core: Family) {
    keeps_vpns_apart(core, |config| config.inclusive(RsvpTeP2mp), has_header(PLAIN));
}

#[apply(both_families)]
fn bier_keeps_vpns_apart(core: Family) {
    keeps_vpns_apart(core, |config| config.inclusive(Bier), has_header(BIER));
}

#[apply(scenario)]
fn a_shared_lsp_keeps_vpns_apart() {
    let shared = |config: PeConfig| config.inclusive(MldpP2mp).inclusive_leaf("shared-tunnel", 1);
    keeps_vpns_apart(Family::Ipv4, shared, has_header(SHARED));
}

#[apply(scenario)]
fn a_shared_group_keeps_vpns_apart() {
    let (core, group) = (Family::Ipv6, Family::Ipv6.ssm_group(0x900));
    let shared = |config: PeConfig| {
        let config = config.inclusive(PimSsm).inclusive_leaf("shared-tunnel", 1);
        config.inclusive_leaf("ssm-default-group-addr", group.to_string())
    };
    keeps_vpns_apart(core, shared, |_, hub| {
        assert!(!hub.packets(|packet| packet.destination == group).is_empty());
    });
}

#[apply(scenario)]
fn in_band_signalling_gives_each_flow_an_lsp_in_its_vpn() {
    let net = Backbone::build();
    let daemons = net.start(Family::Ipv4, PeConfig::in_band);
    let [mut red, mut blue] = Vpn::BOTH.map(|vpn| Audience::of_channel(&net, vpn, 1));
    let red_viewers = red.watch();
    let _blue_viewers = blue.watch();
    let joins = || state::protocol(&daemons[0], "ldp")["status"]["peer"][0]["downstream-trees"].clone();
    assert_eq!(joins(), 4);
    for viewer in red_viewers {
        viewer.leave();
    }
    red.expect_stop(&blue);
    eventually("the LSPs are left", || joins() == 2);
    blue.expect_whole();
    assert!(!red.reaches(&blue.site) && !blue.reaches(&red.site));
}

fn switches_and_back(core: Family, kinds: [(TunnelType, usize); 2]) {
    let [(inclusive, before), (selective, meanwhile)] = kinds;
    let net = Backbone::build();
    let threshold = |_| json!({"switch-threshold": THRESHOLD});
    let _daemons = net.start(core, |config| {
        config
            .without(Blue)
            .inclusive(inclusive)
            .selective(selective, threshold)
    });
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    let loads: Vec<_> = audience.streams.iter().map(|stream| speed_up(&net, stream)).collect();
    eventually("the flows have switched", || {
        header_lengths(&audience, &hub) == [meanwhile]
    });
    drop(loads);
    eventually("the flows are back", || header_lengths(&audience, &hub) == [before]);
    audience.expect_whole();
}

#[apply(scenario)]
fn a_fast_flow_moves_from_mldp_to_bier_and_back_without_loss() {
    switches_and_back(Family::Ipv6, [(MldpP2mp, PLAIN), (Bier, BIER)]);
}

#[apply(scenario)]
fn a_fast_flow_moves_from_bier_to_rsvp_te_and_back_without_loss() {
    switches_and_back(Family::Ipv4, [(Bier, BIER), (RsvpTeP2mp, PLAIN)]);
}

/// The first two PEs, with the red VPN.
fn pair(number: u32, kind: TunnelType) -> PeConfig {
    PeConfig::new(Family::Ipv4, number)
        .neighbors(&[3 - number])
        .without(Blue)
        .inclusive(kind)
}

#[apply(scenario)]
fn a_label_is_taken_only_on_a_core_link_and_a_packet_that_is_too_big_is_counted() {
    let net = Backbone::build();
    let [sender, receiver] = [0, 1].map(|n| net.pes[n].start(pair(net.pes[n].number, MldpP2mp)));
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::at(
        net.pes[1].customer(Red),
        vec![net.pes[0].broadcast(Red, Family::Ipv6.ssm_group(1))],
    );
    let _viewers = audience.watch();
    let Stream { source, group, .. } = audience.streams[0];
    let label = hub.labelled_frames().pop().unwrap()[..PLAIN].to_vec();
    let frame = |length| [&label[..], &wire::udp(source, group, &vec![7; length])].concat();

    let pe = &net.pes[1];
    pe.customer(Blue)
        .inject_labelled(&pe.host.link(&Blue.site_link()), &frame(1));
    net.hub.link("p2").inject_labelled(&pe.host.link("core"), &frame(2));
    for length in [1449, 1448] {
        net.pes[0]
            .customer(Red)
            .inject(&wire::udp(source, group, &vec![7; length]));
    }
    expect_counter(|| state::bgp(&receiver), "/status/dropped/unknown-pe", 1);
    expect_counter(|| state::l3vpn(&sender, Red), "/mcastd:status/data/too-big", 1);
    audience.let_time_pass();
    let others = audience
        .site
        .packets(|packet| packet.destination == group && packet.content == wire::Content::Other);
    assert_eq!(
        Vec::from_iter(others.iter().map(|packet| packet.bytes.len() - 48)),
        [2, 1448]
    );
}

#[apply(scenario)]
fn doctor_leads_from_no_ldp_neighbor_to_a_stream_and_a_reload_loses_nothing() {
    let net = Backbone::build();
    let with_password = |number: u32, password| {
        let neighbor = json!([{"address": Backbone::core_address(Family::Ipv4, 3 - number), "password": password}]);
        pair(number, MldpP2mp)
            .protocol("ldp", "neighbor", neighbor)
            .protocol("ldp", "hello-hold-time", 15)
    };
    let sender = net.pes[0].start(with_password(1, "one"));
    let receiver = net.pes[1].start(pair(2, IngressReplication));
    sender.expect_log(&["the BGP session with 192.0.2.2 is established"]);
    expect_problem(&sender, &["LDP has no neighbour on core"], "enable LDP");
    receiver.reload(with_password(2, "other"));
    expect_problem(&sender, &["no LDP session with 192.0.2.2:0"], "`password`");

    receiver.reload(with_password(2, "one"));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    sender.expect_log(&["the LDP session with 192.0.2.2 is operational"]);
    sender.expect_row("mvpn", &["192.0.2.2:0", "core", "operational", "2", "2"]);
    sender.reload(
        with_password(1, "one")
            .protocol("ldp", "hello-hold-time", 30)
            .able_to_build(RsvpTeP2mp),
    );
    audience.expect_whole();
    assert!(!sender.output(&["show", "--json"]).contains("\"one\""));
}

#[apply(scenario)]
fn an_mldp_tree_follows_the_route_to_its_root_and_outlasts_a_flap_and_a_restart() {
    let net = Backbone::build();
    net.pes[2].host.sysctl("ipv4/conf/all/send_redirects", 0);
    let mut daemons = net.start(Family::Ipv4, |config| config.without(Blue).inclusive(MldpP2mp));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    let upstream_trees =
        |peer: usize| state::protocol(&daemons[1], "ldp")["status"]["peer"][peer]["upstream-trees"].clone();
    eventually("it has joined both other PEs", || upstream_trees(1) == 2);

    net.pes[1].host.ip("route add 192.0.2.1 via 192.0.2.3");
    expect_counter(|| state::protocol(&daemons[2], "ldp"), "/status/transit-requests", 2);
    assert_eq!([0, 1].map(upstream_trees), [0, 4]);
    daemons[2].expect_row("mvpn", &["192.0.2.2:0", "operational", "2", "2"]);
    net.pes[1].host.ip("route delete 192.0.2.1");
    audience.let_time_pass();

    net.hub.ip("link set dev p1 down");
    eventually("the sender has seen it", || {
        state::multicast(&daemons[0], Red, Family::Ipv4)["mcastd:status"]["tunnel"][0]["fault"] == "no-branch"
    });
    net.hub.ip("link set dev p1 up");
    audience.let_time_pass();

    daemons[0].restart(Signal::SIGTERM, |_| ());
    audience.let_time_pass();
}

#[apply(scenario)]
fn the_model_the_metrics_and_doctor_cover_each_protocol() {
    let net = Backbone::build();
    let config = |number| {
        let one_channel = |family: Family| json!({format!("{}-group-addr", family.name()): family.ssm_group(1)});
        let config = pair(number, RsvpTeP2mp)
            .able_to_build(MldpP2mp)
            .selective(Bier, one_channel);
        config.each_multicast(|_, _, multicast| {
            if let Some(tunnel) = multicast.get_mut("mvpn-ipmsi-tunnel-ipv6") {
                *tunnel = json!({"tunnel-type": "mldp-p2mp", "shared-tunnel": 9});
            }
        })
    };
    let [sender, receiver] = [1, 2].map(|number| net.pes[number as usize - 1].start(with_metrics(config(number))));
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    sender.expect_row("mvpn", &["red", "ipv4", "bier", "self", "up", "192.0.2.2"]);
    expect_no_problem(&receiver);
    assert_valid(&sender.state());

    let [ipv4, ipv6] = Family::BOTH.map(|family| state::multicast(&sender, Red, family));
    let number = state::import_number(&sender, Red);
    assert_has(
        &ipv4["mvpn-ipmsi-tunnel-ipv4"],
        json!({"p2mp-id": number, "tunnel-id": 1, "tunnel-role": "root-and-leaf"}),
    );
    assert_has(
        &ipv6["mvpn-ipmsi-tunnel-ipv6"],
        json!({"mldp-root-addr": "192.0.2.1", "mldp-lsp-id": "9"}),
    );
    assert!(ipv6["mvpn-ipmsi-tunnel-ipv6"]["upstream-vpn-label"].is_number());
    let selective = &ipv4["mvpn-spmsi-tunnels-ipv4"]["mvpn-spmsi-tunnel-ipv4"][0];
    assert_has(
        selective,
        json!({"sub-domain-id": 0, "bitstring-length": 256, "bfir-id": 250}),
    );
    let scrape = Scrape::of(&net.pes[0].host);
    scrape.assert_promtool_accepts();
    let values = [
        ("ldp_sessions", &[][..]),
        ("rsvp_sub_lsps", &["head"]),
        ("bier_unreachable_bfers", &["0"]),
    ];
    assert_eq!(
        values.map(|(name, labels)| scrape.value(name, labels)),
        [1, 1, 0].map(Some)
    );

    sender.reload(config(1).protocol("bier", "interface", json!([])));
    expect_problem(&sender, &["no label leads to 192.0.2.2"], "`neighbor`");
    sender.reload(config(1));
    receiver.write_config(config(2).protocol("rsvp-te", "interface", json!([{"name": "ce-red"}])));
    assert!(!receiver.call(&["reload"]).status.success());
    assert!(Diagnosis::of(&receiver).names(&["ce-red cannot carry labelled frames"], "outside every VRF"));
    eventually("the head misses its leaf", || {
        Diagnosis::of(&sender).names(&["does not reach 192.0.2.2", "no Resv has come"], "RSVP-TE runs")
    });
}

#[apply(scenario)]
fn another_ldp_daemon_is_named_and_waited_for() {
    let net = Backbone::build();
    let first = net.pes[0].start(pair(1, IngressReplication));
    let _second = net.pes[1].start(pair(2, MldpP2mp));
    let other_daemon = net.pes[0]
        .host
        .inside(|| std::net::UdpSocket::bind("0.0.0.0:646"))
        .unwrap();
    first.expect_log(&["the BGP session with 192.0.2.2 is established"]);
    first.write_config(pair(1, MldpP2mp));
    assert!(!first.call(&["reload"]).status.success());
    expect_problem(&first, &["LDP cannot have port 646 on core"], "other LDP daemon");
    drop(other_daemon);
    first.expect_log(&["the LDP session with 192.0.2.2 is operational"]);
}
