//! The relay against scripted gateways, in virtual time.

mod limits;
mod memberships;
mod messages;
mod path;

use mcastd_config::RelayAddress;

use super::*;
use crate::proxy::Channel;
use crate::testing::*;
use crate::wire::amt::Dialect;
use crate::wire::gmp::RecordKind::{self, *};
use crate::wire::gmp::{self, Packet};

const FOUR: Plan = Plan(Family::Ipv4);

struct Site {
    /// The family of the tunnels.
    outer: Plan,
    relay: Relay,
    now: Time,
}

impl Site {
    fn new(outer: Plan, change: impl FnOnce(&mut config::Relay)) -> Self {
        let address = RelayAddress {
            family: outer.0,
            anycast_prefix: Some(outer.source(100).into()),
            local: Some(outer.source(101)),
            advertised: None,
        };
        let mut settings = config::Relay {
            addresses: vec![address],
            ..config::Relay::default()
        };
        change(&mut settings);
        Self {
            outer,
            relay: Relay::new(at(0), settings, entropy),
            now: at(0),
        }
    }

    /// Gateways 0 to 9 share one address, 10 to 19 the next, and so on.
    fn gateway(&self, n: u16) -> SocketAddr {
        SocketAddr::new(self.outer.source(200 + u32::from(n / 10)), 1000 + n)
    }

    fn send_to(&mut self, local: u32, n: u16, bytes: &[u8]) -> Option<Vec<u8>> {
        let ends = Endpoints {
            gateway: self.gateway(n),
            local: self.outer.source(local),
        };
        self.relay.handle(self.now, ends, bytes, &|_| Some(1500)).pop()
    }

    fn send(&mut self, n: u16, message: Message<'_>) -> Option<Vec<u8>> {
        self.send_to(101, n, &message.encode())
    }

    /// Returns the proof and the L flag.
    fn request(&mut self, n: u16) -> Option<(Proof, bool)> {
        let answer = self.send(
            n,
            Message::Request {
                nonce: 7,
                family: Family::Ipv4,
                dialect: Dialect::Standard,
            },
        )?;
        let Ok(Message::Query { proof, full, .. }) = Message::decode(self.outer.0, &answer) else {
            panic!("no Query")
        };
        Some((proof, full))
    }

    fn update(&mut self, n: u16, proof: Proof, record: gmp::Record) {
        let packet = &Packet::new(
            Family::of(record.group).unspecified(),
            0,
            gmp::Message::Report(vec![record]),
        )
        .encode();
        self.send(n, Message::Update { proof, packet });
    }

    fn report(&mut self, n: u16, record: gmp::Record) -> Proof {
        let (proof, _) = self.request(n).unwrap();
        self.update(n, proof, record);
        proof
    }

    fn join(&mut self, n: u16, kind: RecordKind, sources: &[u32]) -> Proof {
        self.report(n, FOUR.record(kind, sources))
    }

    fn run_to(&mut self, second: u64) {
        while let Some(deadline) = self.relay.deadline().filter(|&deadline| deadline <= at(second)) {
            self.relay.advance(deadline);
        }
        self.now = at(second);
    }

    /// The gateways that get this source of group 1.
    fn receivers(&self, inner: Plan, source: u32) -> Vec<u16> {
        let channel = Channel {
            group: inner.group(1),
            source: inner.source(source),
        };
        let mut gateways: Vec<_> = self
            .relay
            .tunnels
            .replication
            .targets(channel)
            .map(|(gateway, _)| gateway.port() - 1000)
            .collect();
        gateways.sort();
        gateways
    }

    fn mtu(&self) -> u16 {
        let channel = Channel {
            group: FOUR.group(1),
            source: FOUR.source(1),
        };
        self.relay.tunnels.replication.targets(channel).next().unwrap().1.mtu
    }

    fn refused(&self) -> Vec<Reason> {
        self.relay.statistics.refusals.keys().copied().collect()
    }
}
