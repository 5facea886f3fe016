//! The sockets that LDP and RSVP have on each of their links.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::task::Context;

use mcastd_config::Family;
use mcastd_netlink::Link;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::unix::AsyncFd;

use crate::daemon::drivers::mvpn::sessions::TRAFFIC_CLASS;
use crate::daemon::kernel::syscall::set_membership;
use crate::daemon::kernel::{read_batch, watch};
use crate::datapath::enlarge_buffers;
use crate::mpls::NextHop;
use crate::wire::ip::Header;
use crate::wire::ldp::{self, all_routers};
use crate::wire::rsvp;

/// Each sub-LSP has its own messages, and they come together when a session or a route does.
const RSVP_BUFFER: i32 = 8 << 20;

type Open = fn(Family, u32) -> io::Result<Socket>;

/// By the index of the link.
pub(super) struct LinkSockets {
    open: Open,
    sockets: BTreeMap<u32, Entry>,
}

struct Entry {
    identity: u64,
    family: Family,
    socket: AsyncFd<Socket>,
}

fn on_link(address: IpAddr, port: u16, link: u32) -> SockAddr {
    let mut address = SocketAddr::new(address, port);
    if let SocketAddr::V6(address) = &mut address {
        address.set_scope_id(link);
    }
    address.into()
}

fn bound_socket(family: Family, link: u32, kind: Type, protocol: i32) -> io::Result<Socket> {
    let socket = Socket::new(
        family.pick(Domain::IPV4, Domain::IPV6),
        kind.nonblocking(),
        Some(protocol.into()),
    )?;
    socket.bind_device_by_index_v4(NonZero::new(link))?;
    Ok(socket)
}

/// The port is not shared, so that another LDP daemon is noticed.
fn open_hello_socket(family: Family, link: u32) -> io::Result<Socket> {
    let socket = bound_socket(family, link, Type::DGRAM, libc::IPPROTO_UDP)?;
    socket.bind(&on_link(all_routers(family), ldp::PORT, link))?;
    set_membership(&socket, link, all_routers(family), None, true)?;
    if family == Family::Ipv4 {
        socket.set_multicast_loop_v4(false)?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_multicast_loop_v6(false)?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
        // RFC 7552 section 5.1.
        socket.set_multicast_hops_v6(255)?;
    }
    Ok(socket)
}

/// With our own header, a packet can go to another neighbour than its destination's route has.
fn open_rsvp_socket(family: Family, link: u32) -> io::Result<Socket> {
    let socket = bound_socket(family, link, Type::RAW, rsvp::PROTOCOL.into())?;
    if family == Family::Ipv4 {
        socket.set_header_included_v4(true)?;
    } else {
        socket.set_header_included_v6(true)?;
    }
    enlarge_buffers(&socket, RSVP_BUFFER, RSVP_BUFFER)?;
    Ok(socket)
}

impl LinkSockets {
    pub fn for_hellos() -> Self {
        Self {
            open: open_hello_socket,
            sockets: BTreeMap::new(),
        }
    }

    pub fn for_rsvp() -> Self {
        Self {
            open: open_rsvp_socket,
            sockets: BTreeMap::new(),
        }
    }

    /// Returns the names of the links on which it failed, each with the error.
    pub fn follow(&mut self, family: Family, links: &[&Link]) -> Vec<(String, io::Error)> {
        self.sockets
            .retain(|_, entry| entry.family == family && links.iter().any(|link| link.identity == entry.identity));
        let mut failures = Vec::new();
        for link in links {
            if self.sockets.contains_key(&link.index) {
                continue;
            }
            match (self.open)(family, link.index).and_then(watch) {
                Ok(socket) => {
                    let identity = link.identity;
                    self.sockets.insert(
                        link.index,
                        Entry {
                            identity,
                            family,
                            socket,
                        },
                    );
                }
                Err(error) => failures.push((link.name.clone(), error)),
            }
        }
        failures
    }

    /// A message that cannot be sent is as good as lost, and both protocols repeat theirs.
    fn send(&self, hop: NextHop, port: u16, bytes: &[u8]) {
        if let Some(entry) = self.sockets.get(&hop.link) {
            let _ = entry
                .socket
                .get_ref()
                .send_to(bytes, &on_link(hop.address, port, hop.link));
        }
    }

    pub fn send_hello(&self, link: u32, datagram: &[u8]) {
        if let Some(entry) = self.sockets.get(&link) {
            let address = all_routers(entry.family);
            self.send(NextHop { link, address }, ldp::PORT, datagram);
        }
    }

    pub fn send_rsvp(&self, hop: NextHop, packet: &[u8]) {
        self.send(hop, 0, packet);
    }

    /// `hear` gets the link, the source and the datagram. Returns whether there was anything to read.
    pub fn poll_hellos(
        &self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
        mut hear: impl FnMut(u32, IpAddr, &[u8]),
    ) -> bool {
        let mut is_busy = false;
        for (&link, entry) in &self.sockets {
            is_busy |= read_batch(&entry.socket, context, |mut socket| {
                let source = socket.peek_sender()?.as_socket();
                let length = socket.read(buffer)?;
                if let Some(source) = source {
                    hear(link, source.ip(), &buffer[..length]);
                }
                Ok(())
            });
        }
        is_busy
    }

    /// Likewise with the link and the message.
    pub fn poll_rsvp(&self, context: &mut Context<'_>, buffer: &mut [u8], mut hear: impl FnMut(u32, &[u8])) -> bool {
        let mut is_busy = false;
        for (&link, entry) in &self.sockets {
            is_busy |= read_batch(&entry.socket, context, |mut socket| {
                let length = socket.read(buffer)?;
                let message = match entry.family {
                    Family::Ipv4 => Header::decode(&buffer[..length]).map_or(&[][..], |(_, payload)| payload),
                    Family::Ipv6 => &buffer[..length],
                };
                hear(link, message);
                Ok(())
            });
        }
        is_busy
    }
}
