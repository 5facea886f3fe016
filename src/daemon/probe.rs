//! Watches the links for a moment, to see where multicast data arrives and leaves.
//!
//! The kernel counts none of the drops between the two for each flow, so this is how `doctor` finds them.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use libc::{BPF_JEQ, BPF_JGE};
use nix::sys::socket::{LinkAddr, recvfrom};

use super::link_socket::bpf::{jump, keep, load_byte, load_metadata};
use super::link_socket::packet_socket;
use super::syscall::link_address;
use crate::datapath::enlarge_buffers;
use crate::proxy::Channel;
use crate::report::Sighting;
use crate::wire::ip::Datagram;

const WINDOW: Duration = Duration::from_millis(1200);
const MAX_SIGHTINGS: usize = 1 << 14;
const HEADER_LEN: usize = 40;

/// Blocks for the whole window, and reads only IP headers.
pub fn watch_data() -> io::Result<Vec<Sighting>> {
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
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(WINDOW / 12))?;
    socket.bind(&link_address(0, libc::ETH_P_ALL as u16, &[]))?;
    let (start, mut header, mut sightings) = (Instant::now(), [0; HEADER_LEN], BTreeMap::new());
    while start.elapsed() < WINDOW {
        let Ok((length, Some(link))) = recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut header) else { continue };
        let Ok(datagram) = Datagram::peek(&header[..length]) else { continue };
        let channel = Channel { group: datagram.destination, source: datagram.source };
        let key @ (index, outgoing, _) = (link.ifindex() as u32, link.pkttype() == libc::PACKET_OUTGOING, channel);
        let is_data = channel.group.is_multicast() && !datagram.is_membership();
        if is_data && (sightings.len() < MAX_SIGHTINGS || sightings.contains_key(&key)) {
            let new = Sighting { index, outgoing, channel, packets: 0, hop_limit: 0, unfragmentable_length: 0 };
            let sighting = sightings.entry(key).or_insert(new);
            sighting.packets += 1;
            sighting.hop_limit = sighting.hop_limit.max(datagram.hop_limit);
            if !datagram.may_fragment {
                sighting.unfragmentable_length = sighting.unfragmentable_length.max(datagram.length);
            }
        }
    }
    Ok(sightings.into_values().collect())
}
