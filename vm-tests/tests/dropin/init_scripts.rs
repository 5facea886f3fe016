//! The scripts for OpenRC and procd, and BusyBox's `start-stop-daemon`.

use crate::prelude::*;

/// What procd's shell library offers, as far as the script uses it. It prints the command to run.
const PROCD_LIBRARY: &str = r#"
procd_open_instance() { :; }
procd_close_instance() { :; }
procd_set_param() { if [ "$1" = command ]; then shift; echo "$@"; fi; }
"#;

#[apply(scenario)]
fn openrc_starts_reloads_restarts_and_stops_it() {
    let edge = Edge::build();
    let packages = workspace_root().join(std::env::var_os("MCASTD_OPENRC").unwrap_or("target/peers/openrc".into()));
    let firmware = Firmware::with_packages(&edge.router, &packages);
    // What a boot leaves.
    firmware.shell("mkdir openrc; touch openrc/softlevel; rc-update --update");
    let service = |action: &str| format!("/etc/init.d/mcastd {action}");
    firmware.write("/run/mcastd.yaml", "rooting: {}");
    firmware.expect_failure(&service("start"), 1, "rooting");

    firmware.configure(ProxyConfig::new("wan", &["lan2"]));
    firmware.shell(&service("start"));
    let first = firmware.read("/run/mcastd.pid").trim().to_owned();
    assert!(firmware.status_of(&first, "Uid").starts_with("321"));
    firmware.configure(Edge::config());
    firmware.shell(&service("reload"));
    expect_picture(&edge, Family::Ipv4.group(1));

    firmware.shell(&service("restart"));
    firmware.expect_end(&first);
    expect_picture(&edge, Family::Ipv4.group(2));
    firmware.shell(&service("stop"));
    edge.wan.expect_record(&Record::leave(Family::Ipv4.group(2)));
    assert!(edge.router.multicast_interfaces(Family::Ipv4).is_empty());
}

#[apply(scenario)]
fn the_procd_script_gives_a_command_that_runs_and_reloads() {
    let edge = Edge::build();
    let firmware = Firmware::on(&edge.router);
    let script = std::fs::read_to_string(workspace_root().join("systemd/procd/mcastd")).unwrap();
    let call = |function| format!("{PROCD_LIBRARY}{script}{function}");
    firmware.expect_failure(&call("start_service"), 1, "is missing");
    firmware.configure(ProxyConfig::new("wan", &["lan2"]));
    let daemon = firmware.spawn(&firmware.shell(&call("start_service")));
    firmware.expect_control_socket();
    assert!(firmware.status_of(&daemon, "Uid").starts_with("321"));
    firmware.configure(Edge::config());
    firmware.shell(&call("reload_service"));
    expect_picture(&edge, Family::Ipv6.group(1));
    firmware.shell(&format!("kill {daemon}"));
    assert_eq!(firmware.exit_status(), "0");
}

#[apply(scenario)]
fn busybox_starts_and_stops_igmpproxy_by_its_pid_file() {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    let firmware = Firmware::on(&edge.router);
    firmware.write("/run/conf", IGMPPROXY_CONF);
    firmware.shell("busybox start-stop-daemon -S -b -m -p /run/pid -x /usr/sbin/igmpproxy -- -n /run/conf");
    firmware.expect_control_socket();
    expect_picture(&edge, group);
    firmware.shell("busybox start-stop-daemon -K -p /run/pid -n igmpproxy -x /usr/sbin/igmpproxy");
    edge.wan.expect_record(&Record::leave(group));
    firmware.expect_end(firmware.read("/run/pid").trim());
}
