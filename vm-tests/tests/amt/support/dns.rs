//! BIND on the transit router, with one zone for the whole name space, so that it never asks anybody.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use mcastd_vm_tests::amt::Internet;
use mcastd_vm_tests::{Family, Process, eventually, find_program};
use tempfile::TempDir;

const CONFIGURATION: &str = r#"
    options {
        recursion no; notify no; dnssec-validation no; pid-file none; session-keyfile none; listen-on-v6 { any; };
    };
    controls {};
    zone "." { type primary; file "zone"; };
"#;

pub fn reverse_name(source: IpAddr) -> String {
    let mut name = String::new();
    match source {
        IpAddr::V4(source) => {
            for octet in source.octets().iter().rev() {
                name += &format!("{octet}.");
            }
            name + "in-addr.arpa."
        }
        IpAddr::V6(source) => {
            for nibble in format!("{:032x}", source.to_bits()).chars().rev() {
                name += &format!("{nibble}.");
            }
            name + "ip6.arpa."
        }
    }
}

/// The root zone, with these records. Returns its file.
pub fn write_zone(folder: &Path, records: &str) -> PathBuf {
    let head = "$TTL 3600\n. SOA ns.test. admin.test. 1 3600 600 86400 3600\n. NS ns.test.\nns.test. A 198.51.100.126";
    let records: Vec<_> = records.lines().map(str::trim).collect();
    let path = folder.join("zone");
    fs::write(&path, format!("{head}\n{}\n", records.join("\n"))).unwrap();
    path
}

#[must_use = "the server stops when this is dropped"]
pub struct NameServer {
    _process: Process,
    _folder: TempDir,
}

impl NameServer {
    pub fn address(family: Family) -> IpAddr {
        family.address("198.51.100.126", "2001:db8:b::126")
    }

    /// The records are lines of a zone file.
    #[track_caller]
    pub fn start(net: &Internet, records: &str) -> Self {
        let folder = TempDir::new_in("/run").unwrap();
        write_zone(folder.path(), records);
        fs::write(folder.path().join("named.conf"), CONFIGURATION).unwrap();
        let named = find_program("named").expect("`make test` puts named on PATH");
        let mut command = Command::new(&named);
        // An unpacked named has its libraries beside it.
        command.env(
            "LD_LIBRARY_PATH",
            named.with_file_name(format!("../lib/{}-linux-gnu", env::consts::ARCH)),
        );
        command
            .args(["-g", "-n", "1", "-c", "named.conf"])
            .current_dir(folder.path());
        let mut process = Process::spawn(&net.transit, &mut command);
        eventually("named is ready", || {
            assert!(process.is_running(), "named has ended");
            process.log().contains(" running\n")
        });
        assert!(
            process.log().contains("zone ./IN: loaded serial"),
            "named refuses the zone"
        );
        Self {
            _process: process,
            _folder: folder,
        }
    }
}
