//! One Ethernet link among PEs. Messages are delivered one at a time, and frames follow the published tables.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use crate::mpls::{Action, ConnectionId, CoreLink, CoreLinks, Mpls, NextHop, Underlay};
use crate::time::Time;
use crate::tunnel::{Branch, Branches, Dispositions, ProviderTunnelId};
use crate::wire::ip::Header;

pub const LINK: u32 = 1;

/// A PE's address, and its name for a connection.
type End = (IpAddr, ConnectionId);

enum Piece {
    Hello(Vec<u8>),
    Syn(ConnectionId),
    Connected(ConnectionId),
    Bytes(ConnectionId, Vec<u8>),
    Fin(ConnectionId),
    Rsvp(Vec<u8>),
}

/// The next hops of the addresses that are not on the link.
#[derive(Default)]
pub struct Routes(pub BTreeMap<IpAddr, Vec<IpAddr>>);

pub fn hardware_address(address: IpAddr) -> [u8; 6] {
    match address {
        IpAddr::V4(address) => [address.octets()[3]; 6],
        IpAddr::V6(address) => [address.octets()[15]; 6],
    }
}

impl Underlay for Routes {
    fn next_hops(&self, destination: IpAddr) -> Vec<NextHop> {
        let addresses = self.0.get(&destination).cloned().unwrap_or(vec![destination]);
        addresses
            .into_iter()
            .map(|address| NextHop { link: LINK, address })
            .collect()
    }

    fn hardware_address(&self, neighbor: NextHop) -> Option<[u8; 6]> {
        Some(hardware_address(neighbor.address))
    }
}

pub fn core_links(address: IpAddr) -> CoreLinks {
    let link = CoreLink {
        index: LINK,
        is_running: true,
        mtu: 1500,
        addresses: vec![address],
    };
    [("core".to_owned(), link)].into()
}

#[derive(Default)]
pub struct Station {
    pub routes: Routes,
    pub branches: Branches,
    pub dispositions: Dispositions,
    /// How many of its LDP sessions have ended.
    pub endings: usize,
}

#[derive(Default)]
pub struct Lan {
    pub stations: BTreeMap<IpAddr, Station>,
    /// Each with its sender and its receiver.
    in_flight: VecDeque<(IpAddr, IpAddr, Piece)>,
    far_ends: BTreeMap<End, End>,
    /// No message reaches or leaves these.
    pub cut_off: BTreeSet<IpAddr>,
}

impl Lan {
    /// Advances a PE, and carries out its actions.
    pub fn collect(&mut self, now: Time, own: IpAddr, mpls: &mut Mpls) {
        let others: Vec<_> = self.stations.keys().copied().filter(|&other| other != own).collect();
        let station = self.stations.entry(own).or_default();
        let mut sent = Vec::new();
        for action in mpls.advance(now, &station.routes) {
            match action {
                Action::Hello(_, datagram) => {
                    sent.extend(others.iter().map(|&to| (to, Piece::Hello(datagram.clone()))));
                }
                Action::Connect(id, to) => sent.push((to, Piece::Syn(id))),
                Action::Close(id, last) => {
                    if let Some((to, far)) = self.far_ends.remove(&(own, id)) {
                        sent.extend([(to, Piece::Bytes(far, last)), (to, Piece::Fin(far))]);
                    }
                }
                Action::Tell(_, reason) => station.endings += usize::from(reason.is_some()),
                Action::Rsvp(hop, packet) => sent.push((hop.address, Piece::Rsvp(packet))),
                Action::SetBranches(branches) => station.branches = branches,
                Action::SetDispositions(dispositions) => station.dispositions = dispositions,
            }
        }
        for (&(_, near), &(to, far)) in self.far_ends.iter().filter(|(near, _)| near.0 == own) {
            // In two pieces, so that PDUs arrive in parts.
            let bytes = mpls.ldp.output(near);
            sent.extend(
                bytes
                    .chunks(bytes.len() / 2 + 1)
                    .map(|part| (to, Piece::Bytes(far, part.to_vec()))),
            );
        }
        self.in_flight
            .extend(sent.into_iter().map(|(to, piece)| (own, to, piece)));
    }

    /// A PE's process has ended, and the kernel closes its connections.
    pub fn forget(&mut self, own: IpAddr) {
        self.in_flight.retain(|&(_, to, _)| to != own);
        for ((near, id), _) in self.far_ends.extract_if(.., |near, far| near.0 == own || far.0 == own) {
            if near != own {
                self.in_flight.push_back((own, near, Piece::Fin(id)));
            }
        }
    }

    /// Returns false if nothing is in flight.
    pub fn deliver(&mut self, now: Time, mut all: BTreeMap<IpAddr, &mut Mpls>) -> bool {
        let Some((from, to, piece)) = self.in_flight.pop_front() else {
            return false;
        };
        let is_cut = self.cut_off.contains(&from) || self.cut_off.contains(&to);
        let (Some(mpls), false) = (all.remove(&to), is_cut) else {
            return true;
        };
        match piece {
            Piece::Hello(datagram) => mpls.ldp.on_hello(now, LINK, from, &datagram),
            Piece::Syn(id) => match mpls.ldp.on_accepted(now, from) {
                Some(accepted) => {
                    self.far_ends
                        .extend([((from, id), (to, accepted)), ((to, accepted), (from, id))]);
                    self.in_flight.push_back((to, from, Piece::Connected(id)));
                }
                None => self.in_flight.push_back((to, from, Piece::Fin(id))),
            },
            Piece::Connected(id) => mpls.ldp.on_connected(id),
            Piece::Bytes(id, bytes) => mpls.ldp.on_bytes(now, id, &bytes),
            Piece::Fin(id) => mpls.ldp.on_closed(now, id, "closed".into()),
            Piece::Rsvp(packet) => mpls.rsvp.on_message(now, LINK, Header::decode(&packet).unwrap().1),
        }
        true
    }

    /// The PEs that take a copy, each with the tunnel that it sees.
    pub fn carry(&self, branches: &[Branch]) -> Vec<(IpAddr, ProviderTunnelId)> {
        const PACKET: &[u8] = b"packet";
        let mut arrivals = Vec::new();
        for branch in branches {
            let frame = [&branch.header, PACKET].concat();
            for (&address, station) in &self.stations {
                if hardware_address(address) == branch.next_hop
                    && let Ok((tunnel_id, packet)) = station.dispositions.decapsulate(&frame)
                {
                    assert_eq!(packet, PACKET);
                    arrivals.push((address, tunnel_id));
                }
            }
        }
        arrivals.sort();
        arrivals
    }
}
