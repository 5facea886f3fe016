//! One client, from its handshake to its last request.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::admission::{Seat, TooManyConnections};
use super::credentials::Stranger;
use super::datastore::Current;
use super::{Server, exchange};
use crate::daemon::management::events::READER_PATIENCE;
use crate::daemon::management::http;
use crate::restconf::Problem;

const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(5);
const IDLE_PATIENCE: Duration = Duration::from_secs(20);
/// Closing with unread input would reset the connection, and destroy the refusal that the client has yet to read.
const LINGER: Duration = Duration::from_secs(1);

type Stream = TlsStream<Pin<Box<TimeoutWriter<TcpStream>>>>;

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Broken(#[from] io::Error),
    #[error("it has not finished the handshake in time")]
    Slow,
    #[error("RESTCONF is being switched off")]
    Off,
    #[error(transparent)]
    Stranger(#[from] Stranger),
    #[error(transparent)]
    Full(#[from] TooManyConnections),
}

pub struct Client {
    pub server: Arc<Server>,
    pub user: String,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    chain: Vec<CertificateDer<'static>>,
    _seat: Seat,
}

impl Client {
    pub fn check_certificate(&self, current: &Current) -> Result<(), Problem> {
        match current
            .credentials
            .as_ref()
            .map(|credentials| credentials.identify(&self.chain))
        {
            Some(Ok(_)) => Ok(()),
            Some(Err(_)) | None => Err(Problem::Unauthenticated),
        }
    }
}

pub async fn serve(
    server: Arc<Server>,
    stream: std::net::TcpStream,
    peer: SocketAddr,
    eviction: oneshot::Receiver<()>,
) {
    let outcome = tokio::select! {
        outcome = timeout(HANDSHAKE_PATIENCE, shake_hands(&server, stream, peer)) => outcome.unwrap_or(Err(Refusal::Slow)),
        _ = eviction => Err(Refusal::Slow),
    };
    let (client, mut stream) = match outcome {
        Ok(admitted) => admitted,
        Err(refusal) => return server.admission.note_refusal(peer, &refusal),
    };
    let client = Arc::new(client);
    let service = service_fn(|request| {
        let client = Arc::clone(&client);
        async { Ok::<_, Infallible>(exchange::answer(client, request).await) }
    });
    // Whatever ends the connection, there is nobody left to tell.
    let _ = http::server(IDLE_PATIENCE)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

async fn shake_hands(
    server: &Arc<Server>,
    stream: std::net::TcpStream,
    peer: SocketAddr,
) -> Result<(Client, Stream), Refusal> {
    let credentials = server.datastore.current().credentials.clone().ok_or(Refusal::Off)?;
    let local = stream.local_addr()?;
    stream.set_nodelay(true)?;
    let mut stream = TimeoutWriter::new(TcpStream::from_std(stream)?);
    stream.set_timeout(Some(READER_PATIENCE));
    let stream = TlsAcceptor::from(Arc::clone(&credentials.tls))
        .accept(Box::pin(stream))
        .await?;

    let (_, tls) = stream.get_ref();
    let chain = tls.peer_certificates().unwrap_or_default().to_vec();
    let user = credentials.identify(&chain)?;
    let client = Client {
        server: Arc::clone(server),
        _seat: server.admission.admit(&user)?,
        user,
        peer,
        local,
        chain,
    };
    Ok((client, stream))
}
