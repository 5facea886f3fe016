//! A relay with many tunnels. Each change goes from the bytes of an Update to a newly published table.

use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Duration;

use mcastd::amt::relay::{Ends, Relay};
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
    fn send(&mut self, n: u32, message: Message<'_>) -> Option<Vec<u8>> {
        let ends = Ends {
            gateway: SocketAddr::new(nth("198.18.0.0", n), 4000),
            local: nth("192.0.2.0", 1),
        };
        self.relay
            .handle(self.now, ends, &message.encode(), &|_| Some(1500))
            .pop()
    }

    fn update(&mut self, n: u32, kind: RecordKind) {
        let record = Record {
            kind,
            group: nth("232.0.0.0", n % CHANNELS),
            sources: vec![nth("203.0.113.0", 1)],
        };
        let packet = &Packet::new(Family::Ipv4.unspecified(), 0, gmp::Message::Report(vec![record])).encode();
        self.send(
            n,
            Message::Update {
                proof: self.proofs[n as usize],
                packet,
            },
        );
        black_box(self.relay.take_subscriptions());
        self.published = self.relay.take_replication().or(self.published.take());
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
            ..Default::default()
        };
        let relay = Relay::new(Time::START, settings, fastrand::fill);
        let mut this = Self {
            relay,
            proofs: Vec::new(),
            published: None,
            now: Time::START,
        };
        for n in 0..size {
            this.now = Time::START + Duration::from_micros(100) * n;
            let query = this
                .send(
                    n,
                    Message::Request {
                        nonce: 1,
                        family: Family::Ipv4,
                        dialect: Dialect::Standard,
                    },
                )
                .unwrap();
            let Ok(Message::Query { proof, .. }) = Message::decode(Family::Ipv4, &query) else {
                panic!("no Query")
            };
            this.proofs.push(proof);
            this.update(n, RecordKind::Allow);
        }
        this
    }

    fn len(&self) -> usize {
        self.relay.tunnel_count() as usize
    }

    fn join(&mut self, n: u32) {
        self.update(n, RecordKind::Allow);
    }

    fn refresh(&mut self, n: u32) {
        self.update(n, RecordKind::IsInclude);
    }

    fn leave(&mut self, n: u32) {
        self.update(n, RecordKind::Block);
    }
}
