//! Two PEs. The time runs from the viewers' wishes at one to the other's table for the data path, through BGP's bytes.

use std::time::Instant;

use mcastd::bgp::{self, ConnectionId};
use mcastd::membership::Filter;
use mcastd::mvpn::{Action, ProviderEdge, VpnId};
use mcastd::proxy::{Channel, TransitEvent};
use mcastd::time::Time;
use mcastd::tunnel::Replication;
use mcastd_config::{Config, Family};

use crate::nth;

const NOW: Time = Time::START;

struct Pair {
    /// The sender's PE, and the viewers'.
    ends: [(ProviderEdge, ConnectionId); 2],
    vpn: VpnId,
    table: Replication,
}

fn provider_edge(own: &str, other: &str) -> ProviderEdge {
    let mut config = Config::parse("", include_bytes!("../../config/examples/mvpn-pe.yaml")).unwrap();
    let bgp = config.bgp.as_mut().unwrap();
    (bgp.identity.address, bgp.identity.router_id) = (own.parse().unwrap(), own.parse().unwrap());
    bgp.neighbors = vec![mcastd_config::Neighbor::new(other.parse().unwrap())];
    config.vpns[0].families[0].max_flows = u32::MAX;
    ProviderEdge::new(NOW, bgp, &config.vpns, 1)
}

impl Pair {
    fn connected() -> Self {
        let (mut sender, mut viewer) = (
            provider_edge("192.0.2.1", "192.0.2.2"),
            provider_edge("192.0.2.2", "192.0.2.1"),
        );
        let [bgp::Action::Connect(outgoing)] = viewer.speaker.advance(NOW)[..] else {
            panic!("it does not connect")
        };
        viewer.speaker.on_connected(NOW, outgoing);
        let (incoming, vpn) = (
            sender.speaker.on_accepted(NOW, nth("192.0.2.0", 2)).unwrap(),
            sender.vpns().next().unwrap().0,
        );
        sender.set_prefixes(vpn, Family::Ipv4, ["198.51.100.0/24".parse().unwrap()].into());
        let mut pair = Self {
            ends: [(sender, incoming), (viewer, outgoing)],
            vpn,
            table: Replication::default(),
        };
        pair.ends
            .iter_mut()
            .for_each(|(end, _)| end.on_site_event(vpn, Family::Ipv4, TransitEvent::Attached(true)));
        pair.converge();
        pair
    }

    fn converge(&mut self) {
        let (mut quiet, mut turn) = (0, 0);
        while quiet < 3 {
            let (speaking, id) = &mut self.ends[turn];
            for action in speaking.advance(NOW, &|_, _| 0) {
                if let (Action::Replicate(_, table), 0) = (action, turn) {
                    self.table = table;
                }
            }
            let bytes = speaking.speaker.output(*id);
            (quiet, turn) = (if bytes.is_empty() { quiet + 1 } else { 0 }, 1 - turn);
            let (hearing, id) = &mut self.ends[turn];
            hearing.speaker.on_bytes(NOW, *id, &bytes);
        }
    }

    /// Milliseconds until every flow is sent, or none.
    fn set_all(&mut self, count: u32, wanted: bool) -> f64 {
        let channels: Vec<_> = (0..count)
            .map(|n| Channel {
                group: nth("232.0.0.0", n),
                source: nth("198.51.100.1", n % 200),
            })
            .collect();
        let start = Instant::now();
        for channel in &channels {
            let filter = Filter::include(wanted.then_some(channel.source).into_iter().collect());
            self.ends[1].0.on_site_event(
                self.vpn,
                Family::Ipv4,
                TransitEvent::Wanted(channel.group, filter.into()),
            );
        }
        self.converge();
        let elapsed = start.elapsed();
        assert!(
            channels
                .iter()
                .all(|&channel| self.table.targets(channel).count() == usize::from(wanted))
        );
        elapsed.as_secs_f64() * 1e3
    }
}

pub fn convergence() {
    const ROUNDS: usize = 5;
    for count in [1_000, 10_000, 100_000] {
        let mut pair = Pair::connected();
        let rounds = [(); ROUNDS].map(|()| [true, false].map(|wanted| pair.set_all(count, wanted)));
        let [joining, leaving] = [0, 1].map(|step| crate::median(rounds.map(|round| round[step])));
        let each = joining * 1e3 / f64::from(count);
        println!("  {count} routes: {joining:.0} ms to converge, {each:.1} µs each; {leaving:.0} ms to withdraw");
    }
}
