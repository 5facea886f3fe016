//! GET and HEAD on data. A worker thread gathers the state page by page, as `mcastd show` does.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::StatusCode;
use hyper::body::Bytes;
use mcastd_config::schema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::{Instant, timeout_at};

use super::exchange::Exchange;
use super::response::{self, BodySender, Response};
use super::{MAX_LONG_READS, Server, media};
use crate::daemon::management::control::Reply;
use crate::restconf::resource::Datastore;
use crate::restconf::view::{self, View};
use crate::restconf::{Error, Path, Problem, library};
use crate::state::snapshot::{Ask, Snapshot};
use crate::state::tree;
use crate::state::tree::lists::{Expanded, LongLists};
use crate::state::{Answer, Request, Status};

/// A read of tables with more rows is long: few run at once, and its reply is written as it is made.
const MAX_SHORT_READ_ROWS: usize = 2000;
const LONG_READ_PATIENCE: Duration = Duration::from_secs(120);
const CHUNK_BYTES: usize = 64 * 1024;

impl Ask for &Server {
    type Error = Problem;

    fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, Problem> {
        let (reply, answer) = Reply::channel();
        self.requests
            .blocking_send((request.clone(), reply))
            .map_err(|_| Problem::Stopping)?;
        let answer = answer.blocking_recv().map_err(|_| Problem::Stopping)?;
        let answer: Answer<T> = serde_json::from_slice(&answer).map_err(failure)?;
        answer.map_err(Problem::Inapplicable)
    }
}

fn failure(error: impl ToString) -> Problem {
    Problem::Failed(error.to_string())
}

/// Takes the response from the worker, which may then go on with the body.
struct Responder(Option<oneshot::Sender<Response>>);

impl Responder {
    fn send(&mut self, response: Response) {
        if let Some(sender) = self.0.take() {
            // The client may have hung up.
            let _ = sender.send(response);
        }
    }
}

pub async fn answer(exchange: Exchange, datastore: Datastore, target: Path) -> Result<Response, Error> {
    let (sender, response) = oneshot::channel();
    tokio::task::spawn_blocking(move || {
        let mut responder = Responder(Some(sender));
        if let Err(error) = retrieve(&exchange, datastore, &target, &mut responder) {
            responder.send(response::refusal(&error));
        }
    });
    Ok(response.await.map_err(|_| Problem::Stopping)?)
}

fn retrieve(exchange: &Exchange, datastore: Datastore, target: &Path, responder: &mut Responder) -> Result<(), Error> {
    let server = exchange.client.server.as_ref();
    let query = exchange.parameters()?.into_retrieval(target.node())?;
    let rights = exchange.rights();
    let view = View {
        datastore,
        target,
        query: &query,
        rights: &rights,
    };
    if let Err(error) = rights.check_operation(if view.needs_state() { "get" } else { "get-config" }) {
        server.denied_operations.fetch_add(1, Ordering::Relaxed);
        return Err(error);
    }
    view.check_access()?;

    let running = &exchange.current.trees.running;
    let revision = exchange.current.revision;
    let state = view.needs_state().then(|| gather(server, &view)).transpose()?;
    let lists = LongLists::default();
    let mut tree = running.clone();
    if let Some((snapshot, _)) = &state {
        tree::add_state(snapshot, &lists, &mut tree);
        library::add_to(&mut tree, &exchange.origin());
        if datastore == Datastore::Combined {
            view::restore_settings(schema::root(), &mut tree, running);
        }
    }
    let reply = Expanded {
        node: &view.reply(tree, &lists)?,
        lists: &lists,
    };

    let mut respond = |mut response| {
        revision.stamp(&mut response);
        responder.send(response);
    };
    match &state {
        // The revision tells nothing of state.
        None if revision.is_cached(&exchange.head.headers) => respond(response::empty(StatusCode::NOT_MODIFIED)),
        Some((_, Some(_long_read))) => {
            let (sender, response) = response::streamed(media::DATA);
            respond(response);
            write_in_chunks(&reply, sender);
        }
        _ => respond(response::whole(
            media::DATA,
            serde_json::to_string(&reply).map_err(failure)? + "\n",
        )),
    }
    Ok(())
}

/// The long tables that a reply can touch.
struct Tables {
    groups: bool,
    routes: bool,
    trees: bool,
    tunnels: bool,
    bgp_routes: bool,
    vpns: bool,
}

impl Tables {
    fn of(view: &View<'_>) -> Self {
        Self {
            groups: view.touches("control-plane-protocol") && view.touches("group"),
            routes: view.touches("mcastd:multicast-routes"),
            trees: view.touches("topology-tree-info") || view.touches("mcastd:table"),
            tunnels: view.touches("tunnels"),
            bgp_routes: view.touches("mcastd:bgp") && view.touches("route"),
            vpns: view.touches("ietf-mvpn:multicast"),
        }
    }

    fn rows_in(&self, status: &Status) -> usize {
        let mut rows = 0;
        if self.groups {
            rows += status.ports.iter().map(|port| port.groups).sum::<usize>();
            rows += status.instances.iter().map(|instance| instance.entries).sum::<usize>();
        }
        if self.routes {
            rows += status.tables.iter().map(|table| table.routes).sum::<usize>();
        }
        if self.trees {
            let routers = status.pim.tables.iter().map(|table| &table.router);
            rows += routers.map(|router| router.groups + router.sources).sum::<usize>();
        }
        if self.tunnels
            && let Some(relay) = &status.amt.relay
        {
            rows += relay.channels as usize;
        }
        if (self.bgp_routes || self.vpns)
            && let Some(mvpn) = &status.mvpn
        {
            let routes = mvpn
                .neighbors
                .iter()
                .map(|neighbor| neighbor.routes_received + neighbor.routes_advertised);
            rows += routes.sum::<usize>();
        }
        rows
    }
}

/// The permit is for a long read.
fn gather(mut server: &Server, view: &View<'_>) -> Result<(Snapshot, Option<OwnedSemaphorePermit>), Problem> {
    let tables = Tables::of(view);
    let mut snapshot = Snapshot::fetch(&mut server)?;
    let mut permit = None;
    if tables.rows_in(&snapshot.status) > MAX_SHORT_READ_ROWS {
        let busy = || {
            Problem::Busy(format!(
                "{MAX_LONG_READS} long reads are under way; try again, or ask for less"
            ))
        };
        permit = Some(Arc::clone(&server.long_reads).try_acquire_owned().map_err(|_| busy())?);
    }
    if tables.groups {
        snapshot.fetch_groups(&mut server)?;
    }
    if tables.routes {
        snapshot.fetch_routes(&mut server)?;
    }
    if tables.trees {
        snapshot.fetch_trees(&mut server)?;
    }
    if tables.tunnels {
        snapshot.fetch_tunnels(&mut server)?;
    }
    if tables.bgp_routes {
        snapshot.fetch_bgp_routes(&mut server)?;
    }
    if tables.vpns {
        snapshot.fetch_vpns(&mut server)?;
    }
    Ok((snapshot, permit))
}

struct Chunks<'a> {
    sender: &'a mut BodySender,
    deadline: Instant,
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sending = timeout_at(self.deadline, self.sender.send_data(Bytes::copy_from_slice(bytes)));
        Handle::current().block_on(sending)?.map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A failure breaks the connection, so that the client cannot take a part for the whole.
fn write_in_chunks(reply: &impl Serialize, mut sender: BodySender) {
    let chunks = Chunks {
        sender: &mut sender,
        deadline: Instant::now() + LONG_READ_PATIENCE,
    };
    if let Err(error) = write_json(reply, BufWriter::with_capacity(CHUNK_BYTES, chunks)) {
        sender.abort(error);
    }
}

fn write_json(reply: &impl Serialize, mut writer: impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut writer, reply)?;
    writeln!(writer)?;
    writer.flush()
}
