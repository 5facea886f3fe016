//! Wireshark's opinion of LDP, RSVP, and the PMSI Tunnel attributes of their trees.
//!
//! tshark 4.0 takes the root of an mLDP tree to be IPv4, and does not know BIER.

use crate::capture::{Fields, expect};
use crate::prelude::*;

fn capture(core: Family) -> (Vec<Vec<u8>>, u16) {
    let net = Backbone::build();
    let hub = Tap::on(&net.hub);
    let config = |number| {
        let template = json!([{"name": "video", "bandwidth": 8000, "setup-priority": 4, "hold-priority": 2}]);
        let config = PeConfig::new(core, number).neighbors(&[3 - number]).inclusive(MldpP2mp);
        let config = config
            .able_to_build(RsvpTeP2mp)
            .protocol("rsvp-te", "template", template);
        config.each_multicast(|vpn, family, multicast| {
            multicast[format!("mvpn-ipmsi-tunnel-{}", family.name())] = match (vpn, family) {
                (Red, Family::Ipv4) => json!({"tunnel-type": "mldp-p2mp", "shared-tunnel": 9}),
                (Red, Family::Ipv6) => json!({"tunnel-type": "mldp-mp2mp"}),
                (Blue, _) => json!({"tunnel-type": "rsvp-te-p2mp", "rsvp-te-p2mp-template": "video"}),
            };
        })
    };
    let [mut sender, receiver] = [1, 2].map(|number| {
        let pe = &net.pes[number as usize - 1];
        pe.host.link("core").disable_offload();
        pe.start(config(number))
    });
    let mut audiences = Vpn::BOTH.map(|vpn| Audience::of_channel(&net, vpn, 1));
    let _viewers = audiences.each_mut().map(Audience::watch);
    let blue = state::import_number(&sender, Blue);
    receiver.reload(config(2).without(Red));
    eventually("the mLDP trees are left", || {
        state::protocol(&sender, "ldp")["status"]["peer"][0]["downstream-trees"] == 0
    });
    assert!(sender.stop(Signal::SIGTERM).success());
    receiver.expect_log(&["the LDP session with 192.0.2.1 has ended: it sent"]);
    eventually("the tunnels are torn down", || {
        state::protocol(&receiver, "rsvp-te")["status"]["tail-sub-lsps"] == 0
    });
    (hub.collect(|packet| Some(packet.bytes.clone())), blue)
}

#[apply(both_families)]
fn tshark_reads_ldp_and_rsvp(core: Family) {
    let (packets, blue) = capture(core);
    let frames: Value =
        serde_json::from_str(&tshark(&packets, "-Y ldp||rsvp||bgp -T json --no-duplicate-keys")).unwrap();
    let mut messages = Vec::new();
    for layers in entries(&frames).map(|frame| &frame["_source"]["layers"]) {
        messages.extend(["ldp", "rsvp", "bgp"].map(|protocol| Fields::of(layers.get(protocol).unwrap_or(&json!({})))));
    }
    let [root, leaf] = [1, 2].map(|number| Backbone::core_address(core, number));
    check_rsvp(&messages, root, leaf, blue);
    expect(
        &messages,
        &format!("type=0x0100 lsr=192.0.2.1 hold=15 targeted=0 taddr={root}"),
    );
    expect(
        &messages,
        "type=0x0200 ka=180 rxlsr=192.0.2.1 tlv.type=0x0508 tlv.type=0x0509",
    );
    expect(&messages, &format!("type=0x0300 addrl.addr={root}"));
    expect(&messages, "type=0x0001 ebit=1 status.data=0x0000000a");
    let mut readable = "rsvp";
    if core == Family::Ipv4 {
        check_trees(&messages);
        readable = "(rsvp||ldp)";
    }
    assert_eq!(
        tshark(&packets, &format!("-Y {readable}&&_ws.expert.severity==error")),
        ""
    );
}

fn check_rsvp(messages: &[Fields], root: IpAddr, leaf: IpAddr, p2mp_id: u16) {
    let sub_lsp = format!("p2mp_id={p2mp_id} tunnel_id=1 sender_address={root} _address={leaf}");
    let template = "setup_priority=4 hold_priority=2 token_bucket_rate=1e+06";
    expect(
        messages,
        &format!("rsvp.msg=1 {sub_lsp} {template} refresh_interval=30000 _hop={leaf}"),
    );
    expect(
        messages,
        &format!("rsvp.msg=2 {sub_lsp} style=0x000012 flowspec.token_bucket_rate=1e+06"),
    );
    expect(messages, &format!("rsvp.msg=5 {sub_lsp}"));
    expect(messages, &format!("rsvp.msg=6 p2mp_id={p2mp_id} sender_address={leaf}"));
}

fn check_trees(messages: &[Fields]) {
    let shared = "lsr=192.0.2.2 fec.type=6 rtnodeaddr=192.0.2.1 opvalue=01:00:04:00:00:00:09";
    expect(messages, &format!("msg.type=0x0400 {shared}"));
    expect(messages, &format!("msg.type=0x0402 {shared}"));
    expect(
        messages,
        "msg.type=0x0400 lsr=192.0.2.2 fec.type=8 rtnodeaddr=192.0.2.1",
    );
    expect(
        messages,
        "msg.type=0x0400 lsr=192.0.2.1 fec.type=7 rtnodeaddr=192.0.2.1",
    );
    expect(
        messages,
        "tunnel.type=2 fec.type=6 root_nodev4=192.0.2.1 unique_id_rn=9",
    );
    expect(messages, "tunnel.type=7 fec.type=8 root_nodev4=192.0.2.1");
    expect(messages, "tunnel.type=1 rsvp.tunnel_id=1 ext_tunnel_idv4=192.0.2.1");
}
