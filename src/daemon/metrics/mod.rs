//! The Prometheus endpoint. It speaks just enough HTTP to answer `GET /metrics`.

mod families;

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::report::Status;

/// Further connections are closed at once.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_LEN: u64 = 8192;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Endpoint {
    address: SocketAddr,
    listener: TcpListener,
    /// Each reads a request, and then waits for the status to answer it with.
    clients: JoinSet<()>,
    scrapes: (mpsc::Sender<Scrape>, mpsc::Receiver<Scrape>),
}

pub type Scrape = oneshot::Sender<Status>;

impl Endpoint {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let listener = super::listen_tcp(address, |_| Ok(())).map_err(|error| {
            io::Error::other(format!("cannot serve metrics on {address} ({error}); choose another address or port"))
        })?;
        Ok(Self { address, listener, clients: JoinSet::new(), scrapes: mpsc::channel(MAX_CLIENTS) })
    }

    /// Moves the endpoint. After a failure it is where it was.
    pub fn reopen(endpoint: &mut Option<Self>, address: Option<SocketAddr>) -> io::Result<()> {
        let old = endpoint.as_ref().map(|endpoint| endpoint.address);
        if old != address {
            // The new address may overlap the old one.
            *endpoint = None;
            *endpoint = address
                .map(Self::open)
                .transpose()
                .inspect_err(|_| *endpoint = old.and_then(|old| Self::open(old).ok()))?;
        }
        Ok(())
    }

    pub fn poll_scrape(&mut self, context: &mut Context<'_>) -> Option<Scrape> {
        while self.clients.try_join_next().is_some() {}
        // tokio's budget ends this loop under a flood, and wakes us again.
        while let Poll::Ready(Ok((stream, _))) = self.listener.poll_accept(context) {
            if self.clients.len() < MAX_CLIENTS {
                let scrapes = self.scrapes.0.clone();
                self.clients.spawn(async move { drop(timeout(CLIENT_PATIENCE, serve(stream, scrapes)).await) });
            }
        }
        if let Poll::Ready(scrape) = self.scrapes.1.poll_recv(context) { scrape } else { None }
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
