//! The speaker alone: against another, and against a script.

mod restart;
mod targets;
pub mod wires;

use std::net::IpAddr;
use std::sync::Arc;

use mcastd_config::{BgpIdentity, Family, Neighbor, RouteDistinguisher, RouteTarget};
use proptest::prelude::*;

use self::wires::Wires;
use super::{Action, ConnectionId, ImportPolicy, Notice, Speaker, State};
use crate::testing::*;
use crate::time::Time;
use crate::wire::bgp::*;

const FOUR: Plan = Plan(Family::Ipv4);
const ACCEPT_ALL: ImportPolicy = ImportPolicy {
    accepts: |_, _| true,
    irregularity: |_| None,
};

fn pe(n: u8) -> IpAddr {
    [192, 0, 2, n].into()
}

fn identity(n: u8) -> BgpIdentity {
    BgpIdentity {
        as_number: 4_200_000_000,
        address: pe(n),
        router_id: [192, 0, 2, n].into(),
    }
}

fn speaker(own: u8, other: u8, change: impl FnOnce(&mut Neighbor)) -> Speaker {
    let mut speaker = Speaker::new(identity(own), ACCEPT_ALL, own.into());
    let mut neighbor = Neighbor::new(pe(other));
    change(&mut neighbor);
    speaker.configure(at(0), identity(own), &[neighbor]);
    speaker.set_import_targets(at(0), [target(1)].into());
    speaker
}

fn target(n: u16) -> Target {
    Target::Plain(RouteTarget::of_address([192, 0, 2, 0].into(), n))
}

fn route(n: u32) -> Destination {
    Destination(
        Family::Ipv4,
        Nlri::SourceActive {
            group: FOUR.group(n),
            source: FOUR.source(1),
            rd: RouteDistinguisher::default(),
        },
    )
}

fn attributes(n: u8) -> Arc<Attributes> {
    Attributes::new(pe(n), [target(1)]).into()
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn two_speakers_end_with_one_connection_and_each_others_routes_however_they_collide(
        steps in prop::collection::vec((any::<usize>(), 0..40u8, 0..6u32, any::<bool>()), 0..120),
        is_graceful in any::<bool>(),
    ) {
        let mut pair = [speaker(1, 2, |_| {}), speaker(2, 1, |_| {})];
        if is_graceful {
            for speaker in &mut pair {
                speaker.preserve_forwarding();
            }
        }
        let mut wires = Wires::default();
        let mut now = at(0);
        let calm = std::iter::repeat_n((0, 39, 0, false), 60).chain([(0, 0, 0, false)]).cycle().take(61 * 8 - 1);
        for (choice, event, n, second) in steps.into_iter().chain(calm) {
            let chosen = &mut pair[usize::from(second)];
            match event {
                0 => now = now + seconds(2),
                1 => chosen.configure(now, chosen.identity(), &[Neighbor { hold_time: 60 + n as u16, ..Neighbor::new(pe(2 - u8::from(second))) }]),
                2..10 => chosen.export(route(n), Some(attributes(event))),
                10..14 => chosen.export(route(n), None),
                14 => wires.reset(chosen.identity().address),
                _ => {}
            }
            for speaker in &mut pair {
                let actions = speaker.advance(now);
                wires.collect(speaker, actions);
                prop_assert!(speaker.deadline() > Some(now));
            }
            wires.deliver(now, choice, pair.iter_mut().map(|speaker| (speaker.identity().address, speaker)).collect());
        }
        for (one, other) in [(&pair[0], &pair[1]), (&pair[1], &pair[0])] {
            prop_assert_eq!((one.neighbors()[0].state, wires.connections(one.identity().address)), (State::Established, 1));
            prop_assert!(one.received().iter().map(|((route, _), attributes)| (route, attributes)).eq(other.exports()));
        }
    }
}

/// PE 5 with a neighbour, PE 2, whose bytes the test writes.
struct Script {
    speaker: Speaker,
    now: Time,
    /// What we said as each connection closed.
    closed: Vec<(ConnectionId, Option<Message>)>,
    connects: Vec<(Time, ConnectionId)>,
    notices: Vec<Notice>,
}

fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some((message, length)) = Message::decode(bytes, true).unwrap() {
        messages.push(message);
        bytes = &bytes[length..];
    }
    messages
}

fn open(change: impl FnOnce(&mut Open)) -> Vec<u8> {
    let BgpIdentity {
        as_number, router_id, ..
    } = identity(2);
    let mut open = Open {
        as_number,
        hold_time: 9,
        router_id,
        capabilities: Capabilities {
            families: AfiSafi::all().collect(),
            four_octet_as: Some(as_number),
            ..Capabilities::default()
        },
    };
    change(&mut open);
    written(|stream| open.put(stream))
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut stream = Vec::new();
    write(&mut stream);
    stream
}

fn update(attributes: &Attributes, routes: impl IntoIterator<Item = Destination>) -> Vec<u8> {
    written(|stream| put_updates(stream, Some(attributes), &Vec::from_iter(routes)))
}

impl Script {
    fn new(change: impl FnOnce(&mut Neighbor)) -> Self {
        Self::of(speaker(5, 2, change))
    }

    fn of(speaker: Speaker) -> Self {
        let mut this = Self {
            speaker,
            now: at(0),
            closed: vec![],
            connects: vec![],
            notices: vec![],
        };
        this.run(0);
        this
    }

    fn established(change: impl FnOnce(&mut Neighbor)) -> (Self, ConnectionId) {
        let mut this = Self::new(change);
        let id = this.connect();
        this.hear(id, &[open(|_| {}), written(put_keepalive)].concat());
        assert_eq!(this.state(), State::Established);
        this.speaker.output(id);
        (this, id)
    }

    /// The neighbour connects, with these changes to its capabilities. Returns all that we say at first.
    fn greet(&mut self, change: impl FnOnce(&mut Capabilities)) -> (ConnectionId, Vec<u8>) {
        let id = self.speaker.on_accepted(self.now, pe(2)).unwrap();
        let open = open(|open| change(&mut open.capabilities));
        self.hear(id, &[open, written(put_keepalive)].concat());
        assert_eq!(self.state(), State::Established);
        (id, self.speaker.output(id))
    }

    fn routes(&self) -> Vec<Destination> {
        self.speaker.received().keys().map(|&(route, _)| route).collect()
    }

    fn connect(&mut self) -> ConnectionId {
        let (_, id) = *self.connects.last().unwrap();
        self.speaker.on_connected(self.now, id);
        id
    }

    fn hear(&mut self, id: ConnectionId, bytes: &[u8]) {
        self.speaker.on_bytes(self.now, id, bytes);
        self.run(0);
    }

    fn run(&mut self, duration: u64) {
        let end = self.now + seconds(duration);
        loop {
            for action in self.speaker.advance(self.now) {
                match action {
                    Action::Connect(id) => self.connects.push((self.now, id)),
                    Action::Close(id, last) => self.closed.push((id, messages(&last).pop())),
                    Action::Tell(_, notice) => self.notices.push(notice),
                }
            }
            let Some(deadline) = self.speaker.deadline().filter(|&deadline| deadline <= end) else {
                break;
            };
            self.now = deadline;
        }
        self.now = end;
    }

    fn state(&self) -> State {
        self.speaker.neighbors()[0].state
    }

    #[track_caller]
    fn assert_closed(&self, id: ConnectionId, expected: Notification) {
        let was_sent = self.closed.iter().any(|(closed, last)| match last {
            Some(Message::Notification(sent)) => *closed == id && sent.is(&expected),
            _ => false,
        });
        assert!(was_sent, "{:?}", self.closed);
    }
}

#[test]
fn an_unacceptable_open_or_a_message_out_of_turn_ends_the_connection() {
    for (bytes, expected) in [
        (
            open(|open| open.capabilities.four_octet_as = Some(65000)),
            Notification::BAD_PEER_AS,
        ),
        (
            open(|open| open.capabilities.four_octet_as = None),
            Notification::BAD_PEER_AS,
        ),
        (open(|open| open.hold_time = 2), Notification::UNACCEPTABLE_HOLD_TIME),
        (
            open(|open| open.router_id = identity(5).router_id),
            Notification::BAD_IDENTIFIER,
        ),
        (
            open(|open| open.capabilities.families = [AfiSafi::ROUTE_TARGET].into()),
            Notification::UNSUPPORTED_CAPABILITY,
        ),
        (written(put_keepalive), Notification::STATE_MACHINE_ERROR),
        (
            [open(|_| {}), update(&attributes(2), [route(1)])].concat(),
            Notification::STATE_MACHINE_ERROR,
        ),
        (
            [open(|_| {}), written(put_keepalive), open(|_| {})].concat(),
            Notification::STATE_MACHINE_ERROR,
        ),
        (vec![0; 19], Notification::NOT_SYNCHRONIZED),
    ] {
        let mut script = Script::new(|_| {});
        let id = script.connect();
        script.hear(id, &bytes);
        script.assert_closed(id, expected);
        assert_eq!(script.state(), State::Active);
    }
}

#[test]
fn of_two_connections_the_one_from_the_higher_router_id_stays() {
    for (their_id, ours_stays, outgoing_first) in
        [(2, true, true), (2, true, false), (9, false, true), (9, false, false)]
    {
        let mut script = Script::new(|_| {});
        let outgoing = script.connect();
        let incoming = script.speaker.on_accepted(at(0), pe(2)).unwrap();
        let order = if outgoing_first {
            [outgoing, incoming]
        } else {
            [incoming, outgoing]
        };
        for id in order {
            script.hear(id, &open(|open| open.router_id = identity(their_id).router_id));
        }
        script.assert_closed(if ours_stays { incoming } else { outgoing }, Notification::COLLISION);
        assert_eq!((script.closed.len(), script.state()), (1, State::OpenConfirm));
    }
}

#[test]
fn a_session_outlasts_new_connections_of_which_there_are_never_many() {
    let (mut script, session) = Script::established(|_| {});
    let newcomers: Vec<_> = (0..10)
        .map(|_| script.speaker.on_accepted(at(0), pe(2)).unwrap())
        .collect();
    script.hear(newcomers[9], &open(|_| {}));
    script.assert_closed(newcomers[9], Notification::COLLISION);
    assert_eq!((script.closed.len(), script.state()), (9, State::Established));
    assert_eq!(messages(&script.speaker.output(session)), [Message::Keepalive]);
    assert_eq!(script.speaker.on_accepted(at(0), pe(3)), None);
}

#[test]
fn the_shorter_hold_time_applies_and_a_lost_session_is_retried_within_seconds() {
    let (mut script, id) = Script::established(|_| {});
    script.run(3);
    assert_eq!(messages(&script.speaker.output(id)), [Message::Keepalive]);
    script.hear(id, &update(&attributes(2), [route(1)]));
    script.run(8);
    assert_eq!(script.speaker.received().len(), 1);
    script.run(3);
    script.assert_closed(id, Notification::HOLD_TIMER_EXPIRED);
    assert_eq!((script.speaker.received().len(), script.connects.len()), (0, 2));
    script.run(600);
    assert!(
        script.connects[1..]
            .windows(2)
            .all(|pair| pair[1].0.since(pair[0].0) <= seconds(6))
    );
}

#[test]
fn without_a_hold_time_nothing_is_sent_or_awaited_and_a_passive_neighbour_is_never_called() {
    let (mut script, id) = Script::established(|neighbor| neighbor.hold_time = 0);
    script.run(10_000);
    assert_eq!(
        (script.state(), script.speaker.output(id)),
        (State::Established, vec![])
    );
    let mut passive = Script::new(|neighbor| neighbor.passive = true);
    passive.run(100);
    assert_eq!((passive.state(), passive.connects.len()), (State::Active, 0));
}

#[test]
fn past_the_prefix_limit_a_neighbour_rests() {
    let (mut script, id) = Script::established(|neighbor| neighbor.max_prefixes = 3);
    script.hear(id, &update(&attributes(2), [1, 2, 3, 3].map(route)));
    assert_eq!(script.speaker.received().len(), 3);
    script.hear(id, &update(&attributes(2), [route(4)]));
    script.assert_closed(id, Notification::TOO_MANY_PREFIXES);
    script.run(29);
    assert_eq!((script.state(), script.speaker.received().len()), (State::Idle, 0));
    assert_eq!(script.speaker.on_accepted(script.now, pe(2)), None);
    script.run(2);
    assert_eq!(script.state(), State::Connect);
}

#[test]
fn a_malformed_attribute_or_our_own_reflection_withdraws_the_route_and_keeps_the_session() {
    let mut bad_origin = update(&attributes(2), [route(1)]);
    let origin = bad_origin
        .windows(4)
        .position(|window| window == [0x40, 1, 1, 0])
        .unwrap();
    bad_origin[origin + 3] = 9;
    let reflected = update(
        &Attributes {
            originator: Some(identity(5).router_id),
            ..Attributes::new(pe(5), [target(1)])
        },
        [route(1)],
    );
    for (bytes, is_logged) in [(bad_origin, true), (reflected, false)] {
        let (mut script, id) = Script::established(|_| {});
        script.hear(id, &[update(&attributes(2), [1, 2].map(route)), bytes.clone()].concat());
        assert_eq!(
            (script.state(), script.speaker.received().len()),
            (State::Established, 1)
        );
        assert_eq!(
            script.notices.contains(&Notice::Malformed {
                attribute: "ORIGIN",
                message: bytes
            }),
            is_logged
        );
    }
}

#[test]
fn a_neighbour_that_does_not_read_gets_only_the_latest_state_and_a_refresh_gets_all() {
    let (mut script, id) = Script::established(|_| {});
    for n in 0..10_000 {
        script.speaker.export(route(n + 1), Some(attributes(5)));
        script.speaker.export(route(n), None);
    }
    let latest = update(&attributes(5), [route(10_000)]);
    assert_eq!(
        [script.speaker.output(id), script.speaker.output(id)],
        [latest.clone(), vec![]]
    );
    script.hear(id, &[&[0xff; 16][..], &[0, 23, 5, 0, 1, 0, 5]].concat());
    assert_eq!(script.speaker.output(id), latest);
}

#[test]
fn a_reload_restarts_a_session_only_if_it_has_to() {
    let (mut script, id) = Script::established(|_| {});
    script.speaker.configure(
        at(0),
        identity(5),
        &[
            Neighbor {
                max_prefixes: 9,
                ..Neighbor::new(pe(2))
            },
            Neighbor::new(pe(3)),
        ],
    );
    script.run(1);
    assert_eq!(script.closed, []);
    script.speaker.configure(at(1), identity(5), &[]);
    script.run(0);
    script.assert_closed(id, Notification::DECONFIGURED);
}
