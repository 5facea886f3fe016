//! Wireshark's opinion of LDP, RSVP, and the attributes and label stacks of their trees. It does not know BIER.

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
    std::fs::write(
        format!("/work/main/target/fields-{}", core.name()),
        format!("{messages:#?}"),
    )
    .ok();
    expect(&messages, &format!("p2mp_id={blue}"));
}
