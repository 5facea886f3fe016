//! FRR's zebra and pimd, from Debian's package. That release has no PIM for IPv6.

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::{Host, Process, eventually};

const PROGRAMS: &str = "/usr/lib/frr";

pub struct Frr {
    pub pimd: Process,
    pub zebra: Process,
    _folder: TempDir,
}

impl Frr {
    pub fn is_installed() -> bool {
        Path::new(PROGRAMS).join("pimd").exists()
    }

    /// PIM on `links` and `lans`, and IGMP on `lans`.
    pub fn start(host: &Host, links: &[&str], lans: &[&str], rp: IpAddr) -> Self {
        let folder = TempDir::new_in("/run").unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        let mut config = format!("ip pim rp {rp} 224.0.0.0/4\n");
        for name in links.iter().chain(lans) {
            let igmp = if lans.contains(name) { " ip igmp\n" } else { "" };
            config += &format!("interface {name}\n ip pim\n ip pim hello 2\n{igmp}exit\n");
        }
        let spawn = |name: &str, config: &str| {
            let file = |extension| folder.path().join(name).with_extension(extension);
            fs::write(file("conf"), config).unwrap();
            let mut command = Command::new(Path::new(PROGRAMS).join(name));
            command.args(["--vty_port", "0", "--log", "file:/dev/null"]);
            command.arg("--config_file").arg(file("conf"));
            command.arg("--pid_file").arg(file("pid"));
            command.arg("--vty_socket").arg(folder.path());
            command.arg("--socket").arg(folder.path().join("zserv"));
            let process = Process::spawn(host, &mut command);
            eventually(&format!("{name} has started"), || file("vty").exists());
            process
        };
        Self {
            zebra: spawn("zebra", "ip nht resolve-via-default\n"),
            pimd: spawn("pimd", &config),
            _folder: folder,
        }
    }
}
