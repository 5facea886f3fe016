//! The proxy's configuration changes under running streams.

use crate::prelude::*;

#[apply(both_families)]
fn a_lan_comes_and_goes(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, one_lan(family));
    let kept = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let stored = daemon.supervisor().stored_names();
    let lan = edge.lan.henceforth();

    daemon.reload_by_signal(one_lan(family).downstream("lan2", json!({})));
    edge.lan2.expect_query(family.unspecified());
    edge.tv3.report(&[Record::new(Kind::Allow, kept.group, &[kept.source])]);
    let dropped = watch_silently(&edge, &edge.tv3, &edge.lan2, family.ssm_group(2));
    edge.lan2.expect_stream(&kept);

    daemon.reload(one_lan(family));
    edge.wan.expect_record(&leave_of(&dropped));
    assert_eq!(edge.router.multicast_interfaces(family), ["wan", "lan"]);
    assert_eq!(edge.router.route(kept.source, kept.group).unwrap().outputs, ["lan"]);
    assert_eq!(daemon.supervisor().stored_names(), stored);
    expect_untouched(&edge, &edge.lan, &kept);
    assert!(
        lan.queries(family.unspecified()).len() <= 1,
        "only the second start-up query may be due"
    );
}

/// tv3 plays a second provider.
#[apply(both_families)]
fn an_upstream_comes_and_goes(family: Family) {
    let edge = Edge::build();
    let mut daemon = edge.start(one_lan(family));
    let [kept, moved] =
        [family.group(1), family.ssm_group(1)].map(|group| watch_silently(&edge, &edge.tv1, &edge.lan, group));
    let join = Record::new(Kind::Allow, moved.group, &[moved.source]);
    let rival = edge.tv3.stream(moved.source, moved.group);

    let prefix = family.pick("232.1.0.0/16", "ff3e::8000:0/112");
    daemon.reload(one_lan(family).upstream("lan2", json!({"group-prefix": [prefix]})));
    edge.lan2.expect_record(&join);
    edge.wan.expect_record(&leave_of(&moved));
    edge.lan.expect_stream(&rival);

    let wan = edge.wan.henceforth();
    daemon.reload_by_signal(one_lan(family));
    edge.lan2.expect_record(&leave_of(&moved));
    wan.expect_record(&join);
    edge.lan.expect_stream(&moved);
    expect_untouched(&edge, &edge.lan, &kept);
}

#[apply(both_families)]
fn a_new_policy_applies_to_existing_memberships(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let model = |leaves| {
        with_ssm_acl(
            one_lan(family).downstream("lan2", json!({})).downstream("lan", leaves),
            family,
        )
    };
    let mut daemon = edge.start(model(json!({})));
    let _viewer = edge.tv1.join(group);
    let denied = edge.broadcast(group);
    let kept = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    edge.lan.expect_stream(&denied);

    daemon.reload(model(json!({"group-policy": "ssm"})));
    edge.wan.expect_record(&Record::leave(group));
    edge.expect_stop(&edge.lan, &denied);
    expect_untouched(&edge, &edge.lan, &kept);

    // The viewer that was refused is asked at once.
    daemon.reload_by_signal(model(json!({"query-max-response-time": 1})));
    edge.lan.expect_stream(&denied);
}

#[apply(both_families)]
fn a_lower_limit_drops_the_newest_membership(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(one_lan(family));
    let [oldest, newest] = [2, 1].map(|number| watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(number)));
    daemon.reload(one_lan(family).downstream("lan", json!({"max-groups": 1})));
    edge.wan.expect_record(&leave_of(&newest));
    expect_untouched(&edge, &edge.lan, &oldest);
}

#[apply(both_families)]
fn a_bad_file_changes_nothing_and_the_caller_is_told(family: Family) {
    let edge = Edge::build();
    let mut daemon = edge.start(one_lan(family));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let expect_failure = |daemon: &Daemon, word: &str| {
        let result = daemon.call(&["reload"]);
        let stderr = String::from_utf8_lossy(&result.stderr);
        assert_eq!(
            (result.status.code(), &result.stdout[..]),
            (Some(1), &[][..]),
            "{stderr}"
        );
        assert!(
            ["nothing has changed", "mcastd.yaml", word]
                .iter()
                .all(|phrase| stderr.contains(phrase)),
            "{stderr}"
        );
    };
    // Its valid part would move the service to another LAN.
    daemon.write_config(Model::without_lans(family).downstream("lan2", json!({"query-interval": "soon"})));
    daemon.process.signal(Signal::SIGHUP);
    daemon.expect_log(&["query-interval", "soon"]);
    expect_failure(&daemon, "soon");
    fs::write(daemon.config_path(), "").unwrap();
    expect_failure(&daemon, "empty");
    fs::remove_file(daemon.config_path()).unwrap();
    expect_failure(&daemon, "No such file");

    assert_eq!(edge.router.multicast_interfaces(family), ["wan", "lan"]);
    edge.flush_reports(family);
    expect_untouched(&edge, &edge.lan, &stream);
}

#[apply(scenario)]
fn a_reload_prints_and_logs_the_warnings_of_check() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let daemon = edge.start(one_lan(family));
    assert_eq!(text(&daemon.call(&["reload"]).stderr), "");

    let slips = one_lan(family)
        .upstream("wan", json!({"accepted-source": ["239.1.0.0/16"]}))
        .downstream("${LAN}", json!({}));
    daemon.write_config(slips);
    let checked = mcastd().arg("check").arg(daemon.config_path()).output().unwrap();
    let warnings = text(&checked.stderr);
    assert!(
        warnings.contains("accepted-source") && warnings.contains("${LAN}"),
        "{warnings}"
    );

    let reloaded = daemon.call(&["reload"]);
    assert!(reloaded.status.success());
    assert_eq!(text(&reloaded.stderr), warnings);
    for warning in warnings.lines() {
        daemon.expect_log(&["WARN", warning.strip_prefix("warning: ").unwrap()]);
    }
}
