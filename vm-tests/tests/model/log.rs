//! What is worth a warning, and how often.

use crate::prelude::*;

fn warnings(daemon: &Daemon) -> Vec<String> {
    let log = daemon.process.log();
    log.lines()
        .filter(|line| line.contains("WARN") || line.contains("ERROR"))
        .map(Into::into)
        .collect()
}

#[apply(scenario)]
fn a_healthy_box_logs_no_warning_from_start_to_stop() {
    let edge = Edge::build();
    let mut daemon = edge.start(Edge::config().downstream("explicit-tracking", true));
    for family in Family::BOTH {
        let group = family.group(1);
        let _neighbours = [("224.0.0.251", "ff02::fb"), ("239.255.255.250", "ff05::c")]
            .map(|(ipv4, ipv6)| edge.tv2.join(family.address(ipv4, ipv6)));
        let viewer = edge.tv1.join(group);
        let stream = edge.broadcast(group);
        viewer.expect_stream(&stream);
        edge.provider
            .inject(&Query::general(family).packet(edge.provider.control_address(family)));
        edge.wan.expect_record(&Record::new(Kind::IsExclude, group, &[]));
        viewer.leave();
        edge.wan.expect_record(&Record::leave(group));
    }
    assert!(daemon.stop(Signal::SIGTERM).success());
    assert!(daemon.process.log().contains("INFO"), "the log does not name levels");
    assert_eq!(warnings(&daemon), [""; 0]);
}

/// A host whose link-local address is still tentative sends these, as RFC 9777 section 5.2.13 tells it to.
#[apply(scenario)]
fn an_mld_report_from_a_booting_host_is_no_cause_for_alarm() {
    let edge = Edge::build();
    let family = Family::Ipv6;
    let daemon = edge.start(Model::new(family));
    edge.tv1.inject(&wire::report(
        family.unspecified(),
        &[Record::join(address("ff02::1:ff00:21"))],
    ));
    edge.tv1.report(&[Record::join(family.group(1))]);
    let stream = edge.broadcast(family.group(1));
    edge.lan.expect_stream(&stream);
    assert_eq!(warnings(&daemon), [""; 0]);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_repeated_refusal_is_logged_once_for_each_interface(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(family));
    for viewer in [&edge.tv1, &edge.tv3] {
        let inject = viewer.injector();
        let sender = viewer.control_address(family);
        for number in 1..=20 {
            inject(&wire::report(sender, &[Record::join(family.ssm_group(number))]));
        }
    }
    Tree::when(&daemon, family, "every refusal is counted", |tree| {
        ["lan", "lan2"]
            .iter()
            .all(|name| tree.refusal(name, "any-source-in-ssm-range")["count"] == "20")
    });
    let warnings = warnings(&daemon);
    assert_eq!(warnings.len(), 2, "{warnings:#?}");
    for (name, viewer) in [("lan", &edge.tv1), ("lan2", &edge.tv3)] {
        let expected = format!(
            "{name}: refused {} from {}",
            family.ssm_group(1),
            viewer.control_address(family)
        );
        assert!(warnings.iter().any(|line| line.contains(&expected)), "{warnings:#?}");
    }
}
