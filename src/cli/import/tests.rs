use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use mcastd_config::Position;
use proptest::prelude::*;

use super::*;
use crate::testing::*;

fn imported_on(labels: &[&str], text: &str) -> (Imported, Config) {
    let imported = igmpproxy(text, &labels.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
    let config = Config::parse("imported", imported.yaml.as_bytes()).unwrap();
    (imported, config)
}

fn imported(text: &str) -> (String, Config) {
    let (imported, config) = imported_on(&[], text);
    (imported.yaml, config)
}

fn names(config: &Config) -> [Vec<&str>; 2] {
    let upstreams = config.proxies[0].interfaces.iter().map(|wan| wan.name.as_str());
    let downstreams = config.queriers[0].interfaces.iter().map(|lan| lan.name.as_str());
    [upstreams.collect(), downstreams.collect()]
}

fn lines_that_differ(imported: &Imported) -> Vec<u64> {
    for difference in &imported.differences {
        assert!(
            imported.yaml.contains(&format!("# {}", difference.message)),
            "{difference:?} has no comment"
        );
    }
    imported
        .differences
        .iter()
        .map(|difference| difference.position.unwrap().line)
        .collect()
}

#[test]
fn a_plain_file_draws_no_warning() {
    let text = "quickleave\nphyint wan upstream ratelimit 0 threshold 1 altnet 0.0.0.0/0 altnet 10.0.0.1\n\
                phyint lan downstream\nphyint lo disabled";
    let (imported, _) = imported_on(&[], text);
    assert_eq!((imported.differences, imported.warnings), (vec![], vec![]));
}

#[test]
fn loose_prefixes_are_read_as_the_c_library_reads_them() {
    for (written, meant) in [
        ("203.0/16", "203.0.0.0/16"),
        ("10/8", "0.0.0.0/8"),
        ("10.1.513/32", "10.1.2.1/32"),
        ("010.0x10.0.0/16", "8.16.0.0/16"),
        ("10.0.0.0/8,", "10.0.0.0/8"),
        ("10.0.0.0/all", "0.0.0.0/0"),
        ("10.0.0.1/", "10.0.0.1/32"),
        ("10.0.0.0//8/9", "10.0.0.0/8"),
    ] {
        let (imported, config) = imported_on(&[], &format!("phyint wan upstream\naltnet {written}"));
        assert_eq!(
            config.proxies[0].interfaces[0].port.accepted_sources,
            [net(meant)],
            "{written}"
        );
        assert_eq!(lines_that_differ(&imported), [2]);
    }
    for refused in [
        "256.0.0.0/8",
        "1.2.65536",
        "1.2.3.4.5",
        "08.0.0.0/8",
        "1.0.0.0/33",
        "1.0.0.0/-1",
        "1..2",
        "/",
    ] {
        assert!(
            igmpproxy(&format!("phyint wan upstream altnet {refused}"), &[]).is_err(),
            "{refused}"
        );
    }
}

#[test]
fn defaultdown_takes_the_other_interfaces_of_the_machine_that_has_the_upstream() {
    let text = "defaultdown\nphyint wan upstream\nphyint dmz disabled";
    let (here, config) = imported_on(&["lo", "wan", "lan", "dmz", "lan", "guest"], text);
    assert_eq!(
        (names(&config), lines_that_differ(&here)),
        ([vec!["wan"], vec!["lan", "guest"]], vec![1])
    );
    let (elsewhere, config) = imported_on(&["lo", "eth0"], text);
    assert_eq!(
        (names(&config), lines_that_differ(&elsewhere)),
        ([vec!["wan"], vec![]], vec![1])
    );
}

#[test]
fn address_labels_become_their_links() {
    let text = "phyint wan disabled\nphyint wan:1 upstream altnet 10.0.0.0/8\nphyint wan:2 upstream altnet 11.0.0.0/8\n\
                phyint lan:0 downstream\nphyint wan:3 downstream";
    let (imported, config) = imported_on(&[], text);
    assert_eq!(
        (names(&config), lines_that_differ(&imported)),
        ([vec!["wan"], vec!["lan"]], vec![2, 3, 4, 5])
    );
    assert_eq!(
        config.proxies[0].interfaces[0].port.accepted_sources,
        [net("10.0.0.0/8"), net("11.0.0.0/8")]
    );
}

#[test]
fn upstreams_rank_as_the_kernel_lists_them_or_else_as_the_file_does() {
    let text = "phyint z upstream\nphyint a upstream\nphyint lan downstream";
    for (labels, order, differing) in [(&["a", "z"][..], ["a", "z"], &[][..]), (&[], ["z", "a"], &[2])] {
        let (imported, config) = imported_on(labels, text);
        let ranks: Vec<_> = config.proxies[0]
            .interfaces
            .iter()
            .map(|wan| (wan.name.as_str(), wan.priority))
            .collect();
        assert_eq!(
            (ranks, &lines_that_differ(&imported)[..]),
            (vec![(order[0], 100), (order[1], 101)], differing)
        );
    }
}

#[test]
fn a_file_with_the_usual_flaws_keeps_its_policy() {
    let (yaml, config) = imported(
        "quickleave hashtablesize 64 user nobody chroot /var/empty rescanvif\n\
         phyint eth0.4 upstream ratelimit 5 threshold 1 # provider\n\
         \taltnet 10.1.2.3/8 altnet 224.0.0.0/4\n altnet 192.0.2.7#one host\n\
         phyint no downstream threshold 4 altnet 192.168.0.0/16\n\
         phyint eth0.4 downstream\nphyint lo disabled\nphyint unused\ndefaultdown phyint 0100",
    );
    let upstreams = &config.proxies[0].interfaces;
    let downstreams = &config.queriers[0].interfaces;
    assert_eq!(
        (upstreams.len(), &upstreams[0].port.accepted_sources),
        (1, &vec![net("10.0.0.0/8"), net("192.0.2.7/32")])
    );
    let lans: Vec<_> = downstreams
        .iter()
        .map(|lan| (lan.name.as_str(), lan.explicit_tracking, lan.port.ttl_threshold))
        .collect();
    assert_eq!(lans, [("no", true, 4), ("0100", true, 1)]);
    assert!(downstreams[0].quick_leave && !downstreams[0].policy.is_source_specific(ip("232.1.1.1")));
    for mention in [
        "hashtablesize 64",
        "user nobody",
        "chroot /var/empty",
        "rescanvif",
        "ratelimit 5",
        "defaultdown",
    ] {
        assert!(yaml.contains(&format!("# {mention}")), "{mention}");
    }
}

#[test]
fn a_fault_has_its_position() {
    for (text, line, column) in [
        ("phyint a\n  whitlist 1.0.0.0/8", 2, 3),
        ("phyint a altnet 1.2.x/8", 1, 17),
        ("phyint", 1, 1),
    ] {
        assert_eq!(
            igmpproxy(text, &[]).err().unwrap().position,
            Some(Position { line, column })
        );
    }
}

fn any_rules() -> impl Strategy<Value = Vec<(bool, Ipv4Net)>> {
    let length = prop_oneof![28..=32u8, Just(0), Just(4)];
    let prefix = (0..16u8, length).prop_map(|(last, length)| Ipv4Net::new([239, 0, 0, last].into(), length).unwrap());
    let prefix = prop_oneof![4 => prefix.clone().prop_map(|prefix| prefix.trunc()), 1 => prefix];
    prop::collection::vec((any::<bool>(), prefix), 0..6)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn group_lists_decide_as_they_did(rules in any_rules()) {
        let word = |&(allow, prefix): &_| format!("{} {prefix}\n", if allow { "whitelist" } else { "blacklist" });
        let lists: String = rules.iter().map(word).collect();
        let (_, config) = imported(&format!("phyint wan upstream {lists} phyint lan downstream {lists}"));
        let wan = &config.proxies[0].interfaces[0];
        let lan = &config.queriers[0].interfaces[0];
        for group in (0..18).map(|last| Ipv4Addr::new(239, 0, 0, last)) {
            let last_match = rules.iter().rfind(|(_, prefix)| prefix.trunc() == *prefix && prefix.contains(&group));
            let allowed = last_match.map_or(!rules.iter().any(|&(allow, _)| allow), |&(allow, _)| allow);
            let group = IpAddr::from(group);
            let served = wan.groups.is_empty() || wan.groups.iter().any(|prefix| prefix.contains(&group));
            prop_assert_eq!(served && !wan.port.boundary.stops(group), allowed);
            prop_assert_eq!(lan.policy.group_policy.as_ref().is_none_or(|acl| acl.permits_some_source(group)), allowed);
        }
    }

    #[test]
    fn any_name_comes_through_as_it_is(name in "[^\\s#:\\p{C}\u{fffd}]{1,15}") {
        prop_assume!(name != "lo");
        let (_, config) = imported(&format!("phyint {name} downstream blacklist 239.0.0.0/8 user {name}"));
        prop_assert_eq!(&config.queriers[0].interfaces[0].name, &name);
    }
}
