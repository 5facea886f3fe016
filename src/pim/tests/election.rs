//! Figure 3 of RFC 5015, and elections among several routers.

use std::time::Duration;

use proptest::prelude::*;

use crate::pim::election::{DfElection, Event, INFINITE, State};
use crate::testing::{at, seeded};
use crate::time::{Time, earliest};
use crate::wire::pim::{Candidate, Cost, Subtype};

const fn router(number: u8, metric: u32) -> Candidate {
    Candidate {
        address: std::net::IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 0, number)),
        cost: Cost { preference: 1, metric },
    }
}

const WE: Candidate = router(5, 50);
const BETTER: Candidate = router(1, 10);
const WORSE: Candidate = router(9, 90);
const FORMER_DF: Candidate = router(2, 40);
const BEST: Candidate = router(3, 30);
const BACKOFF: State = State::Backoff { best: BEST };
const OP_LOW: u64 = 70;
/// What a running timer has left before the event.
const RUNNING: u64 = 500;

fn after(milliseconds: u64) -> Time {
    at(10) + Duration::from_millis(milliseconds)
}

fn in_state(state: State) -> DfElection {
    DfElection {
        state,
        own: WE,
        other_df: (state == State::Lose).then_some(FORMER_DF),
        timer: matches!(state, State::Offer | State::Backoff { .. }).then_some(after(RUNNING)),
        count: 1,
    }
}

/// The state, the DF, the timer in milliseconds, and what is sent.
type Cell = (State, Option<Candidate>, Option<u64>, Option<Subtype>);

#[track_caller]
fn check(mut election: DfElection, event: Event, (state, df, timer, sent): Cell) {
    let before = election.state;
    let said = election.on(after(0), after(OP_LOW), event);
    let outcome = (election.state, election.df(), election.timer, said);
    assert_eq!(outcome, (state, df, timer.map(after), sent), "{event:?} in {before:?}");
}

/// One column, for Offer, Lose, Win and Backoff.
#[track_caller]
fn column(sender: Candidate, message: Subtype, cells: [Cell; 4]) {
    for (state, cell) in [State::Offer, State::Lose, State::Win, BACKOFF].into_iter().zip(cells) {
        check(in_state(state), Event::Receive(sender, message), cell);
    }
}

#[test]
fn better_messages() {
    let lose = |df| (State::Lose, Some(df), None, None);
    column(BETTER, Subtype::Winner, [lose(BETTER); 4]);
    column(WORSE, Subtype::Pass(BETTER), [lose(BETTER); 4]);
    let wait = (State::Offer, None, Some(1000 + OP_LOW), None);
    column(
        WORSE,
        Subtype::Backoff(BETTER, 1000),
        [wait, lose(WORSE), lose(WORSE), lose(WORSE)],
    );
    let back_off = (
        State::Backoff { best: BETTER },
        Some(WE),
        Some(1000),
        Some(Subtype::Backoff(BETTER, 1000)),
    );
    let hold = |df| (State::Offer, df, Some(300), None);
    column(
        BETTER,
        Subtype::Offer,
        [hold(None), hold(Some(FORMER_DF)), back_off, back_off],
    );
}

#[test]
fn messages_for_us_and_worse_ones() {
    let offer = |df| (State::Offer, df, Some(OP_LOW), None);
    let contest = offer(Some(WORSE));
    let wait = (State::Offer, None, Some(1000 + OP_LOW), None);
    column(WORSE, Subtype::Backoff(WE, 1000), [wait, contest, contest, contest]);
    column(
        WORSE,
        Subtype::Pass(WE),
        [(State::Win, Some(WE), None, None), contest, contest, contest],
    );
    column(WORSE, Subtype::Winner, [contest; 4]);
    column(BETTER, Subtype::Pass(WORSE), [contest; 4]);
    column(WORSE, Subtype::Backoff(router(8, 80), 1000), [contest; 4]);
    let win = (State::Win, Some(WE), None, Some(Subtype::Winner));
    column(WORSE, Subtype::Offer, [offer(None), offer(Some(FORMER_DF)), win, win]);
}

#[test]
fn the_timer_expires() {
    let due = |state, count, own| DfElection {
        timer: Some(after(0)),
        count,
        own,
        ..in_state(state)
    };
    let pathless = Candidate { cost: INFINITE, ..WE };
    for (election, cell) in [
        (
            due(State::Offer, 2, WE),
            (State::Offer, None, Some(OP_LOW), Some(Subtype::Offer)),
        ),
        (
            due(State::Offer, 3, WE),
            (State::Win, Some(WE), None, Some(Subtype::Winner)),
        ),
        (due(State::Offer, 3, pathless), (State::Lose, None, None, None)),
        (
            due(State::Win, 2, WE),
            (State::Win, Some(WE), Some(OP_LOW), Some(Subtype::Winner)),
        ),
        (due(State::Win, 3, WE), (State::Win, Some(WE), None, None)),
        (
            due(BACKOFF, 0, WE),
            (State::Lose, Some(BEST), None, Some(Subtype::Pass(BEST))),
        ),
    ] {
        check(election, Event::Timers, cell);
    }
}

#[test]
fn our_route_changes_or_the_df_fails() {
    let [better, worse] = [router(5, 20), router(5, 60)];
    let pathless = Candidate { cost: INFINITE, ..WE };
    let offer = |df| (State::Offer, df, Some(OP_LOW), None);
    for (state, event, cell) in [
        (State::Offer, Event::Own(worse), offer(None)),
        (
            State::Offer,
            Event::Own(better),
            (State::Offer, None, Some(RUNNING), None),
        ),
        (State::Lose, Event::DfFails, offer(None)),
        (State::Lose, Event::Own(better), offer(Some(FORMER_DF))),
        (
            State::Lose,
            Event::Own(worse),
            (State::Lose, Some(FORMER_DF), None, None),
        ),
        (
            State::Win,
            Event::Own(worse),
            (State::Win, Some(worse), Some(OP_LOW), None),
        ),
        (State::Win, Event::Own(pathless), offer(None)),
        (BACKOFF, Event::Own(better), (State::Win, Some(better), None, None)),
        (BACKOFF, Event::Own(pathless), offer(None)),
    ] {
        check(in_state(state), event, cell);
    }
}

struct Lan {
    now: Time,
    routers: Vec<DfElection>,
    random: fastrand::Rng,
}

impl Lan {
    fn step(&mut self, first: usize, event: Event) {
        let mut events = std::collections::VecDeque::from([(first, event)]);
        while let Some((place, event)) = events.pop_front() {
            let op_low = self.now + Duration::from_millis(self.random.u64(50..=100));
            if let Some(message) = self.routers[place].on(self.now, op_low, event) {
                let heard = Event::Receive(self.routers[place].own, message);
                events.extend(
                    (0..self.routers.len())
                        .filter(|&other| other != place)
                        .map(|other| (other, heard)),
                );
            }
        }
    }

    fn settle(&mut self) {
        let end = self.now + Duration::from_secs(30);
        while let Some(next) = earliest(self.routers.iter().map(|router| router.timer)) {
            assert!(next < end, "the election goes on for ever");
            self.now = next;
            for place in 0..self.routers.len() {
                self.step(place, Event::Timers);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_lan_falls_silent_with_its_best_router_as_the_only_df(
        seed: u64,
        changes in prop::collection::vec((0..4u8, prop::option::of(1..5u32)), 1..12),
    ) {
        let candidate = |number, metric: Option<u32>| match metric {
            Some(metric) => router(number, metric),
            None => Candidate { cost: INFINITE, ..router(number, 0) },
        };
        let routers = (0..4).map(|number| DfElection::start(candidate(number, None), after(0))).collect();
        let mut lan = Lan { now: after(0), routers, random: fastrand::Rng::with_seed(seed) };
        for (number, metric) in changes {
            lan.step(number.into(), Event::Own(candidate(number, metric)));
            lan.settle();
            let with_path = lan.routers.iter().map(|router| router.own).filter(|own| own.cost != INFINITE);
            let best = with_path.min_by_key(|own| (own.cost, std::cmp::Reverse(own.address)));
            let dfs: Vec<_> = lan.routers.iter().filter(|router| router.i_am_df()).map(|router| router.own).collect();
            prop_assert_eq!(dfs, Vec::from_iter(best));
            if let Some(best) = best {
                prop_assert!(lan.routers.iter().all(|router| router.df_address() == Some(best.address)));
            }
        }
    }
}
