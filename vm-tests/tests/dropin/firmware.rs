//! A small box: BusyBox's shell, with a `/run`, a `/dev/log`, users and processes of its own.

use std::fs;
use std::net::IpAddr;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::prelude::*;

pub const IGMPPROXY_CONF: &str =
    "phyint wan upstream altnet 0.0.0.0/0\nphyint lan downstream\nphyint lan2 downstream\n";

/// All its processes end when it is dropped.
pub struct Firmware {
    host: Host,
    unshare: Process,
}

impl Firmware {
    pub fn on(host: &Host) -> Self {
        Self::with_packages(host, Path::new(""))
    }

    pub fn with_packages(host: &Host, unpacked: &Path) -> Self {
        let mut command = Command::new("unshare");
        command.args(["--pid", "--fork", "--kill-child", "--mount-proc", "busybox", "sh"]);
        command.arg(workspace_root().join("vm-tests/tests/dropin/boot"));
        let mut unshare = Process::spawn(host, command.arg(mcastd_path()).arg(unpacked));
        eventually("the firmware has booted", || {
            assert!(unshare.is_running());
            unshare.log().contains("booted")
        });
        let host = host.clone();
        Self { host, unshare }
    }

    /// Runs a script in `/run`, and returns once nothing holds its output open.
    pub fn try_shell(&self, script: &str) -> Output {
        let namespaces = format!("/proc/{}/ns", self.unshare.id());
        let mut command = Command::new("nsenter");
        command.arg(format!("--mount={namespaces}/mnt"));
        command.arg(format!("--pid={namespaces}/pid_for_children"));
        command.args(["busybox", "sh", "-ec", &format!("cd /run; {script}")]);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin");
        self.host.inside(|| command.output()).unwrap()
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let Output { status, stdout, stderr } = self.try_shell(script);
        assert!(
            status.success(),
            "`{script}`: {status}\n{}{}",
            text(&stdout),
            text(&stderr)
        );
        text(&stdout).trim().to_owned()
    }

    #[track_caller]
    pub fn expect_failure(&self, script: &str, status: i32, words: &str) {
        let output = self.try_shell(script);
        let said = text(&output.stderr);
        assert!(
            output.status.code() == Some(status) && said.contains(words),
            "`{script}`: {}\n{said}",
            output.status
        );
    }

    /// Leaves a foreground program running, and returns its id. Its output goes to `/run/output`.
    pub fn spawn(&self, command: &str) -> String {
        self.shell(&format!(
            "rm -f id status; (set +e; {command} >output 2>&1 & echo $! >id; wait $!; echo $? >status) >/dev/null 2>&1 &"
        ));
        self.wait_for_line("/run/id")
    }

    /// That of the program last spawned, as a shell gives it.
    #[track_caller]
    pub fn exit_status(&self) -> String {
        self.wait_for_line("/run/status")
    }

    #[track_caller]
    fn wait_for_line(&self, file: &str) -> String {
        wait_for(file, || Some(self.read(file).strip_suffix('\n')?.to_owned()))
    }

    pub fn path(&self, file: &str) -> PathBuf {
        format!("/proc/{}/root{file}", self.unshare.id()).into()
    }

    /// Empty if it is missing.
    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap_or_default()
    }

    pub fn write(&self, file: &str, content: &str) {
        fs::write(self.path(file), content).unwrap();
    }

    /// As `/etc/mcastd/mcastd.yaml`.
    pub fn configure(&self, config: impl Into<Value>) {
        self.write("/run/mcastd.yaml", &config.into().to_string());
    }

    /// A line of the process's `status` file.
    #[track_caller]
    pub fn status_of(&self, process: &str, name: &str) -> String {
        let status = self.read(&format!("/proc/{process}/status"));
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.expect(name).trim().to_owned()
    }

    #[track_caller]
    pub fn expect_end(&self, process: &str) {
        eventually("the process ends", || !self.path(&format!("/proc/{process}")).exists());
    }

    #[track_caller]
    pub fn expect_control_socket(&self) {
        eventually("`mcastd show` works", || self.try_shell("mcastd show").status.success());
    }

    pub fn listen_to_syslog(&self) -> Syslog {
        let socket = UnixDatagram::bind(self.path("/dev/log")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        self.shell("chmod 666 /dev/log");
        Syslog(socket)
    }
}

pub struct Syslog(UnixDatagram);

impl Syslog {
    /// The records up to the first with these words, which is the last.
    #[track_caller]
    pub fn read_until(&self, words: &str) -> Vec<String> {
        let mut records = Vec::<String>::new();
        let mut buffer = [0; 2048];
        while !records.last().is_some_and(|record| record.contains(words)) {
            let Ok(length) = self.0.recv(&mut buffer) else {
                panic!("no `{words}` in {records:?}");
            };
            records.push(text(&buffer[..length]).to_owned());
        }
        records
    }

    #[track_caller]
    pub fn expect(&self, start: &str, words: &str) {
        let record = self.read_until(words).pop().unwrap();
        assert!(record.starts_with(start), "{record}");
    }
}

/// tv1 watches. Unlike a kernel's, its report is not repeated.
#[track_caller]
pub fn expect_picture(edge: &Edge, group: IpAddr) {
    edge.tv1.report(&[Record::join(group)]);
    edge.wan.expect_record(&Record::join(group));
    edge.lan.expect_stream(&edge.broadcast(group));
}
