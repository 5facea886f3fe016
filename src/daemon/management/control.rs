//! The control socket. Its clients are served by tasks, which pass each request to the event loop.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use crate::daemon::Failure;
use crate::state::{Answer, Request};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: u64 = 4096;
const CLIENT_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[error("the daemon does not understand this request ({0}); restart it")]
struct NotUnderstood(serde_json::Error);

pub struct Reply(oneshot::Sender<Vec<u8>>);

impl Reply {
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
    requests: mpsc::Receiver<(Request, Reply)>,
}

impl ControlSocket {
    /// Fails if another mcastd answers there.
    pub fn check_free(path: &Path) -> Result<(), Failure> {
        match std::os::unix::net::UnixStream::connect(path) {
            Ok(_) => Err(Failure::AlreadyRunning(path.to_owned())),
            Err(_) => Ok(()),
        }
    }

    pub fn open(path: &Path) -> Result<Self, Failure> {
        let listener = listen(path).map_err(|source| Failure::ControlSocket(path.to_owned(), source))?;
        let (sender, requests) = mpsc::channel(MAX_CLIENTS);
        tokio::spawn(accept(listener, sender));
        Ok(Self {
            path: path.to_owned(),
            requests,
        })
    }

    pub fn poll_request(&mut self, context: &mut Context<'_>) -> Option<(Request, Reply)> {
        if let Poll::Ready(request) = self.requests.poll_recv(context) {
            request
        } else {
            None
        }
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    if fs::symlink_metadata(path).is_ok_and(|stale| stale.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so only root and our own user and group ever can.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(128)?;
    UnixListener::from_std(std::os::fd::OwnedFd::from(socket).into())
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

async fn converse(stream: UnixStream, requests: mpsc::Sender<(Request, Reply)>, _place: OwnedSemaphorePermit) {
    let mut stream = BufReader::new(stream);
    while let Ok(Some(())) = timeout(CLIENT_PATIENCE, exchange(&mut stream, &requests)).await {}
}

/// Returns `None` when the conversation is over.
async fn exchange(stream: &mut BufReader<UnixStream>, requests: &mpsc::Sender<(Request, Reply)>) -> Option<()> {
    let mut line = Vec::new();
    stream.take(MAX_REQUEST_LEN).read_until(b'\n', &mut line).await.ok()?;
    if line.is_empty() {
        return None;
    }
    let (sender, answer) = oneshot::channel();
    let request = serde_json::from_slice(&line);
    let is_understood = request.is_ok();
    match request {
        Ok(request) => requests.send((request, Reply(sender))).await.ok()?,
        Err(error) => Reply(sender).send_outcome::<()>(Err(NotUnderstood(error))),
    }
    let mut answer = answer.await.ok()?;
    answer.push(b'\n');
    stream.write_all(&answer).await.ok()?;
    is_understood.then_some(())
}
