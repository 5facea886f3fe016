//! `show --json` tells what has happened on the wire.

use crate::prelude::*;

#[apply(both_families)]
fn queriers_and_the_values_in_use_are_shown(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(family).inherited(json!({"query-interval": 100})));
    let rival = family.address("198.51.100.1", "fe80::1");
    let provider = edge.provider.control_address(family);
    edge.tv2.inject(
        &Query {
            robustness: 4,
            interval_code: 60,
            ..Query::general(family)
        }
        .packet(rival),
    );
    edge.provider.inject(
        &Query {
            version: Version::V2,
            ..Query::general(family)
        }
        .packet(provider),
    );
    let tree = Tree::when(&daemon, family, "both queriers are shown", |tree| {
        tree.downstream("lan")["querier"] == json!(rival)
            && tree.upstream("wan")["mcastd:status"]["last-querier"] == json!(provider)
    });

    let own_address = |name| edge.router.link(name).control_address(family);
    assert_has(
        tree.downstream("lan"),
        json!({"oper-status": "up", "robustness-variable": 4, "query-interval": 60}),
    );
    assert_has(
        tree.downstream("lan2"),
        json!({"querier": own_address("lan2"), "robustness-variable": 2, "query-interval": 100}),
    );
    assert_has(
        &tree.upstream("wan")["mcastd:status"],
        json!({"condition": "up", "own-address": own_address("wan"), "version-in-use": family.pick(2, 1)}),
    );
}

#[apply(both_families)]
fn groups_are_shown_with_their_sources_and_hosts_on_both_sides(family: Family) {
    let edge = Edge::build();
    let named = family.ssm_group(1);
    let excluding = family.group(1);
    let [shared, single, blocked] = [1, 2, 3].map(|number| family.source(number));
    let [tv1, tv2] = [&edge.tv1, &edge.tv2].map(|viewer| viewer.control_address(family));
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"explicit-tracking": true})));
    edge.tv1.report(&[Record::new(Kind::Allow, named, &[shared, single])]);
    edge.tv2.report(&[
        Record::new(Kind::Allow, named, &[shared]),
        Record::new(Kind::IsExclude, excluding, &[blocked]),
    ]);
    edge.tv3.report(&[Record::new(Kind::Allow, named, &[single])]);
    let tree = Tree::when(&daemon, family, "both LANs have their groups", |tree| {
        tree.downstream("lan")["group"][1].is_object() && tree.downstream("lan2")["group"][0].is_object()
    });
    assert_has(tree.global(), json!({"groups-count": 2}));

    let group = entry(&tree.downstream("lan")["group"], "group-address", named);
    assert_has(group, json!({"filter-mode": "include", "last-reporter": tv2}));
    assert_eq!(keys(&group["source"], "source-address"), json!([shared, single]));
    for (source, hosts) in [(shared, vec![tv1, tv2]), (single, vec![tv1])] {
        let source = entry(&group["source"], "source-address", source);
        assert_has(
            source,
            json!({"host-count": hosts.len(), "last-reporter": hosts.last()}),
        );
        assert_eq!(keys(&source["host"], "host-address"), json!(hosts));
        // The membership interval is 270 s, and each of the two is rounded.
        let lifetime = source["expire"].as_u64().unwrap() + source["up-time"].as_u64().unwrap();
        assert!((269..300).contains(&lifetime), "{source:#}");
    }

    let group = entry(&tree.downstream("lan")["group"], "group-address", excluding);
    let members = json!([{"host-address": tv2, "host-filter-mode": "exclude"}]);
    assert_has(group, json!({"filter-mode": "exclude", "mcastd:member": members}));
    assert_has(entry(&group["source"], "source-address", blocked), json!({"expire": 0}));

    let group = entry(&tree.upstream("wan")["group"], "group-address", named);
    assert_has(
        group,
        json!({"filter-mode": "include", "mcastd:wanted-by": ["lan", "lan2"]}),
    );
    for (source, lans) in [(shared, json!(["lan"])), (single, json!(["lan", "lan2"]))] {
        assert_eq!(
            keys(
                &entry(&group["source"], "source-address", source)["downstream-interface"],
                "name"
            ),
            lans
        );
    }
    let group = entry(&tree.upstream("wan")["group"], "group-address", excluding);
    assert_has(group, json!({"filter-mode": "exclude", "mcastd:wanted-by": ["lan"]}));
    assert_eq!(keys(&group["source"], "source-address"), json!([blocked]));
}

#[apply(both_families)]
fn messages_are_counted_by_kind_and_damage(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let sender = edge.tv3.control_address(family);
    // Its kernel would add reports of its own.
    edge.tv3.host.sysctl("ipv6/conf/eth/disable_ipv6", 1);
    let daemon = edge.start(Model::without_lans(family).downstream("lan2", json!({})));
    let report = wire::report(sender, &[Record::join(group)]);
    let mut corrupt = report.clone();
    *corrupt.last_mut().unwrap() ^= 1;
    let mut message = wire::older_report(sender, group).split_off(family.pick(24, 48));
    message[..4].copy_from_slice(&[family.pick(0x17, 132), 0, 0, 0]);
    let all_routers = family.address("224.0.0.2", "ff02::2");
    let short = wire::control(sender, all_routers, message[..6].to_vec(), true);
    let leave = wire::control(sender, all_routers, message, true);
    let losing_query = Query::general(family).packet(family.address("198.51.100.200", "fe80::9:99"));
    let inject = edge.tv3.injector();
    for packet in [
        &report,
        &report,
        &report,
        &corrupt,
        &corrupt,
        &short,
        &leave,
        &losing_query,
    ] {
        inject(packet);
    }

    let tree = Tree::when(&daemon, family, "all that was heard and sent is counted", |tree| {
        let statistics = &tree.global()["statistics"];
        statistics["received"]["query"] == "1"
            && counter(&statistics["sent"]["query"]) == edge.lan2.packets(|packet| packet.query().is_some()).len()
    });
    let statistics = &tree.global()["statistics"];
    assert_has(
        &statistics["received"],
        json!({"total": "8", "report": "5", "leave": "2"}),
    );
    assert_has(
        &statistics["error"],
        json!({"total": "3", "checksum": "2", "too-short": "1", "query": "0"}),
    );
    let sent = &statistics["sent"]["total"];
    assert_has(
        &tree.downstream("lan2")["mcastd:status"],
        json!({"messages-received": "8", "messages-dropped": "3", "messages-sent": sent, "send-failures": "0"}),
    );
}

#[apply(both_families)]
fn routes_are_shown_with_the_kernels_counters_and_their_barriers(family: Family) {
    let edge = Edge::build();
    let [wanted, barred] = [1, 2].map(|number| family.group(number));
    let source = edge.provider.address(family);
    let daemon = edge.start(Model::new(family).upstream("wan", json!({"boundary": [only(barred)]})));
    edge.tv1.report(&[Record::join(wanted)]);
    edge.flush_reports(family);
    let datagram = |group| {
        wire::data(
            source,
            group,
            wire::Datagram {
                stream: u32::MAX,
                number: 0,
            },
        )
    };
    let from_provider = edge.provider.injector();
    let from_lan2 = edge.tv3.injector();
    from_provider(&datagram(barred));
    from_provider(&datagram(wanted));
    // The kernel holds only four packets of a flow that has no route yet.
    edge.flush_data(family);
    for _ in 0..9 {
        from_provider(&datagram(wanted));
    }
    for _ in 0..3 {
        from_lan2(&datagram(wanted));
    }

    let tree = Tree::when(&daemon, family, "13 packets are counted", |tree| {
        entry(tree.routes(), "group-address", wanted)["packets"] == "13"
    });
    let expected = json!({
        "table": 0,
        "source-address": source,
        "incoming-interface": "wan",
        "outgoing-interface": ["lan"],
        "barrier": null,
        "octets": (13 * datagram(wanted).len()).to_string(),
        "wrong-interface-packets": "3",
    });
    assert_has(entry(tree.routes(), "group-address", wanted), expected);
    let expected = json!({"barrier": "boundary", "outgoing-interface": null, "packets": "1"});
    assert_has(entry(tree.routes(), "group-address", barred), expected);
}

#[apply(both_families)]
fn refusals_are_counted_by_interface_and_reason(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"max-groups": 1})));
    edge.tv1
        .report(&[family.ssm_group(1), family.ssm_group(2), family.group(1)].map(Record::join));
    edge.tv2
        .report(&[2, 3, 4].map(|number| Record::join(family.group(number))));
    let tree = Tree::when(&daemon, family, "three joins are over the limit", |tree| {
        tree.refusal("lan", "max-groups")["count"] == "3"
    });
    let [tv1, tv2] = [&edge.tv1, &edge.tv2].map(|viewer| viewer.control_address(family));
    assert_has(
        tree.refusal("lan", "max-groups"),
        json!({"last-sender": tv2, "last-group": family.group(4)}),
    );
    assert_has(
        tree.refusal("lan", "any-source-in-ssm-range"),
        json!({"count": "2", "last-sender": tv1, "last-group": family.ssm_group(2)}),
    );
    let reasons = |name| keys(&tree.downstream(name)["mcastd:status"]["refusal"], "reason");
    assert_eq!(reasons("lan"), json!(["any-source-in-ssm-range", "max-groups"]));
    assert_eq!(reasons("lan2"), json!([]));
}
