//! `mcastd run` with `--background`, `--pid-file`, `--user` and `--syslog`.

use std::fs;

use crate::prelude::*;

const START: &str = "mcastd run --background --pid-file /run/mcastd.pid";
/// `CAP_NET_BIND_SERVICE`, `CAP_NET_ADMIN` and `CAP_NET_RAW`.
const NETWORK_CAPABILITIES: &str = "0000000000003400";

#[apply(scenario)]
fn as_another_user_it_forwards_reloads_and_follows_links() {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    firmware.configure(ProxyConfig::new("wan", &["lan2"]));
    firmware.shell(&format!(
        "ulimit -Sn 100; ulimit -Hn 900; {START} --user mcastd; mcastd show"
    ));
    let daemon = firmware.read("/run/mcastd.pid").trim().to_owned();
    let threads = Vec::from_iter(fs::read_dir(firmware.path(&format!("/proc/{daemon}/task"))).unwrap());
    assert!(threads.len() > 1);
    for thread in threads {
        let thread = format!("{daemon}/task/{}", thread.unwrap().file_name().display());
        for (name, value) in [
            ("Uid", "321\t321\t321\t321"),
            ("Gid", "654\t654\t654\t654"),
            ("Groups", "654"),
            ("CapEff", NETWORK_CAPABILITIES),
            ("CapPrm", NETWORK_CAPABILITIES),
            ("CapBnd", NETWORK_CAPABILITIES),
            ("NoNewPrivs", "1"),
            ("NSsid", &daemon),
        ] {
            assert_eq!(firmware.status_of(&thread, name), value, "{name}");
        }
    }
    assert_eq!(
        firmware.shell(&format!("awk '/open files/ {{print $4}}' /proc/{daemon}/limits")),
        "900"
    );
    assert_eq!(firmware.shell("stat -c '%u %g %a' mcastd/mcastd.sock"), "321 654 660");

    firmware.configure(Edge::config());
    firmware.shell("mcastd reload");
    edge.router.ip("link delete wan");
    edge.plug_wan();
    for family in Family::BOTH {
        expect_picture(&edge, family.group(1));
    }
    firmware.shell(&format!("kill {daemon}"));
    firmware.expect_end(&daemon);
    edge.wan.expect_record(&Record::leave(Family::Ipv4.group(1)));
    assert_eq!(firmware.read("/run/mcastd.pid"), "");
    assert!(!firmware.path("/run/mcastd/mcastd.sock").exists());
}

#[apply(scenario)]
fn a_failed_start_says_why_and_disturbs_no_running_daemon() {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    let syslog = firmware.listen_to_syslog();
    firmware.expect_failure(START, 1, "cannot read the file");
    syslog.expect("<27>mcastd[", "cannot read the file");
    firmware.configure(Edge::config());
    firmware.expect_failure(&format!("{START} --user stranger"), 1, "`stranger`");

    let daemon = firmware.shell(&format!("{START}; cat mcastd.pid"));
    syslog.expect(&format!("<30>mcastd[{daemon}]: "), "is ready");
    firmware.expect_failure(START, 1, "already running");
    let rival = "mcastd run --background --pid-file rival.pid --socket rival.sock --user mcastd";
    firmware.expect_failure(rival, 1, "already holds the kernel's IPv4 table");
    assert_eq!(
        firmware.shell("mcastd show >/dev/null; cat mcastd.pid rival.pid"),
        daemon
    );

    firmware.shell(&format!("kill {daemon}"));
    firmware.expect_end(&daemon);
    assert!(!firmware.path("/run/mcastd.pid").exists());
}

#[apply(scenario)]
fn syslogd_may_stall_and_start_again() {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    let unread = firmware.listen_to_syslog();
    firmware.configure(Edge::config());
    firmware.spawn("mcastd run --syslog --verbose");
    firmware.expect_control_socket();
    // Each is logged, and a socket holds ten records.
    for number in 1..=20 {
        edge.tv1.report(&[Record::join(Family::Ipv4.group(number))]);
        edge.wan.expect_record(&Record::join(Family::Ipv4.group(number)));
    }
    expect_picture(&edge, Family::Ipv4.group(1));
    drop(unread);

    for log in ["/run/first", "/run/second"] {
        let syslogd = firmware.spawn(&format!("busybox syslogd -n -O {log}"));
        eventually("syslogd has started", || firmware.read(log).contains("syslogd started"));
        firmware.shell("mcastd reload");
        let is_reload = |line: &str| line.contains("daemon.info mcastd[") && line.ends_with("is reloaded");
        eventually("the reload is logged", || firmware.read(log).lines().any(is_reload));
        firmware.shell(&format!("kill {syslogd}"));
        firmware.exit_status();
    }
}
