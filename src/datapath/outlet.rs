//! One thread's way out, which keeps one peer's troubles from the others.
//!
//! On the shared socket, ICMP about any peer fails the next send, and what waits for a slow peer fills the buffer. At
//! the first sign of either, the thread takes a socket of its own, and a fresh one whenever that is full.

use std::io;
use std::time::{Duration, Instant};

use mcastd_config::Family;
use socket2::Socket;

use super::Sockets;
use super::open::open_sender;
use super::sockets::{is_gre, may_be_from_icmp, send_insisting};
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
        let mut outcome = send_many(own.as_ref().unwrap_or(shared), messages);
        if let Err(error) = &outcome
            && needs_new_socket(error, own.is_some())
        {
            let may_retry = self.failed_at.is_none_or(|failure| failure.elapsed() > RETRY_PAUSE);
            if may_retry {
                *own = open_sender(shared).ok();
                self.failed_at = if own.is_some() { None } else { Some(Instant::now()) };
            }
            outcome = match own {
                Some(own) => send_many(own, messages),
                None => send_insisting(shared, messages),
            };
        }

        // Control learns of a narrow link only from the shared socket's error queue.
        if own.is_some()
            && let Err(error) = &outcome
            && error.raw_os_error() == Some(libc::EMSGSIZE)
        {
            return send_insisting(shared, &messages[..1]);
        }
        outcome
    }
}

fn needs_new_socket(error: &io::Error, has_own_socket: bool) -> bool {
    let is_full = error.raw_os_error() == Some(libc::EAGAIN);
    is_full || (!has_own_socket && may_be_from_icmp(error))
}
