//! The Prometheus endpoint.

use std::net::{TcpListener, TcpStream};

use crate::prelude::*;

fn listeners(host: &Host) -> usize {
    sockets(host, "tcp")
        .iter()
        .filter(|row| row.split_whitespace().nth(3) == Some("0A"))
        .count()
}

#[apply(both_families)]
fn metrics_are_served_only_while_and_where_they_are_configured(family: Family) {
    let edge = edge_with_loopback();
    let config = || one_lan(family);
    let mut daemon = edge.start(config());
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    assert_eq!(listeners(&edge.router), 0);

    let lan_address = edge.router.link("lan").address(family);
    let from_the_lan = |path| http_get(&edge.tv1.host, (lan_address, METRICS_PORT), path);
    daemon.reload_by_signal(with_metrics(config()));
    assert_eq!(Scrape::of(&edge.router).value("events_total", &["reloads"]), Some(1));
    assert_eq!(
        from_the_lan("/metrics").unwrap_err().kind(),
        std::io::ErrorKind::ConnectionRefused
    );

    let mut moved = with_metrics(config());
    moved["metrics"]["address"] = json!(lan_address);
    daemon.reload(moved);
    assert!(from_the_lan("/metrics").unwrap().contains("mcastd_build_info"));
    assert!(from_the_lan("/").unwrap().starts_with("HTTP/1.1 404 "));
    eventually("the old address is closed", || Scrape::is_refused(&edge.router));

    daemon.reload(config());
    assert_eq!(listeners(&edge.router), 0);
    expect_untouched(&edge, &edge.lan, &stream);
}

#[apply(scenario)]
fn a_taken_port_fails_the_reload_and_the_endpoint_stays_where_it_was() {
    let edge = edge_with_loopback();
    let daemon = edge.start(with_metrics(Edge::config()));
    let rival = edge.router.inside(|| TcpListener::bind("127.0.0.1:0")).unwrap();
    let mut config = with_metrics(Edge::config());
    config["metrics"]["port"] = rival.local_addr().unwrap().port().into();
    daemon.write_config(config);
    let result = daemon.call(&["reload"]);
    assert_eq!(result.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&result.stderr).contains("cannot serve metrics"));
    assert_eq!(
        Scrape::of(&edge.router).value("events_total", &["failed-reloads"]),
        Some(1)
    );
}

#[apply(both_families)]
fn metrics_follow_what_happens_and_name_nothing_from_the_network(family: Family) {
    let edge = edge_with_loopback();
    let name = family.pick("ipv4", "ipv6");
    let _daemon = edge.start(with_metrics(Model::new(family)));
    let idle = Scrape::of(&edge.router);
    assert_eq!(
        idle.value("interface_data_packets_total", &["lan", name, "out"]),
        Some(0)
    );
    assert_eq!(idle.value("interface_querier", &["lan", name]), Some(1));

    edge.tv1.report(&[Record::join(family.ssm_group(2))]);
    let mut damaged = wire::report(edge.tv1.control_address(family), &[Record::join(family.group(1))]);
    *damaged.last_mut().unwrap() ^= 1;
    edge.tv1.inject(&damaged);
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let arrived = edge.lan.numbers(&stream).len() as u64;
    edge.tv3.host.ip("link set eth down");
    let busy = wait_for("lan2 is down", || {
        Some(Scrape::of(&edge.router)).filter(|scrape| scrape.value("interface_up", &["lan2", name]) == Some(0))
    });
    let value = |metric, labels: &[&str]| busy.value(metric, &[labels, &[name]].concat()).expect(metric);
    for end in [["wan", "in"], ["lan", "out"]] {
        assert!((arrived..=u64::from(stream.sent()) + 1).contains(&value("interface_data_packets_total", &end)));
        assert!(value("interface_data_bytes_total", &end) >= arrived * 200);
    }
    assert_eq!(value("interface_data_packets_total", &["lan2", "out"]), 0);
    assert_eq!(
        [
            value("routes", &[]),
            value("interface_groups", &["lan"]),
            value("interface_up", &["lan"])
        ],
        [1; 3]
    );
    assert!(value("interface_messages_total", &["lan", "in"]) >= 3);
    assert!(value("interface_messages_total", &["wan", "out"]) >= 2);
    assert_eq!(value("interface_message_errors_total", &["lan", "in"]), 1);
    assert_eq!(
        value("interface_refusals_total", &["lan", "any-source-in-ssm-range"]),
        1
    );
    for address in [stream.source, stream.group, edge.tv1.control_address(family)] {
        assert!(!busy.0.contains(&address.to_string()), "{address} is in a label");
    }
}

#[apply(scenario)]
fn promtool_accepts_every_metric_and_odd_interface_names_stay_text() {
    let edge = edge_with_loopback();
    let family = Family::Ipv4;
    // Each name, and how the format writes it.
    let names = [
        (r#"a",b="c"}1"#, r#"a\",b=\"c\"}1"#),
        (r"back\n\", r"back\\n\\"),
        ("télé#{", "télé#{"),
    ];
    let model = names
        .iter()
        .fold(Model::new(family), |model, (name, _)| model.downstream(name, json!({})));
    let gateway = json!({"name": "amt0", "relay-address": edge.provider.address(family)});
    let config = with_amt(
        with_metrics(model),
        "gateway",
        json!({"pseudo-interfaces": {"interface": [gateway]}}),
    );
    let config = with_amt(config, "relay", json!({"addresses": {"address": [{"family": "ipv4"}]}}));
    let _daemon = edge.start(config);
    edge.tv1.report(&[Record::join(family.ssm_group(1))]);
    let scrape = Scrape::when(&edge.router, "interface_refusals_total", &["lan"], 1);
    scrape.assert_promtool_accepts();
    for (_, written) in names {
        assert_eq!(
            scrape.value("interface_up", &[written]),
            Some(0),
            "{written} in:\n{}",
            scrape.0
        );
    }
    assert_eq!(
        [
            scrape.value("amt_relay_tunnels", &[]),
            scrape.value("amt_gateway_up", &["amt0"])
        ],
        [Some(0); 2]
    );
}

#[apply(scenario)]
fn clients_that_say_nothing_stop_neither_the_proxy_nor_later_scrapes() {
    let edge = edge_with_loopback();
    let family = Family::Ipv4;
    let _daemon = edge.start(with_metrics(Edge::config()));
    let connect = || TcpStream::connect(("127.0.0.1", METRICS_PORT)).unwrap();
    let _idlers: Vec<_> = edge
        .router
        .inside(|| std::iter::repeat_with(connect).take(40).collect());
    edge.flush_reports(family);
    eventually("a scrape is answered", || Scrape::attempt(&edge.router).is_ok());
}
