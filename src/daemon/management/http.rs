//! What the two HTTP servers share: a listener that follows the configuration, and hyper's settings.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioTimer;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tracing::error;

use crate::daemon::drivers::Fault;
use crate::daemon::kernel::listen_tcp;

/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 16 * 1024;

/// `idle_time` bounds the wait for each request's head.
pub fn server(idle_time: Duration) -> http1::Builder {
    let mut server = http1::Builder::new();
    server
        .timer(TokioTimer::new())
        .header_read_timeout(idle_time)
        .max_buf_size(MAX_HEAD_BYTES)
        .title_case_headers(true);
    server
}

#[derive(Debug, thiserror::Error)]
#[error("cannot serve {0} on {1} ({2}); choose another address or port")]
struct ListenError(&'static str, SocketAddr, io::Error);

/// A listener, or why there is none. Streams matter more, so a failure stops nothing.
pub struct Endpoint {
    service: &'static str,
    listener: Option<(SocketAddr, TcpListener)>,
    fault: Option<Fault>,
    /// They end when the listener moves.
    pub clients: JoinSet<()>,
}

impl Endpoint {
    pub fn new(service: &'static str) -> Self {
        Self {
            service,
            listener: None,
            fault: None,
            clients: JoinSet::new(),
        }
    }

    /// Moves the listener, which after a failure is where it was. Returns the fault.
    pub fn listen_on(&mut self, address: Option<SocketAddr>) -> Option<Fault> {
        let fault = self.move_listener(address).err().map(Fault::new);
        if fault != self.fault
            && let Some(new) = &fault
        {
            error!("{new}");
        }
        self.fault.clone_from(&fault);
        fault
    }

    fn move_listener(&mut self, new: Option<SocketAddr>) -> Result<(), ListenError> {
        let old = self.listener.as_ref().map(|&(address, _)| address);
        if old == new {
            return Ok(());
        }
        // The new address may overlap the old one.
        if old.map(|old| old.port()) == new.map(|new| new.port()) {
            self.listener = None;
        }
        match new.map(|address| self.open(address)).transpose() {
            Ok(listener) => self.listener = listener,
            Err(error) => {
                self.listener = self.listener.take().or_else(|| self.open(old?).ok());
                return Err(error);
            }
        }
        self.clients.abort_all();
        Ok(())
    }

    fn open(&self, address: SocketAddr) -> Result<(SocketAddr, TcpListener), ListenError> {
        let listener = listen_tcp(address, |_| Ok(())).map_err(|error| ListenError(self.service, address, error))?;
        Ok((address, listener))
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    /// Under a flood, tokio's budget makes this return `None` in time, and wakes us again.
    pub fn poll_accept(&mut self, context: &mut Context<'_>) -> Option<(TcpStream, SocketAddr)> {
        while self.clients.try_join_next().is_some() {}
        let (_, listener) = self.listener.as_ref()?;
        match listener.poll_accept(context) {
            Poll::Ready(Ok(client)) => Some(client),
            Poll::Ready(Err(_)) | Poll::Pending => None,
        }
    }
}
