//! The RESTCONF server. The event loop only accepts its connections and answers its requests for pages of state. TLS,
//! HTTP and JSON run on other threads, which start with the first client.

mod admission;
mod conditions;
mod connection;
mod credentials;
mod datastore;
mod edits_file;
mod exchange;
mod media;
mod read;
mod response;
mod stream;
mod write;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};
use std::time::SystemTime;
use std::{future, io, thread};

use mcastd_config::Config;
use tokio::net::TcpStream;
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, mpsc, oneshot};

use self::admission::Admission;
use self::credentials::Credentials;
pub use self::datastore::Datastore;
use super::control::Reply;
use super::http::Endpoint;
use crate::daemon::drivers::Fault;
use crate::daemon::life_cycle::loader::Edit;
use crate::state::{Denials, Request, RestconfStatus};

/// A further one ends the oldest, so that strangers who connect and wait cannot shut the users out.
const MAX_HANDSHAKES: usize = 64;
const MAX_LONG_READS: usize = 4;
const MAX_WORKERS: usize = 8;

/// For `mcastd check`: why the certificates cannot be used.
pub fn check_certificates(config: &Config) -> Option<String> {
    match Credentials::load(config.restconf.as_ref()?) {
        Ok(credentials) => credentials.expiry(SystemTime::now()),
        Err(error) => Some(error.to_string()),
    }
}

/// What all connections share.
struct Server {
    datastore: Datastore,
    requests: mpsc::Sender<(Request, Reply)>,
    edits: mpsc::Sender<Edit>,
    admission: Admission,
    long_reads: Arc<Semaphore>,
    denied_operations: AtomicU32,
    denied_data_writes: AtomicU32,
    denied_notifications: AtomicU32,
}

pub struct Restconf {
    server: Arc<Server>,
    endpoint: Endpoint,
    runtime: Option<Handle>,
    /// Dropping one ends its connection, unless that has finished the handshake.
    handshakes: VecDeque<oneshot::Sender<()>>,
    requests: mpsc::Receiver<(Request, Reply)>,
    edits: mpsc::Receiver<Edit>,
}

impl Restconf {
    pub fn new(datastore: Datastore) -> Self {
        let (request_sender, requests) = mpsc::channel(MAX_WORKERS);
        let (edit_sender, edits) = mpsc::channel(1);
        let server = Server {
            datastore,
            requests: request_sender,
            edits: edit_sender,
            admission: Admission::default(),
            long_reads: Arc::new(Semaphore::new(MAX_LONG_READS)),
            denied_operations: AtomicU32::new(0),
            denied_data_writes: AtomicU32::new(0),
            denied_notifications: AtomicU32::new(0),
        };
        Self {
            server: Arc::new(server),
            endpoint: Endpoint::new("RESTCONF"),
            runtime: None,
            handshakes: VecDeque::new(),
            requests,
            edits,
        }
    }

    pub fn serve(&mut self, config: &Config) -> Option<Fault> {
        let has_credentials = self.server.datastore.current().credentials.is_some();
        let address = match &config.restconf {
            Some(settings) if has_credentials => Some(settings.address),
            _ => None,
        };
        self.endpoint.listen_on(address)
    }

    pub fn poll_request(&mut self, context: &mut Context<'_>) -> Option<(Request, Reply)> {
        while let Some((stream, peer)) = self.endpoint.poll_accept(context) {
            if let Err(error) = self.hand_over(stream, peer) {
                self.server.admission.note_refusal(peer, &error);
            }
        }
        match self.requests.poll_recv(context) {
            Poll::Ready(request) => request,
            Poll::Pending => None,
        }
    }

    fn hand_over(&mut self, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let runtime = match &self.runtime {
            Some(runtime) => runtime,
            None => self.runtime.insert(start_runtime()?),
        };
        self.handshakes.retain(|handshake| !handshake.is_closed());
        if self.handshakes.len() >= MAX_HANDSHAKES {
            self.handshakes.pop_front();
        }
        let (handshake, eviction) = oneshot::channel();
        self.handshakes.push_back(handshake);
        let connection = connection::serve(Arc::clone(&self.server), stream.into_std()?, peer, eviction);
        self.endpoint.clients.spawn_on(connection, runtime);
        Ok(())
    }

    pub fn poll_edit(&mut self, context: &mut Context<'_>) -> Option<Edit> {
        match self.edits.poll_recv(context) {
            Poll::Ready(edit) => edit,
            Poll::Pending => None,
        }
    }

    pub fn list_edits(&self, reply: Reply) {
        let current = self.server.datastore.current();
        tokio::task::spawn_blocking(move || reply.send(current.edit_rows()));
    }

    pub fn status(&self) -> RestconfStatus {
        let server = &self.server;
        let current = server.datastore.current();
        let expiry = current
            .credentials
            .as_ref()
            .and_then(|credentials| credentials.expiry(SystemTime::now()));
        let faults = [
            self.endpoint.fault().map(Fault::to_string),
            current.credentials_fault.clone(),
            expiry,
        ];
        RestconfStatus {
            fault: faults.into_iter().flatten().next(),
            edits: current.overlay.count(),
            disagreements: current
                .set_aside
                .iter()
                .chain(&current.disagreements)
                .cloned()
                .collect(),
            refused_connections: server.admission.refusals(),
            denials: Denials {
                denied_operations: server.denied_operations.load(Ordering::Relaxed),
                denied_data_writes: server.denied_data_writes.load(Ordering::Relaxed),
                denied_notifications: server.denied_notifications.load(Ordering::Relaxed),
            },
        }
    }
}

/// It lasts as long as the process.
fn start_runtime() -> io::Result<Handle> {
    let (started, outcome) = std::sync::mpsc::channel();
    let run = move || {
        let mut builder = runtime::Builder::new_current_thread();
        match builder
            .enable_all()
            .max_blocking_threads(MAX_WORKERS)
            .thread_name("restconf")
            .build()
        {
            Ok(runtime) => {
                let _ = started.send(Ok(runtime.handle().clone()));
                runtime.block_on(future::pending())
            }
            Err(error) => started.send(Err(error)),
        }
    };
    thread::Builder::new().name("restconf".into()).spawn(run)?;
    outcome.recv().map_err(io::Error::other)?
}
