//! Selective tunnels. The second PE has the viewers, and the third has none unless a scenario says so.

use crate::prelude::*;

/// In kbit/s. A stream alone has 46.
pub const THRESHOLD: u32 = 150;

/// Adds 1 Mbit/s to the stream's flow.
pub fn speed_up(net: &Backbone, stream: &Stream) -> Repeater {
    let inject = net.pes[0].customer(Red).injector();
    let packet = wire::udp(stream.source, stream.group, &[0; 1250]);
    Repeater::start(Duration::from_millis(40), move || {
        for _ in 0..4 {
            inject(&packet);
        }
    })
}

fn first_selective_destination(kind: TunnelType, core: Family, customers: Family) -> Vec<IpAddr> {
    vec![
        kind.first_pooled_group(core, Red, customers)
            .unwrap_or(Backbone::core_address(core, 2)),
    ]
}

fn switches_and_back(core: Family, inclusive: TunnelType, selective: TunnelType) {
    let net = Backbone::build();
    let threshold = |_| json!({"switch-threshold": THRESHOLD});
    let daemons = net.start(core, |config| {
        config
            .without(Blue)
            .inclusive(inclusive)
            .selective(selective, threshold)
    });
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    audience.expect_destinations(&hub, |customers| inclusive_destinations(inclusive, core, customers));

    let loads: Vec<_> = audience.streams.iter().map(|stream| speed_up(&net, stream)).collect();
    audience.expect_destinations(&hub, |customers| {
        first_selective_destination(selective, core, customers)
    });
    let selector = format!("({},{})", audience.streams[0].source, audience.streams[0].group);
    daemons[0].expect_row("mvpn", &["red", "ipv4", &selector, selective.name(), "self", "up"]);

    drop(loads);
    audience.expect_destinations(&hub, |customers| inclusive_destinations(inclusive, core, customers));
    audience.expect_whole();
}

#[apply(both_families)]
fn ingress_replication_switches_and_back_without_loss(core: Family) {
    switches_and_back(core, IngressReplication, IngressReplication);
}

#[apply(both_families)]
fn bidir_pim_switches_and_back_without_loss(core: Family) {
    switches_and_back(core, IngressReplication, BidirPim);
}

#[apply(both_families)]
fn pim_ssm_switches_and_back_without_loss(core: Family) {
    switches_and_back(core, IngressReplication, PimSsm);
}

#[apply(both_families)]
fn pim_sm_switches_and_back_without_loss(core: Family) {
    switches_and_back(core, PimSm, PimSm);
}

#[apply(both_families)]
fn without_an_inclusive_tunnel_only_pes_with_viewers_get_a_flow(core: Family) {
    let net = Backbone::build();
    let _daemons = net.start(core, |config| {
        config.without_inclusive().selective(IngressReplication, |_| json!({}))
    });
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));

    let join = |stream: &Stream| net.pes[2].customer(Red).join_source(stream.source, stream.group);
    let latecomers: Vec<_> = audience.streams.iter().map(join).collect();
    for (viewer, stream) in latecomers.iter().zip(&audience.streams) {
        viewer.expect_stream(stream);
    }
    for viewer in latecomers {
        viewer.leave();
    }
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));
    audience.expect_whole();
}

/// The first channel gets a selective tunnel by ingress replication, and the second does not.
fn tells_channels_apart(
    config: impl Fn(PeConfig) -> Value,
) -> (Backbone, [Daemon; 3], [Audience; 2], [Vec<Viewer>; 2]) {
    let net = Backbone::build();
    let core = Family::Ipv4;
    let daemons = net
        .pes
        .each_ref()
        .map(|pe| pe.start(config(PeConfig::new(core, pe.number).without(Blue))));
    let hub = Tap::on(&net.hub);
    let mut audiences = [1, 2].map(|number| Audience::of_channel(&net, Red, number));
    let viewers = audiences.each_mut().map(Audience::watch);
    audiences[0].expect_destinations(&hub, |_| core_addresses(core, &[2]));
    for family in Family::BOTH {
        let status = &state::multicast(&daemons[0], Red, family)["mcastd:status"];
        assert_eq!(
            entries(&status["tunnel"])
                .filter(|tunnel| tunnel["group"].is_string())
                .count(),
            1,
            "{status:#}"
        );
    }
    audiences[1].expect_destinations(&hub, |_| core_addresses(core, &[2, 3]));
    (net, daemons, audiences, viewers)
}

#[apply(scenario)]
fn flows_are_selected_by_address() {
    let group = |family: Family| json!({format!("{}-group-addr", family.name()): family.ssm_group(1)});
    let _running = tells_channels_apart(|config| config.selective(IngressReplication, group).into());
}

#[apply(scenario)]
fn flows_are_selected_by_acl() {
    let acl = |family: Family| {
        let name = family.name();
        let matches = json!({name: {format!("destination-{name}-network"): only(family.ssm_group(1))}});
        let ace = json!({"name": "first", "matches": matches, "actions": {"forwarding": "accept"}});
        json!({"name": name, "type": format!("{name}-acl-type"), "aces": {"ace": [ace]}})
    };
    let by_acl = |family: Family| json!({format!("group-acl-{}", family.name()): family.name()});
    let _running = tells_channels_apart(|config| {
        let mut config = Value::from(config.selective(IngressReplication, by_acl));
        config["acls"] = json!({"acl": Family::BOTH.map(acl)});
        config
    });
}

#[apply(scenario)]
fn past_the_limit_a_flow_stays_inclusive_until_a_tunnel_is_free() {
    let limit = |_| json!({"per-item-tunnel-limit": 1});
    let (net, daemons, [_first, second], [first_viewers, _second_viewers]) =
        tells_channels_apart(|config| config.selective(IngressReplication, limit).into());
    assert!(text(&daemons[0].call(&["doctor"]).stdout).contains("1 selective tunnels are held back"));
    for viewer in first_viewers {
        viewer.leave();
    }
    second.expect_destinations(&Tap::on(&net.hub), |_| core_addresses(Family::Ipv4, &[2]));
    second.expect_whole();
}

/// The second PE watches one channel and the third another, and one tunnel has both.
fn wildcard_tunnel_reaches(core: Family, leaves: Value, first: &[u32], second: &[u32]) {
    let net = Backbone::build();
    let daemons = net.start(core, |config| {
        config.without(Blue).selective(IngressReplication, |_| leaves.clone())
    });
    let hub = Tap::on(&net.hub);
    let mut near = Audience::of_channel(&net, Red, 1);
    let _near_viewers = near.watch();
    near.expect_destinations(&hub, |_| core_addresses(core, &[2]));

    let streams = Family::BOTH.map(|family| net.pes[0].broadcast(Red, family.ssm_group(2)));
    let mut far = Audience::at(net.pes[2].customer(Red), streams.into());
    let _far_viewers = far.watch();
    near.expect_destinations(&hub, |_| core_addresses(core, first));
    far.expect_destinations(&hub, |_| core_addresses(core, second));
    let status = &state::multicast(&daemons[0], Red, Family::Ipv6)["mcastd:status"];
    let groups: Vec<_> = entries(&status["tunnel"])
        .filter_map(|tunnel| tunnel["group"].as_str())
        .collect();
    assert_eq!(groups, ["*"]);
    assert!(
        !near.reaches(&far.site) && !far.reaches(&near.site),
        "a site gets what it did not ask for"
    );
    near.expect_whole();
}

#[apply(both_families)]
fn a_wildcard_tunnel_carries_all_its_flows_to_each_leaf(core: Family) {
    wildcard_tunnel_reaches(core, json!({"switch-wildcard-mode": "source-star"}), &[2, 3], &[2, 3]);
}

#[apply(both_families)]
fn with_tracking_per_flow_each_leaf_gets_only_its_own(core: Family) {
    let leaves = json!({"switch-wildcard-mode": "star-star", "explicit-tracking-mode": "leaf-info-required-per-flow"});
    wildcard_tunnel_reaches(core, leaves, &[2], &[3]);
}
