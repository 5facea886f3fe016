//! The queue from data-path threads to control. It is bounded in bytes, and counts what it drops.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use tokio::sync::mpsc;

use crate::amt::Bounce;
use crate::tunnel::Meter;

/// Room for the handshakes of some 50,000 gateways.
const CAPACITY: usize = 8 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// A datagram that is not tunnel data.
    Datagram {
        peer: SocketAddr,
        local: IpAddr,
        bytes: Vec<u8>,
    },
    Bounce {
        peer: SocketAddr,
        bounce: Bounce,
    },
    /// IGMP or MLD that the kernel sent out of the tun device.
    FromDevice(Vec<u8>),
}

impl Event {
    fn size(&self) -> usize {
        match self {
            Self::Datagram { bytes, .. } | Self::FromDevice(bytes) => size_of::<Self>() + bytes.len(),
            Self::Bounce { .. } => size_of::<Self>(),
        }
    }
}

pub struct Inbox {
    events: mpsc::UnboundedReceiver<Event>,
    sender: Sender,
}

#[derive(Clone)]
pub(super) struct Sender {
    events: mpsc::UnboundedSender<Event>,
    queued: Arc<AtomicUsize>,
    drops: Meter,
}

impl Inbox {
    pub fn new(drops: Meter) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        Self {
            events,
            sender: Sender {
                events: sender,
                queued: Arc::default(),
                drops,
            },
        }
    }

    pub(super) fn sender(&self) -> Sender {
        self.sender.clone()
    }

    pub fn poll(&mut self, context: &mut Context<'_>) -> Option<Event> {
        let Poll::Ready(Some(event)) = self.events.poll_recv(context) else {
            return None;
        };
        self.sender.queued.fetch_sub(event.size(), Ordering::Relaxed);
        Some(event)
    }
}

impl Sender {
    pub fn send(&self, event: Event) {
        // ICMP about some gateways must leave room for the messages of the others.
        let room = match event {
            Event::Bounce { .. } => CAPACITY / 2,
            Event::Datagram { .. } | Event::FromDevice(_) => CAPACITY,
        };
        if self.queued.load(Ordering::Relaxed) > room {
            self.drops.add(1);
            return;
        }
        self.queued.fetch_add(event.size(), Ordering::Relaxed);
        // This fails only while the daemon stops.
        let _ = self.events.send(event);
    }
}
