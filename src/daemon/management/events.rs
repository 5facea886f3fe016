//! The stream of events, for `mcastd monitor` and RESTCONF. Like the log, it is written from everywhere.
//!
//! Without a reader, an event costs one lock.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;

use crate::state::event::{Event, Notification};

/// Those of `mcastd monitor` come on top, so that no remote user can shut them out.
const MAX_REMOTE_READERS: usize = 32;
/// `mcastd monitor` counts as one user.
const MAX_READERS_PER_USER: usize = 8;
/// A reader that is so many events behind is dropped. One turn of the loop can end all groups of a large table.
const MAX_BACKLOG: usize = 1 << 17;
/// So is one that takes nothing for so long.
pub const READER_PATIENCE: Duration = Duration::from_secs(10);

static READERS: Mutex<Vec<Reader>> = Mutex::new(Vec::new());

struct Reader {
    /// `None` for `mcastd monitor`.
    user: Option<String>,
    queue: mpsc::Sender<Arc<Notification>>,
}

/// It ends when its reader has been dropped for being slow.
pub type Subscription = mpsc::Receiver<Arc<Notification>>;

#[derive(Debug, thiserror::Error)]
#[error("the events have {MAX_READERS_PER_USER} readers of this user already, or {MAX_REMOTE_READERS} in all; end one")]
pub struct TooManyReaders;

fn readers() -> MutexGuard<'static, Vec<Reader>> {
    READERS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn subscribe(user: Option<&str>) -> Result<Subscription, TooManyReaders> {
    let mut readers = readers();
    readers.retain(|reader| !reader.queue.is_closed());
    let own = readers.iter().filter(|reader| reader.user.as_deref() == user).count();
    let remote = readers.iter().filter(|reader| reader.user.is_some()).count();
    if own >= MAX_READERS_PER_USER || user.is_some() && remote >= MAX_REMOTE_READERS {
        return Err(TooManyReaders);
    }
    let (queue, subscription) = mpsc::channel(MAX_BACKLOG);
    readers.push(Reader {
        user: user.map(str::to_owned),
        queue,
    });
    Ok(subscription)
}

pub fn publish(event: &Event<'_>) {
    let mut readers = readers();
    if readers.is_empty() {
        return;
    }
    let notification = Arc::new(event.at(SystemTime::now()));
    for reader in std::mem::take(&mut *readers) {
        if reader.queue.try_send(Arc::clone(&notification)).is_ok() {
            readers.push(reader);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_reader_is_dropped_and_costs_the_others_nothing() {
        let mut slow = subscribe(Some("slow")).unwrap();
        let mut quick = subscribe(None).unwrap();
        for _ in 0..MAX_BACKLOG + 2 {
            publish(&Event::Configuration { user: None });
            assert!(quick.try_recv().is_ok());
        }
        assert!(slow.is_closed());
        assert_eq!(std::iter::from_fn(|| slow.try_recv().ok()).count(), MAX_BACKLOG);

        let take_all = |user| Vec::from_iter(std::iter::from_fn(|| subscribe(user).ok()));
        let mut taken = [Some("a"), Some("b"), Some("c"), Some("d"), Some("e"), None].map(take_all);
        assert_eq!(taken.each_ref().map(Vec::len), [8, 8, 8, 8, 0, 7]);
        taken[0].pop();
        assert!(subscribe(Some("e")).is_ok());
    }
}
