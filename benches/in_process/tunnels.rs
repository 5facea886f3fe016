//! A relay with many tunnels. Each change goes from the bytes of an Update to a newly published table.

use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Duration;

use mcastd::amt::relay::{Endpoints, Relay};
use mcastd::time::Time;
use mcastd::tunnel::Replication;
use mcastd::wire::amt::{Dialect, Message, Proof};
use mcastd::wire::gmp::{self, Packet, Record, RecordKind};
use mcastd_config::{Family, RelayAddress};

use crate::{Table, nth};

pub struct Tunnels<const CHANNELS: u32> {
    relay: Relay,
    proofs: Vec<Proof>,
    /// Held as a data-path thread would, so that a change has to copy its path.
    published: Option<Replication>,
    now: Time,
}

impl<const CHANNELS: u32> Tunnels<CHANNELS> {
    fn send(&mut self, number: u32, message: Message<'_>) -> Option<Vec<u8>> {
        let ends = Endpoints {
            gateway: SocketAddr::new(nth("198.18.0.0", number), 4000),
            local: nth("192.0.2.0", 1),
        };
        self.relay
            .handle(self.now, ends, &message.encode(), &|_| Some(1500))
            .pop()
    }

    fn update(&mut self, number: u32, kind: RecordKind) {
        let record = Record {
            kind,
            group: nth("232.0.0.0", number % CHANNELS),
            sources: vec![nth("203.0.113.0", 1)],
        };
        let packet = &Packet::new(Family::Ipv4.unspecified(), 0, gmp::Message::Report(vec![record])).encode();
        let proof = self.proofs[number as usize];
        self.send(number, Message::Update { proof, packet });
        black_box(self.relay.take_subscriptions());
        if let Some(table) = self.relay.take_replication() {
            self.published = Some(table);
        }
    }
}

impl<const CHANNELS: u32> Table for Tunnels<CHANNELS> {
    fn filled(size: u32) -> Self {
        let address = RelayAddress {
            family: Family::Ipv4,
            anycast_prefix: None,
            local: None,
            advertised: None,
        };
        let settings = mcastd_config::Relay {
            addresses: vec![address],
            ..mcastd_config::Relay::default()
        };
        let relay = Relay::new(Time::START, settings, fastrand::fill);
        let mut tunnels = Self {
            relay,
            proofs: Vec::new(),
            published: None,
            now: Time::START,
        };
        for number in 0..size {
            tunnels.now = Time::START + Duration::from_micros(100) * number;
            let request = Message::Request {
                nonce: 1,
                family: Family::Ipv4,
                dialect: Dialect::Standard,
            };
            let query = tunnels.send(number, request).unwrap();
            let Ok(Message::Query { proof, .. }) = Message::decode(Family::Ipv4, &query) else {
                panic!("no Query")
            };
            tunnels.proofs.push(proof);
            tunnels.update(number, RecordKind::Allow);
        }
        tunnels
    }

    fn len(&self) -> usize {
        self.relay.tunnel_count() as usize
    }

    fn join(&mut self, number: u32) {
        self.update(number, RecordKind::Allow);
    }

    fn refresh(&mut self, number: u32) {
        self.update(number, RecordKind::IsInclude);
    }

    fn leave(&mut self, number: u32) {
        self.update(number, RecordKind::Block);
    }
}
