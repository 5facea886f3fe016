//! A BGP neighbour that says what it is told to, with just enough of RFC 4271, 4760 and 6514.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use socket2::{Socket, Type};

use super::{AS, Backbone, Vpn};
use crate::wire::octets;
use crate::{Family, Host, PATIENCE};

pub const PORT: u16 = 179;
pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const NOTIFICATION: u8 = 3;
pub const KEEPALIVE: u8 = 4;
const HEADER_LENGTH: usize = 19;
const MCAST_VPN: u8 = 5;
const VPN_MULTICAST: u8 = 129;

fn length(bytes: &[u8]) -> [u8; 2] {
    u16::try_from(bytes.len()).unwrap().to_be_bytes()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [
        &[0xff; 16][..],
        &((HEADER_LENGTH + body.len()) as u16).to_be_bytes(),
        &[kind],
        body,
    ]
    .concat()
}

pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    const EXTENDED_LENGTH: u8 = 0x10;
    [&[flags | EXTENDED_LENGTH, code][..], &length(value), value].concat()
}

/// The body of an UPDATE.
pub fn update(attributes: &[u8]) -> Vec<u8> {
    [&[0, 0][..], &length(attributes), attributes].concat()
}

/// The PE of this number, as the author of routes. It need not exist.
#[derive(Clone, Copy)]
pub struct Author {
    pub core: Family,
    pub number: u32,
}

impl Author {
    pub fn address(self) -> IpAddr {
        Backbone::core_address(self.core, self.number)
    }

    fn router_id(self) -> Vec<u8> {
        octets(Backbone::core_address(Family::Ipv4, self.number))
    }

    /// That of [`super::PeConfig`].
    pub fn rd(self, vpn: Vpn) -> Vec<u8> {
        [&[0, 1][..], &self.router_id(), &(vpn.number() as u16).to_be_bytes()].concat()
    }

    /// The attributes that announce one MCAST-VPN route.
    fn announce(self, customers: Family, kind: u8, fields: &[u8], target: Vec<u8>) -> Vec<u8> {
        let next_hop = octets(self.address());
        let start = [0, customers.pick(1, 2), MCAST_VPN, next_hop.len() as u8];
        let reach = [&start[..], &next_hop, &[0, kind, fields.len() as u8], fields].concat();
        let [origin, as_path, local_preference] = [(1, &[0][..]), (2, &[]), (5, &[0, 0, 0, 100])];
        let mandatory = [origin, as_path, local_preference].map(|(code, value)| attribute(0x40, code, value));
        [attribute(0x80, 14, &reach), mandatory.concat(), target].concat()
    }

    /// An Intra-AS I-PMSI A-D route that asks for ingress replication to the endpoint.
    pub fn membership(self, vpn: Vpn, customers: Family, endpoint: IpAddr, label: u32) -> Vec<u8> {
        let target = [&[0, 2][..], &(AS as u16).to_be_bytes(), &vpn.number().to_be_bytes()].concat();
        let tunnel = [&[0, 6][..], &(label << 4).to_be_bytes()[1..], &octets(endpoint)].concat();
        let route = self.announce(
            customers,
            1,
            &[self.rd(vpn), octets(endpoint)].concat(),
            attribute(0xc0, 16, &target),
        );
        [route, attribute(0xc0, 22, &tunnel)].concat()
    }

    /// A Source Tree Join for the VRF that has this number in its VRF Route Import.
    pub fn join(self, upstream: Self, vpn: Vpn, import: u16, source: IpAddr, group: IpAddr) -> Vec<u8> {
        let sized = |address| [vec![Family::of(address).pick(32, 128)], octets(address)].concat();
        let fields = [upstream.rd(vpn), AS.to_be_bytes().into(), sized(source), sized(group)].concat();
        let (kind, code) = self.core.pick((1, 16), (0, 25));
        let target = [&[kind, 2][..], &octets(upstream.address()), &import.to_be_bytes()].concat();
        self.announce(Family::of(group), 7, &fields, attribute(0xc0, code, &target))
    }
}

/// A session without keepalives, since it offers a hold time of zero.
pub struct Session(pub TcpStream);

impl Session {
    /// Makes the TCP connection alone.
    #[track_caller]
    pub fn connect(host: &Host, local: IpAddr, remote: IpAddr) -> Self {
        let socket = host
            .inside(|| Socket::new(Family::of(local).domain(), Type::STREAM, None))
            .unwrap();
        socket.bind(&SocketAddr::new(local, 0).into()).unwrap();
        socket
            .connect_timeout(&SocketAddr::new(remote, PORT).into(), PATIENCE)
            .unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket.into())
    }

    #[track_caller]
    pub fn open(self, author: Author) -> Self {
        let family = |(afi, safi)| [1, 4, 0, afi, 0, safi];
        let families = [(1, MCAST_VPN), (2, MCAST_VPN), (1, VPN_MULTICAST), (2, VPN_MULTICAST)].map(family);
        let capabilities = [families.as_flattened(), &[65, 4], &AS.to_be_bytes()].concat();
        let parameters = [capabilities.len() as u8 + 2, 2, capabilities.len() as u8];
        let start = [&[4][..], &(AS as u16).to_be_bytes(), &[0, 0], &author.router_id()].concat();
        self.send(OPEN, &[&start[..], &parameters, &capabilities].concat());
        assert_eq!(self.receive().unwrap().0, OPEN);
        self.send(KEEPALIVE, &[]);
        assert_eq!(self.receive().unwrap().0, KEEPALIVE);
        self
    }

    #[track_caller]
    pub fn send(&self, kind: u8, body: &[u8]) {
        (&self.0).write_all(&message(kind, body)).unwrap();
    }

    #[track_caller]
    pub fn announce(&self, attributes: &[u8]) {
        self.send(UPDATE, &update(attributes));
    }

    /// The type and body of the next message.
    pub fn receive(&self) -> io::Result<(u8, Vec<u8>)> {
        let mut header = [0; HEADER_LENGTH];
        (&self.0).read_exact(&mut header)?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - HEADER_LENGTH];
        (&self.0).read_exact(&mut body)?;
        Ok((header[18], body))
    }

    /// Its code and subcode.
    #[track_caller]
    pub fn expect_notification(&self) -> [u8; 2] {
        loop {
            if let (NOTIFICATION, body) = self.receive().expect("a NOTIFICATION comes") {
                return [body[0], body[1]];
            }
        }
    }
}
