//! What /proc says about multicast routing.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use mcastd_config::Family;

use crate::daemon::sysctl;
use crate::doctor::{KernelTable, Process};

/// The names of other multicast routing daemons.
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

pub fn kernel_table(family: Family) -> KernelTable {
    let interfaces = family.pick("/proc/net/ip_mr_vif", "/proc/net/ip6_mr_vif");
    if !Path::new(interfaces).exists() {
        return KernelTable::Unsupported;
    }
    match sysctl(family, "all", "mc_forwarding") {
        Some(holders) if holders > 0 => KernelTable::Held { suspect: rival() },
        _ => KernelTable::Free,
    }
}

/// A known multicast router in our network namespace.
fn rival() -> Option<Process> {
    let our_namespace = network_namespace(Path::new("/proc/self")).ok();
    for entry in fs::read_dir("/proc").ok()?.flatten() {
        let process = entry.path();
        let Ok(name) = fs::read_to_string(process.join("comm")) else {
            continue;
        };
        let name = name.trim();
        if RIVALS.contains(&name) && may_be_in(our_namespace.as_deref(), &process) {
            return Some(Process {
                name: name.to_owned(),
                id: entry.file_name().display().to_string(),
            });
        }
    }
    None
}

fn network_namespace(process: &Path) -> io::Result<PathBuf> {
    fs::read_link(process.join("ns/net"))
}

fn may_be_in(namespace: Option<&Path>, process: &Path) -> bool {
    match network_namespace(process) {
        Ok(theirs) => Some(theirs.as_path()) == namespace,
        // Another user's process may be in ours; one that has ended is in none.
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    }
}
