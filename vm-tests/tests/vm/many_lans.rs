//! Patterns, and more LANs than a kernel table has slots.

use mcastd_vm_tests::inspect::{assert_valid, entries, expect_no_problem, expect_problem};
use serde_json::json;

use crate::prelude::*;

fn config(family: Family) -> ProxyConfig {
    ProxyConfig::new("wan", &["lan", "lan2", "sub*"])
        .only(family)
        .querying_briskly()
}

/// Whether the router has any trunk, or any rule for a further table.
fn has_branches(edge: &Edge, family: Family) -> bool {
    let rules = edge.router.run("ip", &[family.pick("-4", "-6"), "mrule"]);
    rules.contains("iif") || edge.router.run("ip", &["-brief", "link"]).contains("mcastd")
}

#[apply(both_families)]
fn a_pattern_follows_the_links_and_an_exact_entry_wins(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let model = Model::without_lans(family)
        .downstream("*", json!({"query-interval": 30, "query-max-response-time": 1}))
        .downstream("sub1", json!({"enabled": false}))
        .downstream("sub?", json!({"query-interval": 31, "query-max-response-time": 1}))
        .downstream("nothing*", json!({}));
    let daemon = edge.start(model);
    let subscribers = Subscribers::plug(&edge.router, 0..2);
    let viewers = subscribers.join(group);
    let stream = edge.broadcast(group);
    viewers[0].expect_stream(&stream);
    edge.tv3.join(group).expect_stream(&stream);
    assert_eq!(viewers[1].numbers(&stream), [0; 0]);

    let mut served = edge.router.multicast_interfaces(family);
    // Once another scenario has loaded the GRE module, every namespace has these.
    served.retain(|name| !["gre0", "gretap0", "erspan0"].contains(&name.as_str()));
    served.sort();
    assert_eq!(served, ["lan", "lan2", "sub0", "wan"]);
    assert_valid(&daemon.state());
    let state = inspect::Tree::of(&daemon, family);
    assert_eq!(
        ["lan", "sub0"].map(|name| state.downstream(name)["query-interval"].clone()),
        [30, 31]
    );
    assert_eq!(entries(&state.downstream("sub0")["group"]).count(), 1);
    assert!(inspect::Diagnosis::of(&daemon).has_note("nothing*: no interface matches"));

    edge.router.ip("link delete sub0");
    eventually("the link's entry goes", || !daemon.shows("interfaces", &["sub0"]));
    assert!(!has_branches(&edge, family));
}

#[apply(both_families)]
fn lans_that_watch_notice_nothing_of_those_that_come_nor_of_restarts(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let mut daemon = Launch::with_config(&edge.router, config(family)).supervised().start();
    let first = Subscribers::plug(&edge.router, 0..28);
    let mut viewers = first.join(group);
    viewers.extend([edge.tv1.join(group), edge.tv3.join(group)]);
    let stream = edge.broadcast(group);
    expect_whole_for_all(&viewers, &stream);
    assert!(!has_branches(&edge, family));

    let more = Subscribers::plug(&edge.router, 28..64);
    viewers.extend(more.join(group));
    expect_whole_for_all(&viewers, &stream);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        daemon.restart(signal, |_| expect_whole_for_all(&viewers, &stream));
        daemon.expect_row("groups", &["sub63", &group.to_string()]);
        expect_whole_for_all(&viewers, &stream);
    }

    assert!(has_branches(&edge, family));
    assert!(daemon.stop(Signal::SIGINT).success());
    assert!(!has_branches(&edge, family));
}

#[apply(both_families)]
fn a_lan_without_a_slot_can_send_and_cannot_take_over_a_channel(family: Family) {
    let edge = Edge::build();
    if family == Family::Ipv4 {
        edge.router.sysctl("ipv4/conf/all/rp_filter", 2);
        edge.router.ip("route add default via 192.0.2.1");
    }
    let subscribers = Subscribers::plug(&edge.router, 0..32);
    let daemon = edge.start(config(family));
    let [.., listener, sender] = &subscribers.links[..] else {
        unreachable!()
    };
    // The two are one host, which would refuse its own address.
    listener.host.sysctl("ipv4/conf/all/accept_local", 1);
    let channel = edge.broadcast(family.group(1));
    let watcher = edge.tv1.join(channel.group);
    watcher.expect_stream(&channel);

    let own = sender.stream(sender.address(family), family.group(2));
    let viewers = [edge.tv3.join(own.group), listener.join(own.group)];
    expect_whole_for_all(&viewers, &own);
    edge.wan.expect_stream(&own);

    let forged = sender.stream(channel.source, channel.group);
    forged.wait_for_more(5);
    expect_whole_for_all(std::slice::from_ref(&watcher), &channel);
    assert_eq!(watcher.numbers(&forged), [0; 0]);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_trunk_that_is_deleted_or_left_behind_or_filtered_is_seen_to(family: Family) {
    let edge = Edge::build();
    let subscribers = Subscribers::plug(&edge.router, 0..30);
    let mut daemon = edge.start(config(family));
    let stream = edge.broadcast(family.group(1));
    let viewer = subscribers.links[29].join(stream.group);
    viewer.expect_stream(&stream);
    let trunk = family.pick("mcastd4-1", "mcastd6-1");

    edge.router.ip(&format!("link delete {trunk}a"));
    viewer.expect_stream(&stream);

    let firewall = "add table inet f; add chain inet f forward { type filter hook forward priority 0; policy drop; }";
    edge.router.run(
        "nft",
        &[&format!(
            "{firewall}; add rule inet f forward iifname wan oifname \"sub*\" accept"
        )],
    );
    expect_problem(
        &daemon,
        &["does not leave on sub29"],
        &format!("into and out of {trunk}*"),
    );
    for side in ["iifname", "oifname"] {
        edge.router
            .run("nft", &[&format!("add rule inet f forward {side} \"{trunk}*\" accept")]);
    }
    viewer.expect_stream(&stream);
    expect_no_problem(&daemon);

    daemon.stop(Signal::SIGKILL);
    assert!(has_branches(&edge, family));
    let _daemon = edge.start(Edge::config());
    assert!(!has_branches(&edge, family));
}

#[apply(both_families)]
fn without_further_tables_a_33rd_interface_is_explained_and_gets_the_next_free_slot(family: Family) {
    let edge = Edge::build();
    // With this name taken, no trunk can be made.
    edge.router.ip(&format!(
        "link add {} type bridge",
        family.pick("mcastd4-1b", "mcastd6-1b")
    ));
    let subscribers = Subscribers::plug(&edge.router, 0..30);
    let daemon = edge.start(config(family));
    let stream = edge.broadcast(family.group(1));
    let mut viewers = subscribers.join(stream.group);
    viewers.push(edge.tv1.join(stream.group));
    expect_whole_for_all(&viewers, &stream);
    assert_eq!(edge.router.multicast_interfaces(family).len(), 32);

    let late_viewer = edge.tv3.join(stream.group);
    let complaints = || {
        daemon
            .process
            .log()
            .lines()
            .filter(|line| line.contains("lan2") && line.contains("slot"))
            .count()
    };
    eventually("the limit is logged", || complaints() > 0);
    expect_whole_for_all(&viewers, &stream);
    assert_eq!(complaints(), 1);

    edge.router.ip("link delete sub0");
    late_viewer.expect_stream(&stream);
}
