//! Installing, upgrading, removing and purging.

use std::fs;

use crate::machine::released_package;
use crate::prelude::*;

#[apply(scenario)]
fn an_upgrade_loses_nothing_and_a_purge_leaves_nothing() {
    let edge = Edge::build();
    let machine = Machine::boot(&edge.router);
    machine.configure(Edge::config());
    fs::copy(released_package(), machine.path("/released.deb")).unwrap();
    machine.run("dpkg --install /released.deb");
    assert!(
        machine.ready_process().is_some(),
        "a configured service starts with its installation"
    );
    let audience = Audience::gather(&edge);

    machine.replace_process("dpkg --install /mcastd.deb");
    let program = fs::read_link(machine.path(&format!("/proc/{}/exe", machine.ready_process().unwrap()))).unwrap();
    assert_eq!(program.to_str(), Some("/usr/bin/mcastd"));
    assert!(machine.run("mcastd --version").contains(env!("CARGO_PKG_VERSION")));
    machine.expect_logged("--unit mcastd", "resuming from the restart state (memberships: 2");
    audience.expect_served();
    // The inherited sockets did not show the earlier release what local programs join.
    let stream = edge.broadcast(Family::Ipv4.group(2));
    edge.router.link("lan2").join(stream.group).expect_stream(&stream);
    the_package_is_complete(&machine);

    machine.run("dpkg --remove mcastd");
    audience.expect_left();
    expect_clean_kernel(&edge.router);
    assert!(machine.path("/etc/mcastd/mcastd.yaml").exists());

    machine.run("dpkg --purge mcastd");
    let places = "/etc /var /run /usr/bin /usr/lib/systemd /usr/lib/sysusers.d";
    assert_eq!(machine.run(&format!("find {places} -name '*mcastd*'")), "");
    assert!(!machine.path("/usr/share/doc/mcastd").exists());
    assert!(
        !["/etc/passwd", "/etc/group"]
            .iter()
            .any(|file| machine.read(file).contains("mcastd"))
    );
}

fn the_package_is_complete(machine: &Machine) {
    for (file, text) in [
        ("bash-completion/completions/mcastd", "--upstream"),
        ("zsh/vendor-completions/_mcastd", "--upstream"),
        ("fish/vendor_completions.d/mcastd.fish", "-l upstream"),
        ("yang/modules/mcastd/mcastd.yang", "module mcastd "),
        (
            "yang/modules/mcastd/mcastd-deviations.yang",
            "module mcastd-deviations ",
        ),
        ("doc/mcastd/docs/operations.md", "## Install"),
        ("doc/mcastd/copyright", "Permission is hereby granted"),
    ] {
        assert!(
            machine.read(&format!("/usr/share/{file}")).contains(text),
            "{file} lacks `{text}`"
        );
    }
    let pages = machine.run("cd /usr/share/man/man8; gzip -dc mcastd.8.gz mcastd-run.8.gz");
    assert!(
        [r"mcastd\-doctor(8)", ".SH FILES", r"\-\-upstream"]
            .iter()
            .all(|text| pages.contains(text)),
        "{pages}"
    );
    machine.run("mcastd check /usr/share/doc/mcastd/examples/home-iptv.yaml");
}
