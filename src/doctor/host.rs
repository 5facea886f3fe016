//! What can be found out while no daemon answers.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use mcastd_config::Family;

use super::{Finding, problem};

const RIVALS: [&str; 10] = [
    "igmpproxy",
    "omcproxy",
    "mcproxy",
    "improxy",
    "smcrouted",
    "smcroute",
    "pimd",
    "pim6d",
    "pim6sd",
    "mrouted",
];

pub(super) fn without_daemon(socket: &Path) -> Vec<Finding> {
    let mut findings = Vec::new();
    for family in Family::BOTH {
        let (file, option) = family.pick(("ip_mr_vif", "CONFIG_IP_MROUTE"), ("ip6_mr_vif", "CONFIG_IPV6_MROUTE"));
        if !Path::new("/proc/net").join(file).exists() {
            findings.push(problem(
                format!("this kernel has no {family} multicast routing"),
                format!("boot a kernel built with {option}, as Debian's are"),
            ));
        } else if crate::daemon::sysctl(family, "all", "mc_forwarding").is_some_and(|holders| holders > 0) {
            let rival = rival().map(|name| format!(", probably {name}")).unwrap_or_default();
            findings.push(problem(
                format!("another multicast routing daemon holds the kernel's {family} table{rival}"),
                "stop and disable it, then start mcastd; if it is an mcastd, name its socket with --socket",
            ));
        }
    }
    findings.push(problem(
        format!("mcastd is not running: nothing answers on {}", socket.display()),
        "start it with `systemctl start mcastd`; `journalctl -u mcastd` says why it stopped",
    ));
    findings
}

/// A known multicast router in our network namespace.
fn rival() -> Option<String> {
    let namespace = |process: &Path| fs::read_link(process.join("ns/net"));
    let ours = namespace(Path::new("/proc/self")).ok();
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let name = fs::read_to_string(process.path().join("comm")).ok()?;
        let nearby = match namespace(&process.path()) {
            Ok(theirs) => Some(theirs) == ours,
            // Another user's process may be in ours; one that has ended is in none.
            Err(error) => error.kind() == ErrorKind::PermissionDenied,
        };
        (RIVALS.contains(&name.trim()) && nearby)
            .then(|| format!("{} (process {})", name.trim(), process.file_name().display()))
    })
}
