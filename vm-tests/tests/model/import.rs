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

fn start_imported(edge: &Edge, conf: &str) -> Daemon {
    let folder = TempDir::new_in("/run").unwrap();
    let [original, imported] = ["igmpproxy.conf", "mcastd.yaml"].map(|name| folder.path().join(name));
    fs::write(&original, conf).unwrap();
    let result = edge
        .router
        .inside(|| mcastd().args(["import", "igmpproxy"]).arg(original).output())
        .unwrap();
    assert!(result.status.success(), "{}", text(&result.stderr));
    fs::write(&imported, result.stdout).unwrap();
    Launch::with_arguments(&edge.router, &["--config", imported.to_str().unwrap()]).start()
}

#[apply(scenario)]
fn the_group_lists_and_altnets_still_decide() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let [allowed, blacklisted, unlisted] = ["239.1.0.1", "239.1.0.2", "239.2.0.1"].map(address);
    let _daemon = start_imported(&edge, IGMPPROXY_CONF);
    edge.tv1.report(&[blacklisted, unlisted, allowed].map(Record::join));
    edge.lan.expect_stream(&edge.provider.stream(family.source(3), allowed));
    edge.lan
        .expect_stream(&edge.provider.stream(edge.provider.address(family), allowed));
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
    let edge = Edge::build();
    let family = Family::Ipv4;
    let daemon = start_imported(&edge, IGMPPROXY_CONF);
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

#[apply(scenario)]
fn defaultdown_labels_and_short_prefixes_play() {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    edge.router.ip("address add 10.0.0.2/24 dev wan label wan:1");
    let daemon = start_imported(
        &edge,
        "defaultdown phyint wan:1 upstream altnet 203.0/16 phyint wan disabled",
    );
    edge.expect_picture(&daemon, group);
}

/// `lan2` is the second provider's link here.
#[apply(scenario)]
fn each_of_two_providers_is_asked_and_delivers_its_own_sources() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let conf = "phyint wan upstream altnet 203.0.113.1 altnet 203.0.113.3
                phyint lan2 upstream altnet 203.0.113.2 altnet 203.0.113.3
                phyint lan downstream";
    let _daemon = start_imported(&edge, conf);
    let group = family.group(1);
    let ssm = family.ssm_group(1);
    edge.tv1
        .report(&[Record::join(group), Record::new(Kind::Allow, ssm, &[family.source(2)])]);
    edge.wan.expect_record(&Record::join(group));
    edge.lan2.expect_record(&Record::join(group));
    edge.lan2
        .expect_record(&Record::new(Kind::Allow, ssm, &[family.source(2)]));
    edge.lan.expect_stream(&edge.provider.stream(family.source(1), group));
    for source in [family.source(2), family.source(3), edge.tv3.address(family)] {
        edge.lan.expect_stream(&edge.tv3.stream(source, group));
    }
    let _foreign = edge.tv3.stream(family.source(4), group);
    eventually("a source of neither goes nowhere", || {
        edge.router
            .route(family.source(4), group)
            .is_some_and(|route| route.outputs.is_empty())
    });
}

/// The queries after a leave take longer here than the test waits.
#[apply(both_families)]
fn quick_leave_ends_an_old_viewers_stream_at_once(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let slow = json!({"quick-leave": true, "last-member-query-interval": 60});
    let _daemon = edge.start(Model::new(family).downstream("lan", slow));
    edge.tv1.force_version(family, family.pick(2, 1));
    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&edge.broadcast(group));
    viewer.leave();
    edge.wan.expect_record(&Record::leave(group));
}
