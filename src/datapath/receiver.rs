//! From the network to tun devices.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use mcastd_netlink::Tun;
use socket2::Socket;

use super::bounce::read_bounce;
use super::inbox::Sender;
use super::syscall::{Incoming, MESSAGES_PER_CALL, ReceiveBuffer};
use super::worker::{Watched, Worker};
use super::{Event, Inbox, MAX_PACKET_LEN, Meters, Sockets};
use crate::proxy::Channel;
use crate::tunnel::{Admission, Verdict};
use crate::wire::ip::Datagram;

/// One thread. Dropping it ends the thread.
pub struct Receiver {
    _worker: Worker,
}

impl Receiver {
    /// `take_data` is offered each datagram, and returns false for one that control is to get.
    ///
    /// IGMP and MLD that come out of `device` go to control too, and whatever else does is dropped.
    pub fn spawn(
        sockets: Sockets,
        device: Option<Arc<Tun>>,
        inbox: &Inbox,
        take_data: impl FnMut(Incoming<'_>) -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let mut descriptors: Vec<_> = sockets.iter().map(AsFd::as_fd).collect();
        if let Some(device) = &device {
            descriptors.push(device.as_fd());
        }
        let watched = Watched::new(descriptors)?;

        let mut reader = Reader {
            take_data,
            control: inbox.sender(),
            socket_buffer: ReceiveBuffer::new(),
            device_buffer: vec![0; MAX_PACKET_LEN],
        };
        let worker = watched.spawn("receive", move |may_have_errors| {
            let mut more = false;
            for socket in sockets.iter() {
                more |= reader.read_socket(socket, may_have_errors);
            }
            if let Some(device) = &device {
                more |= reader.read_device(device);
            }
            more
        })?;
        Ok(Self { _worker: worker })
    }

    /// For a packet socket. `take` gets each frame with the index of its link.
    pub fn spawn_for_frames(
        socket: Arc<Socket>,
        mut take: impl FnMut(u32, &[u8]) + Send + 'static,
    ) -> io::Result<Self> {
        let watched = Watched::new([socket.as_fd()])?;
        let mut buffer = ReceiveBuffer::new();
        let worker = watched.spawn("receive-mpls", move |_| {
            match buffer.receive_frames(&socket, &mut take) {
                Ok(count) => count == MESSAGES_PER_CALL,
                Err(error) => error.kind() != io::ErrorKind::WouldBlock,
            }
        })?;
        Ok(Self { _worker: worker })
    }
}

/// The thread's state. Each method reads one batch, and returns whether more may be queued.
struct Reader<F> {
    take_data: F,
    control: Sender,
    socket_buffer: ReceiveBuffer,
    device_buffer: Vec<u8>,
}

impl<F: FnMut(Incoming<'_>) -> bool> Reader<F> {
    fn read_socket(&mut self, socket: &Socket, may_have_errors: bool) -> bool {
        let received = self.socket_buffer.receive(socket, |datagram| {
            let was_data = (self.take_data)(datagram);
            if !was_data {
                self.control.send(Event::Datagram {
                    peer: datagram.peer,
                    local: datagram.local,
                    bytes: datagram.bytes.to_vec(),
                });
            }
        });
        let mut more = match received {
            Ok(count) => count == MESSAGES_PER_CALL,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => false,
            // Any other error is the one-time echo of an entry in the error queue.
            Err(_) => {
                self.read_error_queue(socket);
                return true;
            }
        };
        if may_have_errors {
            more |= self.read_error_queue(socket);
        }
        more
    }

    fn read_error_queue(&self, socket: &Socket) -> bool {
        for _ in 0..MESSAGES_PER_CALL {
            match read_bounce(socket) {
                Ok(Some((peer, bounce))) => self.control.send(Event::Bounce { peer, bounce }),
                Ok(None) => {}
                Err(_) => return false,
            }
        }
        true
    }

    fn read_device(&mut self, device: &Tun) -> bool {
        for _ in 0..MESSAGES_PER_CALL {
            let Ok(length) = device.read(&mut self.device_buffer) else {
                return false;
            };
            let packet = &self.device_buffer[..length];
            if Datagram::peek(packet).is_ok_and(|datagram| datagram.is_membership()) {
                self.control.send(Event::FromDevice(packet.to_vec()));
            }
        }
        true
    }
}

/// Writes a packet that came out of a tunnel to the device, if it was asked for from this peer.
pub fn deliver(device: &Tun, admission: &Admission, meters: &Meters, peer: SocketAddr, bytes: &[u8]) {
    deliver_if(device, meters, bytes, |channel| {
        Some(admission.get(channel)?.take(peer))
    });
}

/// Likewise by the verdict on its flow, which is `None` for one that is not wanted.
pub(super) fn deliver_if(device: &Tun, meters: &Meters, bytes: &[u8], judge: impl FnOnce(Channel) -> Option<Verdict>) {
    let Some((datagram, packet)) = Datagram::multicast_data(bytes) else {
        meters.malformed.add(1);
        return;
    };
    let channel = Channel {
        group: datagram.destination,
        source: datagram.source,
    };
    let Some(verdict) = judge(channel) else {
        meters.unwanted.add(1);
        return;
    };
    match verdict {
        Verdict::WrongPeer | Verdict::Duplicate => meters.wrong_peer.add(1),
        Verdict::Deliver => match device.write(packet) {
            Ok(()) => meters.delivered.add(1),
            Err(_) => meters.queue_drops.add(1),
        },
    }
}
