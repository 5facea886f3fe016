//! IGMP or MLD on one link, through a packet socket.
//!
//! A raw IP socket hears reports only for groups that it joined, and only past the firewall and `rp_filter`. It also
//! cannot send from 0.0.0.0. Each link has its own socket, so that a flood on one fills no other's queue.
//!
//! The socket is bound to all protocols, since only then is it shown what the box's own kernel sends. Before Linux 6.14
//! nothing else tells when a local program joins.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
use mcastd_config::Family;
use mcastd_netlink::Link;
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, SockFilter, Socket, Type};

use super::store::{Kept, Store};
use super::syscall;
use crate::datapath::enlarge_buffers;
use crate::wire::ip;

/// Holds the answers of a LAN with 100,000 groups to one General Query. It takes memory only while it is full.
const BUFFER_SIZE: i32 = 8 << 20;

pub struct LinkSocket {
    socket: Socket,
    family: Family,
    index: u32,
    hears_data: Cell<bool>,
}

/// Who put a packet on the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Neighbour,
    /// It arrived with our own hardware address, as the queries of our own bridge do.
    OwnBridge,
    /// It is on its way out, and not from this socket.
    HostStack,
}

pub fn ethertype(family: Family) -> u16 {
    family.pick(libc::ETH_P_IP, libc::ETH_P_IPV6) as u16
}

/// An unbound packet socket, which receives nothing.
pub fn packet_socket() -> io::Result<Socket> {
    Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)
}

impl LinkSocket {
    /// An inherited socket still holds the reports and queries that came while no process ran.
    pub fn obtain(family: Family, index: u32, store: &mut Store) -> io::Result<(Self, Kept)> {
        Self::obtain_with("link", &filter(family, false), family, index, store)
    }

    /// The same for the packets that `filter` keeps. `owner` names it in the store.
    pub fn obtain_with(
        owner: &str,
        filter: &[SockFilter],
        family: Family,
        index: u32,
        store: &mut Store,
    ) -> io::Result<(Self, Kept)> {
        let adopt = |descriptor: OwnedFd| {
            // A socket whose device was deleted stays unbound, even if another has taken the index.
            let socket = Socket::from(descriptor);
            if syscall::link_index(socket.local_addr().ok()?) != index {
                return None;
            }
            // An earlier release may have had another filter.
            Self::listen(socket, filter, family, index).ok()
        };
        let name = format!("{owner}-{}-{index}", family.name());
        store.obtain(name, adopt, || Self::open(filter, family, index))
    }

    fn open(filter: &[SockFilter], family: Family, index: u32) -> io::Result<Self> {
        let socket = packet_socket()?;
        enlarge_buffers(&socket, BUFFER_SIZE, BUFFER_SIZE)?;
        syscall::receive_all_multicast(&socket, index)?;
        Self::listen(socket, filter, family, index)
    }

    fn listen(socket: Socket, filter: &[SockFilter], family: Family, index: u32) -> io::Result<Self> {
        socket.attach_filter(filter)?;
        socket.bind(&syscall::link_address(index, libc::ETH_P_ALL as u16, &[]))?;
        Ok(Self {
            socket,
            family,
            index,
            hears_data: Cell::new(false),
        })
    }

    /// Whether it also gets the data that could be routed, of which the kernel tells nothing for a link without a slot.
    pub fn hear_data(&self, wanted: bool) -> io::Result<()> {
        if wanted != self.hears_data.get() {
            self.socket.attach_filter(&filter(self.family, wanted))?;
            self.hears_data.set(wanted);
        }
        Ok(())
    }

    /// Closing a packet socket waits milliseconds for the kernel, and a box may have thousands. Threads wait together.
    pub fn close_in_background(mut sockets: Vec<Self>) {
        const MAX_THREADS: usize = 64;
        let share = sockets.len().div_ceil(MAX_THREADS);
        while !sockets.is_empty() {
            let batch = sockets.split_off(sockets.len().saturating_sub(share));
            tokio::task::spawn_blocking(move || drop(batch));
        }
    }

    pub fn set_priority(&self, priority: u8) -> io::Result<()> {
        self.socket.set_priority(priority.into())
    }

    pub fn receive<'a>(&self, link: &Link, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], Origin)> {
        let (length, sender) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), buffer)?;
        let has_our_address = |sender: LinkAddr| sender.addr().is_some_and(|mac| mac[..] == link.hardware_address);
        let origin = match sender {
            Some(sender) if sender.pkttype() == libc::PACKET_OUTGOING => Origin::HostStack,
            Some(sender) if link.ethernet && has_our_address(sender) => Origin::OwnBridge,
            _ => Origin::Neighbour,
        };
        Ok((&buffer[..length], origin))
    }

    pub fn send(&self, link: &Link, destination: IpAddr, packet: &[u8]) -> io::Result<()> {
        let mac = ip::group_mac(destination);
        let hardware = if link.ethernet {
            &mac[..]
        } else {
            &link.broadcast_address
        };
        let address = syscall::link_address(self.index, ethertype(self.family), hardware);
        let mut outcome = self.socket.send_to(packet, &address);
        // The first call after an outage only collects the error that the outage left on the socket.
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::NetworkDown)
        {
            outcome = self.socket.send_to(packet, &address);
        }
        outcome?;
        Ok(())
    }
}

impl AsFd for LinkSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for LinkSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

pub mod bpf {
    use super::*;

    pub fn load_byte(offset: u32) -> SockFilter {
        SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, offset)
    }

    pub fn load_word(offset: u32) -> SockFilter {
        SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, offset)
    }

    pub fn mask(bits: u32) -> SockFilter {
        SockFilter::new((libc::BPF_ALU | libc::BPF_AND) as u16, 0, 0, bits)
    }

    pub fn load_metadata(field: i32) -> SockFilter {
        load_word((libc::SKF_AD_OFF + field) as u32)
    }

    /// Skips `then` instructions if the comparison holds, and `otherwise` if not.
    pub fn jump(comparison: u32, value: u32, then: u8, otherwise: u8) -> SockFilter {
        SockFilter::new((BPF_JMP | comparison) as u16, then, otherwise, value)
    }

    pub fn keep(bytes: u32) -> SockFilter {
        SockFilter::new(BPF_RET as u16, 0, 0, bytes)
    }
}

/// Keeps what arrives with hops to spare for a group beyond the link, and goes on to the next instruction otherwise.
fn routable_data(family: Family) -> Vec<SockFilter> {
    use bpf::{jump, keep, load_byte, load_metadata, load_word, mask};
    let group = match family {
        Family::Ipv4 => vec![
            load_word(16),
            jump(BPF_JGT, 0xe000_00ff, 0, 4),
            jump(BPF_JGE, 0xf000_0000, 3, 0),
        ],
        Family::Ipv6 => vec![
            load_byte(24),
            jump(BPF_JEQ, 0xff, 0, 6),
            load_byte(25),
            mask(0x0f),
            jump(BPF_JGT, 2, 0, 3),
        ],
    };
    let hop_limit = [load_byte(family.pick(8, 7)), jump(BPF_JGT, 1, 0, 1), keep(u32::MAX)];
    let rest = (group.len() + hop_limit.len()) as u8;
    let mut program = vec![
        load_metadata(libc::SKF_AD_PKTTYPE),
        jump(BPF_JEQ, libc::PACKET_OUTGOING.into(), rest, 0),
    ];
    program.extend(group);
    program.extend(hop_limit);
    program
}

/// Drops what is not of the family or not for this link, and goes on to the next instruction otherwise.
pub fn link_filter(family: Family) -> Vec<SockFilter> {
    use bpf::{jump, keep, load_metadata};
    const VLAN_ID: u32 = 0x0fff;
    vec![
        load_metadata(libc::SKF_AD_PROTOCOL),
        jump(BPF_JEQ, ethertype(family).into(), 0, 6),
        load_metadata(libc::SKF_AD_PKTTYPE),
        jump(BPF_JEQ, libc::PACKET_OTHERHOST.into(), 4, 0),
        // The socket is also offered the traffic of VLANs on top of the link. A tag may bear only a priority.
        load_metadata(libc::SKF_AD_VLAN_TAG_PRESENT),
        jump(BPF_JEQ, 0, 3, 0),
        load_metadata(libc::SKF_AD_VLAN_TAG),
        jump(BPF_JSET, VLAN_ID, 0, 1),
        keep(0),
    ]
}

fn filter(family: Family, hears_data: bool) -> Vec<SockFilter> {
    use bpf::{jump, keep, load_byte};
    let mut program = link_filter(family);
    if hears_data {
        program.extend(routable_data(family));
    }
    match family {
        Family::Ipv4 => program.extend([load_byte(9), jump(BPF_JEQ, ip::IGMP.into(), 0, 1)]),
        Family::Ipv6 => program.extend([
            load_byte(6),
            jump(BPF_JEQ, ip::HOP_BY_HOP.into(), 0, 2),
            load_byte(40),
            jump(BPF_JEQ, ip::ICMPV6.into(), 5, 6),
            // Without Hop-by-Hop Options, only MLD's own types.
            jump(BPF_JEQ, ip::ICMPV6.into(), 0, 5),
            load_byte(40),
            jump(BPF_JEQ, 143, 2, 0),
            jump(BPF_JGE, 130, 0, 2),
            jump(BPF_JGT, 132, 1, 0),
        ]),
    }
    program.extend([keep(u32::MAX), keep(0)]);
    program
}
