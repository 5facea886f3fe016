//! What RESTCONF's clients cost a join, on a box with 100,000 groups.

use std::io::Read;
use std::net::TcpStream;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use mcastd_vm_tests::restconf::{Certificates, PORT};
use mcastd_vm_tests::wire::Record;
use mcastd_vm_tests::{Edge, Family, Model, Repeater, Tap};
use serde_json::json;

const FAMILY: Family = Family::Ipv4;
const GROUPS: u32 = 100_000;
const GROUPS_IN_REPORT: u32 = 125;
const JOINS: u32 = 200;
const PAUSE: Duration = Duration::from_millis(40);
const EVERYTHING: &str = "/restconf/data";

pub fn run() {
    let edge = Edge::build();
    let certificates = Certificates::create();
    let admin = certificates.user(&edge.router, "admin");
    // No group expires while this runs.
    let model = Model::new(FAMILY).inherited(json!({"query-interval": 3000, "max-groups-per-interface": 2 * GROUPS}));
    let daemon = edge.start(certificates.configure(model));
    for first in (0..GROUPS).step_by(GROUPS_IN_REPORT as usize) {
        let numbers = first..first + GROUPS_IN_REPORT;
        edge.tv1.report(&Vec::from_iter(
            numbers.map(|number| Record::join(FAMILY.group(number))),
        ));
        thread::sleep(PAUSE);
    }
    // The reports upstream are repeated.
    thread::sleep(Duration::from_secs(5));

    let resident = daemon.process.resident_megabytes();
    let start = Instant::now();
    let reply = admin.get(EVERYTHING).expect(200);
    println!(
        "  all data: {} memberships in {:.0} MB and {:.1} s; the daemon grows from {resident:.0} to {:.0} MB",
        reply.text.matches("\"last-reporter\"").count(),
        reply.text.len() as f64 / 1e6,
        start.elapsed().as_secs_f64(),
        daemon.process.peak_megabytes()
    );

    measure("no client", &edge, GROUPS);

    let stall = |path| {
        let mut client = edge
            .router
            .inside(|| admin.curl(path).stdout(Stdio::piped()).spawn())
            .unwrap();
        client.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        client
    };
    let stalled = [EVERYTHING, "/restconf/streams/mcastd"].map(stall);
    let connect = || TcpStream::connect(("127.0.0.1", PORT)).unwrap();
    let idlers: Vec<_> = edge
        .router
        .inside(|| std::iter::repeat_with(connect).take(50).collect());
    measure("stalled clients", &edge, GROUPS + JOINS);
    drop(idlers);
    for mut client in stalled {
        client.kill().unwrap();
        client.wait().unwrap();
    }

    let read = move || drop(admin.request(EVERYTHING, &["--output", "/dev/null"]));
    let _reader = Repeater::start(Duration::ZERO, read);
    measure("reading all data", &edge, GROUPS + 2 * JOINS);
}

/// From a report reaching the router to the router's report reaching the provider, by kernel timestamps.
fn measure(circumstance: &str, edge: &Edge, first_group: u32) {
    let router = Tap::on(&edge.router);
    let provider = edge.wan.henceforth();
    let joins: Vec<_> = (first_group..first_group + JOINS)
        .map(|number| Record::join(FAMILY.group(number)))
        .collect();
    for join in &joins {
        edge.tv1.report(std::slice::from_ref(join));
        thread::sleep(PAUSE);
    }
    let latency = |join| provider.expect_record(join).time - router.expect_record(join).time;
    let mut times: Vec<_> = joins.iter().map(latency).collect();
    times.sort();
    let [median, high, worst] =
        [50, 90, 100].map(|percent| times[(times.len() - 1) * percent / 100].as_secs_f64() * 1e3);
    println!(
        "  {circumstance:17} median {median:.2} ms, 90th percentile {high:.2} ms, worst {worst:.2} ms, of {JOINS} joins"
    );
}
