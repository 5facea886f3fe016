//! The TCP connections of the BGP speaker.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use mcastd_config::{Bgp, Key};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

use super::error::Error;
use crate::bgp::{ConnectionId, Speaker};
use crate::daemon::kernel::BATCH;
use crate::daemon::kernel::listen_tcp;
use crate::daemon::kernel::syscall::set_md5_key;
use crate::time::Time;
use crate::wire::bgp::PORT;

/// DSCP 48, network control, above the two bits of ECN.
const TRAFFIC_CLASS: u32 = 48 << 2;
/// Closing with unread input sends a reset, which may overtake our NOTIFICATION. So a neighbour gets time to read it.
const CLOSING_TIME: Duration = Duration::from_secs(2);
const MAX_CLOSING: usize = 32;
/// Pieces of output for one neighbour before the others get their turn.
const WRITES: usize = 4;

enum Connection {
    Connecting(Pin<Box<dyn Future<Output = Result<TcpStream, Error>>>>),
    Open { stream: TcpStream, unsent: Vec<u8> },
}

struct Listener {
    socket: TcpListener,
    local: IpAddr,
    /// Of the neighbours that have one.
    keys: Vec<(IpAddr, Key)>,
}

#[derive(Default)]
pub(super) struct Sessions {
    listener: Option<Listener>,
    connections: BTreeMap<ConnectionId, Connection>,
    closing: JoinSet<()>,
    /// Connections from others than our neighbours, or from one that is held idle.
    pub refused: u64,
}

fn prepare(socket: &Socket, local: IpAddr, keys: &[(IpAddr, Key)]) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    if local.is_ipv4() {
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    for (neighbor, key) in keys {
        set_md5_key(socket, *neighbor, key.expose()).map_err(|error| io::Error::other(Error::Md5(error)))?;
    }
    Ok(())
}

async fn connect(local: IpAddr, neighbor: IpAddr, key: Option<Key>) -> Result<TcpStream, Error> {
    let any_port = SocketAddr::new(local, 0);
    let socket = Socket::new(Domain::for_address(any_port), Type::STREAM.nonblocking(), None)?;
    let key = key.map(|key| (neighbor, key));
    prepare(&socket, local, key.as_slice())?;
    socket.bind(&any_port.into()).map_err(Error::LocalAddress)?;
    let socket = TcpSocket::from_std_stream(socket.into());
    Ok(socket.connect(SocketAddr::new(neighbor, PORT)).await?)
}

/// Writes the last bytes, and reads until the neighbour closes too.
async fn finish(mut stream: TcpStream, unsent: Vec<u8>) -> io::Result<()> {
    stream.write_all(&unsent).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

impl Sessions {
    /// Sessions that were accepted earlier keep their keys.
    pub fn listen(&mut self, bgp: &Bgp) -> Result<(), Error> {
        if !bgp.listen {
            self.listener = None;
            return Ok(());
        }
        let local = bgp.identity.address;
        let keys: Vec<_> = bgp
            .neighbors
            .iter()
            .filter_map(|neighbor| Some((neighbor.address, neighbor.key.clone()?)))
            .collect();
        if self
            .listener
            .as_ref()
            .is_some_and(|old| old.local == local && old.keys == keys)
        {
            return Ok(());
        }
        // The old one has to give up the port first.
        self.listener = None;
        let socket = listen_tcp(SocketAddr::new(local, PORT), |socket| prepare(socket, local, &keys))
            .map_err(|error| Error::Listen { local, error })?;
        self.listener = Some(Listener { socket, local, keys });
        Ok(())
    }

    pub fn connect(&mut self, id: ConnectionId, speaker: &Speaker) {
        let key = speaker.neighbor(id.neighbor).and_then(|neighbor| neighbor.key.clone());
        let attempt = connect(speaker.identity().address, id.neighbor, key);
        self.connections.insert(id, Connection::Connecting(Box::pin(attempt)));
    }

    pub fn close(&mut self, id: ConnectionId, last: &[u8]) {
        let Some(Connection::Open { stream, mut unsent }) = self.connections.remove(&id) else {
            return;
        };
        unsent.extend(last);
        // At once, since the process may be about to end.
        let written = SockRef::from(&stream)
            .send_with_flags(&unsent, libc::MSG_NOSIGNAL)
            .unwrap_or(0);
        unsent.drain(..written);
        // Forgets those that have finished.
        while self.closing.try_join_next().is_some() {}
        if self.closing.len() < MAX_CLOSING {
            self.closing.spawn(async move {
                // However it ends, the session is over.
                let _ = tokio::time::timeout(CLOSING_TIME, finish(stream, unsent)).await;
            });
        }
    }

    /// What is left in `unsent` makes [`Sessions::poll`] wait for room. An error shows when the stream is read.
    pub fn write(&mut self, speaker: &mut Speaker) {
        for (&id, connection) in &mut self.connections {
            let Connection::Open { stream, unsent } = connection else {
                continue;
            };
            for round in 0..=WRITES {
                if unsent.is_empty() {
                    *unsent = speaker.output(id);
                }
                // The last round only fetches output, so that `poll` knows that there is more.
                if round == WRITES || unsent.is_empty() {
                    break;
                }
                let Ok(written) = stream.try_write(unsent) else { break };
                unsent.drain(..written);
            }
        }
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, speaker: &mut Speaker, buffer: &mut [u8]) -> bool {
        let mut busy = self.accept(context, now, speaker);
        let mut closed = Vec::new();
        for (&id, connection) in &mut self.connections {
            match connection.poll(context, now, id, speaker, buffer) {
                Ok(has_work) => busy |= has_work,
                Err(error) => {
                    speaker.on_closed(now, id, error.to_string());
                    closed.push(id);
                    busy = true;
                }
            }
        }
        for id in closed {
            self.connections.remove(&id);
        }
        busy
    }

    /// Returns whether any connection came.
    fn accept(&mut self, context: &mut Context<'_>, now: Time, speaker: &mut Speaker) -> bool {
        let Some(listener) = &self.listener else {
            return false;
        };
        let mut busy = false;
        for _ in 0..BATCH {
            let Poll::Ready(Ok((stream, from))) = listener.socket.poll_accept(context) else {
                break;
            };
            busy = true;
            // With `tcp_l3mdev_accept`, the listener also hears customers, whose connections are bound to their VRF.
            let is_from_core = matches!(SockRef::from(&stream).device_index_v4(), Ok(None));
            if is_from_core && let Some(id) = speaker.on_accepted(now, from.ip()) {
                self.connections.insert(id, Connection::open(stream));
            } else {
                self.refused += 1;
            }
        }
        busy
    }
}

impl Connection {
    fn open(stream: TcpStream) -> Self {
        Self::Open {
            stream,
            unsent: Vec::new(),
        }
    }

    /// Returns whether there is something to do.
    fn poll(
        &mut self,
        context: &mut Context<'_>,
        now: Time,
        id: ConnectionId,
        speaker: &mut Speaker,
        buffer: &mut [u8],
    ) -> Result<bool, Error> {
        match self {
            Self::Connecting(attempt) => {
                let Poll::Ready(stream) = attempt.as_mut().poll(context)? else {
                    return Ok(false);
                };
                *self = Self::open(stream);
                speaker.on_connected(now, id);
                Ok(true)
            }
            Self::Open { stream, unsent } => {
                let mut input = ReadBuf::new(buffer);
                if Pin::new(&mut *stream).poll_read(context, &mut input)?.is_pending() {
                    return Ok(!unsent.is_empty() && stream.poll_write_ready(context)?.is_ready());
                }
                if input.filled().is_empty() {
                    return Err(Error::ClosedByNeighbor);
                }
                speaker.on_bytes(now, id, input.filled());
                Ok(true)
            }
        }
    }
}
