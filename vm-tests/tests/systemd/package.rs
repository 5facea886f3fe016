//! Installing, upgrading, removing and purging.

use std::fs;

use crate::prelude::*;

#[apply(scenario)]
fn an_upgrade_loses_nothing_and_a_purge_leaves_nothing() {
    let edge = Edge::build();
    let machine = Machine::boot(&edge.router);
    machine.configure(Edge::config());
    machine.run("dpkg --install /mcastd.deb");
    assert!(machine.ready_process().is_some(), "a configured service starts with its installation");
    let audience = Audience::gather(&edge);
    the_package_is_complete(&machine);

    // To dpkg and to the package's scripts, the same version again is an upgrade like any other.
    machine.replace_process("dpkg --install /mcastd.deb");
    let program = fs::read_link(machine.path(&format!("/proc/{}/exe", machine.ready_process().unwrap()))).unwrap();
    assert_eq!(program.to_str(), Some("/usr/bin/mcastd"));
    audience.expect_served();

    machine.run("dpkg --remove mcastd");
    expect_clean_kernel(&edge.router);
    assert!(machine.path("/etc/mcastd/mcastd.yaml").exists());

    machine.run("dpkg --purge mcastd");
    let places = "/etc /var /run /usr/bin /usr/lib/systemd /usr/lib/sysusers.d";
    assert_eq!(machine.run(&format!("find {places} -name '*mcastd*'")), "");
    assert!(!machine.path("/usr/share/doc/mcastd").exists());
    assert!(!["/etc/passwd", "/etc/group"].iter().any(|file| machine.read(file).contains("mcastd")));
}

fn the_package_is_complete(machine: &Machine) {
    for (file, text) in [
        ("bash-completion/completions/mcastd", "--upstream"),
        ("zsh/vendor-completions/_mcastd", "--upstream"),
        ("fish/vendor_completions.d/mcastd.fish", "-l upstream"),
        ("yang/modules/mcastd/mcastd.yang", "module mcastd "),
        ("yang/modules/mcastd/mcastd-deviations.yang", "module mcastd-deviations "),
        ("doc/mcastd/docs/operations.md", "## Install"),
        ("doc/mcastd/copyright", "Permission is hereby granted"),
    ] {
        assert!(machine.read(&format!("/usr/share/{file}")).contains(text), "{file} lacks `{text}`");
    }
    let pages = machine.run("cd /usr/share/man/man8; gzip -dc mcastd.8.gz mcastd-run.8.gz");
    assert!([r"mcastd\-doctor(8)", ".SH FILES", r"\-\-upstream"].iter().all(|text| pages.contains(text)), "{pages}");
    machine.run("mcastd check /usr/share/doc/mcastd/examples/home-iptv.yaml");
}
