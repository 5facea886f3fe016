//! A thread that waits for descriptors, and ends when its handle is dropped.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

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
                .register(&mut SourceFd(&descriptor.as_raw_fd()), Token(0), Interest::READABLE)?;
        }
        Ok(Self(poll))
    }

    /// `step` handles one batch, and returns true if there may be more. It is told when an error is waiting.
    pub fn spawn(mut self, name: &str, mut step: impl FnMut(bool) -> bool + Send + 'static) -> io::Result<Worker> {
        let (stop, waker) = (
            Arc::new(AtomicBool::new(false)),
            Waker::new(self.0.registry(), Token(1))?,
        );
        let stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let (mut events, mut errors) = (Events::with_capacity(8), true);
            while !stopped.load(Ordering::Acquire) {
                // A thread that never gets to wait would never hear of errors, so it looks each time.
                errors =
                    step(errors) || self.0.poll(&mut events, None).is_err() || events.iter().any(|it| it.is_error());
            }
        })?;
        Ok(Worker {
            stop,
            waker,
            thread: Some(thread),
        })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        if let (Ok(()), Some(thread)) = (self.waker.wake(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}
