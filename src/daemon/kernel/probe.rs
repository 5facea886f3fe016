//! Watches the links for a moment, to see where multicast data arrives and leaves.
//!
//! The kernel counts none of the drops between the two for each flow, so this is how `doctor` finds them.

use std::io::{self, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use libc::{BPF_JEQ, BPF_JGE};
use nix::net::if_::if_indextoname;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg};
use socket2::Socket;

use super::link_socket::bpf::{jump, keep, load_byte, load_metadata};
use super::link_socket::packet_socket;
use super::syscall::link_address;
use crate::datapath::{enlarge_buffers, set_option};
use crate::proxy::Channel;
use crate::sorted::SortedMap;
use crate::state::Sighting;
use crate::wire::ip::Datagram;

const WINDOW: Duration = Duration::from_millis(1200);
const MAX_SIGHTINGS: usize = 1 << 14;
const HEADER_LEN: usize = 40;

#[derive(Debug, thiserror::Error)]
#[error("cannot watch the links: {0}")]
pub struct Error(#[from] io::Error);

/// It receives the IP headers of multicast packets, on all links.
fn open() -> io::Result<Socket> {
    let socket = packet_socket()?;
    socket.attach_filter(&[
        load_metadata(libc::SKF_AD_PROTOCOL),
        jump(BPF_JEQ, libc::ETH_P_IP as u32, 0, 2),
        load_byte(16),
        jump(BPF_JGE, 224, 3, 4),
        jump(BPF_JEQ, libc::ETH_P_IPV6 as u32, 0, 3),
        load_byte(24),
        jump(BPF_JEQ, 0xff, 0, 1),
        keep(HEADER_LEN as u32),
        keep(0),
    ])?;
    enlarge_buffers(&socket, 4 << 20, 0)?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(WINDOW / 12))?;
    socket.bind(&link_address(0, libc::ETH_P_ALL as u16, &[]))?;
    Ok(socket)
}

/// Blocks for the whole window.
pub fn watch_data() -> Result<Vec<Sighting>, Error> {
    let socket = open()?;
    let start = Instant::now();
    let mut header = [0; HEADER_LEN];
    let mut sightings = SortedMap::new();
    while start.elapsed() < WINDOW {
        let Some((length, place)) = receive(&socket, &mut header) else {
            continue;
        };
        let Ok(datagram) = Datagram::peek(&header[..length]) else {
            continue;
        };
        let channel = Channel {
            group: datagram.destination,
            source: datagram.source,
        };
        let is_data = channel.group.is_multicast() && !datagram.is_membership();
        if is_data && (sightings.len() < MAX_SIGHTINGS || sightings.contains_key(&(place, channel))) {
            let sighting = sightings
                .entry((place, channel))
                .or_insert_with(|| first_sighting(place, channel));
            sighting.packets += 1;
            sighting.hop_limit = sighting.hop_limit.max(datagram.hop_limit);
            if !datagram.may_fragment {
                sighting.unfragmentable_length = sighting.unfragmentable_length.max(datagram.length);
            }
        }
    }
    Ok(sightings.into_values().map(complete).collect())
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    index: u32,
    vlan: Option<u16>,
    outgoing: bool,
}

fn receive(socket: &Socket, header: &mut [u8]) -> Option<(usize, Place)> {
    let mut parts = [IoSliceMut::new(header)];
    let mut control = [0; 64];
    let message = recvmsg::<LinkAddr>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()).ok()?;
    let link = message.address?;
    let vlan = message.cmsgs().ok()?.find_map(|entry| match entry {
        ControlMessageOwned::Unknown(auxiliary) => vlan_of(&auxiliary.data_bytes),
        _ => None,
    });
    let place = Place {
        index: link.ifindex() as u32,
        vlan,
        outgoing: link.pkttype() == libc::PACKET_OUTGOING,
    };
    Some((message.bytes, place))
}

/// From a `tpacket_auxdata`. The identifier is 0 without a tag, and in a tag that only carries a priority.
fn vlan_of(auxiliary: &[u8]) -> Option<u16> {
    let tag = auxiliary
        .get(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci)..)?
        .first_chunk()?;
    Some(u16::from_ne_bytes(*tag) & 0xfff).filter(|&identifier| identifier != 0)
}

fn first_sighting(Place { index, vlan, outgoing }: Place, channel: Channel) -> Sighting {
    Sighting {
        index,
        link: String::new(),
        vlan,
        is_source_refused: false,
        outgoing,
        channel,
        packets: 0,
        hop_limit: 0,
        unfragmentable_length: 0,
    }
}

/// Adds what takes system calls, once the window is over.
fn complete(mut sighting: Sighting) -> Sighting {
    sighting.link = if_indextoname(sighting.index)
        .map(|name| name.to_string_lossy().into_owned())
        .unwrap_or_default();
    if !sighting.outgoing
        && let Channel {
            source: IpAddr::V4(source),
            group: IpAddr::V4(group),
        } = sighting.channel
    {
        sighting.is_source_refused = mcastd_netlink::refuses_source(sighting.index, source, group);
    }
    sighting
}
