//! Writes a batch of packets to each of one thread's peers.
//!
//! Each [`Run`] goes to a peer as one message. For a few peers, the message lists the header and the packets where they
//! lie. For many with one header they are joined first, since the kernel pays for each part of each message.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcastd_config::{Family, is_source_specific};
use socket2::{Domain, Protocol, Socket, Type};

use super::outlet::Outlet;
use super::packet::{Batch, Packet};
use super::run::{Run, runs};
use super::shard::Shard;
use super::sockets::is_gre;
use super::syscall::{MESSAGES_PER_CALL, Outgoing};
use super::{Meters, Sockets, frames};
use crate::tunnel::{Branch, Header, Replication, Target};
use crate::wire::too_big;

/// With fewer, a copy of the packets costs more than it saves the kernel.
const PEERS_TO_JOIN_FOR: usize = 4;
const ICMP_INTERVAL: Duration = Duration::from_millis(100);

/// Fills an array of messages, which stays on the stack.
const UNUSED_MESSAGE: Outgoing<'_> = Outgoing {
    peer: SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
    local: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
    segment: None,
    parts: &[],
};

#[derive(Clone, Copy)]
struct Peer<'a> {
    address: SocketAddr,
    target: &'a Target,
}

impl Peer<'_> {
    fn message<'a>(&self, parts: &'a [IoSlice<'a>], segment: Option<u16>) -> Outgoing<'a> {
        Outgoing {
            peer: self.address,
            local: self.target.local,
            segment,
            parts,
        }
    }
}

/// The kernel would not cut up the first message.
struct SegmentsRefused;

pub(super) struct Transmitter {
    shard: Shard,
    outlet: Outlet,
    frame_socket: Option<Arc<Socket>>,
    meters: Meters,
    /// For the next packet of a local sender that is fragmented here.
    identification: u32,
    last_icmp: Option<Instant>,
}

impl Transmitter {
    pub fn new(shard: Shard, sockets: Sockets, meters: Meters) -> Self {
        Self {
            shard,
            frame_socket: sockets.frames.clone(),
            outlet: Outlet::new(sockets),
            meters,
            identification: fastrand::u32(..),
            last_icmp: None,
        }
    }

    pub fn transmit(&mut self, table: &Replication, batch: &Batch<'_>) {
        let mut peers = Vec::new();
        for flow in batch.flows() {
            peers.clear();
            let mut smallest_mtu = u16::MAX;
            for (address, target) in table.targets(flow[0].channel) {
                smallest_mtu = smallest_mtu.min(target.mtu);
                if self.shard.serves(address) {
                    peers.push(Peer { address, target });
                }
            }
            // The first thread sees every packet, and speaks for all.
            if self.shard.index == Shard::READER {
                let branches = table.branches_of(flow[0].channel);
                let smallest_mtu = branches.iter().map(|branch| branch.mtu).fold(smallest_mtu, u16::min);
                self.report_too_big(table, flow, smallest_mtu);
                if !branches.is_empty() {
                    self.send_labelled(flow, branches, smallest_mtu);
                    continue;
                }
            }
            self.send_flow(table, flow, &mut peers);
        }
    }

    /// A tree has one MTU, which is that of its narrowest branch.
    fn send_labelled(&mut self, flow: &[Packet<'_>], branches: &[Branch], mtu: u16) {
        let Some(socket) = self.frame_socket.clone() else {
            return;
        };
        let mut packets: Vec<_> = flow.iter().map(|packet| packet.bytes).collect();
        let pieces;
        if packets.iter().any(|packet| packet.len() > mtu.into()) {
            (pieces, _) = self.fit(flow, mtu.into(), branches.len(), false);
            packets = pieces.iter().map(Vec::as_slice).collect();
        }
        frames::replicate(&socket, &packets, branches, &self.meters);
    }

    /// Tells the source if one of its packets exceeds `mtu` and may not be fragmented.
    fn report_too_big(&mut self, table: &Replication, flow: &[Packet<'_>], mtu: u16) {
        let is_too_big = |packet: &&Packet<'_>| !packet.may_fragment && packet.bytes.len() > usize::from(mtu);
        let Some(packet) = flow.iter().find(is_too_big) else {
            return;
        };
        if table.own_addresses.contains(&packet.channel.source)
            || !is_source_specific(&table.ssm_ranges, packet.channel.group)
            || self.last_icmp.is_some_and(|last| last.elapsed() < ICMP_INTERVAL)
        {
            return;
        }
        self.last_icmp = Some(Instant::now());
        // There may be no route back, which changes nothing.
        let _ = send_icmp_too_big(packet, mtu, table.vrf);
    }

    fn send_flow(&mut self, table: &Replication, flow: &[Packet<'_>], peers: &mut Vec<Peer<'_>>) {
        let packets: Vec<_> = flow.iter().map(|packet| packet.bytes).collect();
        let longest = packets.iter().map(|packet| packet.len()).max().unwrap_or(0);
        let mut narrow_peers: Vec<_> = peers
            .extract_if(.., |peer| usize::from(peer.target.mtu) < longest)
            .collect();
        self.send_packets(&packets, peers);

        narrow_peers.sort_by_key(|peer| peer.target.mtu);
        for same_mtu in narrow_peers.chunk_by(|peer, next| peer.target.mtu == next.target.mtu) {
            let from_this_host = table.own_addresses.contains(&flow[0].channel.source);
            self.send_narrow(flow, same_mtu, from_this_host);
        }
    }

    /// RFC 7450 section 5.3.3.6.2, for peers that have one MTU which some of the packets exceed.
    fn send_narrow(&mut self, flow: &[Packet<'_>], peers: &[Peer<'_>], from_this_host: bool) {
        let (pieces, too_big) = self.fit(flow, peers[0].target.mtu.into(), peers.len(), from_this_host);
        for meter in peers.iter().filter_map(|peer| peer.target.meter.as_ref()) {
            meter.too_big.add(too_big);
        }
        let pieces: Vec<_> = pieces.iter().map(Vec::as_slice).collect();
        self.send_packets(&pieces, peers);
    }

    /// The packets that fit and the fragments of the others, and how many could not be fragmented.
    fn fit(&mut self, flow: &[Packet<'_>], mtu: usize, copies: usize, from_this_host: bool) -> (Vec<Vec<u8>>, u64) {
        let mut pieces = Vec::new();
        let mut too_big = 0;
        for packet in flow {
            if packet.bytes.len() <= mtu {
                pieces.push(packet.bytes.to_vec());
            } else if let Some(fragments) = self.fragments(packet, mtu, from_this_host) {
                self.meters.fragmented.add(copies as u64);
                pieces.extend(fragments);
            } else {
                self.meters.too_big.add(copies as u64);
                too_big += 1;
            }
        }
        (pieces, too_big)
    }

    fn fragments(&mut self, packet: &Packet<'_>, mtu: usize, from_this_host: bool) -> Option<Vec<Vec<u8>>> {
        if packet.may_fragment {
            return too_big::fragments(packet.bytes, mtu);
        }
        self.identification = self.identification.wrapping_add(1);
        if !from_this_host {
            return None;
        }
        too_big::fragments_at_source(packet.bytes, mtu, self.identification)
    }

    /// Every packet has to fit every peer's tunnel.
    fn send_packets(&mut self, packets: &[&[u8]], peers: &[Peer<'_>]) {
        let common_header = header_of_many(peers);
        let mut joined = Vec::new();
        let mut parts = Vec::new();
        for run in runs(packets) {
            if let Some(header) = common_header {
                run.join(header, &mut joined);
            }
            let whole = [IoSlice::new(&joined)];
            for same_family in peers.chunk_by(|peer, next| peer.address.is_ipv4() == next.address.is_ipv4()) {
                for peers_of_call in same_family.chunks(MESSAGES_PER_CALL) {
                    if common_header.is_some() {
                        self.send_run(run, peers_of_call, |_| &whole);
                    } else {
                        self.send_in_parts(run, peers_of_call, &mut parts);
                    }
                }
            }
        }
    }

    /// `parts` is only room, which is kept from call to call.
    fn send_in_parts<'a>(&mut self, run: Run<'_, 'a>, peers: &[Peer<'a>], parts: &mut Vec<IoSlice<'a>>) {
        parts.clear();
        let mut first_parts = [0; MESSAGES_PER_CALL];
        let mut last_header = None;
        for (peer, first_part) in peers.iter().zip(&mut first_parts) {
            // Neighbours with the same header share one list of parts.
            let header = &peer.target.header;
            if last_header != Some(header) {
                last_header = Some(header);
                parts.extend(run.parts(header).flatten());
            }
            *first_part = parts.len() - run.part_count();
        }
        self.send_run(run, peers, |index| &parts[first_parts[index]..][..run.part_count()]);
    }

    /// One message for each peer, whose bytes `parts_of` gives by the peer's index.
    fn send_run<'a>(&mut self, run: Run<'_, '_>, peers: &[Peer<'_>], parts_of: impl Fn(usize) -> &'a [IoSlice<'a>]) {
        let mut messages = [UNUSED_MESSAGE; MESSAGES_PER_CALL];
        for (index, peer) in peers.iter().enumerate() {
            messages[index] = peer.message(parts_of(index), run.segment_size(&peer.target.header));
            if let Some(meter) = &peer.target.meter {
                meter.messages.add(1);
            }
        }

        // The kernel cannot cut up GRE.
        if is_gre(peers[0].address) {
            for peer in peers {
                self.send_singly(run, peer);
            }
            return;
        }
        let datagrams = run.len() as u64;
        let mut done = 0;
        while done < peers.len() {
            match self.send_next(&messages[done..peers.len()], datagrams) {
                Ok(count) => done += count,
                Err(SegmentsRefused) => {
                    self.meters.unsegmented.add(datagrams);
                    self.send_singly(run, &peers[done]);
                    done += 1;
                }
            }
        }
    }

    fn send_singly(&mut self, run: Run<'_, '_>, peer: &Peer<'_>) {
        let parts: Vec<_> = run.parts(&peer.target.header).collect();
        let singles: Vec<_> = parts.iter().map(|parts| peer.message(parts, None)).collect();
        let mut done = 0;
        while done < singles.len() {
            done += self.send_next(&singles[done..], 1).unwrap_or(1);
        }
    }

    /// Returns how many messages are done with. One that fails is skipped, so that no peer holds up another.
    fn send_next(&mut self, messages: &[Outgoing<'_>], datagrams_in_each: u64) -> Result<usize, SegmentsRefused> {
        match self.outlet.send(messages) {
            Ok(sent) => {
                self.meters.sent.add(sent as u64 * datagrams_in_each);
                Ok(sent.max(1))
            }
            Err(error) if messages[0].segment.is_some() && refuses_segments(&error) => Err(SegmentsRefused),
            Err(_) => {
                self.meters.send_failures.add(datagrams_in_each);
                Ok(1)
            }
        }
    }
}

/// The header of all peers, if they are many and have the same.
fn header_of_many<'a>(peers: &[Peer<'a>]) -> Option<&'a Header> {
    if peers.len() < PEERS_TO_JOIN_FOR {
        return None;
    }
    let header = &peers[0].target.header;
    peers.iter().all(|peer| peer.target.header == *header).then_some(header)
}

/// On a socket of its own, since a raw socket that stayed open would get a copy of all ICMP.
fn send_icmp_too_big(packet: &Packet<'_>, mtu: u16, vrf: Option<NonZero<u32>>) -> io::Result<()> {
    let source = packet.channel.source;
    let family = Family::of(source);
    let (domain, protocol) = family.pick((Domain::IPV4, Protocol::ICMPV4), (Domain::IPV6, Protocol::ICMPV6));
    let message = too_big::icmp_message(family, packet.bytes, mtu);
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
    socket.bind_device_by_index_v4(vrf)?;
    socket.send_to(&message, &SocketAddr::new(source, 0).into())?;
    Ok(())
}

/// IPsec, a device without checksum offload, an old kernel, or a link that has become narrower.
fn refuses_segments(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE | libc::EOPNOTSUPP)
    )
}
