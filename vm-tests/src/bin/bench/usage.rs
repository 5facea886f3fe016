//! What the kernel has counted for a process.

use std::fs;
use std::path::Path;

use mcastd_vm_tests::Process;

fn field(folder: &Path, name: &str) -> u64 {
    let status = fs::read_to_string(folder.join("status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).expect(name);
    value.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn resident_megabytes(process: &Process) -> f64 {
    field(format!("/proc/{}", process.id()).as_ref(), "VmRSS") as f64 * 1024.0 / 1e6
}

/// How often its threads have gone to sleep, which is once for each wake-up.
pub fn voluntary_switches(process: &Process) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    threads.map(|thread| field(&thread.unwrap().path(), "voluntary_ctxt_switches")).sum()
}
