use super::*;
use crate::wire::ip::Header;
use crate::wire::mpls::Session;
use crate::wire::rsvp::{ErrorSpec, Message, TokenBucket};

fn rsvp(leaves: &str) -> String {
    format!("rsvp-te: {{{ON_CORE}, {leaves}}}")
}

impl Core {
    /// Of a tunnel of PE 1, with the first template if there is any.
    fn sub_lsp(&self, tunnel_id: u16, leaf: u8) -> SubLsp {
        let session = Session {
            extended_tunnel_id: self.address(1),
            p2mp_id: 5,
            tunnel_id,
        };
        SubLsp {
            session,
            leaf: self.address(leaf),
            template: Some(0),
        }
    }

    fn graft(&mut self, tunnel_id: u16, leaf: u8) -> Lsp {
        let (now, sub_lsp) = (self.now, self.sub_lsp(tunnel_id, leaf));
        let lsp = Lsp::Rsvp(sub_lsp.session);
        self.pe(1).acquire(&plain(lsp));
        self.pe(1).rsvp.graft(now, sub_lsp);
        lsp
    }

    fn prune(&mut self, tunnel_id: u16, leaf: u8) {
        let (now, sub_lsp) = (self.now, self.sub_lsp(tunnel_id, leaf));
        self.pe(1).rsvp.prune(now, sub_lsp);
    }

    fn rsvp_status(&self, n: u8) -> RsvpStatus {
        self.pes[&n].status().rsvp.unwrap()
    }
}

#[test]
fn leaves_are_grafted_refreshed_and_pruned() {
    for family in Family::BOTH {
        let mut core = Core::new(family, &rsvp(""));
        let lsp = core.graft(1, 2);
        assert_eq!(core.leaves(1, lsp), [2]);
        assert_eq!(
            [2, 3].map(|n| core.pes[&n].fault_as_leaf(lsp)),
            [None, Some(TreeFault::NoPath)]
        );
        core.graft(1, 3);
        let branches = core.branches(1, &plain(lsp));
        core.run(1000);
        assert_eq!(
            (core.branches(1, &plain(lsp)), core.leaves(1, lsp)),
            (branches, vec![2, 3])
        );
        core.prune(1, 2);
        core.run(3);
        assert_eq!((core.leaves(1, lsp), core.labels_in_use()), (vec![3], 1));
    }
}

#[test]
fn state_that_is_not_refreshed_times_out_at_both_ends_and_comes_back() {
    let mut core = Core::new(Family::Ipv4, &rsvp("refresh-interval: 4"));
    let lsp = core.graft(1, 2);
    core.settle();
    core.cut_off(&[2]);
    // RFC 2205 section 3.7 gives 5.25 intervals.
    core.run(20);
    assert_eq!(core.leaves(1, lsp), [2]);
    core.run(2);
    assert_eq!((core.branches(1, &plain(lsp)).len(), core.labels_in_use()), (0, 0));
    assert_eq!(core.pes[&1].fault_as_root(lsp), Some(TreeFault::NoReservation));
    core.cut_off(&[]);
    core.run(4);
    assert_eq!(core.leaves(1, lsp), [2]);
}

#[test]
fn a_path_has_the_templates_bandwidth_priorities_and_hops() {
    let template = "name: video, bandwidth: 8000, setup-priority: 4, hold-priority: 2, \
                    path: [{leaf: @2, hop: [{address: @3}, {address: @9, loose: true}]}]";
    let mut core = Core::new(Family::Ipv4, &rsvp(&format!("template: [{{{template}}}]")));
    core.graft(1, 2);
    let now = core.now;
    let sent = core.pe(1).advance(now, &lan::Routes::default()).pop();
    let Some(Action::Rsvp(hop, packet)) = sent else {
        panic!("{sent:?} is no Path")
    };
    let (header, payload) = Header::decode(&packet).unwrap();
    let path = Message::decode(payload, Family::Ipv4).unwrap();
    assert_eq!(
        (hop.address, header.destination, header.router_alert),
        (core.address(3), core.address(2), true)
    );
    let route: Vec<_> = path
        .explicit_route
        .iter()
        .map(|hop| (hop.address, hop.is_loose))
        .collect();
    assert_eq!(
        route,
        [(3, false), (9, true), (2, true)].map(|(n, is_loose)| (core.address(n), is_loose))
    );
    let attribute = path.attribute.unwrap();
    assert_eq!((attribute.setup_priority, attribute.hold_priority), (4, 2));
    let TokenBucket([rate, ..]) = path.traffic;
    assert_eq!(rate, 1e6_f32.to_bits());
}

#[test]
fn a_pe_refuses_to_be_transit_and_the_head_says_so_until_the_route_changes() {
    let mut core = Core::new(Family::Ipv6, &rsvp(""));
    core.route(1, 2, &[3]);
    let lsp = core.graft(1, 2);
    assert!(core.leaves(1, lsp).is_empty());
    let refusal = ErrorSpec::routing_problem(core.address(3), ErrorSpec::NO_ROUTE);
    assert_eq!(core.rsvp_status(1).failures[0].error, Some(refusal));
    core.route(1, 2, &[2]);
    assert_eq!((core.leaves(1, lsp), core.rsvp_status(1).failures.len()), (vec![2], 0));
}

#[test]
fn a_short_loss_of_carrier_or_another_equal_path_changes_no_label() {
    let mut core = Core::new(Family::Ipv4, &rsvp(""));
    let lsp = core.graft(1, 3);
    let branches = core.branches(1, &plain(lsp));
    core.cut_off(&[1]);
    for n in [1, 3] {
        core.set_carrier(n, false);
        core.run(1);
        core.set_carrier(n, true);
    }
    core.route(1, 3, &[2, 3]);
    assert_eq!(
        (core.branches(1, &plain(lsp)), core.leaves(1, lsp)),
        (branches, vec![3])
    );
}

#[test]
fn stopping_tears_down_at_once_from_either_end() {
    for stopped in [1, 2] {
        let mut core = Core::new(Family::Ipv4, &rsvp(""));
        let lsp = core.graft(1, 2);
        assert_eq!(core.leaves(1, lsp), [2]);
        core.pe(stopped).rsvp.stop();
        assert_eq!((core.branches(1, &plain(lsp)).len(), core.labels_in_use()), (0, 0));
    }
}

#[test]
fn a_restart_of_either_end_keeps_the_label_without_a_message() {
    for restarted in [1, 2] {
        let mut core = Core::new(Family::Ipv4, &rsvp(""));
        let lsp = core.graft(1, 2);
        core.run(5);
        let branches = core.branches(1, &plain(lsp));
        let saved = serde_json::to_string(&core.pe(restarted).rsvp.save()).unwrap();
        core.cut_off(&[restarted]);
        core.start(restarted, &rsvp(""));
        let now = core.now;
        core.pe(restarted).resume(now, serde_json::from_str(&saved).unwrap());
        core.graft(1, 2);
        assert_eq!(core.leaves(1, lsp), [2]);
        core.cut_off(&[]);
        core.run(500);
        assert_eq!((core.branches(1, &plain(lsp)), core.labels_in_use()), (branches, 1));
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn tunnels_reach_exactly_their_leaves_after_any_trouble_and_leave_no_label(
        family in any_family(),
        steps in prop::collection::vec((0..9u8, 1..=2u16, 2..=3u8, any::<bool>(), 0..40u64), 1..24),
    ) {
        let settings = rsvp("refresh-interval: 5");
        let mut core = Core::new(family, &settings);
        let mut grafted = BTreeSet::new();
        for (event, tunnel_id, leaf, flag, duration) in steps {
            match event {
                0..4 if grafted.remove(&(tunnel_id, leaf)) => core.prune(tunnel_id, leaf),
                0..4 => {
                    grafted.insert((tunnel_id, leaf));
                    core.graft(tunnel_id, leaf);
                }
                4 => core.cut_off(&Vec::from_iter(flag.then_some(leaf))),
                5 => core.route(1, leaf, &Vec::from_iter(flag.then_some(5 - leaf))),
                6 => core.start(leaf, &settings),
                _ => core.run(duration),
            }
            core.settle();
        }
        core.cut_off(&[]);
        core.route(1, 2, &[2]);
        core.route(1, 3, &[3]);
        core.run(30);
        for tunnel_id in 1..=2 {
            let lsp = Lsp::Rsvp(core.sub_lsp(tunnel_id, 2).session);
            let expected: Vec<_> = (2..=3).filter(|&leaf| grafted.contains(&(tunnel_id, leaf))).collect();
            prop_assert_eq!(core.leaves(1, lsp), expected);
        }
        prop_assert_eq!(core.labels_in_use(), grafted.len());
    }
}
