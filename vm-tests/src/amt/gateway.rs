//! A gateway that does only what it is told: it neither repeats nor refreshes anything.

use std::cell::{Cell, Ref, RefCell};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};

use super::message::P_FLAG;
use super::{Message, PORT, Proof};
use crate::wire::{self, Kind, Packet, Record};
use crate::{Family, Host, Stream, eventually, wait_for};

/// The kernel holds what arrives until somebody asks.
const BUFFER_BYTES: usize = 32 << 20;

/// The source of the IGMP or MLD that a mock puts in a tunnel.
pub fn inner_source(family: Family) -> IpAddr {
    family.address("154.7.1.2", "fe80::99")
}

pub struct MockGateway {
    socket: UdpSocket,
    relay: SocketAddr,
    proof: Cell<Proof>,
    answers: RefCell<Vec<(Message, SocketAddr)>>,
    data: RefCell<Vec<Packet>>,
}

impl MockGateway {
    /// On a port of its own, at the address that the kernel picks for this relay.
    pub fn new(host: &Host, relay: IpAddr) -> Self {
        let probe = host
            .inside(|| UdpSocket::bind((Family::of(relay).unspecified(), 0)))
            .unwrap();
        probe.connect((relay, PORT)).unwrap();
        Self::at(host, probe.local_addr().unwrap().ip(), relay)
    }

    pub fn at(host: &Host, local: IpAddr, relay: IpAddr) -> Self {
        let socket = host.inside(|| UdpSocket::bind((local, 0))).unwrap();
        socket.set_nonblocking(true).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
        Self {
            socket,
            relay: SocketAddr::new(relay, PORT),
            proof: Cell::new(Proof::default()),
            answers: RefCell::new(Vec::new()),
            data: RefCell::new(Vec::new()),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// That of the last Query that was waited for.
    pub fn proof(&self) -> Proof {
        self.proof.get()
    }

    pub fn fresh_nonce() -> [u8; 4] {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes()
    }

    pub fn send(&self, message: &Message) {
        self.send_bytes(&message.encode());
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.socket.send_to(bytes, self.relay).unwrap();
    }

    /// The advertised relay, and where the answer came from.
    #[track_caller]
    pub fn discover(&self, address: IpAddr) -> (IpAddr, SocketAddr) {
        let asked = Self::fresh_nonce();
        self.socket
            .send_to(&Message::Discovery { nonce: asked }.encode(), (address, PORT))
            .unwrap();
        wait_for("an Advertisement arrives", || {
            self.answers().into_iter().find_map(|(message, sender)| match message {
                Message::Advertisement { nonce, relay } if nonce == asked => Some((relay, sender)),
                _ => None,
            })
        })
    }

    /// Returns the Query. The relay has by then handled all that was sent to it before.
    #[track_caller]
    pub fn request(&self, family: Family) -> Message {
        let request = Message::Request {
            nonce: Self::fresh_nonce(),
            flags: family.pick(0, P_FLAG),
        };
        self.request_with(&request.encode())
    }

    /// Sends a Request byte for byte, and returns the Query.
    #[track_caller]
    pub fn request_with(&self, bytes: &[u8]) -> Message {
        let earlier = self.answers().len();
        self.send_bytes(bytes);
        wait_for("a Query arrives", || {
            for (message, sender) in self.answers().into_iter().skip(earlier) {
                if let Message::Query { proof, .. } = message
                    && proof.nonce == bytes[4..8]
                {
                    assert_eq!(sender, self.relay, "the Query comes from the address that was asked");
                    self.proof.set(proof);
                    return Some(message);
                }
            }
            None
        })
    }

    /// Sends an Update with the last Query's MAC.
    pub fn update(&self, records: &[Record]) {
        self.update_with(wire::report(inner_source(Family::of(records[0].group)), records));
    }

    pub fn update_with(&self, packet: Vec<u8>) {
        self.send(&Message::Update {
            proof: self.proof(),
            packet,
        });
    }

    /// A whole handshake.
    #[track_caller]
    pub fn report(&self, records: &[Record]) {
        self.request(Family::of(records[0].group));
        self.update(records);
    }

    /// Joins the stream's source and group, and waits for its data.
    #[track_caller]
    pub fn watch(&self, stream: &Stream) {
        self.report(&[Record::new(Kind::Allow, stream.group, &[stream.source])]);
        self.expect_stream(stream);
    }

    /// Tears down the tunnel of that gateway, which may be this one.
    pub fn tear_down(&self, other: &Self) {
        self.send(&Message::Teardown {
            proof: other.proof(),
            gateway: other.address(),
        });
    }

    fn catch_up(&self) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok((length, sender)) = self.socket.recv_from(&mut buffer) {
            match Message::parse(&buffer[..length], Family::of(sender.ip())).expect("the message is well formed") {
                Message::Data(packet) => {
                    assert_eq!(sender, self.relay, "data comes from the address that was joined at");
                    let packet = Packet::parse(&packet, Duration::ZERO).expect("the packet is whole");
                    self.data.borrow_mut().push(packet);
                }
                message => self.answers.borrow_mut().push((message, sender)),
            }
        }
    }

    /// All but data, each with its sender.
    pub fn answers(&self) -> Vec<(Message, SocketAddr)> {
        self.catch_up();
        self.answers.borrow().clone()
    }

    /// What has come through the tunnel, in order of arrival.
    pub fn data(&self) -> Ref<'_, Vec<Packet>> {
        self.catch_up();
        self.data.borrow()
    }

    pub fn numbers(&self, stream: &Stream) -> Vec<u32> {
        self.data()
            .iter()
            .filter_map(|packet| packet.number_in(stream))
            .collect()
    }

    /// Waits for a datagram that is sent after this call.
    #[track_caller]
    pub fn expect_stream(&self, stream: &Stream) {
        let first = stream.next_fresh();
        eventually(&format!("the tunnel carries {stream}"), || {
            self.numbers(stream).last() >= Some(&first)
        });
    }
}
