//! Through a link named `omcproxy`.

use crate::prelude::*;

#[apply(both_families)]
fn the_scope_decides_what_crosses(family: Family) {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    let organization = family.address("239.192.0.1", "ff18::1");
    let realm = family.address("239.255.0.1", "ff03::1:1");
    for (option, passing, stopped) in [
        ("", family.ssm_group(1), organization),
        (",scope=admin", organization, realm),
    ] {
        let daemon = firmware.spawn(&format!("omcproxy wan,lan,lan2{option}"));
        firmware.expect_control_socket();
        edge.tv1.report(&[Record::join(stopped)]);
        expect_picture(&edge, passing);
        edge.expect_absent(&edge.lan, &edge.broadcast(stopped));
        edge.expect_absent(&edge.lan, &edge.tv3.stream(edge.tv3.address(family), stopped));
        edge.expect_absent(&edge.wan, &edge.tv3.stream(edge.tv3.address(family), passing));
        assert_eq!(edge.wan.records(stopped), []);
        firmware.shell(&format!("kill {daemon}"));
        assert_eq!(firmware.exit_status(), "0");
        edge.wan.expect_record(&Record::leave(passing));
        assert_eq!(firmware.read("/run/output"), "");
    }
}

#[apply(scenario)]
fn it_logs_to_both_places_and_ignores_a_hangup() {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    let syslog = firmware.listen_to_syslog();
    let daemon = firmware.spawn("omcproxy wan,lan2,scope=realm -v6 wan,lan,scope=realm");
    syslog.expect(&format!("<30>omcproxy[{daemon}]: "), "is ready");
    firmware.shell(&format!("kill -HUP {daemon}"));
    expect_picture(&edge, address("239.255.255.250"));
    assert_eq!(edge.router.multicast_interfaces(Family::Ipv6).len(), 3);
    let output = firmware.read("/run/output");
    assert!(
        output.contains(&format!("omcproxy[{daemon}]: mcastd")) && !output.contains("reload"),
        "{output}"
    );
    firmware.shell(&format!("kill -INT {daemon}"));
    assert_eq!(firmware.exit_status(), "0");
}

#[apply(both_families)]
fn each_uplink_serves_its_own_downlinks(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let second = Host::create().link("eth");
    let second_tap = Tap::on(&second.host);
    edge.router.cable(&[("wan2", &second)]);
    second.up(&["10.0.2.1/24", "2001:db8:3::1/64", "fe80::3:1/64"]);
    edge.router
        .link("wan2")
        .up(&["10.0.2.2/24", "2001:db8:3::2/64", "fe80::3:2/64"]);
    edge.router.link("wan2").wait_until_running();
    second.wait_until_running();
    let firmware = Firmware::on(&edge.router);
    firmware.spawn("omcproxy wan,lan wan2,lan2");
    firmware.expect_control_socket();

    expect_picture(&edge, group);
    edge.tv3.report(&[Record::join(family.group(2))]);
    second_tap.expect_record(&Record::join(family.group(2)));
    assert_eq!(second_tap.records(group), []);
    edge.tv3.report(&[Record::join(group)]);
    second_tap.expect_record(&Record::join(group));
    assert_eq!(edge.wan.records(family.group(2)), []);

    let from_first = edge.broadcast(group);
    let from_second = second.stream(family.source(2), group);
    edge.lan.expect_stream(&from_first);
    edge.lan2.expect_stream(&from_second);
    edge.lan.expect_stream(&from_first);
    assert!(edge.lan.numbers(&from_second).is_empty() && edge.lan2.numbers(&from_first).is_empty());
}
