//! A thread that waits for descriptors, and ends when its handle is dropped.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

/// A thread reads all its descriptors whichever is ready, so they share a token.
const DESCRIPTOR: Token = Token(0);
const WAKER: Token = Token(1);
/// While the kernel has no memory to register the descriptors.
const BLIND_WAIT: Duration = Duration::from_millis(10);

pub(super) struct Worker {
    stop: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

/// What a thread is to wait for. The descriptors have to stay open while it runs.
pub(super) struct Watched {
    poll: Poll,
    descriptors: Vec<RawFd>,
    is_registered: bool,
}

impl Watched {
    pub fn new<'a>(descriptors: impl IntoIterator<Item = BorrowedFd<'a>>) -> io::Result<Self> {
        let mut watched = Self {
            poll: Poll::new()?,
            descriptors: descriptors.into_iter().map(|borrowed| borrowed.as_raw_fd()).collect(),
            is_registered: false,
        };
        watched.register()?;
        Ok(watched)
    }

    fn register(&mut self) -> io::Result<()> {
        let registry = self.poll.registry();
        for descriptor in &self.descriptors {
            match registry.register(&mut SourceFd(descriptor), DESCRIPTOR, Interest::READABLE) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        self.is_registered = true;
        Ok(())
    }

    /// While a descriptor is registered, whoever queues a packet on it also pays for telling us.
    fn deregister(&mut self) {
        if !std::mem::take(&mut self.is_registered) {
            return;
        }
        for descriptor in &self.descriptors {
            // If it stays, that costs only time.
            let _ = self.poll.registry().deregister(&mut SourceFd(descriptor));
        }
    }

    /// `step` handles one batch, and returns true if there may be more. It is told when an error is waiting.
    pub fn spawn(mut self, name: &str, mut step: impl FnMut(bool) -> bool + Send + 'static) -> io::Result<Worker> {
        let waker = Waker::new(self.poll.registry(), WAKER)?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let mut events = Events::with_capacity(8);
            let mut may_have_errors = true;
            while !stopped.load(Ordering::Acquire) {
                if step(may_have_errors) {
                    self.deregister();
                    // A thread that never gets to wait would never hear of errors, so it looks each time.
                    may_have_errors = true;
                } else {
                    may_have_errors = self.wait(&mut events);
                }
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
        let is_watching = self.is_registered || self.register().is_ok();
        let timeout = if is_watching { None } else { Some(BLIND_WAIT) };
        match self.poll.poll(events, timeout) {
            Ok(()) => !is_watching || events.iter().any(Event::is_error),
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
