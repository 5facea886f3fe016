//! The Prometheus endpoint.

mod families;
mod mpls;
mod pim;
mod registry;

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::oneshot::error::RecvError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::http::{self, Endpoint};
use crate::daemon::drivers::Fault;
use crate::state::Status;

/// Further connections are closed at once.
const MAX_CLIENTS: usize = 16;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
const MEDIA_TYPE: HeaderValue = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");

pub type Scrape = oneshot::Sender<Status>;

pub struct Metrics {
    endpoint: Endpoint,
    scrape_sender: mpsc::Sender<Scrape>,
    scrapes: mpsc::Receiver<Scrape>,
}

impl Metrics {
    pub fn new() -> Self {
        let (scrape_sender, scrapes) = mpsc::channel(MAX_CLIENTS);
        Self {
            endpoint: Endpoint::new("metrics"),
            scrape_sender,
            scrapes,
        }
    }

    pub fn serve_on(&mut self, address: Option<SocketAddr>) -> Option<Fault> {
        self.endpoint.listen_on(address)
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.endpoint.fault()
    }

    pub fn poll_scrape(&mut self, context: &mut Context<'_>) -> Option<Scrape> {
        while let Some((stream, _)) = self.endpoint.poll_accept(context) {
            if self.endpoint.clients.len() < MAX_CLIENTS {
                self.endpoint.clients.spawn(serve(stream, self.scrape_sender.clone()));
            }
        }
        match self.scrapes.poll_recv(context) {
            Poll::Ready(scrape) => scrape,
            Poll::Pending => None,
        }
    }
}

async fn serve(stream: TcpStream, scrapes: mpsc::Sender<Scrape>) {
    let service = service_fn(|request| answer(request, &scrapes));
    let mut server = http::server(CLIENT_PATIENCE);
    // `nc` shuts its own side down before it has the answer.
    server.keep_alive(false).half_close(true);
    // A client that fails or dawdles is simply closed.
    let _ = timeout(CLIENT_PATIENCE, server.serve_connection(TokioIo::new(stream), service)).await;
}

async fn answer(
    request: Request<Incoming>,
    scrapes: &mpsc::Sender<Scrape>,
) -> Result<Response<Full<Bytes>>, RecvError> {
    let mut response = Response::new(Full::from("There is only GET /metrics.\n"));
    response.headers_mut().insert(CONTENT_TYPE, MEDIA_TYPE);
    if request.method() != Method::GET || request.uri().path() != "/metrics" {
        *response.status_mut() = StatusCode::NOT_FOUND;
        return Ok(response);
    }
    let (scrape, status) = oneshot::channel();
    // A failure drops the sender, and so shows below.
    let _ = scrapes.send(scrape).await;
    *response.body_mut() = families::render(&status.await?).into();
    Ok(response)
}
