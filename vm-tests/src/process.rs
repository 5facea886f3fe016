//! A program that runs in a host.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fs};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::{Host, wait_for};

/// Looks on PATH.
pub fn find_program(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

/// Binds this thread, and all that it starts. A veth queues for each core, and so reorders a sender that moves.
pub fn stay_on_one_core() {
    let mut cores = CpuSet::new();
    cores.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
}

/// A number in one of /proc's files of `Name: value` lines.
fn field(file: &Path, name: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        .expect(name);
    value.split_whitespace().next().unwrap().parse().unwrap()
}

/// Killed when dropped. A failing test prints its log.
#[must_use = "the program is killed when this is dropped"]
pub struct Process {
    child: Child,
    stderr: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(host: &Host, command: &mut Command) -> Self {
        let stderr = NamedTempFile::new_in("/run").unwrap();
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(stderr.reopen().unwrap());
        let child = host
            .inside(|| command.spawn())
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    pub fn resident_megabytes(&self) -> f64 {
        self.megabytes("status", "VmRSS")
    }

    pub fn peak_megabytes(&self) -> f64 {
        self.megabytes("status", "VmHWM")
    }

    /// What the kernel can neither share with another process nor drop and read again.
    pub fn private_dirty_megabytes(&self) -> f64 {
        self.megabytes("smaps_rollup", "Private_Dirty")
    }

    fn megabytes(&self, file: &str, name: &str) -> f64 {
        field(format!("/proc/{}/{file}", self.id()).as_ref(), name) as f64 * 1024.0 / 1e6
    }

    /// How often its threads have gone to sleep, which is once for each wake-up.
    pub fn voluntary_switches(&self) -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        threads
            .map(|thread| field(&thread.unwrap().path().join("status"), "voluntary_ctxt_switches"))
            .sum()
    }

    pub fn processor_time(&self) -> Duration {
        processor_time(self.id())
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "the program has ended by itself");
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// Returns once every thread has stopped, which on a busy machine is well after the signal.
    #[track_caller]
    pub fn suspend(&mut self) {
        self.signal(Signal::SIGSTOP);
        let has_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status")).is_ok_and(|status| status.contains("State:\tT"))
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        crate::eventually("the program stops", || threads().all(has_stopped));
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the program ends", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "log of process {}, exit status {:?}:\n{}",
                self.id(),
                self.child.try_wait(),
                self.log()
            );
        }
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Of all the threads of a process.
pub fn processor_time(process_id: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{process_id}/task")).unwrap().flatten();
    let statistics = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics
        .map(|line| Duration::from_nanos(line.split(' ').next().unwrap().parse().unwrap()))
        .sum()
}
