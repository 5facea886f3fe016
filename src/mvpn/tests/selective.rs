use super::*;
use crate::wire::bgp::{SelectiveRoute, Selector};

fn selectors(network: &Network) -> Vec<Selector> {
    let selector = |nlri| {
        if let Nlri::Selective(SelectiveRoute { selector, .. }) = nlri {
            Some(selector)
        } else {
            None
        }
    };
    network.routes(1, 3).into_iter().filter_map(selector).collect()
}

fn exactly(channel: Channel) -> Selector {
    Selector::exactly(channel.source, channel.group)
}

#[test]
fn a_fast_flow_switches_after_the_delay_and_back_after_the_hold_down_without_a_gap() {
    for (inclusive, selective) in INCLUSIVE
        .into_iter()
        .flat_map(|inclusive| SELECTIVE.map(|selective| (inclusive, selective)))
    {
        let item = format!("{selective}, switch-threshold: 100");
        let multicast = with_selective(
            inclusive,
            "switch-delay-time: 7, switch-back-holddown-time: 20",
            &[&item],
        );
        let mut network = Network::new(&multicast);
        let channel = ssm(Plan(Family::Ipv6), 1, 1);
        network.guard(channel, &[2]);
        for (kbps, duration, tunnels, reached) in [
            (100, 30, 0, &[2, 3][..]),
            (101, 7, 1, &[2, 3]),
            (101, 2, 1, &[2]),
            (0, 19, 1, &[2]),
            (0, 3, 0, &[2, 3]),
            (0, 9, 0, &[2, 3]),
        ] {
            network.traffic.entry(channel).or_default().0 = kbps;
            network.run(duration);
            assert_eq!(
                (selectors(&network).len(), &network.reached(channel)[..]),
                (tunnels, reached),
                "{selective} {kbps}"
            );
        }
        assert_eq!(
            network.nodes[&2].core_groups.len(),
            network.nodes[&3].core_groups.len(),
            "its group is left"
        );
    }
}

#[test]
fn without_an_inclusive_tunnel_there_is_no_delay_and_what_no_item_selects_is_not_sent() {
    let item = format!("{REPLICATE}, FAMILY-source-addr: SOURCE");
    let multicast = with_selective("tunnel-type: no-tunnel-present", "", &[&item]);
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    let red = vpn("red", &multicast)
        .replacen("SOURCE", "198.18.0.1", 1)
        .replacen("SOURCE", "'2001:db8::1'", 1);
    for n in 1..=3 {
        network.reload(n, std::slice::from_ref(&red));
    }
    network.want(2, "red", channel.group, FOUR.include(&[1, 2]));
    assert_eq!(
        [1, 2].map(|source| network.viewers(1, "red", ssm(FOUR, source, 1))),
        [vec![2], vec![]]
    );
    assert_eq!(
        (network.reached(channel), network.flows(1)[1].fault),
        (vec![2], Some(FlowFault::NoTunnel))
    );
}

#[test]
fn a_limit_or_a_full_pool_keeps_a_flow_on_the_inclusive_tunnel_until_there_is_room() {
    let small_pool = SELECTIVE[1].replace("24", "31");
    let per_item = format!("{REPLICATE}, per-item-tunnel-limit: 2");
    for (shared, item) in [("tunnel-limit: 2", REPLICATE), ("", &per_item), ("", &small_pool)] {
        let mut network = Network::new(&with_selective(REPLICATE, shared, &[item]));
        for group in 1..=3 {
            network.guard(ssm(FOUR, 1, group), &[2]);
        }
        network.run(6);
        assert_eq!(
            [1, 2, 3].map(|group| network.reached(ssm(FOUR, 1, group)).len()),
            [1, 1, 2]
        );
        network.guarded.remove(0);
        network.want(2, "red", FOUR.ssm_group(1), Filter::default());
        network.run(6);
        assert_eq!(selectors(&network), [2, 3].map(|group| exactly(ssm(FOUR, 1, group))));
        let [second, third] = [2, 3].map(|group| network.copies(1, "red", ssm(FOUR, 1, group)));
        assert_eq!((third.len(), second == third), (1, item != small_pool));
    }
}

#[test]
fn each_wildcard_applies_where_rfc_6625_defines_it() {
    let specific = ssm(FOUR, 1, 1);
    let any = asm(FOUR, 1, 1);
    for (mode, expected) in [
        ("source-group", vec![exactly(specific), exactly(any)]),
        ("star-star", vec![Selector::default()]),
        (
            "star-group",
            vec![
                exactly(specific),
                Selector {
                    source: None,
                    ..exactly(any)
                },
            ],
        ),
        (
            "source-star",
            vec![
                Selector {
                    group: None,
                    ..exactly(specific)
                },
                exactly(any),
            ],
        ),
    ] {
        let mut network = Network::new(&with_selective(
            REPLICATE,
            "",
            &[&format!("{REPLICATE}, switch-wildcard-mode: {mode}")],
        ));
        for channel in [specific, any] {
            network.guard(channel, &[2]);
        }
        network.run(6);
        assert_eq!(
            (network.routes(2, 4).len(), selectors(&network)),
            (expected.len(), expected)
        );
        assert_eq!([specific, any].map(|channel| network.reached(channel)), [[2], [2]]);
    }
}

#[test]
fn tracking_tells_the_root_its_leaves_and_per_flow_spares_them_each_others_flows() {
    for (selective, mode, leaves, reached) in [
        (SELECTIVE[1], "no-leaf-info-required", 0, &[2, 3][..]),
        (SELECTIVE[1], "leaf-info-required", 1, &[2, 3]),
        (SELECTIVE[1], "leaf-info-required-per-flow", 2, &[2, 3]),
        (REPLICATE, "leaf-info-required", 1, &[2, 3]),
        (REPLICATE, "leaf-info-required-per-flow", 2, &[2]),
    ] {
        let item = format!("{selective}, switch-wildcard-mode: star-star, explicit-tracking-mode: {mode}");
        let mut network = Network::new(&with_selective(REPLICATE, "", &[&item]));
        for n in [2, 3] {
            network.guard(ssm(FOUR, 1, n.into()), &[n]);
        }
        network.run(6);
        assert_eq!(
            (network.routes(2, 4).len(), &network.reached(ssm(FOUR, 1, 2))[..]),
            (leaves, reached),
            "{item}"
        );
    }
}

#[test]
fn a_flow_moves_between_a_wildcard_tunnel_and_its_own_without_a_gap() {
    for [wide, narrow] in [[0, 1], [1, 0], [2, 1]].map(|pair| pair.map(|kind| SELECTIVE[kind])) {
        let items = [
            format!("{narrow}, switch-threshold: 100, FAMILY-source-addr: SOURCE"),
            format!("{wide}, switch-wildcard-mode: star-star"),
        ];
        let multicast = with_selective(REPLICATE, "switch-back-holddown-time: 0", &[&items[0], &items[1]]);
        let mut network = Network::new(&sender(REPLICATE));
        let channel = ssm(FOUR, 1, 1);
        network.reload(
            1,
            &[vpn("red", &multicast)
                .replacen("SOURCE", "198.18.0.1", 1)
                .replacen("SOURCE", "'2001:db8::1'", 1)],
        );
        network.guard(channel, &[2]);
        network.guard(ssm(FOUR, 2, 2), &[3]);
        for (kbps, reached) in [(0, &[2, 3][..]), (200, &[2]), (0, &[2, 3])] {
            network.traffic.entry(channel).or_default().0 = kbps;
            network.run(10);
            assert_eq!(network.reached(channel), reached);
        }
    }
}

#[test]
fn a_reload_of_the_selective_settings_loses_nothing() {
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    network.guard(channel, &[2]);
    for items in [&SELECTIVE[..1], &SELECTIVE[1..], &SELECTIVE[..1], &[]] {
        network.reload(1, &[vpn("red", &with_selective(REPLICATE, "", items))]);
        network.run(6);
        assert_eq!(network.reached(channel).len(), if items.is_empty() { 2 } else { 1 });
    }
}

#[test]
fn a_reload_keeps_the_tunnels_that_still_fit() {
    let mut network = Network::new(&with_selective(REPLICATE, "", &SELECTIVE[1..]));
    for group in [3, 2, 1] {
        network.guard(ssm(FOUR, 1, group), &[2]);
    }
    network.run(6);
    let copies = |network: &Network| [1, 2, 3].map(|group| network.copies(1, "red", ssm(FOUR, 1, group)));
    let before = copies(&network);
    network.reload(
        1,
        &[vpn(
            "red",
            &with_selective(REPLICATE, "tunnel-limit: 2", &[SELECTIVE[1]]),
        )],
    );
    network.run(1);
    assert_eq!(
        (&copies(&network)[..2], network.reached(ssm(FOUR, 1, 3))),
        (&before[..2], vec![2, 3])
    );
}
