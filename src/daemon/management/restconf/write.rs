//! POST, PUT, PATCH and DELETE. An edit waits for its turn among the reloads, and is answered once it is in force.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hyper::body::Bytes;
use hyper::header::LOCATION;
use hyper::{Method, StatusCode};
use mcastd_config::schema::Kind;
use mcastd_config::{Access, Config, Escaped};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::exchange::Exchange;
use super::media;
use super::response::{self, Response};
use crate::daemon::life_cycle::loader;
use crate::daemon::life_cycle::reload::Applicability;
use crate::restconf::change::{self, Change};
use crate::restconf::edit::Edit;
use crate::restconf::patch::YangPatch;
use crate::restconf::resource::Datastore;
use crate::restconf::transaction::Transaction;
use crate::restconf::{Error, Path, Problem, action, tree};
use crate::state::snapshot::Ask;
use crate::text;

/// Of an edit's changes, so many are logged.
const LOGGED_CHANGES: usize = 10;
const LONGEST_LOGGED_TEXT: usize = 2000;

struct Write {
    exchange: Exchange,
    datastore: Datastore,
    target: Path,
    body: Bytes,
}

pub async fn answer(exchange: Exchange, datastore: Datastore, target: Path, body: Bytes) -> Response {
    let write = Write {
        exchange,
        datastore,
        target,
        body,
    };
    let response = if write.target.node().kind == Kind::Action {
        let invoke = move || write.invoke().unwrap_or_else(|error| write.refuse(&error, None));
        tokio::task::spawn_blocking(invoke).await.ok()
    } else if !write.exchange.rights().may_write_anything() {
        Some(write.refuse(&Problem::Denied(Access::Update).at(&write.target), None))
    } else {
        write.queue().await
    };
    response.unwrap_or_else(|| response::refusal(&Problem::Stopping.into()))
}

/// Without the values, which may be passwords.
fn summary(change: &Change) -> String {
    let verb = match (&change.old, &change.new) {
        (None, _) => "create",
        (_, None) => "delete",
        _ => "update",
    };
    format!("{verb}:{}", change.path)
}

impl Write {
    async fn queue(mut self) -> Option<Response> {
        let client = Arc::clone(&self.exchange.client);
        let (responder, response) = oneshot::channel();
        let (in_force, is_in_force) = oneshot::channel();
        let make = move |applicability: &Applicability| {
            self.exchange.current = self.exchange.client.server.datastore.current();
            let (response, config) = self.carry_out(applicability);
            // The client may have hung up.
            let _ = responder.send(response);
            config
        };
        let edit = loader::Edit {
            user: client.user.clone(),
            make: Box::new(make),
            in_force,
        };
        client.server.edits.send(edit).await.ok()?;
        // It is dropped if there is nothing to apply.
        let _ = is_in_force.await;
        response.await.ok()
    }

    fn carry_out(&self, applicability: &Applicability) -> (Response, Option<Config>) {
        let patch = match self.admit() {
            Ok(patch) => patch,
            Err(error) => return (self.refuse(&error, None), None),
        };
        match self.commit(patch.as_ref(), applicability) {
            Ok(outcome) => outcome,
            Err(error) => (self.refuse(&error, patch.as_ref()), None),
        }
    }

    /// What concerns the request as a whole. Returns its body if that is a YANG Patch.
    fn admit(&self) -> Result<Option<YangPatch>, Error> {
        let Exchange { client, current, head } = &self.exchange;
        client.check_certificate(current)?;
        self.exchange.rights().check_operation("edit-config")?;
        self.exchange.rights().check_target(&self.target)?;
        let has_body = head.method != Method::DELETE && !self.body.is_empty();
        let is_yang_patch = has_body && media::of_body(&head.headers)? == media::PATCH;
        if is_yang_patch && head.method != Method::PATCH {
            return Err(Problem::UnsupportedMediaType.into());
        }
        if head.method == Method::PATCH && !tree::is_reachable(&current.trees.running, &self.target.0) {
            return Err(Problem::Absent.at(&self.target));
        }
        current.revision.check_edit(&head.headers, self.target_exists())?;
        is_yang_patch.then(|| YangPatch::parse(&self.body)).transpose()
    }

    fn target_exists(&self) -> bool {
        tree::get(&self.exchange.current.trees.running, &self.target.0).is_some()
    }

    fn edits(&self, patch: Option<&YangPatch>) -> Result<Vec<Edit>, Error> {
        let parameters = self.exchange.parameters()?;
        let target = self.target.clone();
        match self.exchange.head.method {
            Method::POST => return Ok(vec![Edit::post(&target, &self.body, parameters.into_place()?)?]),
            Method::PUT => return Ok(vec![Edit::put(target, &self.body, parameters.into_place()?)?]),
            _ => parameters.finish()?,
        }
        match patch {
            Some(patch) => patch.edits(&target),
            None if self.exchange.head.method == Method::PATCH => Ok(vec![Edit::plain_patch(target, &self.body)?]),
            None => Ok(vec![Edit::delete(target)?]),
        }
    }

    fn commit(
        &self,
        patch: Option<&YangPatch>,
        applicability: &Applicability,
    ) -> Result<(Response, Option<Config>), Error> {
        let Exchange { client, current, .. } = &self.exchange;
        let edits = self.edits(patch)?;
        let transaction = Transaction {
            before: &current.trees,
            rights: &self.exchange.rights(),
            edits: &edits,
        };
        let config = client
            .server
            .datastore
            .commit(&transaction, &client.user, applicability)?;

        let after = client.server.datastore.current();
        let changes = change::between(&current.trees.written, &after.trees.written);
        let verdict = if changes.is_empty() {
            format!("changes nothing at {}", self.target)
        } else {
            format!(
                "is stored: {}",
                text::short_list(changes.iter().map(summary), LOGGED_CHANGES)
            )
        };
        self.log(&format!("{} {verdict}", self.name(patch)), false);
        let mut response = self.success(patch, &edits);
        after.revision.stamp(&mut response);
        Ok((response, config))
    }

    fn success(&self, patch: Option<&YangPatch>, edits: &[Edit]) -> Response {
        match (patch, &self.exchange.head.method, edits) {
            (Some(patch), ..) => response::json(&patch.status(None)),
            (None, &Method::POST, [created]) => {
                let mut response = response::empty(StatusCode::CREATED);
                let location = format!(
                    "{}{}{}",
                    self.exchange.origin(),
                    self.datastore.prefix(),
                    created.target
                );
                response::set_header(&mut response, LOCATION, &location);
                response
            }
            (None, &Method::PUT, _) if !self.target_exists() => response::empty(StatusCode::CREATED),
            _ => response::empty(StatusCode::NO_CONTENT),
        }
    }

    fn invoke(&self) -> Result<Response, Error> {
        let Exchange { client, current, head } = &self.exchange;
        let rights = self.exchange.rights();
        rights.check_ancestors(&self.target)?;
        rights.check(Access::Exec, &self.target)?;
        self.exchange.parameters()?.finish()?;
        if tree::get(&current.trees.running, &self.target.parent().0).is_none() {
            return Err(Problem::Absent.at(&self.target.parent()));
        }
        if !self.body.is_empty() && media::of_body(&head.headers)? != media::DATA {
            return Err(Problem::UnsupportedMediaType.into());
        }
        let request = action::clear_groups(&self.target, &self.body)?;
        let cleared = client
            .server
            .as_ref()
            .ask(&request)
            .map_err(|problem| problem.at(&self.target))?;
        self.log(
            &format!("{} has cleared {}", self.target, text::count(cleared, "group")),
            false,
        );
        Ok(response::empty(StatusCode::NO_CONTENT))
    }

    fn refuse(&self, error: &Error, patch: Option<&YangPatch>) -> Response {
        let server = &self.exchange.client.server;
        let counter = match error.problem {
            Problem::Denied(Access::Exec | Access::Read) => Some(&server.denied_operations),
            Problem::Denied(_) | Problem::Protected => Some(&server.denied_data_writes),
            _ => None,
        };
        if let Some(counter) = counter {
            counter.fetch_add(1, Ordering::Relaxed);
        }
        // The parser's own words may quote a password.
        let reason = match error.problem {
            Problem::Malformed(_) => "the body is malformed".to_owned(),
            _ => error.to_string(),
        };
        self.log(&format!("{} is refused: {reason}", self.name(patch)), true);
        match patch {
            Some(patch) => response::refusal_with(error, &patch.status(Some(error))),
            None => response::refusal(error),
        }
    }

    fn name(&self, patch: Option<&YangPatch>) -> String {
        match patch {
            Some(YangPatch {
                patch_id,
                comment: Some(comment),
                ..
            }) => format!("the patch `{patch_id:.100}` ({comment:.200})"),
            Some(YangPatch { patch_id, .. }) => format!("the patch `{patch_id:.100}`"),
            None => self.exchange.head.method.to_string(),
        }
    }

    fn log(&self, what: &str, is_refusal: bool) {
        let user = Escaped(&self.exchange.client.user);
        let peer = self.exchange.client.peer;
        let what = format!("{what:.LONGEST_LOGGED_TEXT$}");
        if is_refusal {
            warn!(%user, %peer, "RESTCONF user {user} at {peer}: {}", Escaped(&what));
        } else {
            info!(%user, %peer, "RESTCONF user {user} at {peer}: {}", Escaped(&what));
        }
    }
}
