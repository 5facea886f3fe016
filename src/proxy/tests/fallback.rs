//! A native upstream with `silence-timeout`, and a backup.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

const TICK: Duration = Duration::from_millis(100);
const WAN3: PortId = PortId(4);

/// A viewer of one channel, and a kernel that tells of a wrong interface only every 3 s.
struct Home {
    edge: Edge,
    told_at: Option<Time>,
}

impl Home {
    fn new(plan: Plan, any_source: bool) -> Self {
        Self::with(plan, any_source, with_timeout(1))
    }

    fn with(plan: Plan, any_source: bool, native: impl Fn(&mut Upstream)) -> Self {
        let mut edge = Edge::with(plan, native, |lan| lan.timers.query_interval = seconds(3000));
        edge.add_upstream(WAN2, |_| {});
        if any_source {
            edge.join(LAN, plan.group(1));
        } else {
            edge.report(LAN, plan.group(1), RecordKind::Allow, &[1]);
        }
        Self { edge, told_at: None }
    }

    fn all() -> Vec<Self> {
        both()
            .into_iter()
            .flat_map(|plan| [false, true].map(|any_source| Self::new(plan, any_source)))
            .collect()
    }

    fn is_asked(&self, upstream: PortId) -> bool {
        let Channel { group, source } = self.edge.channel();
        self.edge.subscription(upstream, group).admits(source)
    }

    /// Each upstream that is on the air and is asked sends a datagram a tick. Returns whose the viewer got in each.
    fn play(&mut self, ticks: usize, on_air: &[PortId]) -> Vec<Vec<PortId>> {
        let mut screens = Vec::new();
        for _ in 0..ticks {
            self.edge.now = self.edge.now + TICK;
            self.edge.settle();
            let mut seen = Vec::new();
            for &upstream in on_air {
                if self.is_asked(upstream) && self.send(upstream) {
                    seen.push(upstream);
                }
            }
            screens.push(seen);
        }
        screens
    }

    fn send(&mut self, upstream: PortId) -> bool {
        let channel = self.edge.channel();
        let is_stray = self
            .edge
            .kernel
            .get(&channel)
            .is_some_and(|(route, _)| route.input != upstream);
        if is_stray
            && self
                .told_at
                .is_some_and(|told_at| self.edge.now.since(told_at) < seconds(3))
        {
            *self.edge.wrong_interface.entry(channel).or_default() += 1;
            return false;
        }
        if is_stray {
            self.told_at = Some(self.edge.now);
        }
        self.edge.stream(upstream) == [LAN]
    }

    fn fallbacks(&self) -> u64 {
        self.edge.proxy.port(WAN).unwrap().silences.total
    }
}

fn with_timeout(priority: u8) -> impl Fn(&mut Upstream) {
    move |upstream| {
        upstream.priority = priority;
        upstream.silence_timeout = Some(seconds(1));
    }
}

/// In ticks.
fn longest_gap(screens: &[Vec<PortId>]) -> usize {
    screens.split(|seen| !seen.is_empty()).map(<[_]>::len).max().unwrap()
}

#[test]
fn a_silent_channel_comes_from_the_backup_and_moves_back_without_a_gap() {
    for mut home in Home::all() {
        assert!(home.play(100, &[WAN, WAN2]).iter().all(|seen| *seen == [WAN]));
        assert!(!home.is_asked(WAN2));

        let outage = home.play(100, &[WAN2]);
        assert!((10..=20).contains(&longest_gap(&outage)), "{outage:?}");
        assert!(home.is_asked(WAN) && outage[99] == [WAN2]);

        let recovery = home.play(100, &[WAN, WAN2]);
        assert!(recovery.iter().all(|seen| seen.len() == 1), "{recovery:?}");
        assert!(recovery[45] == [WAN2] && recovery[99] == [WAN] && !home.is_asked(WAN2));
        assert_eq!(home.fallbacks(), 1);
    }
}

#[test]
fn a_channel_that_is_off_the_air_does_not_flap_and_starts_at_once_on_either() {
    for first in [WAN, WAN2] {
        for mut home in Home::all() {
            home.play(10, &[WAN]);
            home.play(30, &[]);
            let reports = home
                .edge
                .sent
                .iter()
                .filter(|(id, _)| *id != LAN && *id != LAN2)
                .count();
            home.play(3000, &[]);
            assert_eq!(
                home.edge
                    .sent
                    .iter()
                    .filter(|(id, _)| *id != LAN && *id != LAN2)
                    .count(),
                reports
            );
            assert_eq!(home.fallbacks(), 1);
            assert!(longest_gap(&home.play(100, &[first])) <= 1);
        }
    }
}

#[test]
fn an_upstream_that_keeps_failing_has_to_be_steady_for_ever_longer() {
    for mut home in Home::all() {
        for _ in 0..30 {
            home.play(150, &[WAN, WAN2]);
            home.play(30, &[WAN2]);
        }
        assert_eq!(home.fallbacks(), 3);
    }
}

#[test]
fn a_trickle_with_pauses_above_the_timeout_does_not_draw_the_channel_back() {
    for plan in both() {
        // The timeout ends between two regular checks, and the next packet comes before the second.
        let mut home = Home::with(plan, false, |native| {
            native.priority = 1;
            native.silence_timeout = Some(12 * TICK);
        });
        home.play(10, &[WAN]);
        home.play(30, &[WAN2]);
        for _ in 0..50 {
            let mut screens = home.play(1, &[WAN, WAN2]);
            screens.extend(home.play(14, &[WAN2]));
            assert!(screens.iter().all(|seen| *seen == [WAN2]), "{screens:?}");
        }
    }
}

#[test]
fn a_third_upstream_follows_a_silent_second_and_both_are_left_again() {
    for mut home in Home::all() {
        home.edge.add_upstream(WAN3, with_timeout(2));
        assert_eq!(home.play(50, &[WAN2])[49], [WAN2]);
        assert!(home.is_asked(WAN) && home.is_asked(WAN3));
        assert_eq!(home.play(100, &[WAN, WAN2])[99], [WAN]);
        assert!(!home.is_asked(WAN2) && !home.is_asked(WAN3));
    }
}

#[test]
fn each_source_decides_for_itself_and_a_leave_ends_all() {
    for plan in both() {
        let mut home = Home::new(plan, false);
        let group = plan.group(1);
        home.edge.report(LAN, group, RecordKind::Allow, &[2]);
        home.play(30, &[WAN]);
        assert_eq!(home.edge.subscription(WAN, group), plan.include(&[1, 2]));
        assert_eq!(home.edge.subscription(WAN2, group), plan.include(&[2]));

        home.edge.report(LAN, group, RecordKind::Block, &[1, 2]);
        home.edge.run(5);
        assert!(
            [WAN, WAN2]
                .iter()
                .all(|&id| home.edge.subscription(id, group).is_empty())
        );
        assert_eq!(home.edge.proxy.port(WAN).unwrap().silences.count(), 0);
        assert_eq!(home.edge.proxy.fallback.deadline(), None);
    }
}

#[test]
fn a_sender_on_a_lan_does_not_hide_the_silence() {
    for plan in both() {
        let mut home = Home::new(plan, true);
        for _ in 0..30 {
            home.edge.data(LAN2, plan.source(7), plan.group(1));
            home.play(1, &[WAN2]);
        }
        assert_eq!(home.play(1, &[WAN2]), [[WAN2]]);
    }
}

#[test]
fn an_upstream_whose_link_returns_without_data_is_passed_over_again() {
    for mut home in Home::all() {
        home.edge.add_upstream(WAN3, with_timeout(2));
        home.play(10, &[WAN]);
        let link = home.edge.proxy.port(WAN).unwrap().link.clone();
        home.edge.set_link(WAN, None);
        home.play(50, &[WAN3]);
        home.edge.set_link(WAN, link);
        assert!(home.play(50, &[WAN3]).iter().all(|seen| *seen == [WAN3]));
        assert_eq!(home.edge.proxy.port(WAN).unwrap().silences.count(), 1);
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn whatever_fails_the_gap_is_the_timeout_and_a_second_and_nothing_comes_twice(
        family in any_family(),
        any_source: bool,
        phases in prop::collection::vec((1..3usize, 1..80usize), 1..12),
    ) {
        let mut home = Home::new(Plan(family), any_source);
        let mut screens = Vec::new();
        for (on_air, ticks) in phases {
            screens.extend(home.play(ticks, &[WAN2, WAN][..on_air]));
        }
        prop_assert!(longest_gap(&screens) <= 20, "{screens:?}");
        prop_assert!(screens.iter().all(|seen| seen.len() <= 1));
        prop_assert_eq!(home.play(1700, &[WAN, WAN2]).pop().unwrap(), [WAN]);
        prop_assert!(!home.is_asked(WAN2));
    }
}
