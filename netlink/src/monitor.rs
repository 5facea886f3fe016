//! Keeps the table of links current.
#![forbid(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_route::address::AddressHeader;
use netlink_packet_route::link::LinkHeader;

use crate::Links;
use crate::socket::{self, Message, Subscription};

const RECEIVE_BUFFER: usize = 1024 * 1024;
const DUMP_ATTEMPTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Unchanged,
    Changed,
    /// The kernel dropped events, and the table was read again.
    Resynchronised,
}

pub struct LinkMonitor {
    events: Subscription,
    links: Links,
}

impl LinkMonitor {
    /// Subscribes before it reads the table, so that no change falls between the two. The socket does not block.
    pub fn open() -> io::Result<Self> {
        let events = Subscription::open(libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR)?;
        socket2::SockRef::from(&events.socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let mut monitor = Self {
            events,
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
        match self.apply_events() {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                // What is still queued is older than the gap, and would undo the dump.
                while self.events.receive().is_ok() {}
                self.read_table()?;
                Ok(Update::Resynchronised)
            }
            outcome => outcome,
        }
    }

    fn apply_events(&mut self) -> io::Result<Update> {
        let mut update = Update::Unchanged;
        for message in self.events.receive()? {
            if self.links.apply(&message) {
                update = Update::Changed;
            }
        }
        Ok(update)
    }

    fn read_table(&mut self) -> io::Result<()> {
        let mut links = self.links.successor();
        // Dumps add up, so a repeat fills the gaps of an interrupted one; queued events remove what is gone.
        for _ in 0..DUMP_ATTEMPTS {
            let mut apply = |message: Message<'_>| {
                links.apply(&message);
            };
            let has_all_links = socket::dump(libc::RTM_GETLINK, &LinkHeader::default(), &mut apply)?;
            let has_all_addresses = socket::dump(libc::RTM_GETADDR, &AddressHeader::default(), &mut apply)?;
            if has_all_links && has_all_addresses {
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
        self.events.socket.as_raw_fd()
    }
}
