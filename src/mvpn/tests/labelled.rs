//! Tunnels of mLDP, RSVP-TE and BIER, and those that VPNs share.

use super::*;
use crate::mpls::TreeFault;

const IN_BAND: &str = "signaling-mode: mldp-in-band, is-sender-site: true";

impl Network {
    fn labels(&self, n: u8) -> usize {
        self.lan.stations[&pe(n)].dispositions.0.size()
    }

    fn watch_in_both_vpns(&mut self, n: u8, channel: Channel) {
        for name in ["red", "blue"] {
            self.want(n, name, channel.group, Filter::include(vec![channel.source].into()));
        }
    }
}

#[test]
fn a_fast_flow_switches_between_any_two_kinds_and_back_without_a_gap() {
    let kinds = || [REPLICATE].into_iter().chain(LABELLED);
    for (inclusive, selective) in kinds().flat_map(|inclusive| kinds().map(move |selective| (inclusive, selective))) {
        let item = format!("{selective}, switch-threshold: 100");
        let timers = "switch-delay-time: 3, switch-back-holddown-time: 5";
        let mut network = Network::new(&with_selective(inclusive, timers, &[&item]));
        let channel = ssm(FOUR, 1, 1);
        let labels = network.labels(2);
        network.guard(channel, &[2]);
        for (kbps, reached) in [(0, &[2, 3][..]), (200, &[2]), (0, &[2, 3])] {
            network.traffic.entry(channel).or_default().0 = kbps;
            network.run(20);
            assert_eq!(
                network.reached(channel),
                reached,
                "{inclusive}, then {selective}, at {kbps}"
            );
        }
        assert_eq!(network.labels(2), labels, "{selective} leaves a label behind");
    }
}

#[test]
fn vpns_on_a_shared_tree_stay_apart_as_they_come_and_go() {
    for shared in SHARED {
        let mut network = Network::new(&sender(shared));
        let channel = ssm(FOUR, 1, 1);
        let trees = network.labels(2) + network.nodes[&2].core_groups.len();
        assert_eq!(trees, 2, "each other PE has one tree of {shared}");
        network.watch_in_both_vpns(2, channel);
        network.guard(channel, &[2]);
        assert_eq!(network.viewers(1, "blue", channel), [2]);

        network.reload(2, &[vpn("red", &sender(shared))]);
        network.run(10);
        assert!(network.viewers(1, "blue", channel).is_empty());
        network.reload(1, &["red", "green"].map(|name| vpn(name, &sender(shared))));
        network.run(10);
        assert_eq!(network.viewers(1, "red", channel), [2]);
    }
}

#[test]
fn in_band_signalling_gives_each_flow_of_each_vpn_an_lsp_and_needs_no_a_d_route() {
    for plan in both() {
        let mut network = Network::new(IN_BAND);
        let channel = ssm(plan, 1, 1);
        network.watch_in_both_vpns(2, channel);
        network.watch(3, channel);
        assert_eq!(
            ["red", "blue"].map(|name| network.viewers(1, name, channel)),
            [vec![2, 3], vec![2]]
        );
        assert_eq!(network.labels(2), 2);
        assert!((1..=7).all(|kind| network.routes(1, kind).is_empty() && network.routes(2, kind).is_empty()));

        for (n, name) in [(2, "red"), (2, "blue"), (3, "red")] {
            network.want(n, name, channel.group, Filter::default());
        }
        network.run(4);
        assert_eq!((network.labels(2), network.flows(1).len()), (0, 0));
    }
}

#[test]
fn a_common_mp2mp_lsp_takes_one_label_for_each_vpn() {
    let tunnel = "tunnel-type: mldp-mp2mp, mp2mp-root: 192.0.2.1, mp2mp-lsp-id: NUMBER";
    let mut network = Network::new(&sender(tunnel));
    let channel = ssm(FOUR, 1, 1);
    network.watch_in_both_vpns(2, channel);
    assert_eq!(
        ["red", "blue"].map(|name| network.viewers(1, name, channel)),
        [[2], [2]]
    );
    assert_eq!(network.labels(2), 2);
}

#[test]
fn a_tree_that_is_cut_says_so_at_both_ends() {
    let mut network = Network::new(&sender(LABELLED[0]));
    network.lan.cut_off.insert(pe(1));
    network.run(20);
    let faults = |n| {
        let node: &Node = &network.nodes[&n];
        let tunnels = node.logic.tunnels_after(node.id("red"), Family::Ipv4, None);
        Vec::from_iter(tunnels.map(|tunnel| tunnel.fault))
    };
    assert_eq!(
        faults(1),
        [TreeFault::NoBranch, TreeFault::NoSession, TreeFault::NoSession].map(Some)
    );
    assert_eq!(faults(2), [None, Some(TreeFault::NoSession), None]);
}

#[test]
fn rsvp_and_bier_carry_on_through_a_restart_of_either_end() {
    for (kind, restarted) in LABELLED[2..].iter().flat_map(|kind| [(kind, 1), (kind, 2)]) {
        let mut network = Network::graceful(&with_selective(kind, "switch-delay-time: 3", &[kind]), 1);
        network.guard(ssm(FOUR, 1, 1), &[2]);
        network.run(10);
        let (saved, config) = (network.saved(restarted), Rc::clone(&network.nodes[&restarted].config));
        network.restart(restarted, &saved, config);
        network.run(300);
        assert_eq!(network.reached(ssm(FOUR, 1, 1)), [2], "{kind}, PE {restarted}");
    }
}

#[test]
fn a_common_lsp_that_passes_to_another_vpn_brings_it_nothing_of_the_first() {
    let tunnel = sender("tunnel-type: mldp-mp2mp, mp2mp-root: 192.0.2.1, mp2mp-lsp-id: 7");
    let mut network = Network::new(&sender(LABELLED[1]));
    for n in 1..=3 {
        network.reload(n, &[vpn("red", &tunnel), vpn("blue", &sender(REPLICATE))]);
    }
    let channel = ssm(FOUR, 1, 1);
    network.run(10);
    network.watch_in_both_vpns(2, channel);
    network.watch(3, channel);
    assert_eq!(network.viewers(1, "red", channel), [2, 3]);
    network.reload(2, &[vpn("blue", &tunnel)]);
    network.settle();
    assert_eq!(network.viewers(1, "red", channel), [3]);
}

#[test]
fn with_a_d_routes_in_band_signalling_also_serves_any_source_viewers() {
    let mut network = Network::new(&format!("{IN_BAND}, auto-discovery-mode: bgp"));
    let channel = asm(FOUR, 1, 1);
    network.want(2, "red", channel.group, FOUR.exclude(&[]));
    network.tell(1, "red", Family::Ipv4, TransitEvent::Source(channel, true));
    network.settle();
    assert_eq!(network.viewers(1, "red", channel), [2]);
}

#[test]
fn the_load_balance_mode_says_which_flows_share_an_entropy() {
    let modes = [
        ("none", [true, true]),
        ("source", [false, true]),
        ("group", [true, false]),
        ("source-group", [false, false]),
    ];
    for (mode, expected) in modes {
        let mut network = Network::new(&format!("ecmp-load-balance-mode: {mode}, {}", sender(LABELLED[3])));
        for group in [1, 2] {
            network.want(2, "red", FOUR.ssm_group(group), FOUR.include(&[1, 2]));
        }
        let mut replication = network.nodes[&1].replications[&network.nodes[&1].id("red")].clone();
        replication.branches.clone_from(&network.lan.stations[&pe(1)].branches);
        let header = |source, group| &replication.branches_of(ssm(FOUR, source, group))[0].header;
        assert_eq!(
            [header(2, 1), header(1, 2)].map(|other| other == header(1, 1)),
            expected,
            "{mode}"
        );
    }
}

#[test]
fn a_selective_entry_without_a_tunnel_tracks_viewers_and_leaves_the_flow_where_it_is() {
    let mut network = Network::new(&with_selective(LABELLED[0], "", &["tunnel-type: no-tunnel-present"]));
    let channel = ssm(FOUR, 1, 1);
    network.guard(channel, &[2]);
    network.run(20);
    assert_eq!((network.routes(2, 4).len(), network.reached(channel)), (1, vec![2, 3]));
}
