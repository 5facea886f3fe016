//! A machine, which is a network namespace.

use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CloneFlags, setns, unshare};
use serde_json::Value;

use crate::inspect::entries;
use crate::{Family, Link, address};

const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";
const ADVICE: &str =
    "this needs root on a kernel that routes multicast; `make test`, `make demo` and `make bench` see to that";

/// The namespace has no name, so it collides with no other and vanishes with its last user, even after a crash.
#[derive(Clone)]
pub struct Host(Arc<File>);

/// A resolved entry of the kernel's multicast forwarding cache.
#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    pub source: IpAddr,
    pub group: IpAddr,
    pub input: String,
    pub outputs: Vec<String>,
}

impl Route {
    /// From an entry of `ip -json mroute show`.
    fn from_listing(entry: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        Self {
            source: address(&text(&entry["src"])),
            group: address(&text(&entry["dst"])),
            input: text(&entry["iif"]),
            outputs: entries(&entry["multipath"]).map(|hop| text(&hop["oif"])).collect(),
        }
    }
}

/// Takes the thread back to its namespace when dropped.
struct WayHome(File);

impl WayHome {
    fn remember() -> Self {
        Self(File::open(OWN_NAMESPACE).unwrap())
    }
}

impl Drop for WayHome {
    fn drop(&mut self) {
        // This fails only for a thread that was not allowed to leave.
        let _ = setns(&self.0, CloneFlags::CLONE_NEWNET);
    }
}

impl Host {
    /// A host whose links have only the addresses that they are given, and can use them at once.
    pub fn create() -> Self {
        let _way_home = WayHome::remember();
        unshare(CloneFlags::CLONE_NEWNET).expect(ADVICE);
        let host = Self(Arc::new(File::open(OWN_NAMESPACE).unwrap()));
        host.sysctl("ipv6/conf/default/accept_dad", 0);
        host.sysctl("ipv6/conf/default/addr_gen_mode", 1);
        host.sysctl("ipv6/conf/default/router_solicitations", 0);
        // A new namespace inherits these from the machine.
        host.sysctl("ipv4/conf/all/rp_filter", 0);
        host.sysctl("ipv4/conf/default/rp_filter", 0);
        host
    }

    /// The namespace that another program has made.
    pub fn of_process(id: u32) -> Self {
        Self(Arc::new(File::open(format!("/proc/{id}/ns/net")).unwrap()))
    }

    pub fn router() -> Self {
        assert!(Path::new("/proc/net/ip6_mr_vif").exists(), "{ADVICE}");
        let host = Self::create();
        host.sysctl("ipv4/ip_forward", 1);
        host.sysctl("ipv6/conf/all/forwarding", 1);
        host
    }

    /// Sockets, threads and processes that the action creates stay in this host.
    pub fn inside<T>(&self, action: impl FnOnce() -> T) -> T {
        let _way_home = WayHome::remember();
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
        action()
    }

    /// What other programs, `ip … netns` among them, can call the namespace.
    pub fn namespace_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// The link need not exist yet.
    pub fn link(&self, name: &str) -> Link {
        Link {
            host: self.clone(),
            name: name.to_owned(),
        }
    }

    /// Runs `ip` commands, one on each line. Starting a program is dear under emulation, so give many at once.
    #[track_caller]
    pub fn ip(&self, script: &str) {
        let mut command = Command::new("ip");
        command
            .args(["-batch", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = self.inside(|| command.spawn()).expect("ip is installed");
        writeln!(child.stdin.take().unwrap(), "{script}").unwrap();
        let result = child.wait_with_output().unwrap();
        assert!(
            result.status.success(),
            "ip failed: {}in:\n{script}",
            String::from_utf8_lossy(&result.stderr)
        );
    }

    /// Runs a program to its successful end, and returns its output.
    #[track_caller]
    pub fn run(&self, program: &str, arguments: &[&str]) -> String {
        let result = self
            .inside(|| Command::new(program).args(arguments).output())
            .expect(program);
        assert!(
            result.status.success(),
            "{program} failed: {}",
            String::from_utf8_lossy(&result.stderr)
        );
        String::from_utf8(result.stdout).unwrap()
    }

    /// Connects links of this host to links of others with veth pairs. Both ends are down.
    pub fn cable(&self, ends: &[(&str, &Link)]) {
        // The kernel announces the carrier up to a second late if both ends have the same index.
        static NEXT_INDEX: AtomicU32 = AtomicU32::new(1000);
        let mut script = String::new();
        for (name, far) in ends {
            let index = NEXT_INDEX.fetch_add(2, Ordering::Relaxed);
            let far_index = index + 1;
            let far_name = &far.name;
            let there = far.host.namespace_path();
            script += &format!(
                "link add name {name} index {index} type veth peer name {far_name} index {far_index} netns {there}\n"
            );
        }
        self.ip(&script);
    }

    /// The key is a path below `/proc/sys/net`.
    #[track_caller]
    pub fn sysctl(&self, key: &str, value: impl ToString) {
        self.inside(|| fs::write(format!("/proc/sys/net/{key}"), value.to_string()))
            .expect(key);
    }

    /// The links that have a slot in the kernel's main multicast table.
    pub fn multicast_interfaces(&self, family: Family) -> Vec<String> {
        let path = format!("/proc/thread-self/net/{}_mr_vif", family.pick("ip", "ip6"));
        let table = self.inside(|| fs::read_to_string(path)).unwrap();
        table
            .lines()
            .skip(1)
            .map(|line| line.split_whitespace().nth(1).unwrap().to_owned())
            .collect()
    }

    /// The multicast routes of all tables.
    pub fn routes(&self, family: Family) -> Vec<Route> {
        let listing = self.run(
            "ip",
            &["-json", family.pick("-4", "-6"), "mroute", "show", "table", "all"],
        );
        let routes: Vec<Value> = serde_json::from_str(&listing).expect(&listing);
        routes
            .iter()
            .filter(|entry| entry["state"] == "resolved")
            .map(Route::from_listing)
            .collect()
    }

    pub fn route(&self, source: IpAddr, group: IpAddr) -> Option<Route> {
        self.routes(Family::of(group))
            .into_iter()
            .find(|route| route.source == source && route.group == group)
    }
}
