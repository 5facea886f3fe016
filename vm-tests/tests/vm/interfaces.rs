//! Interfaces come, go and change under the running daemon.

use crate::prelude::*;

/// A stream that flows to `lan` on the strength of one report, which nothing will repeat.
fn watch_without_answering(edge: &Edge, family: Family) -> Stream {
    edge.tv1.report(&[Record::join(family.group(1))]);
    let stream = edge.broadcast(family.group(1));
    edge.lan.expect_stream(&stream);
    eventually("the join is reported twice", || {
        edge.wan.records(stream.group).len() >= 2
    });
    stream
}

/// After the repair, the provider hears of the group again and the stream returns.
fn survives_on_the_upstream(family: Family, fault: &str, state: &str, repair: impl FnOnce(&Edge)) {
    let edge = Edge::build();
    let daemon = edge.start(Edge::config());
    let stream = watch_without_answering(&edge, family);
    edge.router.ip(fault);
    daemon.expect_row("interfaces", &["wan", state]);

    let later = edge.wan.henceforth();
    repair(&edge);
    later.expect_record(&Record::join(stream.group));
    edge.lan.expect_stream(&stream);
}

/// Going down costs a link its IPv6 addresses.
fn bring_back(link: &Link, addresses: &[&str; 3]) {
    link.up(&addresses[1..]);
}

#[apply(both_families)]
fn service_returns_with_an_upstream_that_was_down(family: Family) {
    survives_on_the_upstream(family, "link set wan down", "down", |edge| {
        bring_back(&edge.router.link("wan"), &Edge::WAN_ADDRESSES);
    });
}

#[apply(both_families)]
fn service_returns_with_an_upstream_that_was_re_created(family: Family) {
    survives_on_the_upstream(family, "link delete wan", "absent", Edge::plug_wan);
}

#[apply(both_families)]
fn service_returns_with_an_upstream_that_gets_its_name_back(family: Family) {
    survives_on_the_upstream(
        family,
        "link set wan down\nlink set wan name other up",
        "absent",
        |edge| {
            edge.router.ip("link set other down\nlink set other name wan");
            bring_back(&edge.router.link("wan"), &Edge::WAN_ADDRESSES);
        },
    );
}

#[apply(both_families)]
fn service_returns_with_the_upstreams_carrier(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Edge::config());
    let stream = watch_without_answering(&edge, family);
    edge.provider.host.ip("link set eth down");
    daemon.expect_row("interfaces", &["wan", "no-carrier"]);

    let later = edge.wan.henceforth();
    edge.provider.host.ip("link set eth up");
    later.expect_record(&Record::join(stream.group));
    edge.lan.expect_stream(&stream);
}

#[apply(both_families)]
fn an_upstream_that_is_replaced_unseen_is_noticed(family: Family) {
    let edge = Edge::build();
    let mut daemon = edge.start(Edge::config());
    let stream = watch_without_answering(&edge, family);
    daemon.process.suspend();
    edge.router.ip("link delete wan");
    edge.plug_wan();

    let later = edge.wan.henceforth();
    daemon.process.signal(Signal::SIGCONT);
    later.expect_record(&Record::join(stream.group));
    edge.lan.expect_stream(&stream);
}

#[apply(both_families)]
fn an_upstream_that_is_absent_at_the_start_is_waited_for(family: Family) {
    let edge = Edge::without_wan();
    let group = family.group(1);
    let daemon = edge.start(Edge::config());
    edge.tv1.report(&[Record::join(group)]);
    daemon.expect_row("groups", &["lan", &group.to_string()]);

    edge.plug_wan();
    edge.wan.expect_record(&Record::join(group));
    edge.lan.expect_stream(&edge.broadcast(group));
}

#[apply(both_families)]
fn a_lan_that_is_absent_at_the_start_is_queried_when_it_comes(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.router.ip("link delete lan2");
    let _daemon = edge.start(Edge::config());
    edge.plug_lan2();
    edge.lan2.expect_query(family.unspecified());
    edge.tv3.join(group).expect_stream(&edge.broadcast(group));
}

#[apply(both_families)]
fn a_lan_that_was_down_is_served_again(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let daemon = edge.start(Edge::config().querying_briskly());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    edge.router.ip("link set lan down");
    daemon.expect_row("interfaces", &["lan", "down"]);

    let later = edge.lan.henceforth();
    bring_back(&edge.router.link("lan"), &Edge::LAN_ADDRESSES);
    later.expect_query(family.unspecified());
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn a_lan_that_is_deleted_is_left_upstream_and_its_slot_carries_nothing_over(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(ProxyConfig::new("wan", &["lan", "lan2", "spare"]));
    let stream = watch_without_answering(&edge, family);
    edge.router.ip("link delete lan");
    edge.wan.expect_record(&Record::leave(group));

    let newcomer = Host::create().link("eth");
    let tap = Tap::on(&newcomer.host);
    edge.router.cable(&[("spare", &newcomer)]);
    newcomer.up(&[]);
    edge.router.link("spare").up(&["198.18.0.1/24", "fe80::1/64"]);
    tap.expect_query(family.unspecified());
    edge.expect_absent(&tap, &stream);
}

#[apply(both_families)]
fn a_link_is_served_only_while_it_has_the_configured_name(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(ProxyConfig::new("wan", &["lounge", "lan2"]).querying_briskly());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    edge.expect_absent(&edge.lan, &stream);

    edge.router.ip("link set lan down\nlink set lan name lounge up");
    viewer.expect_stream(&stream);

    edge.router.ip("link set lounge down\nlink set lounge name attic up");
    edge.router.link("attic").wait_until_running();
    edge.hub.link("to-router").wait_until_running();
    edge.expect_stop(&edge.lan, &stream);
    eventually("the link loses its slot", || {
        !edge.router.multicast_interfaces(family).contains(&"attic".into())
    });
}

#[apply(both_families)]
fn links_are_found_by_their_alternative_names(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.router
        .ip("link property add dev wan altname towards-the-television-provider");
    let config = ProxyConfig::new("towards-the-television-provider", &["lounge"]);
    let _daemon = edge.start(config.querying_briskly());
    edge.router.ip("link property add dev lan altname lounge");
    edge.tv1.join(group).expect_stream(&edge.broadcast(group));
}

#[apply(both_families)]
fn messages_come_from_a_links_new_address(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Edge::config());
    let stream = watch_without_answering(&edge, family);
    let [wan, lan] = [
        family.address("192.0.2.77", "fe80::77"),
        family.address("198.51.100.7", "fe80::7"),
    ];
    let flush = family.pick("to 0.0.0.0/0", "to fe80::/10");
    let length = family.pick(25, 64);
    for (link, address) in [("wan", wan), ("lan", lan)] {
        edge.router.ip(&format!(
            "address flush dev {link} {flush}\naddress add {address}/{length} dev {link}"
        ));
        daemon.expect_row("interfaces", &[link, &address.to_string()]);
    }

    let group = family.group(2);
    edge.tv1.report(&[Record::join(group)]);
    assert_eq!(edge.wan.expect_record(&Record::join(group)).source, wan);
    edge.tv1.report(&[Record::leave(group)]);
    assert_eq!(edge.lan.expect_query(group).0.source, lan);
    edge.lan.expect_unbroken(&stream);
}

#[apply(both_families)]
fn an_upstream_without_an_address_reports_from_the_unspecified_one(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.router.ip("address flush dev wan");
    let _daemon = edge.start(Edge::config());
    let viewer = edge.tv1.join(group);
    assert_eq!(
        edge.wan.expect_record(&Record::join(group)).source,
        family.unspecified()
    );
    viewer.expect_stream(&edge.broadcast(group));
}

#[apply(both_families)]
fn a_lan_without_an_address_is_queried_and_served(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.router.ip("address flush dev lan");
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    eventually("the host has sent its join twice", || {
        edge.lan.records(group).len() >= 2
    });
    let _daemon = edge.start(Edge::config().querying_briskly());
    viewer.expect_stream(&stream);
}
