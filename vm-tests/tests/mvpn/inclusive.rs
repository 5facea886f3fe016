//! Each type of inclusive tunnel, with two VPNs whose sources and groups have the same addresses.

use crate::prelude::*;

#[apply(both_families)]
fn ingress_replication_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, IngressReplication);
}

#[apply(both_families)]
fn pim_ssm_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, PimSsm);
}

#[apply(both_families)]
fn pim_sm_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, PimSm);
}

fn follows_viewers_and_keeps_vpns_apart(core: Family, kind: TunnelType) {
    let is_tunnelled = |red: &Audience, hub: &Tap| {
        red.expect_destinations(hub, |customers| inclusive_destinations(kind, core, customers));
    };
    keeps_vpns_apart(core, |config| config.inclusive(kind), is_tunnelled);
}

/// `check_core` gets the red VPN's flows, and a tap on the hub.
pub fn keeps_vpns_apart(core: Family, adapt: impl Fn(PeConfig) -> PeConfig, check_core: impl Fn(&Audience, &Tap)) {
    let net = Backbone::build();
    let _daemons = net.start(core, adapt);
    let site_taps = |pe: &Pe| Vpn::BOTH.map(|vpn| Tap::on(&pe.customer(vpn).host));
    let hub = Tap::on(&net.hub);
    let [red_site, blue_site] = site_taps(&net.pes[1]);
    let idle_sites = site_taps(&net.pes[2]);
    let [mut red, mut blue] = Vpn::BOTH.map(|vpn| Audience::new(&net, vpn));

    let red_viewers = red.watch();
    check_core(&red, &hub);
    assert!(!blue.reaches(&blue_site), "a join in one VPN draws the other's stream");

    let _blue_viewers = blue.watch();
    for viewer in red_viewers {
        viewer.leave();
    }
    red.expect_stop(&blue);
    for stream in &blue.streams {
        blue.site.expect_unbroken(stream);
    }

    assert!(
        !red.reaches(&blue_site) && !blue.reaches(&red_site),
        "a packet crossed between the VPNs"
    );
    assert!(
        !idle_sites.iter().any(|site| red.reaches(site) || blue.reaches(site)),
        "a site without viewers is served"
    );
}

#[apply(both_families)]
fn a_packet_too_big_for_the_tunnel_is_fragmented_or_counted(core: Family) {
    let net = Backbone::build();
    let [sender, _receiver, _idle] = net.start(core, |config| config.without(Blue));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    eventually("the inclusive tunnel reaches both other PEs", || {
        state::multicast(&sender, Red, Family::Ipv6)["mcastd:status"]["members"] == 2
    });
    let room = 1500 - core.pick(32, 52);
    for stream in &audience.streams {
        let headers = Family::of(stream.group).pick(28, 48);
        for length in [room + 1, room] {
            net.pes[0]
                .customer(Red)
                .inject(&wire::udp(stream.source, stream.group, &vec![7; length - headers]));
        }
    }
    audience.let_time_pass();

    let lengths = |stream: &Stream| {
        let is_wanted =
            |packet: &wire::Packet| packet.destination == stream.group && packet.content == wire::Content::Other;
        audience
            .site
            .packets(is_wanted)
            .iter()
            .map(|packet| packet.bytes.len())
            .collect::<Vec<_>>()
    };
    let [first, second, whole] = lengths(&audience.streams[0])[..] else {
        panic!("not two fragments and a packet")
    };
    assert_eq!((first + second - 20, whole), (room + 1, room));
    assert_eq!(lengths(&audience.streams[1]), [room]);
    // One copy for each of the other PEs.
    expect_counter(|| state::l3vpn(&sender, Red), "/mcastd:status/data/too-big", 2);
}
