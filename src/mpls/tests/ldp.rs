use super::*;
use crate::wire::ldp::{
    Capabilities, FecElement, Hello, Initialization, LabelKind, LabelMessage, Message, Pdu, StatusCode,
};
use crate::wire::mpls::{Direction, Fec, Opaque};

fn ldp(leaves: &str) -> String {
    format!("ldp: {{{ON_CORE}, {leaves}}}")
}

impl Core {
    fn fec(&self, root: u8, number: u32, is_mp2mp: bool) -> Fec {
        Fec {
            root: self.address(root),
            opaque: Opaque::generic(number),
            is_mp2mp,
        }
    }

    /// One that PE 1 sends on, and that these have joined.
    fn tree(&mut self, is_mp2mp: bool, leaves: &[u8]) -> Lsp {
        let lsp = Lsp::Mldp(self.fec(1, 7, is_mp2mp));
        self.pe(1).acquire(&plain(lsp));
        for &n in leaves {
            self.pe(n).join(lsp);
        }
        lsp
    }

    fn ldp_status(&self, n: u8) -> LdpStatus {
        self.pes[&n].status().ldp.unwrap()
    }

    fn sessions(&self, n: u8) -> usize {
        let neighbors = self.ldp_status(n).neighbors.into_iter();
        neighbors
            .filter(|neighbor| neighbor.state == State::Operational)
            .count()
    }

    fn endings(&self) -> usize {
        self.lan.stations.values().map(|station| station.endings).sum()
    }
}

#[test]
fn sessions_come_up_within_a_second_and_stay() {
    for family in Family::BOTH {
        let mut core = Core::new(family, &ldp(""));
        assert_eq!([1, 2, 3].map(|n| core.sessions(n)), [2; 3]);
        core.run(1000);
        assert_eq!((core.sessions(1), core.endings()), (2, 0));
    }
}

#[test]
fn a_silent_neighbor_goes_after_the_shorter_hold_time_and_its_branch_with_it() {
    let mut core = Core::new(Family::Ipv4, &ldp(""));
    core.reload(2, &ldp("hello-hold-time: 6"));
    let lsp = core.tree(false, &[2, 3]);
    core.run(20);
    core.cut_off(&[2]);
    core.run(3);
    assert_eq!(core.sessions(1), 2);
    core.run(3);
    assert_eq!((core.sessions(1), core.leaves(1, lsp)), (1, vec![3]));
    assert_eq!(core.pes[&2].fault_as_leaf(lsp), Some(TreeFault::NoSession));
    core.cut_off(&[]);
    core.run(6);
    assert_eq!(core.leaves(1, lsp), [2, 3]);
}

#[test]
fn an_mp2mp_lsp_carries_both_ways() {
    let mut core = Core::new(Family::Ipv6, &ldp(""));
    let lsp = core.tree(true, &[2]);
    core.pe(2).acquire(&plain(lsp));
    assert_eq!([core.leaves(1, lsp), core.leaves(2, lsp)], [[2], [1]]);
    core.pe(2).leave(lsp);
    assert!(core.leaves(1, lsp).is_empty() && core.leaves(2, lsp).is_empty());
    assert_eq!(core.labels_in_use(), 0);
}

#[test]
fn the_upstream_follows_the_route_and_stays_among_equal_paths() {
    let mut core = Core::new(Family::Ipv4, &ldp(""));
    let lsp = core.tree(false, &[2]);
    let label = core.branches(1, &plain(lsp));
    core.route(2, 1, &[3, 1]);
    assert_eq!(core.branches(1, &plain(lsp)), label);

    core.route(2, 1, &[3]);
    assert!(core.leaves(1, lsp).is_empty());
    assert_eq!(core.ldp_status(3).counters.transit_requests, 1);
    core.route(2, 1, &[]);
    core.settle();
    assert_eq!(core.pes[&2].fault_as_leaf(lsp), Some(TreeFault::NoRoute));
    assert_eq!(core.pes[&1].fault_as_root(lsp), Some(TreeFault::NoBranch));
    core.route(2, 1, &[1]);
    assert_eq!(core.leaves(1, lsp), [2]);
}

#[test]
fn a_short_loss_of_carrier_ends_no_session() {
    let mut core = Core::new(Family::Ipv4, &ldp(""));
    let lsp = core.tree(false, &[2]);
    for n in [1, 2] {
        core.set_carrier(n, false);
        assert!(core.leaves(1, lsp).is_empty());
        core.set_carrier(n, true);
        assert_eq!((core.leaves(1, lsp), core.endings()), (vec![2], 0));
    }
}

#[test]
fn the_upstream_stays_until_the_new_next_hop_has_a_session() {
    let mut core = Core::new(Family::Ipv4, &ldp(""));
    let lsp = core.tree(false, &[2]);
    core.settle();
    core.route(2, 1, &[9]);
    assert_eq!(core.leaves(1, lsp), [2]);
}

#[test]
fn a_reload_ends_only_the_sessions_that_it_concerns() {
    let mut core = Core::new(Family::Ipv4, &ldp(""));
    let lsp = core.tree(false, &[2, 3]);
    core.reload(1, &ldp("hello-hold-time: 30, neighbor: [{address: @2}, {address: @3}]"));
    core.run(60);
    assert_eq!((core.endings(), core.leaves(1, lsp)), (0, vec![2, 3]));
    core.reload(1, &ldp("neighbor: [{address: @2}]"));
    core.run(60);
    assert_eq!((core.endings(), core.leaves(1, lsp)), (2, vec![2]));
    assert!(core.ldp_status(1).counters.refused_hellos > 0);
}

#[test]
fn a_restarted_pe_is_back_in_its_trees_within_three_seconds() {
    for restarted in [1, 2] {
        let mut core = Core::new(Family::Ipv4, &ldp(""));
        let lsp = core.tree(false, &[2]);
        core.run(7);
        core.start(restarted, &ldp(""));
        if restarted == 1 {
            core.pe(1).acquire(&plain(lsp));
        } else {
            core.pe(2).join(lsp);
        }
        core.run(3);
        assert_eq!(core.leaves(1, lsp), [2], "PE {restarted}");
    }
}

/// An LSR that the test speaks for, and that has connected to PE 1.
struct Stranger {
    core: Core,
    id: ConnectionId,
}

impl Stranger {
    const ID: LdpId = LdpId {
        lsr_id: std::net::Ipv4Addr::new(10, 0, 0, 9),
        label_space: 0,
    };

    fn connect() -> Self {
        let mut core = Core::new(Family::Ipv4, &ldp(""));
        let (now, address) = (core.now, core.address(9));
        assert!(
            core.pe(1).ldp.on_accepted(now, address).is_none(),
            "it has said no Hello"
        );
        let hello = Message::Hello(Hello {
            hold_time: u16::MAX,
            is_targeted: false,
            transport_address: None,
        });
        core.pe(1).ldp.on_hello(now, LINK, address, &Self::encode(&hello));
        let id = core.pe(1).ldp.on_accepted(now, address).unwrap();
        Self { core, id }
    }

    fn operational(capabilities: Capabilities) -> Self {
        let mut stranger = Self::connect();
        stranger.say(&Self::initialization(1, capabilities));
        stranger.say(&Message::KeepAlive);
        assert_eq!(stranger.core.sessions(1), 3);
        stranger
    }

    fn initialization(receiver: u8, capabilities: Capabilities) -> Message {
        Message::Initialization(Initialization {
            keepalive_time: 6,
            receiver: LdpId::of([10, 0, 0, receiver].into()),
            capabilities,
        })
    }

    fn encode(message: &Message) -> Vec<u8> {
        let mut bytes = Vec::new();
        message.put(&mut bytes, Self::ID, 1);
        bytes
    }

    /// Returns the answers.
    fn say(&mut self, message: &Message) -> Vec<Message> {
        let (now, id) = (self.core.now, self.id);
        self.core.pe(1).ldp.on_bytes(now, id, &Self::encode(message));
        self.core.settle();
        let output = self.core.pe(1).ldp.output(id);
        let mut rest = &output[..];
        let mut answers = Vec::new();
        while let Some((pdu, length)) = Pdu::decode(rest).unwrap() {
            answers.extend(pdu.messages.into_iter().map(Result::unwrap));
            rest = &rest[length..];
        }
        answers
    }

    fn last_error(&self) -> Option<String> {
        self.core.ldp_status(1).neighbors.pop().unwrap().last_error
    }
}

#[test]
fn a_session_is_refused_or_ended_with_the_status_of_the_rfc() {
    for (message, code) in [
        (Message::KeepAlive, StatusCode::SHUTDOWN),
        (Stranger::initialization(2, Capabilities::ALL), StatusCode::NO_HELLO),
    ] {
        let mut stranger = Stranger::connect();
        stranger.say(&message);
        assert_eq!(stranger.last_error(), Some(format!("we sent {code}")));
    }
    let mut stranger = Stranger::operational(Capabilities::ALL);
    stranger.core.run(5);
    assert_eq!(stranger.last_error(), None);
    stranger.core.run(1);
    let code = StatusCode::KEEPALIVE_TIMER_EXPIRED;
    assert_eq!(stranger.last_error(), Some(format!("we sent {code}")));
}

#[test]
fn a_neighbor_without_the_capability_gets_no_mapping() {
    let mut stranger = Stranger::operational(Capabilities {
        p2mp: true,
        mp2mp: false,
    });
    for (is_mp2mp, mappings, fault) in [(true, 0, Some(TreeFault::NoCapability)), (false, 1, None)] {
        let lsp = Lsp::Mldp(stranger.core.fec(9, 1, is_mp2mp));
        stranger.core.pe(1).join(lsp);
        assert_eq!(stranger.say(&Message::KeepAlive).len(), mappings);
        assert_eq!(stranger.core.pes[&1].fault_as_leaf(lsp), fault);
    }
}

#[test]
fn every_withdrawal_is_released_and_a_wildcard_takes_all_branches() {
    let mut stranger = Stranger::operational(Capabilities::ALL);
    let lsp = stranger.core.tree(false, &[]);
    let message = |kind, element: &FecElement, label| {
        let element = element.clone();
        Message::Label(LabelMessage { kind, element, label })
    };
    let tree = FecElement::Multipoint(stranger.core.fec(1, 7, false), Direction::Downstream);
    stranger.say(&message(LabelKind::Mapping, &tree, Some(99)));
    let prefix = FecElement::Other(vec![2, 0, 1, 8, 10]);
    for (element, label, branches) in [
        (prefix, Some(99), 1),
        (tree, Some(98), 1),
        (FecElement::Wildcard, None, 0),
    ] {
        let answers = stranger.say(&message(LabelKind::Withdraw, &element, label));
        assert_eq!(answers, [message(LabelKind::Release, &element, label)]);
        assert_eq!(stranger.core.branches(1, &plain(lsp)).len(), branches);
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn trees_reach_exactly_their_leaves_after_any_trouble_and_leave_no_label(
        family in any_family(),
        steps in prop::collection::vec((0..8u8, 1..=3u8, 1..=3u8, any::<bool>(), 0..20u64), 1..24),
    ) {
        let mut core = Core::new(family, &ldp("keepalive-time: 9"));
        let mut joined = BTreeSet::new();
        for (event, n, root, flag, duration) in steps {
            let lsp = Lsp::Mldp(core.fec(root, 1, flag));
            match event {
                0..4 if n == root => {}
                0..4 if joined.insert((root, lsp, n)) => core.pe(n).join(lsp),
                0..4 => {
                    joined.remove(&(root, lsp, n));
                    core.pe(n).leave(lsp);
                }
                4 => core.cut_off(&Vec::from_iter(flag.then_some(n))),
                5 => core.route(n, root, &[1 + duration as u8 % 3]),
                _ => core.run(duration),
            }
            core.settle();
        }
        core.cut_off(&[]);
        for (n, root) in (1..=3).flat_map(|n| [(n, 1), (n, 2), (n, 3)]) {
            core.route(n, root, &[root]);
        }
        // What was cut off is lost, which with TCP only ends with the session.
        for n in 1..=3 {
            core.reload(n, &ldp(""));
        }
        core.run(140);
        for (root, is_mp2mp) in (1..=3).flat_map(|root| [(root, false), (root, true)]) {
            let lsp = Lsp::Mldp(core.fec(root, 1, is_mp2mp));
            core.pe(root).acquire(&plain(lsp));
            let expected: Vec<_> = (1..=3).filter(|&n| joined.contains(&(root, lsp, n))).collect();
            prop_assert_eq!(core.leaves(root, lsp), expected);
        }
        for (_, lsp, n) in joined {
            core.pe(n).leave(lsp);
        }
        core.settle();
        prop_assert_eq!(core.labels_in_use(), 0);
    }
}
