//! Which of two upstreams a channel comes from.

use crate::prelude::*;

/// The provider on `wan2`.
struct SecondProvider {
    link: Link,
    tap: Tap,
}

impl SecondProvider {
    fn plug_into(edge: &Edge) -> Self {
        let link = Host::create().link("eth");
        let tap = Tap::on(&link.host);
        edge.router.cable(&[("wan2", &link)]);
        link.up(&["10.0.2.1/24", "2001:db8:3::1/64", "fe80::3:1/64"]);
        edge.router
            .link("wan2")
            .up(&["10.0.2.2/24", "2001:db8:3::2/64", "fe80::3:2/64"]);
        edge.router.link("wan2").wait_until_running();
        link.wait_until_running();
        Self { link, tap }
    }
}

#[apply(both_families)]
fn a_group_comes_from_the_upstream_with_the_longest_group_prefix(family: Family) {
    let edge = Edge::build();
    let [general, special] = [1, 2].map(|number| family.group(number));
    let second = SecondProvider::plug_into(&edge);
    let unserved = family.address("239.2.0.1", "ff0e::2:1");
    let model = Model::new(family)
        .upstream("wan", json!({"group-prefix": [numbered_groups(family)]}))
        .upstream("wan2", json!({"group-prefix": [only(special)]}));
    let _daemon = edge.start(model);
    edge.tv1.report(&[unserved, general, special].map(Record::join));
    edge.wan.expect_record(&Record::join(general));
    second.tap.expect_record(&Record::join(special));
    edge.lan.expect_stream(&edge.broadcast(general));
    edge.lan.expect_stream(&second.link.stream(family.source(1), special));
    for (tap, group) in [
        (&edge.wan, special),
        (&edge.wan, unserved),
        (&second.tap, general),
        (&second.tap, unserved),
    ] {
        assert_eq!(tap.records(group), []);
    }
}

#[apply(both_families)]
fn the_sources_of_one_group_are_split_by_source_prefix(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let second = SecondProvider::plug_into(&edge);
    let [general, special] = [1, 2].map(|number| family.source(number));
    let _daemon = edge.start(Model::new(family).upstream("wan2", json!({"source-prefix": [only(special)]})));
    edge.tv1.report(&[Record::new(Kind::Allow, group, &[general, special])]);
    for (link, tap, source) in [
        (&edge.provider, &edge.wan, general),
        (&second.link, &second.tap, special),
    ] {
        tap.expect_record(&Record::new(Kind::Allow, group, &[source]));
        edge.lan.expect_stream(&link.stream(source, group));
        assert!(tap.records(group).iter().all(|record| record.sources == [source]));
    }
}

/// `wan2` is the preferred one, since `wan` would win by its name.
#[apply(both_families)]
fn the_backup_serves_only_while_the_preferred_upstream_is_down(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let preferred = SecondProvider::plug_into(&edge);
    preferred.link.host.sysctl("ipv6/conf/eth/keep_addr_on_down", 1);
    let _daemon = edge.start(Model::new(family).upstream("wan2", json!({"priority": 10})));
    let backup_stream = edge.broadcast(group);
    let preferred_stream = preferred.link.stream(family.source(1), group);
    edge.tv1.report(&[Record::join(group)]);
    preferred.tap.expect_record(&Record::join(group));
    edge.lan.expect_stream(&preferred_stream);
    assert_eq!(edge.wan.records(group), []);
    assert_eq!(edge.lan.numbers(&backup_stream), [0; 0]);

    preferred.link.host.ip("link set eth down");
    edge.wan.expect_record(&Record::join(group));
    edge.lan.expect_stream(&backup_stream);

    let after_repair = preferred.tap.henceforth();
    preferred.link.up(&[]);
    eventually("the preferred upstream is asked again", || {
        !after_repair.records(group).is_empty()
    });
    edge.wan.expect_record(&Record::leave(group));
    edge.lan.expect_stream(&preferred_stream);
    let after_return = edge.lan.henceforth();
    backup_stream.wait_for_more(4);
    after_return.expect_stream(&preferred_stream);
    assert_eq!(after_return.numbers(&backup_stream), [0; 0]);
}

#[apply(both_families)]
fn the_old_upstream_is_left_only_once_data_comes_on_the_new_one(family: Family) {
    let replaced = || serde_json::Value::from(ProxyConfig::new("wan2", &["lan", "lan2"]).only(family));
    let outranked = || Model::new(family).upstream("wan2", json!({"priority": 10})).into();
    for new_config in [replaced(), outranked()] {
        let edge = Edge::build();
        let group = family.group(1);
        let second = SecondProvider::plug_into(&edge);
        let daemon = edge.start(Model::new(family));
        let _viewer = edge.tv1.join(group);
        let old_stream = edge.broadcast(group);
        edge.lan.expect_stream(&old_stream);

        daemon.reload(new_config);
        eventually("the new upstream is asked twice", || {
            second.tap.records(group).len() >= 2
        });
        edge.lan.expect_unbroken(&old_stream);
        assert!(!edge.wan.records(group).contains(&Record::leave(group)));
        assert_valid(&daemon.state());

        edge.lan.expect_stream(&second.link.stream(family.source(1), group));
        edge.wan.expect_record(&Record::leave(group));
    }
}
