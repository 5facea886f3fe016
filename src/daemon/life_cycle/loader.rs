//! Reads the configuration away from the event loop, since a large file takes seconds and a slow disk any time.

use std::future::Future;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use mcastd_config::{Config, LoadError};
use tokio::task::{JoinHandle, spawn_blocking};

use super::reload::Refusal;
use crate::daemon::management::control::Reply;

type Read = dyn Fn(&Path) -> Result<Config, LoadError> + Send + Sync;

/// The file that a reload reads, and how.
#[derive(Clone)]
pub struct ConfigFile {
    pub path: PathBuf,
    pub read: Arc<Read>,
}

pub struct Loader {
    file: ConfigFile,
    reading: Option<Reading>,
    /// Who has asked since that reading began, and so may mean a newer file. A signal leaves the list empty.
    next: Option<Vec<Reply>>,
}

struct Reading {
    task: JoinHandle<Result<Config, LoadError>>,
    askers: Vec<Reply>,
}

impl Loader {
    pub fn new(file: ConfigFile) -> Self {
        Self {
            file,
            reading: None,
            next: None,
        }
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn request(&mut self, reply: Option<Reply>) {
        let askers = self.next.get_or_insert_default();
        askers.retain(Reply::is_awaited);
        if let Some(reply) = reply {
            askers.push(reply);
        }
    }

    /// Returns what was read, and who waits for the outcome.
    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Option<(Result<Config, Refusal>, Vec<Reply>)> {
        if self.reading.is_none() {
            let askers = self.next.take()?;
            let ConfigFile { path, read } = self.file.clone();
            let task = spawn_blocking(move || read(&path));
            self.reading = Some(Reading { task, askers });
        }
        let task = &mut self.reading.as_mut()?.task;
        let Poll::Ready(outcome) = Pin::new(task).poll(context) else {
            return None;
        };
        let askers = self.reading.take()?.askers;
        let config = match outcome {
            Ok(loaded) => loaded.map_err(Refusal::from),
            Err(interrupted) => Err(interrupted.into()),
        };
        Some((config, askers))
    }
}
