//! `doctor` on faults of the box, its links and the protocol.

use std::os::unix::fs::symlink;
use std::process::Command;

use tempfile::TempDir;

use crate::prelude::*;

fn diagnose_without_daemon(host: &Host, mut mcastd: Command) -> Diagnosis {
    let empty = TempDir::new_in("/run").unwrap();
    mcastd
        .args(["doctor", "--socket"])
        .arg(empty.path().join("mcastd.sock"));
    Diagnosis::read(&host.inside(|| mcastd.output()).unwrap())
}

#[apply(scenario)]
fn a_healthy_box_has_no_findings() {
    let edge = Edge::build();
    let daemon = edge.start(Edge::config());
    let _watching = Family::BOTH.map(|family| {
        edge.provider
            .inject(&Query::general(family).packet(edge.provider.control_address(family)));
        let viewer = edge.tv1.join(family.group(1));
        let stream = edge.broadcast(family.group(1));
        viewer.expect_stream(&stream);
        (viewer, stream)
    });
    edge.tv3.report(&[Record::join(Family::Ipv4.group(1))]);
    daemon.expect_row("groups", &["lan2"]);
    assert_eq!(daemon.output(&["doctor"]), "No problem found.\n");
}

/// Such a kernel lacks two files in /proc/net, so an empty /proc stands in for it.
#[apply(scenario)]
fn a_kernel_without_multicast_routing_is_named() {
    let host = Host::router();
    let capable = diagnose_without_daemon(&host, mcastd());
    assert!(capable.names(&["mcastd is not running"], "start it") && capable.problems.len() == 1);

    let hiding = mcastd_through(&[
        "unshare",
        "--mount",
        "sh",
        "-c",
        r#"mount -t tmpfs none /proc && exec "$@""#,
        "sh",
    ]);
    let incapable = diagnose_without_daemon(&host, hiding);
    assert!(incapable.names(&["no IPv4 multicast routing"], "CONFIG_IP_MROUTE"));
    assert!(incapable.names(&["no IPv6 multicast routing"], "CONFIG_IPV6_MROUTE"));
}

#[apply(both_families)]
fn a_rival_daemon_is_named_with_its_process(family: Family) {
    let edge = Edge::build();
    let folder = TempDir::new_in("/run").unwrap();
    let [former, program, config, socket] =
        ["igmpproxy", "smcrouted", "config", "socket"].map(|name| folder.path().join(name));
    // A process is named after the link that it was started through.
    symlink(mcastd_path(), &former).unwrap();
    symlink(mcastd_path(), &program).unwrap();
    let ended = Process::spawn(&edge.router, Command::new(former).arg("--version"));
    let status = format!("/proc/{}/status", ended.id());
    eventually("a former rival is a zombie", || {
        std::fs::read_to_string(&status).unwrap().contains("(zombie)")
    });
    std::fs::write(&config, Value::from(Model::new(family)).to_string()).unwrap();
    let mut command = Command::new(program);
    let mut rival = Process::spawn(
        &edge.router,
        command
            .args(["run", "--config"])
            .arg(config)
            .arg("--socket")
            .arg(socket),
    );
    eventually("the rival holds the table", || {
        !edge.router.multicast_interfaces(family).is_empty()
    });

    let diagnosis = diagnose_without_daemon(&edge.router, mcastd());
    let process = format!("smcrouted (process {})", rival.id());
    assert!(diagnosis.names(
        &[
            "another multicast routing daemon",
            family.pick("IPv4", "IPv6"),
            &process
        ],
        "stop"
    ));
    assert!(!diagnosis.names(&[family.pick("IPv6", "IPv4")], ""));

    rival.signal(Signal::SIGINT);
    rival.wait();
    assert!(!diagnose_without_daemon(&edge.router, mcastd()).names(&["another multicast routing daemon"], ""));
    let daemon = edge.start(Model::new(family));
    edge.expect_picture(&daemon, family.group(1));
}

/// The name has a dot, as a VLAN's does, which sysctl could take for a separator.
#[apply(scenario)]
fn a_link_without_ipv6_is_noted_and_the_advised_setting_mends_it() {
    let edge = Edge::build();
    let family = Family::Ipv6;
    edge.router
        .ip("link set lan down\nlink set lan name lan.7\nlink set lan.7 up");
    let switch = [
        "-w",
        "net/ipv6/conf/lan.7/disable_ipv6=1",
        "net/ipv6/conf/lan.7/addr_gen_mode=0",
    ];
    edge.router.run("sysctl", &switch);
    edge.router.link("lan.7").wait_until_running();
    let brisk = json!({"query-interval": 4, "query-max-response-time": 1});
    let daemon = edge.start(Model::without_lans(family).downstream("lan.7", brisk));
    let note = "lan.7: IPv6 is disabled";
    let diagnosis = wait_for("the doctor notes it", || {
        let diagnosis = Diagnosis::of(&daemon);
        diagnosis.has_note(note).then_some(diagnosis)
    });

    edge.router.run("sh", &["-c", diagnosis.command_for(note)]);
    edge.expect_picture(&daemon, family.group(1));
    assert!(!Diagnosis::of(&daemon).has_note(note));
}

#[apply(scenario)]
fn absent_down_and_unplugged_interfaces_are_named_once_for_both_families() {
    let edge = Edge::without_wan();
    edge.router.ip("link set lan down");
    edge.tv3.host.ip("link set eth down");
    let daemon = edge.start(Edge::config());
    daemon.expect_row("interfaces", &["lan2", "no-carrier"]);
    let diagnosis = Diagnosis::of(&daemon);
    assert!(diagnosis.names(&["wan:", "absent"], "correct its name"));
    assert!(diagnosis.names(&["lan:", "is down"], "ip link set lan up"));
    assert!(diagnosis.names(&["lan2:", "no carrier"], "cable"));
    assert_eq!(diagnosis.problems.len(), 3);

    edge.plug_wan();
    edge.tv3.host.ip("link set eth up");
    edge.router.ip("link set lan up");
    edge.expect_picture(&daemon, Family::Ipv4.group(1));
}

#[apply(both_families)]
fn a_provider_that_has_stopped_querying_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let daemon = edge.start(Model::new(family));
    edge.tv1.report(&[Record::join(group)]);
    let stream = edge.broadcast(group);
    edge.lan.expect_stream(&stream);
    let provider = edge.provider.control_address(family);
    edge.provider.inject(
        &Query {
            interval_code: 1,
            ..Query::general(family)
        }
        .packet(provider),
    );
    expect_problem(&daemon, &["wan:", "query heard upstream"], "refresh-interval");

    edge.provider.inject(&Query::general(family).packet(provider));
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_querier_that_has_won_is_named(family: Family) {
    let edge = Edge::build();
    let rival = family.address("198.51.100.1", "fe80::1");
    let daemon = edge.start(Model::new(family));
    edge.tv2.inject(&Query::general(family).packet(rival));
    edge.tv1
        .inject(&Query::general(family).packet(family.address("198.51.100.5", "fe80::5")));
    expect_problem(
        &daemon,
        &["lan:", &format!("another querier, {rival},")],
        "forwarding: always",
    );

    daemon.reload(Model::new(family).downstream("lan", json!({"forwarding": "always"})));
    edge.expect_picture(&daemon, family.group(1));
}

#[apply(both_families)]
fn a_policy_that_refuses_a_join_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let model = Model::new(family)
        .acl("channels", &[("accept", "any", &only(family.group(2)))])
        .downstream("lan", json!({"group-policy": "channels"}));
    let daemon = edge.start(model);
    let _viewer = edge.tv1.join(group);
    let refusal = format!("lan: refused {group} from {}", edge.tv1.control_address(family));
    expect_problem(&daemon, &[&refusal, "`group-policy`"], "ACL");

    daemon.reload(
        Model::new(family)
            .acl("channels", &[("accept", "any", &only(group))])
            .downstream("lan", json!({"group-policy": "channels"})),
    );
    edge.expect_picture(&daemon, group);
}

#[apply(both_families)]
fn a_limit_that_refuses_a_join_is_named(family: Family) {
    let edge = Edge::build();
    let [watched, excess] = [1, 2].map(|number| family.group(number));
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"max-groups": 1})));
    edge.tv1.report(&[watched, excess].map(Record::join));
    let stream = edge.broadcast(watched);
    edge.lan.expect_stream(&stream);
    expect_problem(&daemon, &[&format!("lan: refused {excess}"), "limit"], "`max-groups`");

    daemon.reload(Model::new(family).downstream("lan", json!({"max-groups": 2})));
    edge.expect_picture(&daemon, excess);
}
