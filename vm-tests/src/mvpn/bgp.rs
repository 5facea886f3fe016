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
const VERSION: u8 = 4;
const HEADER_LENGTH: usize = 19;

// The optional parameter of an OPEN, and what it holds.
const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
const EXTENDED_NEXT_HOP: u8 = 5;
const FOUR_OCTET_AS: u8 = 65;

// Subsequent address families.
const MCAST_VPN: u8 = 5;
const VPN_MULTICAST: u8 = 129;

// Flags of path attributes.
const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

// Path attributes.
const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const LOCAL_PREF: u8 = 5;
const MP_REACH_NLRI: u8 = 14;
const EXTENDED_COMMUNITIES: u8 = 16;
const PMSI_TUNNEL: u8 = 22;
const IPV6_EXTENDED_COMMUNITIES: u8 = 25;

// MCAST-VPN route types.
const INTRA_AS_I_PMSI: u8 = 1;
const S_PMSI: u8 = 3;
const SOURCE_TREE_JOIN: u8 = 7;

// Sub-types of extended communities.
const ROUTE_TARGET: u8 = 2;
const ROUTE_IMPORT: u8 = 0x0b;

const LEAF_INFORMATION_REQUIRED: u8 = 1;
/// A PMSI tunnel type.
const INGRESS_REPLICATION: u8 = 6;

fn afi(family: Family) -> u8 {
    family.pick(1, 2)
}

/// The label is in the high-order 20 bits (RFC 6514 section 5).
fn label_field(label: u32) -> [u8; 3] {
    let [_, field @ ..] = (label << 4).to_be_bytes();
    field
}

/// An address after its length in bits.
fn sized(address: IpAddr) -> Vec<u8> {
    [vec![Family::of(address).pick(32, 128)], octets(address)].concat()
}

/// That of [`super::PeConfig`].
fn route_target(vpn: Vpn) -> Vec<u8> {
    [
        &[0, ROUTE_TARGET][..],
        &(AS as u16).to_be_bytes(),
        &vpn.number().to_be_bytes(),
    ]
    .concat()
}

fn length(bytes: &[u8]) -> [u8; 2] {
    u16::try_from(bytes.len()).unwrap().to_be_bytes()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    let marker = [0xff; 16];
    let length = (HEADER_LENGTH + body.len()) as u16;
    [&marker[..], &length.to_be_bytes(), &[kind], body].concat()
}

pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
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
        let nlri = [&[kind, fields.len() as u8], fields].concat();
        self.reach(customers, MCAST_VPN, &nlri, target)
    }

    fn reach(self, customers: Family, safi: u8, nlri: &[u8], target: Vec<u8>) -> Vec<u8> {
        let zero_rd = vec![0; if safi == MCAST_VPN { 0 } else { 8 }];
        let next_hop = [zero_rd, octets(self.address())].concat();
        let start = [0, afi(customers), safi, next_hop.len() as u8];
        let reach = [&start[..], &next_hop, &[0], nlri].concat();
        [
            attribute(OPTIONAL, MP_REACH_NLRI, &reach),
            attribute(TRANSITIVE, ORIGIN, &[0]),
            attribute(TRANSITIVE, AS_PATH, &[]),
            attribute(TRANSITIVE, LOCAL_PREF, &100_u32.to_be_bytes()),
            target,
        ]
        .concat()
    }

    /// An Intra-AS I-PMSI A-D route that asks for ingress replication to the endpoint.
    pub fn membership(self, vpn: Vpn, customers: Family, endpoint: IpAddr, label: u32) -> Vec<u8> {
        let tunnel = [&[0, INGRESS_REPLICATION][..], &label_field(label), &octets(endpoint)].concat();
        self.membership_with(vpn, customers, endpoint, &tunnel)
    }

    /// The same of a BFER in sub-domain 0.
    pub fn bier_membership(self, vpn: Vpn, customers: Family, prefix: IpAddr, bfr_id: u16) -> Vec<u8> {
        const BIER: u8 = 11;
        let tunnel = [
            &[0, BIER][..],
            &label_field(16),
            &[0],
            &bfr_id.to_be_bytes(),
            &octets(prefix),
        ]
        .concat();
        self.membership_with(vpn, customers, prefix, &tunnel)
    }

    fn membership_with(self, vpn: Vpn, customers: Family, origin: IpAddr, tunnel: &[u8]) -> Vec<u8> {
        let fields = [self.rd(vpn), octets(origin)].concat();
        let target = attribute(OPTIONAL | TRANSITIVE, EXTENDED_COMMUNITIES, &route_target(vpn));
        let tunnel = attribute(OPTIONAL | TRANSITIVE, PMSI_TUNNEL, tunnel);
        [self.announce(customers, INTRA_AS_I_PMSI, &fields, target), tunnel].concat()
    }

    /// An S-PMSI A-D route for every flow, whose tunnel of ingress replication has no identifier.
    pub fn wildcard_tunnel(self, vpn: Vpn, customers: Family) -> Vec<u8> {
        let fields = [self.rd(vpn), vec![0, 0], octets(self.address())].concat();
        let target = attribute(OPTIONAL | TRANSITIVE, EXTENDED_COMMUNITIES, &route_target(vpn));
        let tunnel = [LEAF_INFORMATION_REQUIRED, INGRESS_REPLICATION, 0, 0, 0];
        let tunnel = attribute(OPTIONAL | TRANSITIVE, PMSI_TUNNEL, &tunnel);
        [self.announce(customers, S_PMSI, &fields, target), tunnel].concat()
    }

    /// A host route of SAFI 129, with a label where RFC 6514 has none.
    pub fn labelled_source(self, vpn: Vpn, source: IpAddr) -> Vec<u8> {
        let label_16 = vec![0, 1, 1];
        let fields = [label_16, self.rd(vpn), octets(source)].concat();
        let nlri = [&[8 * fields.len() as u8][..], &fields].concat();
        let import = [
            &[self.core.pick(1, 0), ROUTE_IMPORT][..],
            &octets(self.address()),
            &[0, 7],
        ]
        .concat();
        let flags = OPTIONAL | TRANSITIVE;
        let communities = match self.core {
            Family::Ipv4 => attribute(flags, EXTENDED_COMMUNITIES, &[route_target(vpn), import].concat()),
            Family::Ipv6 => [
                attribute(flags, EXTENDED_COMMUNITIES, &route_target(vpn)),
                attribute(flags, IPV6_EXTENDED_COMMUNITIES, &import),
            ]
            .concat(),
        };
        self.reach(Family::of(source), VPN_MULTICAST, &nlri, communities)
    }

    /// A Source Tree Join for the VRF that has this number in its VRF Route Import.
    pub fn join(self, upstream: Self, vpn: Vpn, import: u16, source: IpAddr, group: IpAddr) -> Vec<u8> {
        let fields = [upstream.rd(vpn), AS.to_be_bytes().into(), sized(source), sized(group)].concat();
        // The target is specific to an address, and each family has its own attribute and type for that.
        let code = self.core.pick(EXTENDED_COMMUNITIES, IPV6_EXTENDED_COMMUNITIES);
        let kind = self.core.pick(1, 0);
        let target = [
            &[kind, ROUTE_TARGET][..],
            &octets(upstream.address()),
            &import.to_be_bytes(),
        ]
        .concat();
        let target = attribute(OPTIONAL | TRANSITIVE, code, &target);
        self.announce(Family::of(group), SOURCE_TREE_JOIN, &fields, target)
    }

    /// The body of an OPEN.
    fn open(self) -> Vec<u8> {
        let mut capabilities = Vec::new();
        for safi in [MCAST_VPN, VPN_MULTICAST] {
            for family in Family::BOTH {
                capabilities.extend([MULTIPROTOCOL, 4, 0, afi(family), 0, safi]);
            }
        }
        capabilities.extend([
            EXTENDED_NEXT_HOP,
            6,
            0,
            afi(Family::Ipv4),
            0,
            VPN_MULTICAST,
            0,
            afi(Family::Ipv6),
        ]);
        capabilities.extend([FOUR_OCTET_AS, 4]);
        capabilities.extend(AS.to_be_bytes());
        let parameters = [&[CAPABILITIES, capabilities.len() as u8][..], &capabilities].concat();

        let hold_time = 0_u16;
        let mut body = vec![VERSION];
        body.extend((AS as u16).to_be_bytes());
        body.extend(hold_time.to_be_bytes());
        body.extend(self.router_id());
        body.push(parameters.len() as u8);
        body.extend(parameters);
        body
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
        self.send(OPEN, &author.open());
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
        let [.., length_high, length_low, kind] = header;
        let length = usize::from(u16::from_be_bytes([length_high, length_low]));
        let mut body = vec![0; length - HEADER_LENGTH];
        (&self.0).read_exact(&mut body)?;
        Ok((kind, body))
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
