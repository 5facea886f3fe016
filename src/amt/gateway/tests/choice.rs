//! Which relay a channel comes from, while sources pause and viewers come and go.

use proptest::prelude::*;

use super::*;

fn two_relays() -> Network {
    Network::new(vec![relay(1, false), relay(2, false)], |_| {})
}

fn channel(n: u32) -> Channel {
    Channel {
        group: FOUR.ssm_group(n),
        source: FOUR.source(1),
    }
}

impl Network {
    fn join(&mut self, n: u32) {
        self.set(channel(n).group, FOUR.include(&[1]));
        self.watched.push(channel(n));
    }

    fn leave(&mut self, n: u32) {
        self.set(channel(n).group, Filter::default());
        self.watched.retain(|&watched| watched != channel(n));
    }
}

#[test]
fn after_a_pause_of_any_length_the_first_packet_is_taken_from_the_preferred_relay() {
    for pause in [3, 7, 60, 1000] {
        let mut network = two_relays();
        network.join(1);
        network.run(3);
        for n in [1, 2] {
            network.remote(n).has_data = false;
        }
        network.run(pause);
        for n in [1, 2] {
            network.remote(n).has_data = true;
        }
        assert_eq!(network.served_by(channel(1)), Some(1));
        network.run_without_gap(4, channel(1));
        assert_eq!(
            (network.served_by(channel(1)), network.remote(2).relay.tunnel_count()),
            (Some(1), 0)
        );
    }
}

#[test]
fn a_channel_that_is_off_the_air_does_not_make_the_next_one_wait() {
    for with_data in [1, 2] {
        let mut network = two_relays();
        network.remote(3 - with_data).has_data = false;
        network.remote(with_data).lacks = vec![channel(9).group];
        for (old, new) in [(0, 1), (1, 9)] {
            network.leave(old);
            network.join(new);
            network.run(20);
        }
        network.leave(9);
        network.join(2);
        network.run_for(Duration::from_millis(50));
        assert_eq!(network.served_by(channel(2)), Some(with_data));
    }
}

#[test]
fn each_channel_comes_from_the_best_relay_that_has_it() {
    let mut network = two_relays();
    network.remote(1).lacks = vec![channel(1).group];
    network.join(1);
    network.run(7);
    network.join(2);
    network.run_without_gap(20, channel(1));
    assert_eq!([1, 2].map(|n| network.senders(channel(n))), [[2], [1]]);
}

#[test]
fn an_unroutable_relay_is_given_up_after_its_retries() {
    let mut network = Network::new(vec![relay(1, false), relay(2, false)], |settings| {
        settings.request.count = 50;
    });
    network.unroutable.push(relay(1, false).address);
    network.join(1);
    network.run(4);
    let tries = network
        .sent
        .iter()
        .take_while(|(_, to, _)| to.ip() == relay(1, false).address)
        .count();
    assert_eq!((tries, network.served_by(channel(1))), (3, Some(2)));
}

#[test]
fn a_channel_change_succeeds_at_the_tunnels_limit_however_late_the_leave() {
    let mut network = Network::new(vec![relay(1, false)], |_| {});
    network.start_relay(1, |settings| settings.limits.channels_per_tunnel = 2);
    for n in [1, 2] {
        network.join(n);
    }
    network.run(1);
    for n in 3..9 {
        network.join(n);
        network.run_without_gap(2, channel(1));
        network.leave(n - 1);
        network.run_without_gap(1, channel(1));
        assert_eq!(network.served_by(channel(n)), Some(1));
    }
}

#[test]
fn a_join_without_a_source_does_not_starve_the_source_specific_viewer() {
    let mut network = Network::new(vec![relay(1, false)], |_| {});
    network.join(1);
    network.run(1);
    network.set(channel(1).group, Filter::any_source());
    network.run_without_gap(600, channel(1));
}

#[test]
fn only_a_route_that_covers_the_relay_starts_a_cycle() {
    let mut network = Network::new(vec![relay(1, false)], |_| {});
    network.run(5);
    let requests = ["10.0.0.0/8", "::/0", "0.0.0.0/0"].map(|destination| {
        network.gateway.on_route_change(network.now, Some(net(destination)));
        network.run(2);
        network.sent_of(Kind::Request).len()
    });
    assert_eq!(requests, [1, 1, 2]);
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn whatever_has_happened_the_preferred_relay_ends_up_alone_with_what_is_wanted(
        steps in prop::collection::vec((0..4u8, 1..=3u32, 0..30u64), 1..10),
    ) {
        let mut network = Network::new((1..=3).map(|n| relay(n, n == 2)).collect(), |_| {});
        for (step, n, pause) in steps {
            match step {
                0 => network.join(n),
                1 => network.leave(n),
                2 => network.remote(n).dead ^= true,
                _ => network.remote(n).has_data ^= true,
            }
            network.run(pause);
        }
        for remote in network.relays.values_mut() {
            remote.dead = false;
            remote.has_data = true;
        }
        network.run(300);
        for channel in (1..=3).map(channel) {
            let expected = if network.watched.contains(&channel) { vec![1] } else { vec![] };
            prop_assert_eq!(network.senders(channel), expected.clone());
            prop_assert_eq!(network.served_by(channel), expected.first().copied());
        }
        prop_assert_eq!(network.gateway.sessions.len(), 1);
    }
}
