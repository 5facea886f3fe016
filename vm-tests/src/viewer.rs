//! An ordinary program that has joined a group, with the kernel speaking IGMP or MLD for it.

use std::cell::{Ref, RefCell};
use std::io::Read;
use std::net::{IpAddr, SocketAddr};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Socket, Type};

use crate::tap::BUFFER_BYTES;
use crate::wire::{DATA_PORT, Datagram};
use crate::{Family, Link, Stream, eventually, syscall};

#[must_use = "the viewer leaves when this is dropped"]
pub struct Viewer {
    socket: Socket,
    index: u32,
    group: IpAddr,
    received: RefCell<Vec<Datagram>>,
}

impl Viewer {
    pub(crate) fn join(link: &Link, group: IpAddr, source: Option<IpAddr>) -> Self {
        let socket = link
            .host
            .inside(|| Socket::new(Family::of(group).domain(), Type::DGRAM, None))
            .unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
        socket.bind_device(Some(link.name.as_bytes())).unwrap();
        socket.bind(&SocketAddr::new(group, DATA_PORT).into()).unwrap();
        let viewer = Self {
            socket,
            index: link.index(),
            group,
            received: RefCell::default(),
        };
        let option = match source {
            Some(_) => libc::MCAST_JOIN_SOURCE_GROUP,
            None => libc::MCAST_JOIN_GROUP,
        };
        viewer.set(option, source);
        viewer
    }

    pub fn block(&self, source: IpAddr) {
        self.set(libc::MCAST_BLOCK_SOURCE, Some(source));
    }

    pub fn unblock(&self, source: IpAddr) {
        self.set(libc::MCAST_UNBLOCK_SOURCE, Some(source));
    }

    /// Unlike a drop, this takes effect even while another thread's child process holds a copy of the socket.
    pub fn leave(self) {
        self.set(libc::MCAST_LEAVE_GROUP, None);
    }

    fn set(&self, option: i32, source: Option<IpAddr>) {
        syscall::set_membership(&self.socket, option, self.index, self.group, source).unwrap();
    }

    /// The numbers of the stream's datagrams that the program has got.
    pub fn numbers(&self, stream: &Stream) -> Vec<u32> {
        self.received()
            .iter()
            .filter(|datagram| datagram.stream == stream.id)
            .map(|datagram| datagram.number)
            .collect()
    }

    /// Waits for a datagram that is sent after this call.
    #[track_caller]
    pub fn expect_stream(&self, stream: &Stream) {
        let first = stream.next_fresh();
        eventually(&format!("the viewer gets {stream}"), || {
            self.numbers(stream).last() >= Some(&first)
        });
    }

    fn received(&self) -> Ref<'_, Vec<Datagram>> {
        let mut buffer = [0; 2048];
        while let Ok(length) = (&self.socket).read(&mut buffer) {
            let datagram = Datagram::parse(&buffer[..length]).expect("the datagram is undamaged");
            self.received.borrow_mut().push(datagram);
        }
        self.received.borrow()
    }
}
