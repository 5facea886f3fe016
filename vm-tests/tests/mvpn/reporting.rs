//! What the operator is told.

use crate::prelude::*;

#[apply(both_families)]
fn state_tables_and_metrics_describe_a_working_vpn(core: Family) {
    let net = Backbone::build();
    let one_channel = |family: Family| json!({format!("{}-group-addr", family.name()): family.ssm_group(1)});
    let config = |pe: &Pe| {
        PeConfig::new(core, pe.number)
            .inclusive(PimSm)
            .selective(PimSsm, one_channel)
    };
    let daemons = net.pes.each_ref().map(|pe| pe.start(with_metrics(config(pe))));
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    let [first, second, third] = [1, 2, 3].map(|number| Backbone::core_address(core, number));

    for (family, streams) in Family::BOTH.into_iter().zip(audience.streams.chunks(2)) {
        let name = family.name();
        let pooled = PimSsm.first_pooled_group(core, Red, family).unwrap();
        let selector = format!("({},{})", streams[0].source, streams[0].group);
        daemons[0].expect_row(
            "mvpn",
            &["red", name, &selector, "pim-ssm", "self", &pooled.to_string(), "up"],
        );
        let flows = |stream: &Stream| {
            let list = format!("mvpn-pmsi-{name}-ref-sg-entries");
            let flow =
                json!({format!("{name}-source-address"): stream.source, format!("{name}-group-address"): stream.group});
            (list.clone(), json!({list: [flow]}))
        };
        for (daemon, role) in daemons.iter().zip(["root", "leaf"]) {
            let multicast = state::multicast(daemon, Red, family);
            let (list, selected) = flows(&streams[0]);
            let (_, others) = flows(&streams[1]);
            assert_has(
                &multicast[format!("mvpn-ipmsi-tunnel-{name}")],
                json!({"tunnel-role": "root-and-leaf", "sm-group-addr": PimSm.inclusive_group(core, Red, family), &list: others}),
            );
            assert_has(
                &multicast[format!("mvpn-spmsi-tunnels-{name}")][format!("mvpn-spmsi-tunnel-{name}")][0],
                json!({"tunnel-role": role, "ssm-group-addr": pooled, &list: selected}),
            );
        }
        daemons[1].expect_row(
            "mvpn",
            &["red", &streams[1].group.to_string(), &first.to_string(), "inclusive"],
        );
        daemons[0].expect_row(
            "mvpn",
            &["source-tree-join", name, &selector, &second.to_string(), "red"],
        );
    }
    daemons[1].expect_row("mvpn", &[&third.to_string(), "established"]);

    let scrape = Scrape::when(&net.pes[1].host, "mvpn_members", &["blue", "ipv6"], 2);
    assert_eq!(scrape.value("mvpn_received_flows", &["red", "ipv6"]), Some(2));
    assert_eq!(scrape.value("bgp_neighbor_up", &[&first.to_string()]), Some(1));
    assert!(scrape.value("tunnel_packets_total", &["mvpn-red", "delivered"]) > Some(0));
    scrape.assert_promtool_accepts();
    for daemon in &daemons[..2] {
        assert_valid(&daemon.state());
        expect_no_problem(daemon);
    }
}

#[track_caller]
fn expect_finding(daemon: &Daemon, cause: &[&str], remedy: &str) {
    eventually(&format!("the doctor finds {cause:?}"), || {
        Diagnosis::of(daemon).names(cause, remedy)
    });
}

#[apply(scenario)]
fn the_doctor_follows_a_stream_that_does_not_arrive() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    let config = |number| PeConfig::new(core, number).without(Blue).neighbors(&[3 - number]);
    let receiver = net.pes[1].start(config(2));
    let audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.join();
    expect_finding(&receiver, &["no BGP session with 192.0.2.1"], "TCP port 179");
    expect_finding(
        &receiver,
        &["is joined by the site", "no PE announces a route"],
        "is-sender-site",
    );

    let filter = "add table ip core; add chain ip core in { type filter hook input priority 0; }; \
                  add rule ip core in udp dport 6635 drop";
    net.pes[1].host.run("nft", &[filter]);
    let _sender = net.pes[0].start(config(1));
    expect_finding(
        &receiver,
        &["is joined at 192.0.2.1", "no data arrives"],
        "UDP port 6635",
    );
    net.pes[1].host.run("nft", &["flush ruleset"]);
    audience.let_time_pass();
    expect_no_problem(&receiver);

    net.pes[1].host.sysctl("ipv4/conf/all/rp_filter", 1);
    expect_finding(&receiver, &["VPN red", "rp_filter"], "net.ipv4.conf.all.rp_filter=0");
    let diagnosis = Diagnosis::of(&receiver);
    net.pes[1]
        .host
        .run("sh", &["-c", diagnosis.command_for("VPN red: rp_filter")]);
    audience.let_time_pass();
    expect_no_problem(&receiver);
}

/// The second PE is sent the inclusive tunnel, for the third one's viewers, by a PE whose routes it does not import.
#[apply(both_families)]
fn route_targets_that_match_in_one_direction_are_named(core: Family) {
    let net = Backbone::build();
    let config = |number| PeConfig::new(core, number).without(Blue);
    let mut one_way = Value::from(config(2));
    for family in Family::BOTH {
        let l3vpn = &mut one_way["network-instances"]["network-instance"][0]["l3vpn"];
        l3vpn[family.name()]["unicast"]["vpn-targets"]["vpn-target"] = json!([
            {"route-target": format!("0:{AS}:{}", Red.number()), "route-target-type": "export"},
            {"route-target": format!("0:{AS}:99"), "route-target-type": "import"},
        ]);
    }
    let _sender = net.pes[0].start(config(1));
    let misled = net.pes[1].start(one_way);
    let _third = net.pes[2].start(config(3));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let third_site = net.pes[2].customer(Red);
    let stream = &audience.streams[0];
    let third_viewer = third_site.join_source(stream.source, stream.group);
    third_viewer.expect_stream(stream);
    expect_finding(
        &misled,
        &["unknown label or group", "unknown PE"],
        "route targets match in both directions",
    );

    misled.reload(config(2));
    let _viewers = audience.watch();
    expect_no_problem(&misled);
}
