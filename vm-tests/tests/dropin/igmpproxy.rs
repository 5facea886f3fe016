//! Through a link named `igmpproxy`.

use crate::prelude::*;

fn firmware_with(edge: &Edge, settings: &str) -> Firmware {
    let firmware = Firmware::on(&edge.router);
    firmware.write("/run/conf", &format!("{settings}\n{IGMPPROXY_CONF}"));
    firmware
}

#[apply(scenario)]
fn it_goes_into_the_background_as_the_files_user_and_logs_only_warnings() {
    let edge = Edge::build();
    let group = |number| Family::Ipv4.group(number);
    let firmware = firmware_with(&edge, "user mcastd chroot /var/empty");
    let syslog = firmware.listen_to_syslog();
    let daemon = firmware.shell("igmpproxy conf 2>&1; pidof igmpproxy");
    assert_eq!(firmware.status_of(&daemon, "Uid"), "321\t321\t321\t321");
    syslog.expect(&format!("<12>igmpproxy[{daemon}]: conf:1:13: "), "chroot /var/empty");
    expect_picture(&edge, group(1));
    assert!(firmware.shell("mcastd show groups").contains("239.1.0.1"));
    let stream = edge.broadcast(group(1));
    assert!(firmware.shell("mcastd doctor").ends_with("No problem found."));
    drop(stream);

    firmware.write("/run/conf", "phyint wan upstream whitlist");
    firmware.expect_failure("mcastd reload", 1, "conf:1:21");
    let records = syslog.read_until("whitlist");
    assert!(records.iter().all(|record| record.starts_with("<11>")), "{records:?}");
    firmware.write("/run/conf", &format!("{IGMPPROXY_CONF} phyint lan3 downstream"));
    let said = firmware.shell("mcastd reload 2>&1; mcastd show interfaces");
    assert!(
        said.contains("`user` takes a restart") && said.contains("lan3"),
        "{said}"
    );
    expect_picture(&edge, group(2));
}

#[apply(scenario)]
fn a_restart_needs_no_pause() {
    let edge = Edge::build();
    let firmware = firmware_with(&edge, "user mcastd");
    // A folder that the user cannot write to, so that no later try would help.
    firmware.shell("mkdir mcastd; igmpproxy conf");
    for (number, signal) in [(1, "TERM"), (2, "INT"), (3, "KILL")] {
        let group = Family::Ipv4.group(number);
        expect_picture(&edge, group);
        let old = firmware.shell("pidof igmpproxy");
        // The delay makes sure that the new process finds the table taken.
        firmware.shell(&format!(
            "(usleep 500000; kill -{signal} {old}) & igmpproxy conf; mcastd show"
        ));
        firmware.expect_end(&old);
        let mut leaves = edge.wan.records(group);
        leaves.retain(|record| *record == Record::leave(group));
        assert_eq!(leaves.len(), usize::from(signal != "KILL"));
    }
    firmware.shell("kill $(pidof igmpproxy); igmpproxy conf; mcastd show");
    expect_picture(&edge, Family::Ipv4.group(4));
    firmware.expect_failure("igmpproxy conf", 255, "already holds");
    firmware.shell("mcastd show");
}

#[apply(scenario)]
fn in_the_foreground_it_logs_and_ends_as_igmpproxy_does() {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    let firmware = firmware_with(&edge, "");
    let syslog = firmware.listen_to_syslog();
    firmware.expect_failure("igmpproxy missing", 255, "missing: cannot read");
    syslog.expect("<11>igmpproxy[", "missing: cannot read");
    firmware.expect_failure("echo phyint lan downstream >lan; igmpproxy -d lan", 255, "`upstream`");

    let daemon = firmware.spawn("igmpproxy -nv conf");
    syslog.expect(&format!("<14>igmpproxy[{daemon}]: "), "is ready");
    expect_picture(&edge, group);
    firmware.shell(&format!("kill -HUP {daemon}"));
    assert_eq!(firmware.exit_status(), "129");
    edge.wan.expect_record(&Record::leave(group));

    let daemon = firmware.spawn("nohup igmpproxy conf -d -v");
    let is_ready = |line: &str| line.starts_with("mcastd") && line.ends_with("is ready");
    eventually("it logs", || firmware.read("/run/output").lines().any(is_ready));
    firmware.shell(&format!("kill -HUP {daemon}; mcastd show; kill {daemon}"));
    assert_eq!(firmware.exit_status(), "0");
    assert!(edge.router.multicast_interfaces(Family::Ipv4).is_empty());
}

#[apply(scenario)]
fn the_stream_plays_without_a_control_socket_which_comes_when_it_can() {
    let edge = Edge::build();
    let firmware = firmware_with(&edge, "");
    let syslog = firmware.listen_to_syslog();
    firmware.shell("mount -o remount,bind,ro /run; igmpproxy conf");
    syslog.expect("<12>", "Read-only");
    expect_picture(&edge, Family::Ipv4.group(1));
    firmware.shell("mount -o remount,bind,rw /run");
    firmware.expect_control_socket();

    let first = firmware.shell("pidof igmpproxy");
    firmware.shell("echo phyint other upstream phyint lan downstream >other; unshare -n igmpproxy other");
    syslog.expect("<12>", "in use");
    assert!(firmware.shell("mcastd show interfaces").contains("wan"));
    firmware.shell(&format!("kill {first}"));
    eventually("the second instance answers", || {
        text(&firmware.try_shell("mcastd show interfaces").stdout).contains("other")
    });
}
