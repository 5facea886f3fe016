//! The Prometheus endpoint. It speaks just enough HTTP to answer `GET /metrics`.

mod families;
mod registry;

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::error::Elapsed;
use tokio::time::timeout;
use tracing::error;

use crate::daemon::drivers::Fault;
use crate::daemon::kernel::listen_tcp;
use crate::state::Status;

/// Further connections are closed at once.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_LEN: u64 = 8192;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("cannot serve metrics on {0} ({1}); choose another address or port")]
struct ListenError(SocketAddr, io::Error);

/// The endpoint, or why there is none. Streams matter more, so a failure stops nothing.
#[derive(Default)]
pub struct Metrics {
    endpoint: Option<Endpoint>,
    fault: Option<Fault>,
}

impl Metrics {
    /// Moves the endpoint, which after a failure is where it was. Returns the fault.
    pub fn serve_on(&mut self, address: Option<SocketAddr>) -> Option<Fault> {
        let fault = self.move_endpoint(address).err().map(Fault::new);
        if fault != self.fault
            && let Some(new) = &fault
        {
            error!("{new}");
        }
        self.fault.clone_from(&fault);
        fault
    }

    fn move_endpoint(&mut self, address: Option<SocketAddr>) -> Result<(), ListenError> {
        let old = self.endpoint.as_ref().map(|endpoint| endpoint.address);
        if old == address {
            return Ok(());
        }
        // The new address may overlap the old one.
        if old.map(|old| old.port()) == address.map(|new| new.port()) {
            self.endpoint = None;
        }
        match address.map(Endpoint::open).transpose() {
            Ok(endpoint) => self.endpoint = endpoint,
            Err(error) => {
                self.endpoint = self.endpoint.take().or_else(|| Endpoint::open(old?).ok());
                return Err(error);
            }
        }
        Ok(())
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    pub fn poll_scrape(&mut self, context: &mut Context<'_>) -> Option<Scrape> {
        self.endpoint.as_mut()?.poll_scrape(context)
    }
}

struct Endpoint {
    address: SocketAddr,
    listener: TcpListener,
    /// Each reads a request, and then waits for the status to answer it with.
    clients: JoinSet<Result<Option<()>, Elapsed>>,
    scrape_sender: mpsc::Sender<Scrape>,
    scrapes: mpsc::Receiver<Scrape>,
}

pub type Scrape = oneshot::Sender<Status>;

impl Endpoint {
    fn open(address: SocketAddr) -> Result<Self, ListenError> {
        let listener = listen_tcp(address, |_| Ok(())).map_err(|error| ListenError(address, error))?;
        let (scrape_sender, scrapes) = mpsc::channel(MAX_CLIENTS);
        Ok(Self {
            address,
            listener,
            clients: JoinSet::new(),
            scrape_sender,
            scrapes,
        })
    }

    fn poll_scrape(&mut self, context: &mut Context<'_>) -> Option<Scrape> {
        while self.clients.try_join_next().is_some() {}
        // tokio's budget ends this loop under a flood, and wakes us again.
        while let Poll::Ready(Ok((stream, _))) = self.listener.poll_accept(context) {
            if self.clients.len() < MAX_CLIENTS {
                self.clients
                    .spawn(timeout(CLIENT_PATIENCE, serve(stream, self.scrape_sender.clone())));
            }
        }
        if let Poll::Ready(scrape) = self.scrapes.poll_recv(context) {
            scrape
        } else {
            None
        }
    }
}

async fn serve(mut stream: TcpStream, scrapes: mpsc::Sender<Scrape>) -> Option<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_LEN)).lines();
    let request = lines.next_line().await.ok()??;
    while !lines.next_line().await.ok()??.is_empty() {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics"] => {
            let (scrape, answer) = oneshot::channel();
            scrapes.send(scrape).await.ok()?;
            ("200 OK", families::render(&answer.await.ok()?))
        }
        _ => ("404 Not Found", "There is only GET /metrics.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + &body).as_bytes()).await.ok()
}
