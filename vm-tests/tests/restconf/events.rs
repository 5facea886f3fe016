//! The event stream, and `mcastd monitor`.

use std::process::Command;

use mcastd_vm_tests::amt::{GatewayConfig, Internet};
use mcastd_vm_tests::mvpn::{Backbone, PeConfig};
use mcastd_vm_tests::wire::Query;

use crate::prelude::*;

/// The process's log is what it prints.
fn monitor(daemon: &Daemon, host: &Host, option: Option<&str>) -> Process {
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"exec "$@" >&2"#, "sh"])
        .arg(mcastd_path())
        .arg("monitor")
        .args(option);
    let monitor = Process::spawn(host, command.arg("--socket").arg(daemon.socket_path()));
    eventually("the monitor has subscribed", || {
        daemon.output(&["reload"]);
        monitor.log().contains("configuration-change")
    });
    monitor
}

#[track_caller]
fn expect_event(monitor: &Process, words: &str) {
    eventually(&format!("the monitor prints `{words}`"), || {
        monitor.log().contains(words)
    });
}

/// Those of whole lines.
fn notifications(log: &str, prefix: &str) -> Vec<Value> {
    let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines
        .filter_map(|line| Some(line.strip_prefix(prefix)?.parse().unwrap()))
        .collect()
}

#[apply(both_families)]
fn the_stream_and_the_monitor_tell_the_same_of_a_proxy(family: Family) {
    let with_backup = |config: &mut Value| {
        let model = one_lan(family, json!({}))
            .upstream("wan", json!({"priority": 1}))
            .upstream("lan2", json!({}));
        config["routing"] = Value::from(model)["routing"].take();
    };
    let site = Managed::start_with(family, with_backup);
    let Edge {
        router, tv1, tv2, tv3, ..
    } = &site.edge;
    let [words, json] = [None, Some("--json")].map(|option| monitor(&site.daemon, router, option));
    let reader = site.admin.subscribe();
    let on = |interface: &str| format!("interface={interface} address-family={}", family.name());

    let stream = site.edge.broadcast(family.ssm_group(1));
    let channel = format!("source-address={} group-address={}", stream.source, stream.group);
    let viewer = tv1.join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);
    expect_event(
        &words,
        &format!(
            " join {} {channel} host-address={}",
            on("lan"),
            tv1.control_address(family)
        ),
    );
    site.set_interval(60);
    expect_event(&words, " configuration-change user=admin");

    let _backup = tv3.stream(stream.source, stream.group);
    router.ip("link set wan down");
    expect_event(&words, &format!(" interface-change {} condition=down", on("wan")));
    expect_event(
        &words,
        &format!(" upstream-change {} {channel} former-interface=wan", on("lan2")),
    );
    viewer.leave();
    expect_event(&words, &format!(" leave {} {channel}", on("lan")));
    let rival = family.address("198.51.100.1", "fe80::1");
    tv2.inject(&Query::general(family).packet(rival));
    expect_event(&words, &format!(" querier-change {} querier={rival}", on("lan")));
    assert_eq!(
        words.log().matches(&format!(" join {} {channel}", on("lan"))).count(),
        1
    );

    tv1.report(&[Record::join(family.group(1))]);
    expect_event(&words, &format!("source-address=* group-address={}", family.group(1)));
    site.admin.delete(&site.lan("")).expect(204);
    expect_event(
        &words,
        &format!(
            " leave {} source-address=* group-address={}",
            on("lan"),
            family.group(1)
        ),
    );
    expect_event(&words, &format!(" interface-change {} removed=true", on("lan")));

    let streamed = wait_for("both readers have all", || {
        let streamed = notifications(&reader.log(), "data: ");
        (reader.log().contains("removed") && notifications(&json.log(), "").ends_with(&streamed)).then_some(streamed)
    });
    assert!(streamed.len() >= 6, "{streamed:?}");
    let library = site.library();
    for mut notification in streamed {
        let content = notification["ietf-restconf:notification"].as_object_mut().unwrap();
        assert!(content.remove("eventTime").unwrap().as_str().unwrap().ends_with('Z'));
        assert_valid_by_library(&library, "notif", &content.clone().into());
    }
}

#[apply(scenario)]
fn both_ends_of_a_tunnel_tell_of_it() {
    let net = Internet::build();
    let address = Internet::relay_address(Family::Ipv4, 1);
    let relay = net.start_relay(Internet::relay_config());
    let at_relay = monitor(&relay, &net.relay, None);
    let gateway = Daemon::start(&net.gateway, json!({}));
    let at_gateway = monitor(&gateway, &net.gateway, None);
    gateway.reload(GatewayConfig::fixed(address));

    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    expect_event(
        &at_gateway,
        &format!("tunnel-change interface=amt0 peer-address={address} peer-port=2268 up=true"),
    );
    expect_event(&at_relay, "up=true");
    viewer.leave();
    expect_event(&at_relay, "up=false");
}

#[apply(scenario)]
fn a_session_that_begins_and_ends_is_told_of_and_the_monitor_ends_with_the_daemon() {
    let net = Backbone::build();
    let start = |number: u32| net.pes[number as usize - 1].start(PeConfig::new(Family::Ipv4, number));
    let mut first = start(1);
    let mut monitor = monitor(&first, &Host::create(), None);
    let mut second = start(2);
    let neighbor = format!("neighbor-change neighbor={}", Backbone::core_address(Family::Ipv4, 2));
    expect_event(&monitor, &format!("{neighbor} up=true"));
    second.stop(Signal::SIGINT);
    expect_event(&monitor, &format!("{neighbor} up=false reason=\""));

    first.stop(Signal::SIGINT);
    assert_eq!(monitor.wait().code(), Some(1));
    assert!(monitor.log().contains("the daemon has stopped"));
}
