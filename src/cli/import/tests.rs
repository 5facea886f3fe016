use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use mcastd_config::Position;
use proptest::prelude::*;

use super::*;
use crate::testing::*;

fn imported(text: &str) -> (String, Config) {
    let yaml = igmpproxy(text).unwrap();
    let config = Config::parse("imported", yaml.as_bytes()).unwrap();
    (yaml, config)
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
    let (upstreams, downstreams) = (&config.proxies[0].interfaces, &config.queriers[0].interfaces);
    assert_eq!(
        (upstreams.len(), &upstreams[0].port.accepted_sources),
        (1, &vec![net("10.0.0.0/8"), net("192.0.2.7/32")])
    );
    let lans: Vec<_> =
        downstreams.iter().map(|it| (it.name.as_str(), it.explicit_tracking, it.port.ttl_threshold)).collect();
    assert_eq!(lans, [("no", true, 4), ("0100", true, 1)]);
    assert!(!downstreams[0].policy.is_source_specific(ip("232.1.1.1")));
    for mention in ["hashtablesize 64", "user nobody", "chroot /var/empty", "rescanvif", "ratelimit 5", "defaultdown"] {
        assert!(yaml.contains(&format!("# {mention}")), "{mention}");
    }
}

#[test]
fn a_fault_has_its_position() {
    for (text, line, column) in
        [("phyint a\n  whitlist 1.0.0.0/8", 2, 3), ("phyint a altnet 1.2.3/8", 1, 17), ("phyint", 1, 1)]
    {
        assert_eq!(igmpproxy(text).unwrap_err().position, Some(Position { line, column }));
    }
}

fn any_rules() -> impl Strategy<Value = Vec<(bool, Ipv4Net)>> {
    let length = prop_oneof![28..=32u8, Just(0), Just(4)];
    let prefix = (0..16u8, length).prop_map(|(last, length)| Ipv4Net::new([239, 0, 0, last].into(), length).unwrap());
    prop::collection::vec((any::<bool>(), prefix), 0..6)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn group_lists_decide_as_they_did(rules in any_rules()) {
        let word = |&(allow, prefix): &_| format!("{} {prefix}\n", if allow { "whitelist" } else { "blacklist" });
        let lists: String = rules.iter().map(word).collect();
        let (_, config) = imported(&format!("phyint wan upstream {lists} phyint lan downstream {lists}"));
        let (wan, lan) = (&config.proxies[0].interfaces[0], &config.queriers[0].interfaces[0]);
        for group in (0..18).map(|last| Ipv4Addr::new(239, 0, 0, last)) {
            let last_match = rules.iter().rfind(|(_, prefix)| prefix.contains(&group));
            let allowed = last_match.map_or(!rules.iter().any(|&(allow, _)| allow), |&(allow, _)| allow);
            let group = IpAddr::from(group);
            let served = wan.groups.is_empty() || wan.groups.iter().any(|prefix| prefix.contains(&group));
            prop_assert_eq!(served && !wan.port.boundary.stops(group), allowed);
            prop_assert_eq!(lan.policy.group_policy.as_ref().is_none_or(|acl| acl.permits_some_source(group)), allowed);
        }
    }

    #[test]
    fn any_name_comes_through_as_it_is(name in "[^\\s#\\p{C}\u{fffd}]{1,15}") {
        let (_, config) = imported(&format!("phyint {name} downstream blacklist 239.0.0.0/8 user {name}"));
        prop_assert_eq!(&config.queriers[0].interfaces[0].name, &name);
    }
}
