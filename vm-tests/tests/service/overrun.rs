//! The kernel drops link events that the daemon does not read in time.

use crate::prelude::*;

/// Whether the kernel has dropped messages for any netlink socket of the host.
fn has_overrun(host: &Host) -> bool {
    let table = host
        .inside(|| fs::read_to_string("/proc/thread-self/net/netlink"))
        .unwrap();
    let column = table.split_whitespace().position(|heading| heading == "Drops").unwrap();
    table
        .lines()
        .skip(1)
        .any(|row| row.split_whitespace().nth(column) != Some("0"))
}

#[apply(both_families)]
fn a_netlink_overrun_leads_to_a_resynchronisation(family: Family) {
    let edge = edge_with_loopback();
    let mut daemon = edge.start(with_metrics(Edge::config()));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));

    daemon.process.suspend();
    let events: String = (0..300)
        .map(|number| format!("link set lo mtu {}\n", 2000 + number))
        .collect();
    eventually("netlink overruns", || {
        edge.router.ip(&events);
        has_overrun(&edge.router)
    });
    // No event tells the daemon of this.
    edge.router.ip("link delete lan2");
    edge.plug_lan2();
    let lan2 = edge.lan2.henceforth();
    daemon.process.signal(Signal::SIGCONT);

    lan2.expect_query(family.unspecified());
    let _second = watch_silently(&edge, &edge.tv3, &edge.lan2, family.ssm_group(2));
    daemon.expect_log(&["netlink overran"]);
    assert_eq!(
        Scrape::of(&edge.router).value("events_total", &["resynchronisations"]),
        Some(1)
    );
    expect_untouched(&edge, &edge.lan, &stream);
}
