//! What is measured has one core to itself, and all else runs on another.

use std::sync::LazyLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The first and the last that this program may use.
static CORES: LazyLock<[usize; 2]> = LazyLock::new(|| {
    let allowed = sched_getaffinity(THIS_THREAD).unwrap();
    let cores: Vec<_> = (0..CpuSet::count())
        .filter(|&core| allowed.is_set(core).unwrap())
        .collect();
    let [first, .., last] = cores[..] else {
        panic!("the benchmarks need two cores")
    };
    [first, last]
});

fn move_to(wanted: &[usize]) {
    let mut cores = CpuSet::new();
    for &core in wanted {
        cores.set(core).unwrap();
    }
    sched_setaffinity(THIS_THREAD, &cores).unwrap();
}

pub fn leave_measured_core() {
    move_to(&CORES[1..]);
}

/// Threads and processes that the action creates stay on that core.
pub fn on_measured_core<T>(action: impl FnOnce() -> T) -> T {
    on_cores(&CORES[..1], action)
}

pub fn on_both_cores<T>(action: impl FnOnce() -> T) -> T {
    on_cores(&CORES[..], action)
}

fn on_cores<T>(cores: &[usize], action: impl FnOnce() -> T) -> T {
    move_to(cores);
    let result = action();
    leave_measured_core();
    result
}
