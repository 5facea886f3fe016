//! From the network to tun devices.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use mcastd_netlink::Tun;

use super::sockets::read_bounce;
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
        mut take_data: impl FnMut(Incoming<'_>) -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let watched = Watched::new(sockets.iter().map(AsFd::as_fd).chain(device.iter().map(AsFd::as_fd)))?;
        let (control, mut buffer, mut packet) = (inbox.sender(), ReceiveBuffer::new(), vec![0; MAX_PACKET_LEN]);
        let worker = watched.spawn("receive", move |errors| {
            let mut more = false;
            for socket in sockets.iter() {
                let received = buffer.receive(socket, |datagram @ Incoming { peer, local, bytes, .. }| {
                    if !take_data(datagram) {
                        control.send(Event::Datagram {
                            peer,
                            local,
                            bytes: bytes.to_vec(),
                        });
                    }
                });
                // Any other error is the one-time echo of an entry in the error queue.
                let echo = received
                    .as_ref()
                    .is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
                more |= echo || received.is_ok_and(|count| count == MESSAGES_PER_CALL);
                if errors || echo {
                    let bounces = (0..MESSAGES_PER_CALL).map_while(|_| read_bounce(socket).ok());
                    let sent = bounces.map(|it| it.map(|(peer, bounce)| control.send(Event::Bounce { peer, bounce })));
                    more |= sent.count() == MESSAGES_PER_CALL;
                }
            }
            for read in 1..=MESSAGES_PER_CALL {
                let Some(Ok(length)) = device.as_ref().map(|device| device.read(&mut packet)) else {
                    break;
                };
                if Datagram::peek(&packet[..length]).is_ok_and(|datagram| datagram.is_membership()) {
                    control.send(Event::FromDevice(packet[..length].to_vec()));
                }
                more |= read == MESSAGES_PER_CALL;
            }
            more
        })?;
        Ok(Self { _worker: worker })
    }
}

/// Writes a packet that came out of a tunnel to the device, if it was asked for from this peer.
pub fn deliver(device: &Tun, admission: &Admission, meters: &Meters, peer: SocketAddr, bytes: &[u8]) {
    let Some((datagram, packet)) = Datagram::multicast_data(bytes) else {
        return meters.malformed.add(1);
    };
    let admitted = admission.get(Channel {
        group: datagram.destination,
        source: datagram.source,
    });
    let meter = match admitted.map(|admitted| admitted.take(peer)) {
        None => &meters.unwanted,
        Some(Verdict::WrongPeer | Verdict::Duplicate) => &meters.wrong_peer,
        Some(Verdict::Deliver) if device.write(packet).is_ok() => &meters.delivered,
        Some(Verdict::Deliver) => &meters.queue_drops,
    };
    meter.add(1);
}
