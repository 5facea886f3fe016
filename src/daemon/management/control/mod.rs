//! The control socket. Its clients are served by tasks, which pass each request to the event loop.

mod file;
mod monitor;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use nix::unistd::geteuid;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{info, warn};

use self::file::SocketFile;
use crate::daemon::Failure;
use crate::daemon::life_cycle::user::User;
use crate::state::{Answer, Request};
use crate::time::{Time, fired};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: u64 = 4096;
const CLIENT_PATIENCE: Duration = Duration::from_secs(30);
const SHORTEST_RETRY_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("the daemon does not understand this request ({0}); restart it")]
struct NotUnderstood(serde_json::Error);

#[derive(Debug, thiserror::Error)]
#[error("only root may see the passwords; use sudo")]
struct PasswordsAreRoots;

pub struct Reply(oneshot::Sender<Vec<u8>>);

impl Reply {
    /// The receiver gets an [`Answer`] as JSON.
    pub fn channel() -> (Self, oneshot::Receiver<Vec<u8>>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    pub fn is_awaited(&self) -> bool {
        !self.0.is_closed()
    }

    pub fn send<T: Serialize>(self, answer: Answer<T>) {
        // The client may have hung up.
        let _ = self.0.send(serde_json::to_vec(&answer).unwrap_or_default());
    }

    /// An error crosses the socket as its text.
    pub fn send_outcome<T: Serialize>(self, outcome: Result<T, impl fmt::Display>) {
        self.send(outcome.map_err(|error| error.to_string()));
    }
}

pub struct ControlSocket {
    path: PathBuf,
    /// Whether the daemon runs without it, and keeps trying.
    is_optional: bool,
    file: Option<SocketFile>,
    /// Its one task ends when this is dropped.
    accepting: JoinSet<()>,
    requests: Option<mpsc::Receiver<(Request, Reply)>>,
    retry_at: Option<Time>,
    retry_pause: Duration,
}

impl ControlSocket {
    pub fn new(path: &Path, is_optional: bool) -> Self {
        Self {
            path: path.to_owned(),
            is_optional,
            file: None,
            accepting: JoinSet::new(),
            requests: None,
            retry_at: None,
            retry_pause: SHORTEST_RETRY_PAUSE,
        }
    }

    /// Fails if it is needed, and another mcastd answers there.
    pub fn check_free(&self) -> Result<(), Failure> {
        if !self.is_optional && file::is_answered(&self.path) {
            return Err(Failure::AlreadyRunning(self.path.clone()));
        }
        Ok(())
    }

    /// Takes the path while we are still root. Nobody can connect yet.
    pub fn reserve_for(&mut self, user: User) -> Result<(), Failure> {
        self.check_free()?;
        match SocketFile::bind(&self.path, Some(user)) {
            Ok(file) => self.file = Some(file),
            Err(_) if self.is_optional => {}
            Err(error) => return Err(Failure::ControlSocket(self.path.clone(), error)),
        }
        Ok(())
    }

    pub fn open(&mut self, now: Time) -> Result<(), Failure> {
        let Err(error) = self.listen() else { return Ok(()) };
        if !self.is_optional {
            return Err(Failure::ControlSocket(self.path.clone(), error));
        }
        warn!(
            "cannot create the control socket {}: {error}; streams play, but `mcastd show` cannot reach this process \
             until a later try succeeds",
            self.path.display()
        );
        self.retry_at = Some(now + self.retry_pause);
        Ok(())
    }

    fn listen(&mut self) -> io::Result<()> {
        let file = match self.file.take() {
            Some(reserved) => reserved,
            None => SocketFile::bind(&self.path, None)?,
        };
        let (sender, requests) = mpsc::channel(MAX_CLIENTS);
        self.accepting.spawn(accept(file.listen()?, sender));
        self.file = Some(file);
        self.requests = Some(requests);
        Ok(())
    }

    pub fn deadline(&self) -> Option<Time> {
        self.retry_at
    }

    pub fn advance(&mut self, now: Time) {
        if !fired(&mut self.retry_at, now) {
            return;
        }
        if self.listen().is_ok() {
            info!("the control socket {} is open now", self.path.display());
        } else {
            self.retry_pause = (self.retry_pause * 2).min(LONGEST_RETRY_PAUSE);
            self.retry_at = Some(now + self.retry_pause);
        }
    }

    /// Frees the path for another process.
    pub fn close(&mut self) {
        self.accepting.abort_all();
        self.file = None;
        self.retry_at = None;
    }

    pub fn poll_request(&mut self, context: &mut Context<'_>) -> Option<(Request, Reply)> {
        if let Poll::Ready(request) = self.requests.as_mut()?.poll_recv(context) {
            request
        } else {
            None
        }
    }
}

async fn accept(listener: UnixListener, requests: mpsc::Sender<(Request, Reply)>) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                tokio::spawn(converse(stream, requests.clone(), place));
            }
            // Out of descriptors: the client stays queued.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

enum Sequel {
    AnotherRequest,
    Events,
}

async fn converse(stream: UnixStream, requests: mpsc::Sender<(Request, Reply)>, _place: OwnedSemaphorePermit) {
    let mut stream = BufReader::new(stream);
    while let Ok(Some(sequel)) = timeout(CLIENT_PATIENCE, exchange(&mut stream, &requests)).await {
        if let Sequel::Events = sequel {
            monitor::serve(stream.get_mut()).await;
            return;
        }
    }
}

/// Returns `None` when the conversation is over.
async fn exchange(stream: &mut BufReader<UnixStream>, requests: &mpsc::Sender<(Request, Reply)>) -> Option<Sequel> {
    let mut line = Vec::new();
    stream.take(MAX_REQUEST_LEN).read_until(b'\n', &mut line).await.ok()?;
    if line.is_empty() {
        return None;
    }
    let (reply, answer) = Reply::channel();
    let request = serde_json::from_slice(&line);
    let is_understood = request.is_ok();
    match request {
        Ok(Request::Monitor) => return Some(Sequel::Events),
        Ok(Request::Configuration { with_passwords: true }) if !is_root_or_us(stream.get_ref()) => {
            reply.send_outcome::<()>(Err(PasswordsAreRoots));
        }
        Ok(request) => requests.send((request, reply)).await.ok()?,
        Err(error) => reply.send_outcome::<()>(Err(NotUnderstood(error))),
    }
    let mut answer = answer.await.ok()?;
    answer.push(b'\n');
    stream.write_all(&answer).await.ok()?;
    is_understood.then_some(Sequel::AnotherRequest)
}

fn is_root_or_us(client: &UnixStream) -> bool {
    client
        .peer_cred()
        .is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw())
}
