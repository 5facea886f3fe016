//! A sender of numbered datagrams.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{fmt, io};

use socket2::{Socket, Type};

use crate::wait::{PATIENCE, Repeater, wait_up_to};
use crate::wire::{DATA_HOP_LIMIT, DATA_PORT, Datagram};
use crate::{Family, Link, eventually};

const INTERVAL: Duration = Duration::from_millis(40);

/// The kernel holds this many datagrams of a new flow while it asks the daemon for a route, and drops those that follow.
pub(crate) const HELD_BY_KERNEL: u32 = 4;

/// Sends until it is dropped, and pauses while its link is down or gone.
#[must_use = "the stream stops when this is dropped"]
pub struct Stream {
    pub source: IpAddr,
    pub group: IpAddr,
    /// Tells it from other streams of the same source and group.
    pub(crate) id: u32,
    sent: Arc<AtomicU32>,
    _sender: Repeater,
}

impl Stream {
    pub(crate) fn start(link: &Link, source: IpAddr, group: IpAddr) -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let sent = Arc::new(AtomicU32::new(0));
        let socket = link.host.inside(|| open(source, &link.name)).unwrap();
        let counter = sent.clone();
        let name = link.name.clone();
        let target = SocketAddr::new(group, DATA_PORT).into();
        let sender = Repeater::start(INTERVAL, move || {
            // The name may have come to mean another link.
            if socket.bind_device(Some(name.as_bytes())).is_err() {
                return;
            }
            let number = counter.load(Ordering::Relaxed);
            let datagram = Datagram { stream: id, number };
            if socket.send_to(&datagram.payload(), &target).is_ok() {
                counter.fetch_add(1, Ordering::Relaxed);
            }
        });
        Self {
            source,
            group,
            id,
            sent,
            _sender: sender,
        }
    }

    /// Also the number of the next datagram.
    pub fn sent(&self) -> u32 {
        self.sent.load(Ordering::Relaxed)
    }

    /// The first number whose arrival would prove that the stream is flowing now.
    pub(crate) fn next_fresh(&self) -> u32 {
        self.sent().max(HELD_BY_KERNEL)
    }

    #[track_caller]
    pub fn wait_for_more(&self, datagrams: u32) {
        let goal = self.sent() + datagrams;
        eventually(&format!("{self} has sent {datagrams} more datagrams"), || {
            self.sent() >= goal
        });
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "({}, {})", self.source, self.group)
    }
}

fn open(source: IpAddr, link: &str) -> io::Result<Socket> {
    let socket = Socket::new(Family::of(source).domain(), Type::DGRAM, None)?;
    if source.is_ipv4() {
        socket.set_ip_transparent_v4(true)?;
        socket.set_multicast_ttl_v4(DATA_HOP_LIMIT.into())?;
    } else {
        socket.set_freebind_v6(true)?;
        socket.set_multicast_hops_v6(DATA_HOP_LIMIT.into())?;
    }
    // A link-local address needs the link. One that is still absent is bound when the stream sends.
    let _ = socket.bind_device(Some(link.as_bytes()));
    socket.bind(&SocketAddr::new(source, 0).into())?;
    Ok(socket)
}

/// No number is missing or doubled, in whatever order they came.
///
/// Each processor has a queue of its own, so a datagram may still wait in one when a later one has arrived.
#[track_caller]
pub fn expect_consecutive(what: &str, mut numbers: impl FnMut() -> Vec<u32>) {
    let start = Instant::now();
    let breaks = wait_up_to(2 * PATIENCE, what, || {
        let mut numbers = numbers();
        numbers.sort_unstable();
        let breaks = numbers.array_windows().filter(|&&[one, next]| next != one + 1);
        let breaks: Vec<_> = breaks.copied().collect();
        (breaks.is_empty() || start.elapsed() > PATIENCE).then_some(breaks)
    });
    assert!(breaks.is_empty(), "{what} jumps between {breaks:?}");
}
