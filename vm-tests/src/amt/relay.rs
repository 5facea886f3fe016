//! A relay that answers Discovery and Requests, keeps what it hears, and sends data when it is told to.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::message::P_FLAG;
use super::{Message, PORT, Proof, inner_source};
use crate::wait::Repeater;
use crate::wire::{Kind, Packet, Query, Record};
use crate::{Family, Host, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    Standard,
    Silent,
    /// Sets the L flag.
    Full,
    /// Ignores a Request with the P flag at 0x01, and takes Updates only with the newest nonce.
    Linux,
    /// Queries in this family whatever was asked, with robustness 0 and without the G flag. Ignores nonce 0.
    Amtrelayd(Family),
}

#[derive(Clone, Debug)]
pub struct Heard {
    pub at: Instant,
    pub from: SocketAddr,
    pub message: Message,
    /// Those of an Update whose MAC is valid.
    pub records: Vec<Record>,
}

struct State {
    manner: Manner,
    advertised: IpAddr,
    issued: Vec<(SocketAddr, Proof)>,
    heard: Vec<Heard>,
}

#[must_use = "the relay stops when this is dropped"]
pub struct MockRelay {
    pub socket: UdpSocket,
    state: Arc<Mutex<State>>,
    _server: Repeater,
}

impl MockRelay {
    pub fn start(host: &Host, address: IpAddr, manner: Manner) -> Self {
        Self::on_port(host, SocketAddr::new(address, PORT), manner)
    }

    pub fn on_port(host: &Host, address: SocketAddr, manner: Manner) -> Self {
        let socket = host.inside(|| UdpSocket::bind(address)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let state = Arc::new(Mutex::new(State {
            manner,
            advertised: address.ip(),
            issued: vec![],
            heard: vec![],
        }));
        let shared = state.clone();
        let listener = socket.try_clone().unwrap();
        let server = Repeater::start(Duration::ZERO, move || {
            let mut buffer = [0; 2048];
            let Ok((length, from)) = listener.recv_from(&mut buffer) else {
                return;
            };
            let message = Message::parse(&buffer[..length], Family::of(from.ip())).expect("the message is well formed");
            if let Some(answer) = shared.lock().unwrap().hear(from, message) {
                listener.send_to(&answer.encode(), from).unwrap();
            }
        });
        Self {
            socket,
            state,
            _server: server,
        }
    }

    pub fn address(&self) -> IpAddr {
        self.socket.local_addr().unwrap().ip()
    }

    pub fn behave(&self, manner: Manner) {
        self.state.lock().unwrap().manner = manner;
    }

    /// Answers Discovery with this address instead of its own.
    pub fn advertise(&self, relay: IpAddr) {
        self.state.lock().unwrap().advertised = relay;
    }

    pub fn heard(&self) -> Vec<Heard> {
        self.state.lock().unwrap().heard.clone()
    }

    /// Returns the first message of that kind.
    #[track_caller]
    pub fn expect(&self, what: &str, wanted: impl Fn(&Heard) -> bool) -> Heard {
        wait_for(&format!("{} hears {what}", self.address()), || {
            self.heard().into_iter().find(&wanted)
        })
    }

    /// Waits for an Update that asks for the source by name, and returns its sender.
    #[track_caller]
    pub fn expect_join(&self, source: IpAddr, group: IpAddr) -> SocketAddr {
        let joins = |record: &Record| {
            matches!(record.kind, Kind::Allow | Kind::IsInclude | Kind::ToInclude)
                && record.group == group
                && record.sources.contains(&source)
        };
        let what = format!("a join of ({source}, {group})");
        let update = self.expect(&what, |heard| heard.records.iter().any(joins));
        update.from
    }

    pub fn send(&self, gateway: SocketAddr, message: &Message) {
        self.socket.send_to(&message.encode(), gateway).unwrap();
    }
}

impl Manner {
    fn ignores(self, message: &Message) -> bool {
        match self {
            Self::Standard | Self::Full => false,
            Self::Silent => true,
            Self::Linux => matches!(message, Message::Request { flags: P_FLAG, .. }),
            Self::Amtrelayd(_) => matches!(message, Message::Request { nonce, .. } if *nonce == [0; 4]),
        }
    }
}

impl State {
    /// Returns the answer.
    fn hear(&mut self, from: SocketAddr, message: Message) -> Option<Message> {
        let records = match &message {
            Message::Update { proof, packet } if self.honours(from, *proof) => {
                let report = Packet::parse(packet, Duration::ZERO).expect("the report is whole");
                report.records().to_vec()
            }
            _ => Vec::new(),
        };
        self.heard.push(Heard {
            at: Instant::now(),
            from,
            message: message.clone(),
            records,
        });
        if self.manner.ignores(&message) {
            return None;
        }
        match message {
            Message::Discovery { nonce } => Some(Message::Advertisement {
                nonce,
                relay: self.advertised,
            }),
            Message::Request { nonce, flags } => {
                let asked = if flags & P_FLAG == 0 {
                    Family::Ipv4
                } else {
                    Family::Ipv6
                };
                Some(self.query(from, nonce, asked))
            }
            _ => None,
        }
    }

    fn honours(&self, gateway: SocketAddr, proof: Proof) -> bool {
        if self.manner == Manner::Linux {
            self.issued.last() == Some(&(gateway, proof))
        } else {
            self.issued.contains(&(gateway, proof))
        }
    }

    fn query(&mut self, from: SocketAddr, nonce: [u8; 4], asked: Family) -> Message {
        let [high, low] = from.port().to_be_bytes();
        let proof = Proof {
            mac: [high, low, nonce[3], nonce[2], nonce[1], nonce[0]],
            nonce,
        };
        self.issued.push((from, proof));
        let (query, gateway) = match self.manner {
            Manner::Amtrelayd(family) => (
                Query {
                    robustness: 0,
                    ..Query::general(family)
                },
                None,
            ),
            _ => (Query::general(asked), Some(from)),
        };
        let packet = query.packet(inner_source(Family::of(query.group)));
        Message::Query {
            proof,
            full: self.manner == Manner::Full,
            packet,
            gateway,
        }
    }
}
