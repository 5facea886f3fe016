//! VPNs, VRFs, links and daemons that come and go.

use crate::prelude::*;

fn vpn_devices(pe: &Pe) -> Vec<String> {
    let links: Value = serde_json::from_str(&pe.host.run("ip", &["-json", "link"])).unwrap();
    let names = entries(&links).map(|link| link["ifname"].as_str().unwrap().to_owned());
    names.filter(|name| name.starts_with("mvpn-")).collect()
}

#[apply(both_families)]
fn a_reload_adds_and_removes_a_vpn_without_touching_the_other(core: Family) {
    let net = Backbone::build();
    let config = |number| PeConfig::new(core, number).inclusive(core.pick(IngressReplication, PimSsm));
    let daemons = net.pes.each_ref().map(|pe| pe.start(config(pe.number).without(Red)));
    let [mut red, mut blue] = Vpn::BOTH.map(|vpn| Audience::new(&net, vpn));
    let _blue_viewers = blue.watch();

    for (daemon, number) in daemons.iter().zip(1..) {
        daemon.reload(config(number));
    }
    let _red_viewers = red.watch();
    daemons[0].reload(config(1).without(Red));
    red.expect_stop(&blue);
    assert_eq!(vpn_devices(&net.pes[0]), ["mvpn-blue"]);
    daemons[0].reload(config(1));
    red.let_time_pass();
    blue.expect_whole();
    assert!(
        !red.reaches(&blue.site) && !blue.reaches(&red.site),
        "a packet crossed between the VPNs"
    );
}

#[apply(scenario)]
fn a_vrf_may_be_absent_at_the_start_and_be_made_again() {
    let net = Backbone::build();
    net.pes[0].host.ip("link delete red");
    let daemons = net.start(Family::Ipv4, |config| config);
    let [red, mut blue] = Vpn::BOTH.map(|vpn| Audience::of_channel(&net, vpn, 1));
    let _viewers = (red.join(), blue.watch());
    daemons[0].expect_row("mvpn", &["red", "ipv4", "absent"]);
    assert!(Diagnosis::of(&daemons[0]).names(&["VPN red", "no VRF device"], "ip link add red"));
    net.pes[0].restore_vrf(Red);
    red.let_time_pass();

    for pe in &net.pes[..2] {
        pe.host.ip("link delete red");
        red.expect_stop(&blue);
        pe.restore_vrf(Red);
        red.let_time_pass();
    }
    blue.expect_whole();
}

#[apply(both_families)]
fn streams_return_with_the_core_link(core: Family) {
    let net = Backbone::build();
    let daemons = net.start(core, |config| {
        config.without(Blue).inclusive(PimSsm).each_neighbor("hold-time", 6)
    });
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    net.hub.ip("link set dev p2 down");
    daemons[1].expect_row(
        "mvpn",
        &["red", &audience.streams[0].group.to_string(), "no-upstream-pe"],
    );
    net.hub.ip("link set dev p2 up");
    audience.let_time_pass();
}

#[apply(both_families)]
fn a_stop_leaves_nothing(core: Family) {
    let net = Backbone::build();
    let mut daemons = net.supervise(core, |config| config.without(Blue));
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();

    let viewer = net.pes[2].customer(Red).join(audience.streams[1].group);
    viewer.expect_stream(&audience.streams[1]);
    assert!(daemons[2].stop(Signal::SIGINT).success());
    assert_eq!(daemons[2].supervisor().stored_names(), [""; 0]);
    assert_eq!(vpn_devices(&net.pes[2]), [""; 0]);
    assert!(
        Family::BOTH
            .iter()
            .all(|&family| net.pes[2].host.routes(family).is_empty())
    );
    audience.expect_destinations(&Tap::on(&net.hub), |_| core_addresses(core, &[2]));
}
