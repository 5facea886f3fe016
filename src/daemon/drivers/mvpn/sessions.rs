//! The TCP connections of the BGP speaker, and those of LDP.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use mcastd_config::Key;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

use super::error::Error;
use crate::daemon::kernel::BATCH;
use crate::daemon::kernel::listen_tcp;
use crate::daemon::kernel::syscall::set_md5_key;
use crate::time::Time;

/// DSCP 48, network control, above the two bits of ECN.
pub(super) const TRAFFIC_CLASS: u32 = 48 << 2;
/// Closing with unread input sends a reset, which may overtake our last message. So a neighbour gets time to read it.
const CLOSING_TIME: Duration = Duration::from_secs(2);
const MAX_CLOSING: usize = 32;
const WAITING_TIME: Duration = Duration::from_secs(15);
const MAX_WAITING: usize = 32;
/// Pieces of output for one neighbour before the others get their turn.
const WRITES: usize = 4;

/// The logic at our end of the connections.
pub(super) trait Protocol {
    type Id: Copy + Ord;
    const PORT: u16;
    /// If not the kernel's.
    const HOP_LIMIT: Option<u32>;

    /// Whether a connection had better wait before it is accepted or refused.
    fn is_early(&self, _from: IpAddr) -> bool {
        false
    }

    /// Returns `None` if the connection is to be closed at once.
    fn on_accepted(&mut self, now: Time, from: IpAddr) -> Option<Self::Id>;
    fn on_connected(&mut self, now: Time, id: Self::Id);
    fn on_closed(&mut self, now: Time, id: Self::Id, reason: String);
    fn on_bytes(&mut self, now: Time, id: Self::Id, bytes: &[u8]);
    fn output(&mut self, id: Self::Id) -> Vec<u8>;
}

/// Of the neighbours that have one.
pub(super) type Keys = Vec<(IpAddr, Key)>;

enum Connection {
    Connecting(Pin<Box<dyn Future<Output = Result<TcpStream, Error>>>>),
    Open { stream: TcpStream, unsent: Vec<u8> },
}

struct Listener {
    socket: TcpListener,
    local: IpAddr,
    keys: Keys,
}

pub(super) struct Sessions<P: Protocol> {
    listener: Option<Listener>,
    connections: BTreeMap<P::Id, Connection>,
    /// Those that came early, each with when it came.
    waiting: Vec<(TcpStream, IpAddr, Time)>,
    closing: JoinSet<()>,
    /// Connections from others than our neighbours, or from one that is held idle.
    pub refused: u64,
}

fn prepare<P: Protocol>(socket: &Socket, local: IpAddr, keys: &[(IpAddr, Key)]) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    if local.is_ipv4() {
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    match P::HOP_LIMIT {
        Some(limit) if local.is_ipv4() => socket.set_ttl_v4(limit)?,
        Some(limit) => socket.set_unicast_hops_v6(limit)?,
        None => {}
    }
    for (neighbor, key) in keys {
        set_md5_key(socket, *neighbor, key.expose()).map_err(|error| io::Error::other(Error::Md5(error)))?;
    }
    Ok(())
}

async fn connect<P: Protocol>(local: IpAddr, neighbor: IpAddr, key: Option<Key>) -> Result<TcpStream, Error> {
    let any_port = SocketAddr::new(local, 0);
    let socket = Socket::new(Domain::for_address(any_port), Type::STREAM.nonblocking(), None)?;
    let key = key.map(|key| (neighbor, key));
    prepare::<P>(&socket, local, key.as_slice())?;
    socket.bind(&any_port.into()).map_err(Error::LocalAddress)?;
    let socket = TcpSocket::from_std_stream(socket.into());
    Ok(socket.connect(SocketAddr::new(neighbor, P::PORT)).await?)
}

/// Writes the last bytes, and reads until the neighbour closes too.
async fn finish(mut stream: TcpStream, unsent: Vec<u8>) -> io::Result<()> {
    stream.write_all(&unsent).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

impl<P: Protocol + 'static> Sessions<P> {
    pub fn new() -> Self {
        Self {
            listener: None,
            connections: BTreeMap::new(),
            waiting: Vec::new(),
            closing: JoinSet::new(),
            refused: 0,
        }
    }

    pub fn stop_listening(&mut self) {
        self.waiting.clear();
        self.listener = None;
    }

    /// Sessions that were accepted earlier keep their keys.
    pub fn listen(&mut self, local: IpAddr, keys: Keys) -> io::Result<()> {
        if self
            .listener
            .as_ref()
            .is_some_and(|old| old.local == local && old.keys == keys)
        {
            return Ok(());
        }
        // The old one has to give up the port first.
        self.listener = None;
        let socket = listen_tcp(SocketAddr::new(local, P::PORT), |socket| {
            prepare::<P>(socket, local, &keys)
        })?;
        self.listener = Some(Listener { socket, local, keys });
        Ok(())
    }

    pub fn connect(&mut self, id: P::Id, local: IpAddr, neighbor: IpAddr, key: Option<Key>) {
        let attempt = connect::<P>(local, neighbor, key);
        self.connections.insert(id, Connection::Connecting(Box::pin(attempt)));
    }

    pub fn close(&mut self, id: P::Id, last: &[u8]) {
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
    pub fn write(&mut self, logic: &mut P) {
        for (&id, connection) in &mut self.connections {
            let Connection::Open { stream, unsent } = connection else {
                continue;
            };
            for round in 0..=WRITES {
                if unsent.is_empty() {
                    *unsent = logic.output(id);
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

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, logic: &mut P, buffer: &mut [u8]) -> bool {
        let mut busy = self.accept(context, now, logic);
        let mut closed = Vec::new();
        for (&id, connection) in &mut self.connections {
            match connection.poll(context, now, id, logic, buffer) {
                Ok(has_work) => busy |= has_work,
                Err(error) => {
                    logic.on_closed(now, id, error.to_string());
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
    fn accept(&mut self, context: &mut Context<'_>, now: Time, logic: &mut P) -> bool {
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
            if is_from_core {
                self.waiting.push((stream, from.ip(), now));
            } else {
                self.refused += 1;
            }
        }
        for (stream, from, since) in std::mem::take(&mut self.waiting) {
            if logic.is_early(from) && now < since + WAITING_TIME && self.waiting.len() < MAX_WAITING {
                self.waiting.push((stream, from, since));
            } else if let Some(id) = logic.on_accepted(now, from) {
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
    fn poll<P: Protocol>(
        &mut self,
        context: &mut Context<'_>,
        now: Time,
        id: P::Id,
        logic: &mut P,
        buffer: &mut [u8],
    ) -> Result<bool, Error> {
        match self {
            Self::Connecting(attempt) => {
                let Poll::Ready(stream) = attempt.as_mut().poll(context)? else {
                    return Ok(false);
                };
                *self = Self::open(stream);
                logic.on_connected(now, id);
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
                logic.on_bytes(now, id, input.filled());
                Ok(true)
            }
        }
    }
}
