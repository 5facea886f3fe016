//! One thread's way out, which keeps one peer's troubles from the others.
//!
//! On the shared socket, ICMP about any peer fails the next send, what waits for a slow peer fills the buffer, and each
//! datagram that leaves calls on the thread that waits to read. So a thread sends from a socket of its own, and takes a
//! fresh one whenever that is full.

use std::io;
use std::time::{Duration, Instant};

use mcastd_config::Family;
use socket2::Socket;

use super::Sockets;
use super::open::open_sender;
use super::sockets::{is_gre, send_insisting};
use super::syscall::{Outgoing, send_many};

/// After a socket could not be opened.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Outlet {
    shared: Sockets,
    own: [Option<Socket>; 2],
    failed_at: Option<Instant>,
}

impl Outlet {
    pub fn new(shared: Sockets) -> Self {
        Self {
            shared,
            own: [None, None],
            failed_at: None,
        }
    }

    /// The messages are for one family. Returns how many were sent; an error is that of the first.
    pub fn send(&mut self, messages: &[Outgoing<'_>]) -> io::Result<usize> {
        let Some(first) = messages.first() else { return Ok(0) };
        let shared = self
            .shared
            .towards(first.peer)
            .ok_or(io::ErrorKind::NetworkUnreachable)?;
        if is_gre(first.peer) || first.local.is_unspecified() {
            return send_insisting(shared, messages);
        }

        let own = &mut self.own[Family::of(first.peer.ip()) as usize];
        let mut outcome = own.as_ref().map(|own| send_many(own, messages));
        let needs_new_socket = outcome
            .as_ref()
            .is_none_or(|outcome| failed_with(outcome, libc::EAGAIN));
        if needs_new_socket && self.failed_at.is_none_or(|failure| failure.elapsed() > RETRY_PAUSE) {
            *own = open_sender(shared).ok();
            self.failed_at = own.is_none().then(Instant::now);
            outcome = own.as_ref().map(|own| send_many(own, messages));
        }

        match outcome {
            None => send_insisting(shared, messages),
            // Control learns of a narrow link only from the shared socket's error queue.
            Some(outcome) if failed_with(&outcome, libc::EMSGSIZE) => send_insisting(shared, &messages[..1]),
            Some(outcome) => outcome,
        }
    }
}

fn failed_with(outcome: &io::Result<usize>, errno: i32) -> bool {
    outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(errno))
}
