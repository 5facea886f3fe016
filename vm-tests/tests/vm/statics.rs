//! Static routes and joins, alone and beside the proxy.

use std::fs;

use mcastd_vm_tests::inspect::{assert_valid, expect_no_problem, expect_problem, run_remedy};
use serde_json::{Value, json};

use crate::prelude::*;

fn with_statics(config: impl Into<Value>, statics: Value) -> Value {
    let mut config = config.into();
    config["routing"]["control-plane-protocols"]["static-multicast"] = statics;
    config
}

#[apply(both_families)]
fn imported_smcroute_rules_forward_through_a_restart_and_are_left_at_the_end(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let source = family.source(1);
    let own_group = family.group(2);
    let original = tempfile::NamedTempFile::new().unwrap();
    let rules = format!(
        "mgroup from wan source {source} group {group}
         mroute from wan group {group} to lan
         mroute from lan+ group {own_group}/{} to wan",
        family.pick(16, 64)
    );
    fs::write(&original, rules).unwrap();
    let mut daemon = Launch::with_config(&edge.router, json!({"interfaces": {}}))
        .supervised()
        .start();
    let import = mcastd()
        .args(["import", "smcroute"])
        .arg(original.path())
        .output()
        .unwrap();
    assert!(import.status.success() && import.stderr.is_empty(), "{import:?}");
    fs::write(daemon.config_path(), import.stdout).unwrap();
    daemon.output(&["reload"]);

    edge.wan.expect_record(&Record::new(Kind::Allow, group, &[source]));
    let channel = edge.broadcast(group);
    let own = edge.tv3.stream(edge.tv3.address(family), own_group);
    edge.lan.expect_stream(&channel);
    edge.wan.expect_stream(&own);
    daemon.restart(Signal::SIGTERM, |_| edge.lan.expect_stream(&channel));
    daemon.expect_row("groups", &["wan", &group.to_string(), "static"]);
    edge.lan.expect_unbroken(&channel);
    edge.wan.expect_unbroken(&own);
    assert!(edge.lan2.numbers(&channel).is_empty() && edge.lan.numbers(&own).is_empty());
    assert!(edge.lan.queries(family.unspecified()).is_empty());
    assert!(edge.wan.records(group).iter().all(|record| record.kind != Kind::Block));
    assert_valid(&daemon.state());
    expect_no_problem(&daemon);

    daemon.stop(Signal::SIGINT);
    edge.wan.expect_record(&Record::new(Kind::Block, group, &[source]));
}

#[apply(both_families)]
fn a_rule_and_the_proxy_share_a_channel(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let proxy = || ProxyConfig::new("wan", &["lan"]).only(family);
    let statics = json!({
        "route": [{"name": "recorder", "from": "wan", "group": group, "to": "lan2"}],
        "join": [
            {"name": "recorder", "interface": "wan", "group": group},
            {"name": "snooped", "interface": "lan", "group": family.group(2)},
        ],
    });
    let daemon = edge.start(with_statics(proxy(), statics));
    let stream = edge.broadcast(group);
    edge.lan2.expect_stream(&stream);
    edge.lan.expect_record(&Record::join(family.group(2)));
    assert_eq!(edge.lan.numbers(&stream), [0; 0]);

    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&stream);
    viewer.leave();
    eventually("the viewer is forgotten", || {
        !daemon.shows("groups", &["lan ", &group.to_string()])
    });
    edge.lan2.expect_unbroken(&stream);
    assert!(
        edge.wan
            .records(group)
            .iter()
            .all(|record| record.kind != Kind::ToInclude)
    );
    assert_eq!(edge.wan.records(family.group(2)), []);

    daemon.reload(proxy());
    edge.wan.expect_record(&Record::leave(group));
}

#[apply(scenario)]
fn doctor_names_what_stops_a_rule() {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    let config = |routed: IpAddr, threshold: u8| {
        let statics = json!({
            "route": [{"name": "tv", "from": "wan", "group": routed, "to": "lan"}],
            "join": [{"name": "tv", "interface": "wan", "group": group}],
            "interface": [{"name": "lan", "ttl-threshold": threshold}],
        });
        with_statics(json!({}), statics)
    };
    let daemon = edge.start(config(Family::Ipv4.group(2), 1));
    let stream = edge.broadcast(group);
    expect_problem(&daemon, &["no static route takes it"], "add a `route`");
    daemon.reload(config(group, 200));
    expect_problem(&daemon, &["must be above 200"], "lower `ttl-threshold`");
    daemon.reload(config(group, 1));
    edge.router.sysctl("ipv4/conf/wan/rp_filter", 1);
    expect_problem(&daemon, &["rp_filter=1 drops it"], "sysctl");
    run_remedy(&daemon, &edge.router);
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}
