//! The unit: what it tells, what it confines, and what it gets the viewers through.

use crate::prelude::*;

#[apply(scenario)]
fn viewers_lose_nothing_from_start_to_stop() {
    let edge = Edge::build();
    let machine = Machine::boot(&edge.router);
    machine.run("dpkg --install /mcastd.deb");
    the_service_waits_for_its_configuration(&machine);
    machine.run(
        "mcastd init --upstream wan --downstream lan | install -m 640 -g mcastd /dev/stdin /etc/mcastd/mcastd.yaml
         systemctl start mcastd",
    );
    let audience = Audience::gather(&edge);

    the_status_has_counts(&machine);
    the_process_is_confined(&machine);
    only_the_group_can_ask(&machine);
    doctor_sees_through_the_sandbox(&machine, &edge);
    assert_eq!(machine.run("journalctl --quiet --unit mcastd --priority warning"), "");
    a_reload_is_applied_or_refused(&machine, &edge);
    audience.expect_served();

    for disturbance in [
        "systemctl restart mcastd",
        "systemctl try-restart mcastd",
        "systemctl kill --signal KILL mcastd",
    ] {
        machine.replace_process(disturbance);
        audience.expect_served();
    }
    the_watchdog_is_fed_and_catches_a_stall(&machine);
    audience.expect_served();
    streams_outlast_failing_starts(&machine, &audience);
    the_journal_has_fields(&machine, &edge);

    machine.run("systemctl stop mcastd");
    audience.expect_left();
    assert_eq!(machine.property("Result"), "success");
    expect_clean_kernel(&edge.router);
    assert!(!machine.path("/run/mcastd").exists());
    an_interrupt_leaves_upstream_and_is_final(&machine, &edge);
}

#[apply(scenario)]
fn a_password_comes_from_a_credential_that_only_root_can_read() {
    let edge = Edge::build();
    let machine = Machine::boot(&edge.router);
    machine.run("dpkg --install /mcastd.deb");
    let neighbor = json!({"address": "192.0.2.1", "password-file": "bgp-key"});
    let bgp = json!({"as": 65000, "local-address": "192.0.2.2", "neighbor": [neighbor]});
    machine.configure(json!({"routing": {"control-plane-protocols": {"bgp": bgp}}}));
    assert!(
        machine
            .run("mcastd check /etc/mcastd/mcastd.yaml 2>&1")
            .contains("not checked")
    );
    machine.run(
        "echo hunter2 | install -m 600 /dev/stdin /etc/mcastd/key
         mkdir /etc/systemd/system/mcastd.service.d
         printf '[Service]\\nLoadCredential=bgp-key:/etc/mcastd/key\\n' >/etc/systemd/system/mcastd.service.d/key.conf
         systemctl daemon-reload
         systemctl start mcastd
         systemctl reload mcastd",
    );
    let listening = || edge.router.run("ss", &["--listening", "--tcp", "--numeric", "--info"]);
    eventually("the kernel has the key", || listening().contains("hunter2"));
}

/// Runs the commands of docs/restconf.md as they stand there.
#[apply(scenario)]
fn the_manual_leads_to_an_edit_that_outlasts_the_service() {
    let edge = Edge::build();
    edge.router.ip("link set lo up");
    let machine = Machine::boot(&edge.router);
    machine.run(
        "dpkg --install /mcastd.deb
         mcastd init --upstream wan --downstream lan | install -m 640 -g mcastd /dev/stdin /etc/mcastd/mcastd.yaml
         systemctl start mcastd",
    );
    let manual = machine.read("/usr/share/doc/mcastd/docs/restconf.md");
    let (_, rest) = manual.split_once("```sh\n").unwrap();
    let (commands, _) = rest.split_once("```").unwrap();
    let printed = machine.run(&format!("cd /run\n{commands}"));
    assert!(printed.contains("by admin at"), "{printed}");
    machine.expect_logged("--unit mcastd", "RESTCONF user admin");

    // A stop empties /run, as a reboot does.
    machine.run("systemctl stop mcastd; systemctl start mcastd");
    let stream = edge.broadcast(Family::Ipv4.group(1));
    edge.tv3.join(stream.group).expect_stream(&stream);
    assert_eq!(
        machine.run("stat --format '%U %a' /var/lib/mcastd/edits.json"),
        "mcastd 600\n"
    );
    assert_eq!(machine.run("journalctl --quiet --unit mcastd --priority warning"), "");
}

fn broken_config() -> ProxyConfig {
    Edge::config().downstream("query-interval", 0)
}

fn the_service_waits_for_its_configuration(machine: &Machine) {
    let state = machine.run("systemctl show mcastd --property UnitFileState,SubState,NRestarts");
    assert!(
        ["=enabled\n", "=dead\n", "NRestarts=0\n"]
            .iter()
            .all(|setting| state.contains(setting)),
        "{state}"
    );
}

fn the_status_has_counts(machine: &Machine) {
    let expected = "Interfaces up: 4 of 4; groups: 2; routes: 2; AMT tunnels: 0";
    eventually(&format!("the status is `{expected}`"), || {
        machine.property("StatusText") == expected
    });
}

fn the_process_is_confined(machine: &Machine) {
    const NET_BIND_SERVICE_ADMIN_AND_RAW: &str = "0000000000003400";
    let status = machine.read(&format!("/proc/{}/status", machine.ready_process().unwrap()));
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
    let users = machine.read("/etc/passwd");
    let account: Vec<_> = users
        .lines()
        .find(|line| line.starts_with("mcastd:"))
        .unwrap()
        .split(':')
        .collect();
    for (name, number) in [("Uid:", account[2]), ("Gid:", account[3])] {
        assert!(
            number != "0" && field(name).split('\t').all(|id| id == number),
            "{status}"
        );
    }
    assert_eq!(
        ["CapEff:", "CapPrm:", "CapBnd:"].map(field),
        [NET_BIND_SERVICE_ADMIN_AND_RAW; 3]
    );
    assert_eq!(["NoNewPrivs:", "Seccomp:"].map(field), ["1", "2"]);
    // It fails above an exposure of 2.0.
    machine.run("systemd-analyze security --threshold 20 mcastd.service");
}

fn only_the_group_can_ask(machine: &Machine) {
    let show_as = |groups| format!("setpriv --reuid 1000 --regid 1000 {groups} mcastd show groups");
    assert!(
        machine
            .run(&show_as("--groups mcastd"))
            .contains(&Family::Ipv6.group(1).to_string())
    );
    assert!(
        machine
            .run_to_failure(&show_as("--clear-groups"))
            .contains("join the group mcastd")
    );
}

/// It is the daemon that reads /proc/sys/net and watches the links for `doctor`.
fn doctor_sees_through_the_sandbox(machine: &Machine, edge: &Edge) {
    let group = Family::Ipv4.group(2);
    // The audience's source has a route back, and passes.
    edge.router.ip(&format!("route add {} dev wan", Family::Ipv4.source(1)));
    edge.router.sysctl("ipv4/conf/wan/rp_filter", 1);
    let _viewer = edge.tv1.join(group);
    let _stream = edge.provider.stream(Family::Ipv4.source(2), group);
    eventually("doctor names the filter", || {
        machine.run("mcastd doctor || true").contains("rp_filter=1 drops it")
    });
    edge.router.sysctl("ipv4/conf/wan/rp_filter", 0);
}

fn a_reload_is_applied_or_refused(machine: &Machine, edge: &Edge) {
    let process = machine.ready_process();
    machine.configure(broken_config());
    machine.run_to_failure("systemctl reload mcastd");
    machine.expect_logged("--unit mcastd", "query-interval");
    assert!(machine.run_to_failure("mcastd reload").contains("query-interval"));

    machine.configure(Edge::config());
    machine.run("systemctl reload mcastd");
    for family in Family::BOTH {
        assert!(edge.router.multicast_interfaces(family).contains(&"lan2".to_owned()));
    }
    assert_eq!(machine.ready_process(), process);
}

fn the_watchdog_is_fed_and_catches_a_stall(machine: &Machine) {
    let process = machine.ready_process();
    let fed = machine.property("WatchdogTimestampMonotonic");
    eventually("the watchdog is fed", || {
        machine.property("WatchdogTimestampMonotonic") != fed
    });
    assert_eq!(machine.ready_process(), process);
    machine.replace_process("systemctl kill --signal STOP mcastd");
    machine.expect_logged("UNIT=mcastd.service", "Failed with result 'watchdog'");
}

fn streams_outlast_failing_starts(machine: &Machine, audience: &Audience) {
    machine.configure(broken_config());
    machine.run_to_failure("systemctl restart mcastd");
    let attempts = machine.property("NRestarts");
    eventually("systemd tries again", || machine.property("NRestarts") != attempts);
    audience.expect_undisturbed();
    machine.configure(Edge::config());
    machine.wait_until_ready();
    audience.expect_served();
}

fn the_journal_has_fields(machine: &Machine, edge: &Edge) {
    let group = Family::Ipv4.ssm_group(1);
    let sender = edge.tv3.control_address(Family::Ipv4);
    edge.tv3.report(&[Record::join(group)]);
    let fields = format!("--unit mcastd INTERFACE=lan2 PROTOCOL=IGMP GROUP={group} SENDER={sender} PRIORITY=4");
    machine.expect_logged(&fields, "refused");
}

fn an_interrupt_leaves_upstream_and_is_final(machine: &Machine, edge: &Edge) {
    let group = Family::Ipv6.group(3);
    machine.run("systemctl start mcastd");
    edge.tv1.report(&[Record::join(group)]);
    edge.wan.expect_record(&Record::join(group));
    machine.run("systemctl kill --signal INT mcastd");
    edge.wan.expect_record(&Record::leave(group));
    eventually("the service has ended", || {
        machine.property("ActiveState") == "inactive"
    });
    expect_clean_kernel(&edge.router);
}
