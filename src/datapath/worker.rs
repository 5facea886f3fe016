//! A thread that waits for descriptors, and ends when its handle is dropped.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

/// A thread reads all its descriptors whichever is ready, so they share a token.
const DESCRIPTOR: Token = Token(0);
const WAKER: Token = Token(1);

pub(super) struct Worker {
    stop: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

/// What a thread is to wait for. The descriptors have to stay open while it runs.
pub(super) struct Watched(Poll);

impl Watched {
    pub fn new<'a>(descriptors: impl IntoIterator<Item = BorrowedFd<'a>>) -> io::Result<Self> {
        let poll = Poll::new()?;
        for descriptor in descriptors {
            poll.registry()
                .register(&mut SourceFd(&descriptor.as_raw_fd()), DESCRIPTOR, Interest::READABLE)?;
        }
        Ok(Self(poll))
    }

    /// `step` handles one batch, and returns true if there may be more. It is told when an error is waiting.
    pub fn spawn(mut self, name: &str, mut step: impl FnMut(bool) -> bool + Send + 'static) -> io::Result<Worker> {
        let waker = Waker::new(self.0.registry(), WAKER)?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let mut events = Events::with_capacity(8);
            let mut may_have_errors = true;
            while !stopped.load(Ordering::Acquire) {
                let has_more = step(may_have_errors);
                // A thread that never gets to wait would never hear of errors, so it looks each time.
                may_have_errors = if has_more { true } else { self.wait(&mut events) };
            }
        })?;
        Ok(Worker {
            stop,
            waker,
            thread: Some(thread),
        })
    }

    /// Sleeps until a descriptor is ready or the thread is woken. Returns whether an error may be waiting.
    fn wait(&mut self, events: &mut Events) -> bool {
        match self.0.poll(events, None) {
            Ok(()) => events.iter().any(Event::is_error),
            Err(_) => true,
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        // A thread that cannot be woken would be waited for in vain.
        if self.waker.wake().is_err() {
            return;
        }
        if let Some(thread) = self.thread.take() {
            // A thread that has panicked has said so.
            let _ = thread.join();
        }
    }
}
