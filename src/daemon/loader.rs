//! Reads the configuration away from the event loop, since a large file takes seconds and a slow disk any time.

use std::future::Future;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{Context, Poll};

use mcastd_config::Config;
use tokio::task::{JoinHandle, spawn_blocking};

use super::control::Reply;
use crate::report::Answer;

pub struct Loader {
    path: PathBuf,
    reading: Option<(JoinHandle<Answer<Config>>, Vec<Reply>)>,
    /// Who has asked since that reading began, and so may mean a newer file. A signal leaves the list empty.
    next: Option<Vec<Reply>>,
}

impl Loader {
    pub fn new(path: PathBuf) -> Self {
        Self { path, reading: None, next: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn request(&mut self, reply: Option<Reply>) {
        let askers = self.next.get_or_insert_default();
        askers.retain(Reply::is_awaited);
        askers.extend(reply);
    }

    /// Returns what was read, and who waits for the outcome.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Option<(Answer<Config>, Vec<Reply>)> {
        if self.reading.is_none() {
            let (askers, path) = (self.next.take()?, self.path.clone());
            self.reading =
                Some((spawn_blocking(move || Config::load(&path).map_err(|error| error.to_string())), askers));
        }
        let (task, _) = self.reading.as_mut()?;
        let Poll::Ready(outcome) = Pin::new(task).poll(context) else { return None };
        let (_, askers) = self.reading.take()?;
        Some((outcome.unwrap_or_else(|error| Err(error.to_string())), askers))
    }
}
