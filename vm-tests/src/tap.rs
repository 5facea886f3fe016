//! A record of the packets that arrive at a host.

use std::cell::RefCell;
use std::io::IoSliceMut;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, Socket, Type};

use crate::stream::HELD_BY_KERNEL;
use crate::wire::{Packet, Query, Record};
use crate::{Host, Stream, eventually, wait_for};

/// The kernel holds the packets until somebody asks, so an answer covers all that arrived before the question.
pub(crate) const BUFFER_BYTES: usize = 64 << 20;

/// Sees what a host's links receive, whether or not the host has joined it.
pub struct Tap {
    capture: Rc<RefCell<Capture>>,
    start: usize,
    labelled_start: usize,
}

struct Capture {
    socket: Socket,
    buffer: Vec<u8>,
    packets: Vec<Packet>,
    /// Each from its label stack on.
    labelled: Vec<Vec<u8>>,
}

impl Capture {
    fn catch_up(&mut self) {
        let mut control = nix::cmsg_space!(TimeSpec);
        loop {
            let socket = self.socket.as_raw_fd();
            let mut buffers = [IoSliceMut::new(&mut self.buffer)];
            let message = match recvmsg::<LinkAddr>(socket, &mut buffers, Some(&mut control), MsgFlags::MSG_DONTWAIT) {
                Err(Errno::EAGAIN) => return,
                result => result.unwrap(),
            };
            let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs().unwrap().next() else {
                panic!("a packet has no timestamp");
            };
            let origin = message.address.unwrap();
            let length = message.bytes;
            let is_ip = matches!(
                u16::from_be(origin.protocol()).into(),
                libc::ETH_P_IP | libc::ETH_P_IPV6
            );
            if is_ip && origin.pkttype() != libc::PACKET_OUTGOING {
                let packet = Packet::parse(&self.buffer[..length], time.into()).expect("the packet is whole");
                self.packets.push(packet);
            }
            if i32::from(u16::from_be(origin.protocol())) == libc::ETH_P_MPLS_UC
                && origin.pkttype() != libc::PACKET_OUTGOING
            {
                self.labelled.push(self.buffer[..length].to_vec());
            }
        }
    }
}

impl Tap {
    /// Covers links that are made later too.
    pub fn on(host: &Host) -> Self {
        let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = host
            .inside(|| Socket::new(Domain::PACKET, Type::DGRAM, Some(everything)))
            .unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        Self {
            capture: Rc::new(RefCell::new(Capture {
                socket,
                buffer: vec![0; 1 << 16],
                packets: vec![],
                labelled: vec![],
            })),
            start: 0,
            labelled_start: 0,
        }
    }

    /// The same tap, without what has arrived so far.
    pub fn henceforth(&self) -> Self {
        let mut capture = self.capture.borrow_mut();
        capture.catch_up();
        Self {
            capture: self.capture.clone(),
            start: capture.packets.len(),
            labelled_start: capture.labelled.len(),
        }
    }

    /// What `select` makes of each packet, in order of arrival.
    pub fn collect<I: IntoIterator>(&self, select: impl FnMut(&Packet) -> I) -> Vec<I::Item> {
        let mut capture = self.capture.borrow_mut();
        capture.catch_up();
        capture.packets[self.start..].iter().flat_map(select).collect()
    }

    pub fn packets(&self, wanted: impl Fn(&Packet) -> bool) -> Vec<Packet> {
        self.collect(|packet| wanted(packet).then(|| packet.clone()))
    }

    /// The MPLS frames, without their Ethernet headers.
    pub fn labelled_frames(&self) -> Vec<Vec<u8>> {
        let mut capture = self.capture.borrow_mut();
        capture.catch_up();
        capture.labelled[self.labelled_start..].to_vec()
    }

    /// The numbers of the stream's datagrams.
    pub fn numbers(&self, stream: &Stream) -> Vec<u32> {
        self.collect(|packet| packet.number_in(stream))
    }

    /// What reports and leaves of any version have said about the group.
    pub fn records(&self, group: IpAddr) -> Vec<Record> {
        self.collect(|packet| -> Vec<Record> {
            let about_group = packet.records().iter().filter(|record| record.group == group);
            about_group.cloned().collect()
        })
    }

    /// The queries about the group; the unspecified address selects General Queries.
    pub fn queries(&self, group: IpAddr) -> Vec<Packet> {
        self.packets(|packet| packet.query().is_some_and(|query| query.group == group))
    }

    /// Waits for a datagram that is sent after this call.
    #[track_caller]
    pub fn expect_stream(&self, stream: &Stream) {
        let first = stream.next_fresh();
        eventually(&format!("{stream} arrives"), || {
            self.numbers(stream).last() >= Some(&first)
        });
    }

    /// The stream flows, and has done so without loss, repetition or disorder since it got its route.
    #[track_caller]
    pub fn expect_unbroken(&self, stream: &Stream) {
        self.expect_stream(stream);
        let mut numbers = self.numbers(stream);
        numbers.retain(|&number| number >= HELD_BY_KERNEL);
        let breaks: Vec<_> = numbers.windows(2).filter(|pair| pair[1] != pair[0] + 1).collect();
        assert!(breaks.is_empty(), "{stream} jumps between {breaks:?}");
    }

    /// Returns the first packet that holds exactly this record.
    #[track_caller]
    pub fn expect_record(&self, record: &Record) -> Packet {
        wait_for(&format!("{record:?} arrives"), || {
            self.packets(|packet| packet.records().contains(record))
                .into_iter()
                .next()
        })
    }

    /// Returns the first query about the group.
    #[track_caller]
    pub fn expect_query(&self, group: IpAddr) -> (Packet, Query) {
        let packet = wait_for(&format!("a query about {group} arrives"), || {
            self.queries(group).into_iter().next()
        });
        let query = packet.query().unwrap().clone();
        (packet, query)
    }
}
