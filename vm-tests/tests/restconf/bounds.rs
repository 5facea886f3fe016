//! Clients that want too much, or stall.

use std::io::Read;
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use crate::prelude::*;

/// Beyond the server's own patience.
const STALL_PATIENCE: Duration = Duration::from_secs(90);

fn connect(site: &Managed) -> TcpStream {
    let connection = site
        .edge
        .router
        .inside(|| TcpStream::connect(("127.0.0.1", PORT)))
        .unwrap();
    connection.set_read_timeout(Some(STALL_PATIENCE)).unwrap();
    connection
}

fn connections(site: &Managed) -> usize {
    let filter = format!("sport = :{PORT}");
    site.edge
        .router
        .run("ss", &["--tcp", "--no-header", "state", "established", &filter])
        .lines()
        .count()
}

#[apply(scenario)]
fn strangers_who_wait_shut_nobody_out_and_are_sent_away() {
    let site = Managed::start(Family::Ipv4);
    let mut idlers: Vec<_> = (0..100).map(|_| connect(&site)).collect();
    site.admin.get("/restconf").expect(200);
    for idler in &mut idlers {
        assert_eq!(idler.read(&mut [0]).unwrap(), 0);
    }
    eventually("all are counted", || {
        site.daemon.state()["mcastd:restconf"]["status"]["refused-connections"] == "100"
    });
}

#[apply(scenario)]
fn what_is_too_big_or_too_deep_is_refused() {
    let site = Managed::start(Family::Ipv4);
    let file = site.certificates.path("body");
    let post = |content: String, framing: &str| {
        fs::write(&file, content).unwrap();
        let media_type = format!("Content-Type: {MEDIA_TYPE}");
        let body = format!("@{}", file.display());
        site.admin.request(
            DATA,
            &["--header", &media_type, "--header", framing, "--data-binary", &body],
        )
    };
    for framing in ["Transfer-Encoding:", "Transfer-Encoding: chunked"] {
        assert!(
            post(" ".repeat((1 << 20) + 1), framing)
                .expect(413)
                .text
                .contains("too-big")
        );
        assert!(
            post("[".repeat(1 << 20), framing)
                .expect(400)
                .text
                .contains("recursion limit")
        );
    }
    site.admin.get(&format!("{DATA}/{}", "a".repeat(50_000))).expect(431);
    assert!(
        post(String::new(), "Content-Length: 10")
            .expect(400)
            .text
            .contains("in time")
    );
    site.admin.get("/restconf").expect(200);
}

#[apply(scenario)]
fn a_client_that_stops_reading_is_dropped_and_holds_up_nobody() {
    const GROUPS: u32 = 3000;
    let family = Family::Ipv4;
    let site = Managed::start(family);
    // Small buffers make a stall of little data. Only a new listener gets them.
    site.edge.router.sysctl("ipv4/tcp_rmem", "4096 4096 4096");
    site.edge.router.sysctl("ipv4/tcp_wmem", "4096 4096 4096");
    site.daemon.reload(one_lan(family, json!({})));
    site.daemon.reload(site.file_with(json!({})));
    let stall = |path: &str| {
        let mut command = site.admin.curl(path);
        let mut client = site
            .edge
            .router
            .inside(|| command.stdout(Stdio::piped()).spawn())
            .unwrap();
        client.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        client
    };

    let event_reader = stall("/restconf/streams/mcastd");
    for first in (0..GROUPS).step_by(100) {
        site.edge.tv1.report(&Vec::from_iter(
            (first..first + 100).map(|number| Record::join(family.group(number))),
        ));
        site.edge.flush_reports(family);
    }
    let table_reader = stall(&site.lans());
    let stream = site.edge.broadcast(family.group(GROUPS));
    site.edge.tv2.join(stream.group).expect_stream(&stream);
    site.set_interval(600);

    wait_up_to(STALL_PATIENCE, "both are dropped", || {
        (connections(&site) == 0).then_some(())
    });
    for client in [event_reader, table_reader] {
        assert!(
            !client.wait_with_output().unwrap().status.success(),
            "a part passes for the whole"
        );
    }
    let groups = site.admin.get(&site.lan("?fields=group/expire")).expect(200);
    assert_eq!(groups.header("Transfer-Encoding"), "chunked");
    assert!(
        groups.json()["ietf-igmp-mld:interface"][0]["group"]
            .as_array()
            .unwrap()
            .len()
            >= GROUPS as usize
    );
}
