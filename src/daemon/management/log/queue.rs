//! A thread between the daemon and its log, so that a reader who pauses costs lines and never service.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use portable_atomic::AtomicU64;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::format::{Destination, Entry};

const MAX_BYTES: usize = 256 << 10;
/// How long the end of the process waits for the last lines.
const FLUSH_TIME: Duration = Duration::from_secs(1);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

pub fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

#[derive(Default)]
struct Backlog {
    entries: VecDeque<Entry>,
    /// Includes the entry that is being written.
    bytes: usize,
    /// Dropped since the log last said so.
    untold: u64,
}

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next_entry(&self) -> Entry {
        let mut backlog = self.lock();
        loop {
            if let Some(entry) = backlog.entries.pop_front() {
                return entry;
            }
            backlog.entries.shrink_to(16);
            backlog = self.changed.wait(backlog).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn write_forever(&self, destination: &Destination) {
        loop {
            let entry = self.next_entry();
            if destination.write(&entry).is_err() {
                DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
            }
            let mut backlog = self.lock();
            backlog.bytes -= entry.size();
            if backlog.bytes < MAX_BYTES / 2 && backlog.untold > 0 {
                let message = format!(
                    "{} log lines were dropped, as the log was not read in time",
                    backlog.untold
                );
                backlog.untold = 0;
                backlog.push(Entry::new(Level::WARN, message));
            }
            self.changed.notify_all();
        }
    }
}

impl Backlog {
    fn push(&mut self, entry: Entry) {
        self.bytes += entry.size();
        self.entries.push_back(entry);
    }
}

pub(super) struct Queue(Arc<Shared>);

/// Dropping it waits a moment for what is still unwritten.
pub struct Writer(Arc<Shared>);

pub(super) fn open(destination: Destination) -> io::Result<(Queue, Writer)> {
    let shared = Arc::new(Shared::default());
    let theirs = Arc::clone(&shared);
    thread::Builder::new()
        .name("log".into())
        .spawn(move || theirs.write_forever(&destination))?;
    Ok((Queue(Arc::clone(&shared)), Writer(shared)))
}

impl<S: Subscriber> Layer<S> for Queue {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut entry = Entry::new(*event.metadata().level(), String::new());
        event.record(&mut entry);
        let mut backlog = self.0.lock();
        if backlog.bytes >= MAX_BYTES {
            backlog.untold += 1;
            DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
            return;
        }
        backlog.push(entry);
        self.0.changed.notify_all();
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let Self(shared) = self;
        let _outcome = shared
            .changed
            .wait_timeout_while(shared.lock(), FLUSH_TIME, |backlog| backlog.bytes > 0);
    }
}
