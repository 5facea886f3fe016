//! Graceful restart of provider edges.

use std::fs;

use crate::prelude::*;

/// The first channel of each family has a selective tunnel, and the other flows are on the inclusive one.
fn with_tunnels(config: PeConfig, inclusive: TunnelType, selective: TunnelType) -> PeConfig {
    let one_channel = |family: Family| json!({format!("{}-group-addr", family.name()): family.ssm_group(1)});
    config
        .without(Blue)
        .inclusive(inclusive)
        .selective(selective, one_channel)
        // An emulated start may be slow.
        .each_neighbor("restart-time", 120)
}

fn expect_fresh_routes(daemons: &[Daemon]) {
    for daemon in daemons {
        eventually("every session is back, and no route is stale", || {
            let is_fresh = |neighbor: &Value| {
                neighbor["status"]["session-state"] == "established" && neighbor["status"]["stale-routes"] == 0
            };
            entries(&state::bgp(daemon)["neighbor"]).all(is_fresh)
        });
    }
}

fn restarts_lose_nothing(core: Family, inclusive: TunnelType, selective: TunnelType) {
    let net = Backbone::build();
    let mut daemons = net.supervise(core, |config| with_tunnels(config, inclusive, selective));
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    for stream in audience.streams.iter().step_by(2) {
        let selector = format!("({},{})", stream.source, stream.group);
        daemons[0].expect_row("mvpn", &["red", &selector, "self", "up"]);
    }
    let hub = Tap::on(&net.hub);
    let destinations = audience.destinations(&hub);

    for position in [0, 1] {
        daemons[position].restart(Signal::SIGTERM, |_| audience.streams[0].wait_for_more(20));
        expect_fresh_routes(&daemons);
    }
    let [sender, receiver, _] = &mut daemons;
    sender.restart(Signal::SIGTERM, |_| receiver.restart(Signal::SIGTERM, |_| ()));
    expect_fresh_routes(&daemons);
    audience.expect_whole();
    assert_eq!(audience.destinations(&hub), destinations);
}

#[apply(both_families)]
fn restarts_lose_nothing_of_a_replicated_inclusive_tunnel_and_a_selective_tree(core: Family) {
    restarts_lose_nothing(core, IngressReplication, PimSsm);
}

#[apply(both_families)]
fn restarts_lose_nothing_of_an_inclusive_tree_and_a_replicated_selective_tunnel(core: Family) {
    restarts_lose_nothing(core, PimSm, IngressReplication);
}

#[apply(both_families)]
fn a_killed_pe_loses_only_the_datagrams_that_it_holds(core: Family) {
    let net = Backbone::build();
    let mut daemons = net.supervise(core, |config| {
        config
            .without(Blue)
            .inclusive(PimSsm)
            .each_neighbor("restart-time", 120)
    });
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    for (position, route_type, count) in [(0, "SourceTreeJoin", 4), (1, "SourceActive", 2)] {
        eventually("the routes are saved", || {
            let saved = fs::read_to_string(daemons[position].state_path());
            saved.is_ok_and(|text| text.matches(route_type).count() == count)
        });
        daemons[position].restart(Signal::SIGKILL, |_| audience.streams[0].wait_for_more(100));
        expect_fresh_routes(&daemons);
    }
    audience.let_time_pass();
    for stream in &audience.streams {
        let numbers = audience.site.numbers(stream);
        assert!(numbers.is_sorted_by(|one, next| one < next), "{stream}: {numbers:?}");
        let lost: u32 = numbers.windows(2).map(|pair| pair[1] - pair[0] - 1).sum();
        assert!(lost < 50, "{stream} lost {lost} of the 200 that were sent meanwhile");
    }
}

#[apply(scenario)]
fn what_changed_during_a_restart_takes_effect_after_it() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    let config = |config: PeConfig| config.without(Blue).each_neighbor("restart-time", 120);
    let mut daemons = net.supervise(core, config);
    let [mut old, new] = [1, 2].map(|channel| Audience::of_channel(&net, Red, channel));
    let viewers = old.watch();
    let sender_address = Backbone::core_address(core, 1);

    let [sender, receiver, _] = &mut daemons;
    let _viewers = sender.restart(Signal::SIGTERM, |_| {
        eventually("the doctor tells of the kept routes", || {
            Diagnosis::of(receiver).names(&["no BGP session", "kept for a restart"], "check")
        });
        assert_ne!(state::neighbor(receiver, sender_address)["stale-routes"], 0);
        drop(viewers);
        new.join()
    });
    let hub = Tap::on(&net.hub);
    eventually("the sender has dropped the old joins", || {
        let hub = hub.henceforth();
        new.let_time_pass();
        old.streams.iter().all(|stream| Tunnelled::of(stream, &hub).is_empty())
    });
}

#[apply(scenario)]
fn without_graceful_restart_or_without_the_state_streams_return() {
    let net = Backbone::build();
    let config = |config: PeConfig| config.without(Blue);
    let mut daemons = net.supervise(Family::Ipv4, config);
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    daemons[0].restart(Signal::SIGTERM, |daemon| fs::remove_file(daemon.state_path()).unwrap());
    audience.let_time_pass();

    let [sender, receiver, _] = &mut daemons;
    sender.reload(config(PeConfig::new(Family::Ipv4, 1)).each_neighbor("restart-time", 0));
    sender.restart(Signal::SIGTERM, |_| {
        let status = wait_for("the session ends", || {
            let status = state::neighbor(receiver, Backbone::core_address(Family::Ipv4, 1));
            (status["session-state"] != "established").then_some(status)
        });
        assert_eq!(status["routes-received"], 0);
    });
    audience.let_time_pass();
}

#[apply(scenario)]
fn restarts_lose_nothing_of_rsvp_te_and_bier() {
    restarts_lose_nothing(Family::Ipv4, RsvpTeP2mp, Bier);
}
