//! Senders in the background, and the rate of what they cause.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mcastd_vm_tests::amt::Message;
use mcastd_vm_tests::{Link, wire};
use nix::sys::socket::{ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::bed::{GROUP, SOURCE};
use crate::lineup::Lineup;

/// Seven packets of an MPEG transport stream.
pub const PAYLOAD_BYTES: usize = 1316;
/// As many as fit in one write.
pub const SEGMENTS: usize = 48;
pub const ROUNDS: usize = 3;
const WARM_UP: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(2);

/// A thread that repeats a step, which is told its number, until this is dropped.
#[must_use = "the load ends when this is dropped"]
pub struct Load {
    ended: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub fn start(mut step: impl FnMut(u32) + Send + 'static) -> Self {
        let ended = Arc::new(AtomicBool::new(false));
        let flag = ended.clone();
        let thread = thread::spawn(move || {
            let mut number = 0;
            while !flag.load(Ordering::Relaxed) {
                step(number);
                number += 1;
            }
        });
        Self {
            ended,
            thread: Some(thread),
        }
    }

    /// The channels' datagrams take turns, as on a trunk. Fast ones go in bursts, to spare the sender its sleeps.
    pub fn offer(link: &Link, lineup: &Lineup) -> Self {
        let rate = lineup.offered_rate();
        let burst = (rate / 2000).clamp(1, 100);
        let socket = source_on(link);
        let ends = lineup
            .groups()
            .into_iter()
            .map(|group| SocketAddr::new(group, wire::DATA_PORT).into());
        let ends: Vec<socket2::SockAddr> = ends.collect();
        let sizes = lineup.payload_sizes();
        let start = Instant::now();
        Self::start(move |step| {
            sleep_until(start + Duration::from_secs(1) * burst * step / rate);
            for number in (step * burst..).take(burst as usize) {
                let payload = &[0; PAYLOAD_BYTES][..sizes[number as usize % sizes.len()]];
                socket.send_to(payload, &ends[number as usize % ends.len()]).unwrap();
            }
        })
    }

    /// One prepared buffer of Data messages, written to each end in turn without a pause.
    pub fn flood(socket: UdpSocket, ends: Vec<SocketAddr>) -> Self {
        let message = Message::Data(wire::udp(SOURCE, GROUP, &[0; PAYLOAD_BYTES])).encode();
        setsockopt(&socket, sockopt::UdpGsoSegment, &(message.len() as i32)).unwrap();
        let batch = message.repeat(SEGMENTS);
        Self::start(move |number| {
            let end = ends[number as usize % ends.len()];
            socket.send_to(&batch, end).unwrap();
        })
    }

    /// Likewise prepared messages with payloads of these sizes, in as few writes as their order allows.
    pub fn flood_with_sizes(socket: UdpSocket, ends: Vec<SocketAddr>, sizes: &[usize]) -> Self {
        let writes = writes_of(sizes);
        let ends: Vec<_> = ends.into_iter().map(|end| Some(SockaddrStorage::from(end))).collect();
        Self::start(move |number| {
            let Write { bytes, segment } = &writes[number as usize % writes.len()];
            let mut headers = MultiHeaders::preallocate(ends.len(), Some(nix::cmsg_space!(u16)));
            let parts = vec![[IoSlice::new(bytes)]; ends.len()];
            let control = [ControlMessage::UdpGsoSegments(segment)];
            sendmmsg(
                socket.as_raw_fd(),
                &mut headers,
                &parts,
                &ends,
                control,
                MsgFlags::empty(),
            )
            .unwrap();
        })
    }
}

/// Messages of one length, and perhaps a shorter one after them.
struct Write {
    bytes: Vec<u8>,
    /// Zero for a single message.
    segment: u16,
}

fn writes_of(mut sizes: &[usize]) -> Vec<Write> {
    let message = |size| Message::Data(wire::udp(SOURCE, GROUP, &vec![0; size])).encode();
    let mut writes = Vec::new();
    while let Some(&first) = sizes.first() {
        let equal = sizes
            .iter()
            .take(SEGMENTS - 1)
            .take_while(|&&size| size == first)
            .count();
        let has_shorter = sizes.get(equal).is_some_and(|&next| next < first);
        let run;
        (run, sizes) = sizes.split_at(equal + usize::from(has_shorter));
        writes.push(Write {
            bytes: run.iter().flat_map(|&size| message(size)).collect(),
            segment: if run.len() > 1 { message(first).len() as u16 } else { 0 },
        });
    }
    writes
}

impl Drop for Load {
    fn drop(&mut self) {
        self.ended.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "a sender failed");
    }
}

pub fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

/// Sends the stream's datagrams out of this link.
pub fn source_on(link: &Link) -> Socket {
    let socket = link
        .host
        .inside(|| Socket::new(Domain::IPV4, Type::DGRAM, None))
        .unwrap();
    socket.set_ip_transparent_v4(true).unwrap();
    socket.set_multicast_ttl_v4(wire::DATA_HOP_LIMIT.into()).unwrap();
    socket.bind_device(Some(link.name.as_bytes())).unwrap();
    socket.bind(&SocketAddr::new(SOURCE, 0).into()).unwrap();
    socket.connect(&SocketAddr::new(GROUP, wire::DATA_PORT).into()).unwrap();
    socket
}

/// How much each counter grows in a second, once things have warmed up.
pub fn rates<const N: usize>(read: impl Fn() -> [u64; N]) -> [f64; N] {
    thread::sleep(WARM_UP);
    let before = read();
    let start = Instant::now();
    thread::sleep(PERIOD);
    let after = read();
    let period = start.elapsed();
    std::array::from_fn(|counter| (after[counter] - before[counter]) as f64 / period.as_secs_f64())
}

pub fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

pub fn describe(rate: f64) -> String {
    format!(
        "{rate:8.0} datagrams/s, {:4.1} Gbit/s",
        rate * PAYLOAD_BYTES as f64 * 8.0 / 1e9
    )
}
