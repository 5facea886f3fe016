//! Keeps the table of links current.
#![forbid(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::Links;
use crate::socket::{self, DATAGRAM_CAPACITY};

const RECEIVE_BUFFER: usize = 1 << 20;
const DUMP_ATTEMPTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Unchanged,
    Changed,
    /// The kernel dropped events, and the table was read again.
    Resynchronised,
}

pub struct LinkMonitor {
    socket: Socket,
    datagram: Vec<u8>,
    links: Links,
}

impl LinkMonitor {
    /// Subscribes before it reads the table, so that no change falls between the two. The socket does not block.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let mut monitor = Self {
            socket,
            datagram: Vec::with_capacity(DATAGRAM_CAPACITY),
            links: Links::default(),
        };
        monitor.read_table()?;
        Ok(monitor)
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Applies the events that are queued, such as those of a device that we have just made.
    pub fn catch_up(&mut self) {
        while self.read().is_ok() {}
    }

    /// Applies one datagram of events.
    pub fn read(&mut self) -> io::Result<Update> {
        match self.receive() {
            Ok(()) => {
                let changes = socket::messages(&self.datagram)
                    .filter(|message| self.links.apply(message))
                    .count();
                Ok(if changes > 0 {
                    Update::Changed
                } else {
                    Update::Unchanged
                })
            }
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                // What is still queued is older than the gap, and would undo the dump.
                while self.receive().is_ok() {}
                self.read_table().map(|()| Update::Resynchronised)
            }
            Err(error) => Err(error),
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        self.datagram.clear();
        self.socket.recv(&mut self.datagram, 0).map(drop)
    }

    fn read_table(&mut self) -> io::Result<()> {
        let mut links = self.links.successor();
        // Dumps add up, so a repeat fills the gaps of an interrupted one; queued events remove what is gone.
        for _ in 0..DUMP_ATTEMPTS {
            let mut apply = |message: socket::Message<'_>| {
                links.apply(&message);
            };
            if socket::dump(GetLink(Default::default()), &mut apply)?
                & socket::dump(GetAddress(Default::default()), &mut apply)?
            {
                break;
            }
        }
        links.keep_identities(&self.links);
        self.links = links;
        Ok(())
    }
}

impl AsRawFd for LinkMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
