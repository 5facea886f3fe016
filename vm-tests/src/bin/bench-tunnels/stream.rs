//! Loss, order and delay of one television stream to 300 receivers.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use mcastd_vm_tests::Link;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::bed::Bed;
use crate::lineup::Lineup;
use crate::load::{PAYLOAD_BYTES, sleep_until, source_on};
use crate::replicators::{self, Replicator};

const RECEIVERS: u32 = 300;
/// Datagrams a second, for 10 Mbit/s.
const RATE: u32 = 950;
const DATAGRAMS: u32 = 10 * RATE;
/// The kernel notes when a datagram arrives, so it can be read late, and many in one call.
const READING_PAUSE: Duration = Duration::from_millis(20);
const BATCH: usize = 32;
/// A datagram that takes longer counts as lost.
const GRACE: Duration = Duration::from_secs(1);

pub fn run() {
    for relay in replicators::relays() {
        measure(&relay);
    }
}

fn measure(replicator: &Replicator) {
    let bed = Bed::build();
    let sockets = replicator.receivers(&bed, RECEIVERS);
    let running = (replicator.start)(&bed, &sockets, &Lineup::of(sockets.len() as u32, 1));
    let mut receivers: Vec<_> = sockets.into_iter().map(Receiver::new).collect();
    let sender = thread::spawn({
        let input = running.input.clone();
        move || send(&input)
    });
    let mut is_last_pass = false;
    while !is_last_pass {
        is_last_pass = sender.is_finished();
        for receiver in &mut receivers {
            receiver.catch_up();
        }
        thread::sleep(READING_PAUSE);
    }
    let sent_at = sender.join().unwrap();

    let mut lost = 0;
    let mut reordered = 0;
    let mut delays = Vec::new();
    for Receiver { arrivals, .. } in receivers {
        reordered += arrivals
            .windows(2)
            .filter(|pair| pair[1].number <= pair[0].number)
            .count();
        let mut missing = vec![true; sent_at.len()];
        for Arrival { number, time } in arrivals {
            missing[number] = false;
            delays.push(time.saturating_sub(sent_at[number]));
        }
        lost += missing.into_iter().filter(|&is_missing| is_missing).count();
    }
    assert!(!delays.is_empty(), "nothing is delivered");
    delays.sort();
    let [median, high] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64() * 1e3);
    println!(
        "  {:10} of {} datagrams, {lost} lost ({} at a full receiver) and {reordered} reordered; \
         delay: median {median:.2} ms, 99th percentile {high:.2} ms",
        replicator.name,
        DATAGRAMS * RECEIVERS,
        bed.overflows(),
    );
}

/// Returns when each datagram was sent, by the clock of the kernel's timestamps.
fn send(input: &Link) -> Vec<Duration> {
    let socket = source_on(input);
    let start = Instant::now();
    let mut payload = [0; PAYLOAD_BYTES];
    let mut times = Vec::with_capacity(DATAGRAMS as usize);
    for number in 0..DATAGRAMS {
        // At the end, it is found behind the headers of any tunnel.
        *payload.last_chunk_mut().unwrap() = number.to_be_bytes();
        sleep_until(start + Duration::from_secs(1) * number / RATE);
        let now = UNIX_EPOCH.elapsed().unwrap();
        socket.send(&payload).unwrap();
        times.push(now);
    }
    thread::sleep(GRACE);
    times
}

struct Receiver {
    socket: UdpSocket,
    arrivals: Vec<Arrival>,
}

struct Arrival {
    number: usize,
    time: Duration,
}

impl Receiver {
    fn new(socket: UdpSocket) -> Self {
        setsockopt(&socket, sockopt::RcvBufForce, &(2 << 20)).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        Self {
            socket,
            arrivals: Vec::with_capacity(DATAGRAMS as usize),
        }
    }

    fn catch_up(&mut self) {
        let mut buffers = [[0; 1500]; BATCH];
        loop {
            let mut headers = MultiHeaders::<()>::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec)));
            let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            let read = recvmmsg(
                self.socket.as_raw_fd(),
                &mut headers,
                &mut slices,
                MsgFlags::MSG_DONTWAIT,
                None,
            );
            let Ok(messages) = read else { return };
            for message in messages.filter(|message| message.bytes > PAYLOAD_BYTES) {
                let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs().unwrap().next() else {
                    panic!("a datagram has no timestamp");
                };
                let number = u32::from_be_bytes(*message.iovs().next().unwrap().last_chunk().unwrap());
                self.arrivals.push(Arrival {
                    number: number as usize,
                    time: time.into(),
                });
            }
        }
    }
}
