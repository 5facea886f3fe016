//! Writes a batch of packets to each of one thread's peers.
//!
//! A run of equally long packets goes to a peer as one message, which the kernel or the network card cuts up. The
//! message lists the header and the packets where they lie, so nothing is copied or allocated for a peer.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};

use mcastd_config::{Family, is_source_specific};
use socket2::{Domain, Protocol, Socket, Type};

use super::outlet::Outlet;
use super::syscall::{MESSAGES_PER_CALL, Outgoing};
use super::{Meters, Sockets};
use crate::proxy::Channel;
use crate::tunnel::{Replication, Target};
use crate::wire::ip::Datagram;
use crate::wire::too_big;

/// The kernel's limits for one message.
const MAX_SEGMENTS: usize = 64;
const MAX_MESSAGE_LEN: usize = 65_000;
const ICMP_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    pub channel: Channel,
    pub bytes: &'a [u8],
    may_fragment: bool,
}

impl<'a> Packet<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (datagram, bytes) = Datagram::multicast_data(bytes)?;
        let channel = Channel {
            group: datagram.destination,
            source: datagram.source,
        };
        Some(Self {
            channel,
            bytes,
            may_fragment: datagram.may_fragment,
        })
    }
}

/// One thread's part of the peers.
#[derive(Clone, Copy)]
pub(super) struct Shard {
    pub index: usize,
    pub of: usize,
}

impl Shard {
    pub fn index_of(peer: SocketAddr, shards: usize) -> usize {
        let address = match peer.ip() {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => (address.to_bits() ^ address.to_bits() >> 64) as u64,
        };
        let mixed = (address ^ u64::from(peer.port()) << 24).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (((mixed >> 32) * shards as u64) >> 32) as usize
    }
}

type Peer<'a> = (SocketAddr, &'a Target);

pub(super) struct Transmitter {
    shard: Shard,
    outlet: Outlet,
    meters: Meters,
    /// For the next packet of a local sender that is fragmented here.
    identification: u32,
    last_icmp: Option<Instant>,
}

impl Transmitter {
    pub fn new(shard: Shard, sockets: Sockets, meters: Meters) -> Self {
        Self {
            shard,
            outlet: Outlet::new(sockets),
            meters,
            identification: fastrand::u32(..),
            last_icmp: None,
        }
    }

    /// Each flow's packets have to be next to each other.
    pub fn transmit(&mut self, table: &Replication, packets: &[Packet<'_>]) {
        let mut peers = Vec::new();
        for flow in packets.chunk_by(|a, b| a.channel == b.channel) {
            let Shard { index, of } = self.shard;
            let mut narrowest = u16::MAX;
            let all = table
                .targets(flow[0].channel)
                .inspect(|(_, target)| narrowest = narrowest.min(target.mtu));
            peers.clear();
            peers.extend(all.filter(|&(peer, _)| of == 1 || Shard::index_of(peer, of) == index));
            // The first thread sees every packet, and speaks for all.
            if index == 0
                && let Some(packet) = flow
                    .iter()
                    .find(|it| !it.may_fragment && it.bytes.len() > narrowest.into())
                && !table.own_addresses.contains(&packet.channel.source)
            {
                self.tell_source(table, packet, narrowest);
            }
            let longest = flow.iter().map(|packet| packet.bytes.len()).max().unwrap_or(0);
            let mut narrow: Vec<_> = peers
                .extract_if(.., |(_, target)| usize::from(target.mtu) < longest)
                .collect();
            self.send_flow(&flow.iter().map(|packet| packet.bytes).collect::<Vec<_>>(), &peers);
            narrow.sort_by_key(|(_, target)| target.mtu);
            for peers in narrow.chunk_by(|a, b| a.1.mtu == b.1.mtu) {
                self.send_narrow(flow, peers, table.own_addresses.contains(&flow[0].channel.source));
            }
        }
    }

    /// RFC 7450 section 5.3.3.6.2, for peers that have one MTU which some of the packets exceed.
    fn send_narrow(&mut self, flow: &[Packet<'_>], peers: &[Peer<'_>], from_this_host: bool) {
        let mtu = usize::from(peers[0].1.mtu);
        let mut pieces = Vec::new();
        for packet in flow {
            if packet.bytes.len() <= mtu {
                pieces.push(packet.bytes.to_vec());
            } else if let Some(fragments) = self.fragments(packet, mtu, from_this_host) {
                self.meters.fragmented.add(peers.len() as u64);
                pieces.extend(fragments);
            } else {
                self.meters.too_big.add(peers.len() as u64);
                for meter in peers.iter().filter_map(|(_, target)| target.meter.as_ref()) {
                    meter.too_big.add(1);
                }
            }
        }
        self.send_flow(&pieces.iter().map(Vec::as_slice).collect::<Vec<_>>(), peers);
    }

    fn fragments(&mut self, packet: &Packet<'_>, mtu: usize, from_this_host: bool) -> Option<Vec<Vec<u8>>> {
        if packet.may_fragment {
            return too_big::fragments(packet.bytes, mtu);
        }
        self.identification = self.identification.wrapping_add(1);
        from_this_host.then(|| too_big::fragments_at_source(packet.bytes, mtu, self.identification))?
    }

    fn tell_source(&mut self, table: &Replication, packet: &Packet<'_>, mtu: u16) {
        if !is_source_specific(&table.ssm_ranges, packet.channel.group)
            || self.last_icmp.is_some_and(|last| last.elapsed() < ICMP_INTERVAL)
        {
            return;
        }
        self.last_icmp = Some(Instant::now());
        let source = packet.channel.source;
        let (domain, protocol) =
            Family::of(source).pick((Domain::IPV4, Protocol::ICMPV4), (Domain::IPV6, Protocol::ICMPV6));
        let message = too_big::icmp_message(Family::of(source), packet.bytes, mtu);
        // A raw socket that stayed open would get a copy of all ICMP. There may be no route back, which changes nothing.
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol));
        let in_vrf = socket.and_then(|socket| socket.bind_device_by_index_v4(table.vrf).map(|()| socket));
        let _ = in_vrf.and_then(|socket| socket.send_to(&message, &SocketAddr::new(source, 0).into()));
    }

    fn send_flow(&mut self, mut packets: &[&[u8]], peers: &[Peer<'_>]) {
        let mut parts = Vec::new();
        while let Some(run) = packets.split_off(..run_length(packets)).filter(|run| !run.is_empty()) {
            for family in peers.chunk_by(|a, b| a.0.is_ipv4() == b.0.is_ipv4()) {
                family
                    .chunks(MESSAGES_PER_CALL)
                    .for_each(|peers| self.send_run(run, peers, &mut parts));
            }
        }
    }

    fn send_run<'a>(&mut self, run: &[&'a [u8]], peers: &[Peer<'a>], parts: &mut Vec<IoSlice<'a>>) {
        parts.clear();
        let mut lists = [const { 0..0 }; MESSAGES_PER_CALL];
        for (n, (_, target)) in peers.iter().enumerate() {
            if n == 0 || target.header != peers[n - 1].1.header {
                parts.extend(
                    run.iter()
                        .flat_map(|packet| [target.header.as_bytes(), packet])
                        .map(IoSlice::new),
                );
            }
            if let Some(meter) = &target.meter {
                meter.messages.add(1);
            }
            lists[n] = parts.len() - 2 * run.len()..parts.len();
        }
        let message = |n: usize| {
            let (peer, target) = peers[n.min(peers.len() - 1)];
            let segment = (run.len() > 1).then_some((target.header.as_bytes().len() + run[0].len()) as u16);
            Outgoing {
                peer,
                local: target.local,
                segment,
                parts: &parts[Range::clone(&lists[n])],
            }
        };
        let messages = &std::array::from_fn::<_, MESSAGES_PER_CALL, _>(message)[..peers.len()];
        match peers[0].0.port() {
            // The kernel cannot cut up GRE.
            0 => messages.iter().for_each(|message| self.send_singly(message)),
            _ => self.send_all(messages),
        }
    }

    fn send_singly(&mut self, message: &Outgoing<'_>) {
        let single = |n: usize| Outgoing {
            segment: None,
            parts: message.parts.get(2 * n..2 * n + 2).unwrap_or_default(),
            ..*message
        };
        self.send_all(&std::array::from_fn::<_, MAX_SEGMENTS, _>(single)[..message.parts.len() / 2]);
    }

    /// A message that fails is skipped, so that no peer holds up another.
    fn send_all(&mut self, mut messages: &[Outgoing<'_>]) {
        while let Some(first) = messages.first() {
            let datagrams = first.parts.len() as u64 / 2;
            let outcome = self.outlet.send(messages);
            match &outcome {
                Ok(sent) => self.meters.sent.add(*sent as u64 * datagrams),
                Err(error) if first.segment.is_some() && refuses_segments(error) => {
                    self.meters.unsegmented.add(datagrams);
                    self.send_singly(first);
                }
                Err(_) => self.meters.send_failures.add(datagrams),
            }
            messages = &messages[outcome.unwrap_or(1).max(1)..];
        }
    }
}

/// IPsec, a device without checksum offload, an old kernel, or a link that has become narrower.
fn refuses_segments(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE | libc::EOPNOTSUPP)
    )
}

/// How many packets make one message: those as long as the first, and one shorter one after them.
pub(super) fn run_length(packets: &[&[u8]]) -> usize {
    let Some(first) = packets.first() else { return 0 };
    let most = (MAX_MESSAGE_LEN / (first.len() + 4)).clamp(1, MAX_SEGMENTS);
    let equal = packets
        .iter()
        .take(most)
        .take_while(|packet| packet.len() == first.len())
        .count();
    (equal + usize::from(packets.get(equal).is_some_and(|next| next.len() < first.len()))).min(most)
}
