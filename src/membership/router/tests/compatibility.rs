//! Older hosts (tables 12 to 14), and interfaces of an older version.

use super::*;

fn compatibility(lan: &Lan) -> Version {
    lan.router.learnt(lan.plan.group(1)).unwrap().compatibility()
}

#[test]
fn the_oldest_host_sets_the_mode_until_its_timer_ends() {
    let mut lan = Lan::new(Plan(Family::Ipv4));
    lan.older_report(21, Version::V1);
    lan.run_to(100);
    lan.older_report(22, Version::V2);
    let modes = [259, 260, 359, 360].map(|second| {
        lan.run_to(second);
        lan.report(23, IsExclude, &[]);
        compatibility(&lan)
    });
    assert_eq!(modes, [Version::V1, Version::V2, Version::V2, Version::V3]);
}

#[test]
fn an_older_report_is_is_ex_and_a_leave_is_to_in() {
    for plan in both() {
        let mut lan = Lan::new(plan);
        lan.report(22, IsExclude, &[1]);
        lan.older_report(21, Version::V2);
        assert_eq!(lan.timers(), (270, vec![]));
        lan.older_leave(21);
        assert_eq!((lan.timers().0, lan.sent[1].1.version), (2, Version::V3));
    }
}

#[test]
fn nobody_blocks_a_source_while_an_older_host_is_present() {
    for (plan, version) in [
        (both()[0], Version::V1),
        (both()[0], Version::V2),
        (both()[1], Version::V2),
    ] {
        let mut lan = Lan::new(plan);
        lan.older_report(21, version);
        lan.report(22, Block, &[1]);
        lan.report(22, ToExclude, &[2]);
        assert_eq!((lan.timers(), lan.specific_queries()), ((270, vec![]), vec![]));
    }
}

#[test]
fn leaves_are_ignored_with_a_v1_host_or_on_a_v1_interface() {
    for (interface, host) in [(Version::V3, Version::V1), (Version::V1, Version::V2)] {
        let mut lan = Lan::with(Plan(Family::Ipv4), |settings| settings.version = interface);
        lan.older_report(21, host);
        lan.older_leave(22);
        lan.report(23, ToInclude, &[]);
        assert_eq!((lan.timers().0, lan.specific_queries()), (270, vec![]));
    }
}

#[test]
fn an_older_interface_sends_only_its_own_version() {
    for plan in both() {
        let mut lan = Lan::with(plan, |settings| settings.version = Version::V2);
        lan.report(21, Allow, &[1]);
        lan.report(21, Block, &[1]);
        assert_eq!(lan.specific_queries(), [(0, false, vec![])]);
        assert!(lan.sent.iter().all(|(_, query)| query.version == Version::V2));
    }
}
