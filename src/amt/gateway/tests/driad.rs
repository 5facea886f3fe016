use super::*;

fn network(fallback: Vec<RelayCandidate>) -> Network {
    Network::new(fallback, |settings| settings.driad = true)
}

fn publish(network: &mut Network, source: u32, relays: &[RankedRelay]) {
    let resolution = Resolution::Relays {
        relays: relays.to_vec(),
        ttl: seconds(30),
    };
    network.dns.insert(FOUR.source(source), resolution);
}

#[test]
fn each_source_takes_its_best_relay_and_the_d_bit_skips_discovery() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(20, relay(3, false)), (10, relay(1, false))]);
    publish(&mut network, 2, &[(10, relay(2, true))]);
    network.run(5);
    assert!(network.sent.is_empty());
    network.watch(FOUR, &[1, 2]);
    network.run(1);
    assert_eq!(
        (
            [1, 2].map(|n| network.server(FOUR, n)),
            network.sent_of(Kind::Discovery).len()
        ),
        ([Some(1), Some(2)], 1)
    );
    network.watch(FOUR, &[2]);
    network.run(3);
    assert_eq!([1, 2, 3].map(|n| network.remote(n).relay.tunnel_count()), [0, 1, 0]);
    assert_eq!((network.gateway.sessions.len(), network.gateway.paths().len()), (1, 1));
}

#[test]
fn a_dead_full_or_silent_relay_gives_way_to_the_next_and_takes_over_again() {
    let faults: [fn(&mut Network); 3] = [
        |network| network.remote(1).dead = true,
        |network| network.start_relay(1, |settings| settings.limits.tunnels = 0),
        |network| network.remote(1).has_data = false,
    ];
    for (spoil, (limit, absence)) in faults.into_iter().zip([(16, 14), (1, 605), (6, 130)]) {
        let mut network = network(vec![]);
        publish(&mut network, 1, &[(1, relay(1, false)), (2, relay(2, false))]);
        spoil(&mut network);
        network.watch(FOUR, &[1]);
        network.run(limit);
        assert_eq!(network.server(FOUR, 1), Some(2));
        network.start_relay(1, |_| {});
        network.run_without_gap(absence, network.watched[0]);
        assert_eq!(
            (network.server(FOUR, 1), network.remote(2).relay.tunnel_count()),
            (Some(1), 0)
        );
    }
}

#[test]
fn a_relay_that_is_silent_on_trial_is_held_down_for_three_minutes() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[1, 2, 3].map(|n| (n as u8, relay(n, false))));
    for n in 1..=3 {
        network.remote(n).has_data = false;
    }
    network.watch(FOUR, &[1]);
    network.run(20);
    network.remote(2).has_data = true;
    network.run(160);
    assert_eq!((network.server(FOUR, 1), network.fault()), (None, Some(Fault::NoData)));
    network.run(20);
    assert_eq!(network.server(FOUR, 1), Some(2));
}

#[test]
fn an_equal_relay_is_no_reason_to_move() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(1, relay(1, false)), (1, relay(2, false))]);
    network.watch(FOUR, &[1]);
    network.run(1);
    let first = network.server(FOUR, 1).unwrap();
    network.run(600);
    assert_eq!(
        (
            network.server(FOUR, 1),
            network.remote(3 - first).relay.statistics().received.request
        ),
        (Some(first), 0)
    );
}

#[test]
fn a_family_that_is_unroutable_or_leads_nowhere_costs_no_second() {
    let six = RelayCandidate {
        address: SIX.source(101),
        discover: false,
    };
    for (precedence, is_routed) in [(0, false), (1, true), (1, true), (1, true), (1, true)] {
        let mut network = network(vec![]);
        publish(&mut network, 1, &[(precedence, six), (1, relay(1, false))]);
        if !is_routed {
            network.unroutable.push(six.address);
        }
        network.watch(FOUR, &[1]);
        network.run_for(Duration::from_millis(300));
        assert_eq!(network.server(FOUR, 1), Some(1));
    }
}

#[test]
fn a_source_viewer_loses_nothing_when_the_any_source_viewer_before_it_leaves() {
    let mut network = network(vec![relay(2, false)]);
    let channel = Channel {
        group: FOUR.group(1),
        source: FOUR.source(1),
    };
    publish(&mut network, 1, &[(1, relay(1, true))]);
    network.watched.push(channel);
    network.set(channel.group, Filter::any_source());
    network.run(3);
    network.set(channel.group, FOUR.include(&[1]));
    network.run_without_gap(6, channel);
    assert_eq!(
        (network.served_by(channel), network.remote(2).relay.tunnel_count()),
        (Some(1), 0)
    );
}

#[test]
fn two_addresses_of_one_relay_do_not_undo_each_others_joins() {
    let mut network = network(vec![relay(1, true)]);
    let channel = Channel {
        group: FOUR.group(1),
        source: FOUR.source(1),
    };
    publish(&mut network, 1, &[(1, relay(1, false))]);
    network.watched.push(channel);
    network.set(channel.group, FOUR.include(&[1]));
    network.run(3);
    for filter in [Filter::any_source(), FOUR.include(&[1])] {
        network.set(channel.group, filter);
        network.run_without_gap(10, channel);
    }
}

#[test]
fn relays_that_are_all_down_keep_being_tried_in_turn() {
    for survivor in [1, 2] {
        let mut network = network(vec![]);
        publish(&mut network, 1, &[(1, relay(1, false)), (2, relay(2, false))]);
        for n in [1, 2] {
            network.start_relay(n, |settings| settings.limits.tunnels = 0);
        }
        network.watch(FOUR, &[1]);
        network.run(100);
        assert!(network.sent.len() < 100);
        network.start_relay(survivor, |_| {});
        network.run(30);
        assert_eq!(network.server(FOUR, 1), Some(survivor));
    }
}

#[test]
fn a_record_holds_until_its_ttl_ends_and_through_a_failure_of_dns() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(1, relay(1, false))]);
    network.watch(FOUR, &[1]);
    network.run(1);
    publish(&mut network, 1, &[(1, relay(2, false))]);
    network.run(28);
    assert_eq!((network.server(FOUR, 1), network.lookups.len()), (Some(1), 1));
    network.run_without_gap(5, network.watched[0]);
    assert_eq!(
        (network.server(FOUR, 1), network.remote(1).relay.tunnel_count()),
        (Some(2), 0)
    );
    network.dns.insert(FOUR.source(1), Resolution::Failed);
    network.run(100);
    assert_eq!(network.server(FOUR, 1), Some(2));
}

#[test]
fn the_configured_relay_serves_what_dns_does_not_know_but_not_what_it_forbids() {
    let mut network = network(vec![relay(3, true)]);
    publish(&mut network, 2, &[]);
    network.watch(FOUR, &[1, 2]);
    network.set(FOUR.group(1), Filter::any_source());
    network.run(2);
    let any_source = network.served_by(Channel {
        group: FOUR.group(1),
        source: FOUR.source(2),
    });
    assert_eq!(
        [network.server(FOUR, 1), network.server(FOUR, 2), any_source],
        [Some(3), None, Some(3)]
    );
    assert_eq!(network.gateway.paths()[2].fault, Some(Fault::DnsForbids));
}

#[test]
fn sources_and_the_rate_of_look_ups_are_bounded() {
    let mut network = network(vec![]);
    network.set(FOUR.ssm_group(1), FOUR.include(&Vec::from_iter(1..=1000)));
    network.set(FOUR.ssm_group(2), FOUR.include(&Vec::from_iter(1001..=1100)));
    network.run(1);
    assert_eq!(
        (network.gateway.paths().len(), network.fault()),
        (1 + MAX_SOURCES, Some(Fault::TooManySources))
    );
    assert_eq!(network.lookups.len(), 20);
}

#[test]
fn a_silent_source_costs_no_other_its_place_on_a_full_relay() {
    let mut network = network(vec![]);
    for source in 1..=2 {
        publish(&mut network, source, &[(1, relay(1, false))]);
    }
    network.watch(FOUR, &[1, 2]);
    network.watched.truncate(1);
    network.run(1);
    network.meddler = Box::new(|_, bytes| {
        const L_FLAG: u8 = 0x02;
        if Kind::of(bytes) == Some(Kind::Query) {
            bytes[1] |= L_FLAG;
        }
        true
    });
    network.run(600);
    assert_eq!(
        (network.server(FOUR, 1), network.gateway.paths()[1].fault),
        (Some(1), Some(Fault::RelayFull))
    );
}

#[test]
fn changing_channel_and_back_remembers_that_a_relay_is_dead() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(1, relay(1, false)), (2, relay(2, false))]);
    network.remote(1).dead = true;
    for (sources, duration) in [(&[1][..], 16), (&[], 5), (&[1], 1)] {
        network.watch(FOUR, sources);
        network.run(duration);
    }
    assert_eq!((network.server(FOUR, 1), network.lookups.len()), (Some(2), 1));
}

#[test]
fn short_ttls_starve_no_source_of_its_look_up() {
    let mut network = network(vec![]);
    for source in 1..=40 {
        network.dns.insert(
            FOUR.source(source),
            Resolution::Relays {
                relays: vec![(1, relay(1, false))],
                ttl: seconds(1),
            },
        );
    }
    network.watch(FOUR, &Vec::from_iter(1..=40));
    network.run(4);
    assert_eq!(network.server(FOUR, 40), Some(1));
}

#[test]
fn a_relay_whose_name_does_not_resolve_for_once_is_kept() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(1, relay(1, false)), (2, relay(2, false))]);
    network.watch(FOUR, &[1]);
    network.run(1);
    network.dns.insert(
        FOUR.source(1),
        Resolution::SomeRelays {
            relays: vec![(2, relay(2, false))],
            ttl: seconds(10),
            in_doubt: vec![Family::Ipv4],
        },
    );
    network.run(60);
    assert_eq!(network.server(FOUR, 1), Some(1));
}

#[test]
fn an_any_source_join_leaves_a_source_with_its_relay() {
    let mut network = network(vec![]);
    let channel = Channel {
        group: FOUR.group(1),
        source: FOUR.source(1),
    };
    publish(&mut network, 1, &[(1, relay(1, false))]);
    network.watched.push(channel);
    for filter in [FOUR.include(&[1]), Filter::any_source()] {
        network.set(channel.group, filter);
        network.run(300);
        assert_eq!(network.served_by(channel), Some(1));
    }
}

#[test]
fn another_address_of_the_same_relay_takes_over_without_a_gap() {
    let mut network = network(vec![]);
    publish(&mut network, 1, &[(1, relay(1, false))]);
    network.watch(FOUR, &[1]);
    for round in 0..8 {
        network.run(30);
        publish(&mut network, 1, &[(1, relay(1, round % 2 == 0))]);
        network.run(2);
        assert_eq!(network.server(FOUR, 1), Some(1));
    }
}
