//! A throwaway machine with real systemd, on the network of a host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;

use tempfile::TempDir;

use crate::prelude::*;

/// Booting starts dozens of programs, each of which is slow under emulation.
const BOOT_PATIENCE: Duration = Duration::from_secs(120);

/// Powered off when dropped. A failing test prints its journal.
pub struct Machine {
    /// The id of its systemd, as seen from outside.
    init: String,
    boot: Process,
    _folder: TempDir,
}

/// What `make deb` has built.
fn package() -> PathBuf {
    package_in(&Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("debian"))
}

pub fn released_package() -> PathBuf {
    package_in(
        std::env::var_os("MCASTD_RELEASED_PACKAGES")
            .expect("`make upgrade-test` sets this")
            .as_ref(),
    )
}

fn package_in(folder: &Path) -> PathBuf {
    let files = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let mut packages = files.filter(|path| path.extension().is_some_and(|extension| extension == "deb"));
    packages
        .next()
        .unwrap_or_else(|| panic!("{} has no package; run `make deb`", folder.display()))
}

impl Machine {
    pub fn boot(host: &Host) -> Self {
        let folder = TempDir::new_in("/run").unwrap();
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM", "unshare", "--mount", "--cgroup"]);
        command
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/systemd/boot"))
            .arg(folder.path())
            .arg(package());
        let mut boot = Process::spawn(host, &mut command);
        let init = wait_up_to(BOOT_PATIENCE, "systemd listens", || {
            assert!(boot.is_running(), "the machine has ended");
            let init = boot
                .log()
                .lines()
                .find_map(|line| line.strip_prefix("init is "))?
                .to_owned();
            Path::new(&format!("/proc/{init}/root/run/systemd/private"))
                .exists()
                .then_some(init)
        });
        let machine = Self {
            init,
            boot,
            _folder: folder,
        };
        machine.run("systemctl start multi-user.target");
        machine
    }

    /// Where the test finds one of the machine's files.
    pub fn path(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.init).into()
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).expect(path)
    }

    /// Runs a shell command as root.
    fn call(&self, script: &str) -> Output {
        let mut command = Command::new("nsenter");
        command.args([
            "--target", &self.init, "--mount", "--pid", "--net", "--ipc", "--uts", "--cgroup",
        ]);
        command
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin")
            .args(["sh", "-ec", script])
            .output()
            .unwrap()
    }

    /// The output of a command that has to succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let result = self.call(script);
        let [stdout, stderr] = [result.stdout, result.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(result.status.success(), "`{script}` failed:\n{stdout}{stderr}");
        stdout
    }

    /// The standard error of a command that has to fail.
    #[track_caller]
    pub fn run_to_failure(&self, script: &str) -> String {
        let result = self.call(script);
        assert!(!result.status.success(), "`{script}` succeeded");
        String::from_utf8(result.stderr).unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let journal = self.call("journalctl --output short-monotonic --no-hostname").stdout;
            eprintln!("journal:\n{}", String::from_utf8_lossy(&journal));
        }
        if self.boot.is_running() {
            self.boot.signal(Signal::SIGTERM);
            self.boot.wait();
        }
    }
}
