use proptest::prelude::*;

use super::*;

fn watching(discover: bool) -> Network {
    let mut network = Network::new(vec![relay(1, discover)], |_| {});
    network.watch(FOUR, &[1]);
    network.run(2);
    assert_eq!(network.server(FOUR, 1), Some(1));
    network
}

#[test]
fn one_tunnel_carries_both_families_for_as_long_as_they_are_wanted() {
    for discover in [true, false] {
        let mut network = watching(discover);
        network.watch(SIX, &[1]);
        network.run(1000);
        assert_eq!(
            [network.server(FOUR, 1), network.server(SIX, 1), network.server(SIX, 2)],
            [Some(1), Some(1), None]
        );
        assert_eq!(network.sent_of(Kind::Discovery).len(), usize::from(discover));
        assert_eq!(
            network.sent_of(Kind::Request).len(),
            1 + 2 * 8,
            "one cycle in each query interval"
        );
        for plan in both() {
            network.watch(plan, &[]);
        }
        network.run(1);
        assert_eq!(
            (network.remote(1).relay.tunnel_count(), network.gateway.paths()[0].state),
            (0, TunnelState::Up)
        );
    }
}

#[test]
fn an_any_source_join_keeps_its_blocked_sources_out_and_site_groups_stay_home() {
    let mut network = Network::new(vec![relay(1, false)], |_| {});
    network.set(FOUR.group(1), FOUR.exclude(&[2]));
    network.set(ip("239.255.255.250"), Filter::any_source());
    network.run(2);
    let servers = [1, 2].map(|n| {
        network.served_by(Channel {
            group: FOUR.group(1),
            source: FOUR.source(n),
        })
    });
    assert_eq!((servers, network.gateway.paths()[0].groups), ([Some(1), None], 1));
}

#[test]
fn retransmissions_back_off_with_one_nonce_and_a_new_round_has_a_new_one() {
    for (discover, kind, fault) in [
        (true, Kind::Discovery, Fault::NoAdvertisement),
        (false, Kind::Request, Fault::NoQuery),
    ] {
        let retransmission = config::Retransmission {
            initial_timeout: seconds(2),
            count: 4,
        };
        let mut network = Network::new(vec![relay(9, discover)], |settings| {
            if discover {
                settings.discovery = retransmission;
            } else {
                settings.request = retransmission;
            }
        });
        network.run(3000);
        let sent = network.sent_of(kind);
        for (n, pair) in sent.windows(2).enumerate() {
            let pause = pair[1].0.since(pair[0].0);
            assert!(
                seconds(2) <= pause && pause <= seconds((2 << n.min(9)).min(120)),
                "{n}: {pause:?}"
            );
            assert_eq!(pair[0].1 == pair[1].1, n % 5 != 4);
        }
        assert!((25..100).contains(&sent.len()));
        assert_eq!(network.fault(), Some(fault));
    }
}

#[test]
fn the_stream_returns_soon_after_an_outage_of_any_length() {
    for (outage, icmp) in [(0, false), (20, true), (20, false), (5000, true), (5000, false)] {
        let mut network = watching(true);
        network.remote(1).dead = true;
        network.sends_icmp = icmp;
        network.run(outage);
        network.start_relay(1, |_| {});
        network.run(11);
        assert_eq!((network.server(FOUR, 1), network.fault()), (Some(1), None));
    }
}

#[test]
fn unreachable_gives_up_a_relay_after_the_configured_retries() {
    for retries in [0, 2] {
        let mut network = Network::new(vec![relay(9, false), relay(1, false)], |settings| {
            settings.unreachable_retries = retries;
        });
        network.sends_icmp = true;
        network.watch(FOUR, &[1]);
        network.run(4);
        let tries = network
            .sent
            .iter()
            .take_while(|(_, to, _)| to.ip() == relay(9, false).address)
            .count();
        assert_eq!((tries, network.server(FOUR, 1)), (1 + retries as usize, Some(1)));
    }
}

#[test]
fn a_changed_nat_mapping_is_torn_down_and_replaced() {
    let mut network = watching(true);
    network.mapping.set_port(6000);
    network.run(8);
    let tunnels: Vec<_> = network
        .remote(1)
        .relay
        .tunnels_after(None)
        .map(|row| row.gateway.port())
        .collect();
    assert_eq!(
        (tunnels, network.server(FOUR, 1), network.sent_of(Kind::Teardown).len()),
        (vec![6000], Some(1), 2)
    );
}

#[test]
fn a_full_relay_gets_no_update_until_it_has_room() {
    let mut network = Network::new(vec![relay(1, true)], |_| {});
    network.start_relay(1, |settings| settings.limits.tunnels = 0);
    network.watch(FOUR, &[1]);
    network.run(100);
    assert_eq!(
        (network.sent_of(Kind::Update).len(), network.fault()),
        (0, Some(Fault::RelayFull))
    );
    assert!((10..60).contains(&network.sent_of(Kind::Discovery).len()));
    network.start_relay(1, |_| {});
    network.run(11);
    assert_eq!(network.server(FOUR, 1), Some(1));
}

#[test]
fn answers_with_a_wrong_nonce_or_sender_are_ignored() {
    for kind in [Kind::Advertisement, Kind::Query] {
        for wrong_sender in [true, false] {
            let mut network = Network::new(vec![relay(1, true)], |_| {});
            network.meddler = Box::new(move |from, bytes| {
                if Kind::of(bytes) != Some(kind) {
                    return true;
                }
                if wrong_sender {
                    from.set_port(9);
                } else {
                    let nonce_offset = if kind == Kind::Query { 8 } else { 4 };
                    bytes[nonce_offset] ^= 1;
                }
                true
            });
            network.run(5);
            assert!(network.gateway.paths()[0].state < TunnelState::Up && network.gateway.counters().ignored > 0);
        }
    }
}

#[test]
fn ipv6_flows_from_a_linux_relay_and_from_amtrelayd() {
    let linux: Meddler = Box::new(|from, bytes| {
        if Kind::of(bytes) == Some(Kind::Advertisement) {
            from.set_ip(relay(1, false).address);
        }
        !bytes.starts_with(&[Kind::Request as u8, 1])
    });
    let amtrelayd: Meddler = Box::new(|_, bytes| {
        if Kind::of(bytes) == Some(Kind::Request) {
            bytes[1] = 0;
        }
        true
    });
    for meddler in [linux, amtrelayd] {
        let mut network = Network::new(vec![relay(1, true)], |_| {});
        network.meddler = meddler;
        network.watch(SIX, &[1]);
        for _ in 0..100 {
            network.run(3);
            assert_eq!(
                (network.server(SIX, 1), network.gateway.paths()[0].state),
                (Some(1), TunnelState::Up)
            );
        }
    }
}

#[test]
fn stopping_leaves_and_tears_down() {
    let mut network = watching(true);
    network.gateway.stop();
    network.run(2);
    assert_eq!(
        (
            network.remote(1).relay.tunnel_count(),
            network.sent_of(Kind::Teardown).len()
        ),
        (0, 1)
    );
    assert!(!network.gateway.is_closing());
}

#[test]
fn a_restarted_gateway_takes_data_at_once_and_a_new_relay_replaces_the_old() {
    for (n, server_at_once) in [(1, Some(1)), (2, None)] {
        let mut network = watching(true);
        let saved = network.gateway.save();
        let settings = config::Gateway::new("amt0", vec![relay(n, true)]);
        network.gateway = Gateway::new(network.now, settings, Boundary::site(), entropy);
        network.gateway.restore(network.now, saved);
        assert_eq!(network.server(FOUR, 1), server_at_once);
        network.run(10);
        assert_eq!(
            (network.server(FOUR, 1), network.remote(3 - n).relay.tunnel_count()),
            (Some(n), 0)
        );
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn after_any_losses_and_restarts_the_relay_sends_what_is_wanted(
        seed in any::<u64>(),
        steps in prop::collection::vec((any_family(), few_sources(), 0..4u8, 0..20u64), 1..8),
    ) {
        let mut network = Network::new(vec![relay(1, true)], |_| {});
        let mut random = fastrand::Rng::with_seed(seed);
        let mut wanted = [vec![], vec![]];
        network.meddler = Box::new(move |_, _| random.u8(..3) > 0);
        for (family, sources, mishap, pause) in steps {
            network.watch(Plan(family), &sources);
            wanted[family as usize] = sources;
            match mishap {
                0 => network.start_relay(1, |_| {}),
                1 => network.mapping.set_port(network.mapping.port() + 1),
                _ => {}
            }
            network.run(pause);
        }
        network.meddler = Box::new(|_, _| true);
        // A channel whose leave was lost has to time out at the relay.
        network.run(400);
        for (plan, source) in both().into_iter().flat_map(|plan| (1..=4).map(move |source| (plan, source))) {
            prop_assert_eq!(network.server(plan, source).is_some(), wanted[plan.0 as usize].contains(&source));
        }
        prop_assert_eq!(network.remote(1).relay.channel_count() as usize, wanted.concat().len());
    }
}
