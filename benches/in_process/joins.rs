//! Two PEs. The time runs from the viewers' joins at one to the other's table for the data path, through BGP's bytes.

use std::time::Instant;

use mcastd::bgp::{self, ConnectionId};
use mcastd::membership::Filter;
use mcastd::mvpn::{Action, ProviderEdge, VpnId};
use mcastd::proxy::{Channel, TransitEvent};
use mcastd::time::Time;
use mcastd::tunnel::Replication;
use mcastd_config::{Config, Family};

use crate::{median, nth};

const NOW: Time = Time::START;

struct Pair {
    sender: End,
    viewer: End,
    vpn: VpnId,
    /// The sender's.
    table: Replication,
}

/// One PE, with its end of the BGP session.
struct End {
    edge: ProviderEdge,
    connection: ConnectionId,
}

impl End {
    /// Returns whether there was anything to say.
    fn speak_to(&mut self, other: &mut Self) -> bool {
        let bytes = self.edge.speaker.output(self.connection);
        other.edge.speaker.on_bytes(NOW, other.connection, &bytes);
        !bytes.is_empty()
    }
}

fn provider_edge(own: &str, other: &str) -> ProviderEdge {
    let mut config = Config::parse("", include_bytes!("../../config/examples/mvpn-pe.yaml")).unwrap();
    let bgp = config.bgp.as_mut().unwrap();
    bgp.identity.address = own.parse().unwrap();
    bgp.identity.router_id = own.parse().unwrap();
    bgp.neighbors = vec![mcastd_config::Neighbor::new(other.parse().unwrap())];
    config.vpns[0].families[0].max_flows = u32::MAX;
    ProviderEdge::new(NOW, bgp, &config.vpns, 1)
}

impl Pair {
    fn connected() -> Self {
        let mut sender = provider_edge("192.0.2.1", "192.0.2.2");
        let mut viewer = provider_edge("192.0.2.2", "192.0.2.1");
        let [bgp::Action::Connect(outgoing)] = viewer.speaker.advance(NOW)[..] else {
            panic!("it does not connect")
        };
        viewer.speaker.on_connected(NOW, outgoing);
        let incoming = sender.speaker.on_accepted(NOW, nth("192.0.2.0", 2)).unwrap();
        let (vpn, _) = sender.vpns().next().unwrap();
        sender.set_prefixes(vpn, Family::Ipv4, ["198.51.100.0/24".parse().unwrap()].into());
        sender.on_site_event(vpn, Family::Ipv4, TransitEvent::Attached(true));
        viewer.on_site_event(vpn, Family::Ipv4, TransitEvent::Attached(true));
        let mut pair = Self {
            sender: End {
                edge: sender,
                connection: incoming,
            },
            viewer: End {
                edge: viewer,
                connection: outgoing,
            },
            vpn,
            table: Replication::default(),
        };
        pair.converge();
        pair
    }

    fn converge(&mut self) {
        let mut quiet_turns = 0;
        let mut is_senders_turn = true;
        while quiet_turns < 3 {
            let has_spoken = if is_senders_turn {
                self.run_sender()
            } else {
                self.run_viewer()
            };
            quiet_turns = if has_spoken { 0 } else { quiet_turns + 1 };
            is_senders_turn = !is_senders_turn;
        }
    }

    fn run_sender(&mut self) -> bool {
        for action in self.sender.edge.advance(NOW, &|_, _| 0) {
            if let Action::Replicate(_, table) = action {
                self.table = table;
            }
        }
        self.sender.speak_to(&mut self.viewer)
    }

    fn run_viewer(&mut self) -> bool {
        self.viewer.edge.advance(NOW, &|_, _| 0);
        self.viewer.speak_to(&mut self.sender)
    }

    /// Milliseconds until every flow is sent, or none.
    fn set_all(&mut self, count: u32, wanted: bool) -> f64 {
        let channels: Vec<_> = (0..count)
            .map(|number| Channel {
                group: nth("232.0.0.0", number),
                source: nth("198.51.100.1", number % 200),
            })
            .collect();
        let start = Instant::now();
        for channel in &channels {
            let filter = if wanted {
                Filter::include(vec![channel.source].into())
            } else {
                Filter::default()
            };
            let event = TransitEvent::Wanted(channel.group, filter.into());
            self.viewer.edge.on_site_event(self.vpn, Family::Ipv4, event);
        }
        self.converge();
        let elapsed = start.elapsed();
        for channel in channels {
            assert_eq!(self.table.targets(channel).count(), usize::from(wanted));
        }
        elapsed.as_secs_f64() * 1e3
    }
}

pub fn convergence() {
    const ROUNDS: usize = 5;
    for count in [1_000, 10_000, 100_000] {
        let mut pair = Pair::connected();
        let mut joining = Vec::new();
        let mut leaving = Vec::new();
        for _ in 0..ROUNDS {
            joining.push(pair.set_all(count, true));
            leaving.push(pair.set_all(count, false));
        }
        let joining = median(joining);
        let leaving = median(leaving);
        let each = joining * 1e3 / f64::from(count);
        println!("  {count} routes: {joining:.0} ms to converge, {each:.1} µs each; {leaving:.0} ms to withdraw");
    }
}
