//! Which PE a flow is taken from.

use crate::prelude::*;

/// The first and the third PE both lead to one source. Returns what each of them would supply to the second's site.
fn dual_homed(net: &Backbone) -> [Audience; 2] {
    [&net.pes[0], &net.pes[2]].map(|pe| {
        pe.route_sources(Red);
        let stream = |family: Family| pe.customer(Red).stream(family.source(1), family.ssm_group(1));
        Audience::at(net.pes[1].customer(Red), Family::BOTH.map(stream).into())
    })
}

fn the_other_pe_takes_over(core: Family, fail: impl FnOnce(&Backbone, &mut Daemon)) {
    let net = Backbone::build();
    let [lower, mut higher] = dual_homed(&net);
    let mut daemons = net.start(core, |config| config.without(Blue).each_neighbor("hold-time", 6));
    let _viewers = higher.watch();
    lower.expect_stop(&higher);
    fail(&net, &mut daemons[2]);
    higher.expect_stop(&lower);
}

#[apply(both_families)]
fn a_second_pe_takes_over_when_the_first_crashes(core: Family) {
    the_other_pe_takes_over(core, |_, daemon| {
        daemon.stop(Signal::SIGKILL);
    });
}

#[apply(both_families)]
fn a_second_pe_takes_over_when_the_first_vanishes(core: Family) {
    the_other_pe_takes_over(core, |net, _| net.hub.ip("link set dev p3 nomaster"));
}

#[apply(both_families)]
fn a_second_pe_takes_over_while_there_is_no_route_to_the_first(core: Family) {
    let net = Backbone::build();
    let [lower, mut higher] = dual_homed(&net);
    // Without a hold time, the sessions outlast the routes.
    let daemons = net.start(core, |config| config.without(Blue).each_neighbor("hold-time", 0));
    let _viewers = higher.watch();
    let route = |verb: &str, kind: &str, number| {
        let pe = Backbone::core_address(core, number);
        net.pes[1].host.ip(&format!("route {verb} {kind} {pe}"));
    };
    route("add", "unreachable", 3);
    higher.expect_stop(&lower);
    route("add", "blackhole", 1);
    daemons[1].expect_row("mvpn", &["red", &lower.streams[0].group.to_string(), "unreachable-pe"]);
    assert!(Diagnosis::of(&daemons[1]).names(&["the kernel has no route to any PE"], "the core's routing"));
    route("delete", "unreachable", 3);
    lower.expect_stop(&higher);
}

#[apply(scenario)]
fn a_second_pe_takes_over_when_the_first_does_not_return_from_a_restart() {
    let net = Backbone::build();
    let [lower, mut higher] = dual_homed(&net);
    let mut daemons = net.supervise(Family::Ipv4, |config| {
        config.without(Blue).each_neighbor("restart-time", 5)
    });
    let _viewers = higher.watch();
    daemons[2].stop(Signal::SIGKILL);
    higher.expect_stop(&lower);
}

#[apply(scenario)]
fn sources_behind_learnt_routes_are_announced_if_those_lead_to_the_site() {
    let net = Backbone::build();
    let [sender, receiver, _] = &net.pes;
    let stream = |family: Family| sender.customer(Red).stream(family.source(1), family.ssm_group(1));
    let mut audience = Audience::at(receiver.customer(Red), Family::BOTH.map(stream).into());
    // An overlay for the VPN's unicast, over which the viewer's PE learns the same sources.
    receiver
        .host
        .ip("link add name overlay master red up type veth peer name far
         link set dev far up");
    receiver.host.link("overlay").wait_until_running();
    let daemons = net.start(Family::Ipv4, |config| config.without(Blue));
    let routes = |verb: &str| {
        for family in Family::BOTH {
            let source = family.source(1);
            let router = sender.customer(Red).address(family);
            receiver
                .host
                .ip(&format!("route replace {source} dev overlay vrf red proto bgp"));
            sender
                .host
                .ip(&format!("route {verb} {source} via {router} vrf red proto ospf"));
        }
    };
    routes("add");
    let _viewers = audience.watch();
    routes("delete");
    for stream in &audience.streams {
        daemons[1].expect_row("mvpn", &["red", &stream.group.to_string(), "no-upstream-pe"]);
    }
}

#[apply(scenario)]
fn a_second_pe_takes_over_when_the_first_loses_its_site() {
    the_other_pe_takes_over(Family::Ipv4, |net, _| {
        net.pes[2].customer(Red).host.ip("link set dev eth down");
    });
}

#[apply(both_families)]
fn a_flow_on_a_shared_tunnel_is_taken_from_the_chosen_pe_alone(core: Family) {
    let net = Backbone::build();
    let [lower, mut higher] = dual_homed(&net);
    let daemons = net.start(core, |config| config.without(Blue));
    let _viewers = higher.watch();
    lower.expect_stop(&higher);

    let site = higher.site.henceforth();
    let wrong_peer = || counter(&state::l3vpn(&daemons[1], Red)["mcastd:status"]["data"]["wrong-peer"]);
    let before = wrong_peer();
    for stream in &higher.streams {
        let label = inclusive_label(&daemons[1], Red, Family::of(stream.group));
        send_labelled(
            &net.pes[0].host,
            Backbone::core_address(core, 2),
            label,
            &forgery(stream),
        );
    }
    eventually("both packets are counted", || wrong_peer() >= before + 2);
    higher.let_time_pass();
    assert!(!has_forgery(&site) && !lower.reaches(&site));
}

#[apply(scenario)]
fn a_site_that_is_no_sender_keeps_its_streams() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    let only_blue_sends = |vpn, _, multicast: &mut Value| multicast["is-sender-site"] = json!(vpn == Blue);
    let daemons = net.start(core, |config| config.each_multicast(only_blue_sends));
    let [red, mut blue] = Vpn::BOTH.map(|vpn| Audience::of_channel(&net, vpn, 1));
    let _viewers = (red.join(), blue.watch());
    daemons[1].expect_row("mvpn", &["red", &red.streams[0].group.to_string(), "no-upstream-pe"]);
    blue.let_time_pass();
    assert!(!red.reaches(&red.site));

    daemons[0].reload(PeConfig::new(core, 1));
    red.let_time_pass();
}

#[apply(scenario)]
fn mvpn_route_targets_decide_who_is_a_member() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    let config = |number, target: &str| {
        let entry = |kind| json!({"mvpn-rt-type": kind, "mvpn-rt-value": target});
        let targets = ["import-extcommunity", "export-extcommunity"].map(entry);
        PeConfig::new(core, number)
            .without(Blue)
            .multicast("mvpn-route-targets", json!({"mvpn-route-target": targets}))
    };
    let daemons = net
        .pes
        .each_ref()
        .map(|pe| pe.start(config(pe.number, if pe.number == 3 { "1:3" } else { "1:1" })));
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    eventually("the outsider's doctor names the target that it drops", || {
        Diagnosis::of(&daemons[2]).has_note("no VPN imports the routes that came with 0:1:1")
    });
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));

    daemons[2].reload(config(3, "1:1"));
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2, 3]));
    audience.expect_whole();
}
