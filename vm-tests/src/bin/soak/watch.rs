//! A stream that is watched from start to end, in constant memory.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use mcastd_vm_tests::wire::{self, DATA_PORT, Datagram, Kind};
use mcastd_vm_tests::{Family, Host, Repeater, Tap, Viewer, eventually};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Socket, Type};

use crate::site::Site;

const INTERVAL: Duration = Duration::from_millis(5);
/// Holds what arrives between two checks.
const BUFFER_BYTES: usize = 32 << 20;
/// No [`mcastd_vm_tests::Stream`] has this id.
const STREAM: u32 = u32::MAX;

pub fn watched_group(family: Family) -> IpAddr {
    family.group(1)
}

pub struct Watch {
    group: IpAddr,
    sender: Option<Repeater>,
    sent: Arc<AtomicU32>,
    /// All datagrams below this number have arrived.
    received: u32,
    /// Those that have arrived beyond a gap.
    ahead: BTreeSet<u32>,
    overtaken: u32,
    socket: Socket,
    provider: Host,
    upstream: Tap,
    _membership: Viewer,
}

impl Watch {
    pub fn start(site: &Site, family: Family) -> Self {
        let source = family.source(1);
        let group = watched_group(family);
        let membership = site.viewer.join(group);
        // Once the route is there, the very first datagram has to arrive.
        membership.expect_stream(&site.provider.stream(source, group));
        let socket = site
            .viewer
            .host
            .inside(|| Socket::new(family.domain(), Type::DGRAM.nonblocking(), None))
            .unwrap();
        socket.set_reuse_address(true).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
        socket.bind(&SocketAddr::new(group, DATA_PORT).into()).unwrap();

        let inject = site.provider.injector();
        let sent = Arc::new(AtomicU32::new(0));
        let counter = sent.clone();
        let sender = Some(Repeater::start(INTERVAL, move || {
            let number = counter.fetch_add(1, Ordering::Relaxed);
            inject(&wire::data(source, group, Datagram { stream: STREAM, number }));
        }));
        let provider = site.provider.host.clone();
        let upstream = Tap::on(&site.provider.host);
        Self {
            group,
            sender,
            sent,
            received: 0,
            ahead: BTreeSet::new(),
            overtaken: 0,
            socket,
            provider,
            upstream,
            _membership: membership,
        }
    }

    /// All that has been sent arrives, exactly once, and the provider has not been told to stop.
    pub fn check(&mut self) {
        let group = self.group;
        let goal = self.sent.load(Ordering::Relaxed);
        let expectation = format!("all of datagrams {}..{goal} of {group} arrive", self.received);
        eventually(&expectation, || {
            self.catch_up();
            self.received >= goal
        });
        // The taps overlap, so that no report falls between them.
        let next_tap = Tap::on(&self.provider);
        let records = self.upstream.records(group);
        self.upstream = next_tap;
        assert!(
            records.iter().all(|record| record.kind != Kind::ToInclude),
            "{group} was left upstream"
        );
    }

    /// Order is not demanded, since each CPU of the kernel has its own queue.
    fn count(&mut self, number: u32) {
        let is_new = number >= self.received && !self.ahead.contains(&number);
        assert!(is_new, "datagram {number} came twice");
        self.ahead.insert(number);
        if self.ahead.last() != Some(&number) {
            self.overtaken += 1;
        }
        while self.ahead.remove(&self.received) {
            self.received += 1;
        }
    }

    fn catch_up(&mut self) {
        let mut buffer = [0; 2048];
        while let Ok(length) = self.socket.read(&mut buffer) {
            let datagram = Datagram::parse(&buffer[..length]).expect("the datagram is undamaged");
            if datagram.stream == STREAM {
                self.count(datagram.number);
            }
        }
    }

    pub fn finish(mut self) {
        self.sender = None;
        self.check();
        let Self {
            group,
            received,
            sent,
            overtaken,
            ..
        } = self;
        println!(
            "{group}: {received} of {} datagrams arrived, {overtaken} out of order",
            sent.load(Ordering::Relaxed)
        );
    }
}
