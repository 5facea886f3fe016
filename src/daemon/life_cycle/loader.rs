//! Makes new configurations away from the event loop, since a large file takes seconds and a slow disk any time.
//!
//! Reloads and remote edits take turns, and each is in force before the next begins.

use std::future::Future;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use mcastd_config::{Config, LoadError};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, spawn_blocking};

use super::reload::{Applicability, Refusal};
use crate::daemon::management::control::Reply;
use crate::daemon::management::restconf::Datastore;

type Read = dyn Fn(&Path) -> Result<Config, LoadError> + Send + Sync;
type Make = dyn FnOnce(&Applicability) -> Option<Config> + Send;

/// The file that a reload reads, and how.
#[derive(Clone)]
pub struct ConfigFile {
    pub path: PathBuf,
    pub read: Arc<Read>,
    /// Where the edits that lie over it are kept.
    pub edits_path: Option<PathBuf>,
}

/// What a reload does with them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum StoredEdits {
    #[default]
    Keep,
    Clear,
}

pub struct Edit {
    pub user: String,
    /// It tells its client of a refusal itself, and then returns `None`.
    pub make: Box<Make>,
    pub in_force: oneshot::Sender<()>,
}

/// Who waits for a configuration.
pub enum Origin {
    /// A signal leaves the list empty.
    Reload(Vec<Reply>),
    Edit {
        user: String,
        in_force: oneshot::Sender<()>,
    },
}

pub type Outcome = Result<Option<Config>, Refusal>;

pub struct Loader {
    file: ConfigFile,
    datastore: Datastore,
    job: Option<(JoinHandle<Outcome>, Origin)>,
    /// Who has asked since the job began, and so may mean a newer file.
    next_reload: Option<(Vec<Reply>, StoredEdits)>,
}

impl Loader {
    pub fn new(file: ConfigFile, datastore: Datastore) -> Self {
        Self {
            file,
            datastore,
            job: None,
            next_reload: None,
        }
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn request(&mut self, reply: Option<Reply>, edits: StoredEdits) {
        let (askers, next_edits) = self.next_reload.get_or_insert_default();
        askers.retain(Reply::is_awaited);
        askers.extend(reply);
        if edits == StoredEdits::Clear {
            *next_edits = edits;
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.job.is_none()
    }

    pub(super) fn is_reload_requested(&self) -> bool {
        self.next_reload.is_some()
    }

    pub(super) fn begin_reload(&mut self, applicability: Applicability) {
        let (askers, edits) = self.next_reload.take().unwrap_or_default();
        let file = self.file.clone();
        let datastore = self.datastore.clone();
        let work = move || {
            datastore
                .reload((file.read)(&file.path)?, edits, &applicability)
                .map(Some)
        };
        self.begin(Box::new(work), Origin::Reload(askers));
    }

    pub(super) fn begin_edit(&mut self, Edit { user, make, in_force }: Edit, applicability: Applicability) {
        let work = move || Ok(make(&applicability));
        self.begin(Box::new(work), Origin::Edit { user, in_force });
    }

    fn begin(&mut self, work: Box<dyn FnOnce() -> Outcome + Send>, origin: Origin) {
        self.job = Some((spawn_blocking(work), origin));
    }

    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Option<(Outcome, Origin)> {
        let (task, _) = self.job.as_mut()?;
        let Poll::Ready(outcome) = Pin::new(task).poll(context) else {
            return None;
        };
        let (_, origin) = self.job.take()?;
        Some((outcome.unwrap_or_else(|interrupted| Err(interrupted.into())), origin))
    }
}
