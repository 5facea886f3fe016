//! What can be found out while no daemon answers.

use std::path::Path;

use mcastd_config::Family;

use super::{Finding, problem};

/// The kernel's default table of multicast routes, in one family.
pub enum KernelTable {
    Unsupported,
    Held { suspect: Option<Process> },
    Free,
}

pub struct Process {
    pub name: String,
    /// The name of its folder in /proc.
    pub id: String,
}

/// `socket` is where nothing answered.
pub fn without_daemon(socket: &Path, tables: &[(Family, KernelTable)]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (family, table) in tables {
        match table {
            KernelTable::Unsupported => findings.push(unsupported(*family)),
            KernelTable::Held { suspect } => findings.push(held(*family, suspect.as_ref())),
            KernelTable::Free => {}
        }
    }
    findings.push(problem(
        format!("mcastd is not running: nothing answers on {}", socket.display()),
        "start it with `systemctl start mcastd`; `journalctl -u mcastd` says why it stopped",
    ));
    findings
}

fn unsupported(family: Family) -> Finding {
    let option = family.pick("CONFIG_IP_MROUTE", "CONFIG_IPV6_MROUTE");
    problem(
        format!("this kernel has no {family} multicast routing"),
        format!("boot a kernel built with {option}, as Debian's are"),
    )
}

fn held(family: Family, suspect: Option<&Process>) -> Finding {
    let guess = match suspect {
        Some(Process { name, id }) => format!(", probably {name} (process {id})"),
        None => String::new(),
    };
    problem(
        format!("another multicast routing daemon holds the kernel's {family} table{guess}"),
        "stop and disable it, then start mcastd; if it is an mcastd, name its socket with --socket",
    )
}
