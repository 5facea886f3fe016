//! One thread's way out, which keeps one peer's troubles from the others.
//!
//! On the shared socket, ICMP about any peer fails the next send, and what waits for a slow peer fills the buffer. At
//! the first sign of either, the thread takes a socket of its own, and a fresh one whenever that is full.

use std::io;
use std::time::{Duration, Instant};

use mcastd_config::Family;
use socket2::Socket;

use super::Sockets;
use super::sockets::{open_sender, send_insisting};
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
        if first.peer.port() == 0 || first.local.is_unspecified() {
            return send_insisting(shared, messages);
        }
        let own = &mut self.own[Family::of(first.peer.ip()) as usize];
        let mut outcome = send_many(own.as_ref().unwrap_or(shared), messages);
        let needs_new_socket = match outcome.as_ref().map_err(io::Error::raw_os_error) {
            Ok(_) | Err(Some(libc::ENOBUFS | libc::EIO | libc::EINVAL)) => false,
            Err(Some(libc::EAGAIN)) => true,
            Err(_) => own.is_none(),
        };
        if needs_new_socket {
            if self.failed_at.is_none_or(|at| at.elapsed() > RETRY_PAUSE) {
                *own = open_sender(shared).ok();
                self.failed_at = own.is_none().then(Instant::now);
            }
            outcome = own
                .as_ref()
                .map_or_else(|| send_insisting(shared, messages), |own| send_many(own, messages));
        }
        // Control learns of a narrow link only from the shared socket's error queue.
        if own.is_some()
            && outcome
                .as_ref()
                .is_err_and(|error| error.raw_os_error() == Some(libc::EMSGSIZE))
        {
            outcome = send_insisting(shared, &messages[..1]);
        }
        outcome
    }
}
