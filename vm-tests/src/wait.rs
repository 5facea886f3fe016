//! Waiting for conditions, and work in the background.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Generous, since it only decides how long a failure takes. It is below the 31 s between a router's start-up queries.
pub const PATIENCE: Duration = Duration::from_secs(25);
const POLL_INTERVAL: Duration = Duration::from_millis(40);

/// Waits until the condition holds.
#[track_caller]
pub fn eventually(expectation: &str, mut holds: impl FnMut() -> bool) {
    wait_for(expectation, || holds().then_some(()));
}

/// Waits until the probe finds something, and returns that.
#[track_caller]
pub fn wait_for<T>(expectation: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_up_to(PATIENCE, expectation, probe)
}

/// [`wait_for`], for what a long protocol timer brings about.
#[track_caller]
pub fn wait_up_to<T>(patience: Duration, expectation: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        let last_chance = start.elapsed() > patience;
        if let Some(found) = probe() {
            return found;
        }
        assert!(!last_chance, "waited {patience:?} in vain until {expectation}");
        thread::sleep(POLL_INTERVAL);
    }
}

/// A thread that repeats a step until this is dropped. It starts in the network namespace of its creator.
pub struct Repeater(Option<Worker>);

struct Worker {
    /// Nothing is sent. Dropping it wakes the thread, which then ends.
    running: Sender<()>,
    thread: JoinHandle<()>,
}

impl Repeater {
    pub fn start(pause: Duration, mut step: impl FnMut() + Send + 'static) -> Self {
        let (running, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            step();
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                step();
            }
        });
        Self(Some(Worker { running, thread }))
    }
}

impl Drop for Repeater {
    fn drop(&mut self) {
        if let Some(Worker { running, thread }) = self.0.take() {
            drop(running);
            let outcome = thread.join();
            assert!(outcome.is_ok() || thread::panicking(), "a background thread failed");
        }
    }
}
