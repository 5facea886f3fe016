//! What `import igmpproxy` prints runs, and does what the original did.

use std::fs;

use tempfile::TempDir;

use crate::prelude::*;

const IGMPPROXY_CONF: &str = "
quickleave
phyint wan upstream ratelimit 0 threshold 1
    altnet 203.0.113.1/30   # host bits, as people leave them
    altnet 239.0.0.0/8      # a group range, which means nothing here
phyint lan downstream
    whitelist 239.1.0.0/16
    blacklist 239.1.0.2/32  # the last match wins
phyint lan2 downstream
phyint eth9 disabled
";

fn start_imported(edge: &Edge) -> Daemon {
    let folder = TempDir::new_in("/run").unwrap();
    let [original, imported] = ["igmpproxy.conf", "mcastd.yaml"].map(|name| folder.path().join(name));
    fs::write(&original, IGMPPROXY_CONF).unwrap();
    let result = mcastd().args(["import", "igmpproxy"]).arg(original).output().unwrap();
    assert!(result.status.success(), "{}", text(&result.stderr));
    fs::write(&imported, result.stdout).unwrap();
    Launch::with_arguments(&edge.router, &["--config", imported.to_str().unwrap()]).start()
}

#[apply(scenario)]
fn the_group_lists_and_altnets_still_decide() {
    let (edge, family) = (Edge::build(), Family::Ipv4);
    let [allowed, blacklisted, unlisted] = ["239.1.0.1", "239.1.0.2", "239.2.0.1"].map(address);
    let _daemon = start_imported(&edge);
    edge.tv1.report(&[blacklisted, unlisted, allowed].map(Record::join));
    edge.lan.expect_stream(&edge.provider.stream(family.source(3), allowed));
    edge.lan.expect_stream(&edge.provider.stream(edge.provider.address(family), allowed));
    edge.expect_absent(&edge.lan, &edge.provider.stream(family.source(4), allowed));
    for group in [blacklisted, unlisted] {
        assert_eq!(edge.wan.records(group), []);
        edge.tv3.report(&[Record::join(group)]);
        let stream = edge.broadcast(group);
        edge.lan2.expect_stream(&stream);
        edge.expect_absent(&edge.lan, &stream);
    }
}

#[apply(scenario)]
fn igmpproxys_habits_are_kept() {
    let (edge, family) = (Edge::build(), Family::Ipv4);
    let daemon = start_imported(&edge);
    let rival = address("198.51.100.1");
    edge.tv2.inject(&Query::general(family).packet(rival));
    daemon.expect_row("interfaces", &["lan", &rival.to_string()]);
    edge.tv1.report(&[Record::join(family.group(1))]);
    edge.lan.expect_stream(&edge.broadcast(family.group(1)));

    for group in [family.ssm_group(1), address("239.255.255.250")] {
        edge.tv3.report(&[Record::join(group)]);
        edge.lan2.expect_stream(&edge.broadcast(group));
    }
    edge.expect_absent(&edge.wan, &edge.tv3.stream(edge.tv3.address(family), family.group(1)));
}
