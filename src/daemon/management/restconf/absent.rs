//! In place of RESTCONF, in a build that refuses `restconf`. The file is then all of the configuration.

use std::path::PathBuf;
use std::task::Context;

use mcastd_config::Config;
use tracing::warn;

use super::control::Reply;
use crate::daemon::drivers::Fault;
use crate::daemon::life_cycle::loader::{Edit, StoredEdits};
use crate::daemon::life_cycle::reload::{Applicability, Refusal};
use crate::state::{Request, RestconfStatus};

pub fn check_certificates(_: &Config) -> Option<String> {
    None
}

#[derive(Clone)]
pub struct Datastore;

impl Datastore {
    pub fn open(file: Config, edits_path: Option<PathBuf>, _: &Applicability) -> (Self, Config) {
        if let Some(path) = edits_path.filter(|path| path.exists()) {
            warn!("the edits in {} are not in force; use a full build", path.display());
        }
        (Self, file)
    }

    pub fn tell_of_edits(&self) {}

    pub fn reload(&self, file: Config, _: StoredEdits, applicability: &Applicability) -> Result<Config, Refusal> {
        applicability.check(&file)?;
        Ok(file)
    }
}

pub struct Restconf;

impl Restconf {
    pub fn new(_: Datastore) -> Self {
        Self
    }

    pub fn serve(&mut self, _: &Config) -> Option<Fault> {
        None
    }

    pub fn poll_request(&mut self, _: &mut Context<'_>) -> Option<(Request, Reply)> {
        None
    }

    pub fn poll_edit(&mut self, _: &mut Context<'_>) -> Option<Edit> {
        None
    }

    pub fn list_edits(&self, reply: Reply) {
        reply.send(Ok(Vec::<()>::new()));
    }

    pub fn status(&self) -> RestconfStatus {
        RestconfStatus::default()
    }
}
