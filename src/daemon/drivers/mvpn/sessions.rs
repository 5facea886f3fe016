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

use crate::bgp::{ConnectionId, Speaker};
use crate::daemon::kernel::BATCH;
use crate::daemon::kernel::listen_tcp;
use crate::daemon::kernel::syscall::set_md5_key;
use crate::time::Time;
use crate::wire::bgp::PORT;

/// Network control.
const TRAFFIC_CLASS: u32 = 48 << 2;
/// Closing with unread input sends a reset, which may overtake our NOTIFICATION. So a neighbour gets time to read it.
const CLOSING_TIME: Duration = Duration::from_secs(2);
const MAX_CLOSING: usize = 32;
/// Pieces of output for one neighbour before the others get their turn.
const WRITES: usize = 4;

enum Connection {
    Connecting(Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>),
    Open { stream: TcpStream, unsent: Vec<u8> },
}

type Keys = Vec<(IpAddr, Key)>;

#[derive(Default)]
pub(super) struct Sessions {
    listener: Option<(TcpListener, IpAddr, Keys)>,
    connections: BTreeMap<ConnectionId, Connection>,
    closing: JoinSet<()>,
    /// Connections from others than our neighbours, or from one that is held idle.
    pub refused: u64,
}

fn prepare(socket: &Socket, local: IpAddr, keys: &[(IpAddr, Key)]) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    if local.is_ipv4() {
        socket.set_tos_v4(TRAFFIC_CLASS)
    } else {
        socket.set_tclass_v6(TRAFFIC_CLASS)
    }?;
    let signed = keys
        .iter()
        .try_for_each(|(peer, key)| set_md5_key(socket, *peer, key.expose()));
    signed.map_err(|error| io::Error::other(format!("the kernel refuses TCP MD5: {error}")))
}

async fn connect(local: IpAddr, neighbor: IpAddr, key: Option<Key>) -> io::Result<TcpStream> {
    let (local, neighbor) = (SocketAddr::new(local, 0), SocketAddr::new(neighbor, PORT));
    let socket = Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)?;
    prepare(&socket, local.ip(), key.map(|key| (neighbor.ip(), key)).as_slice())?;
    socket
        .bind(&local.into())
        .map_err(|error| io::Error::other(format!("`local-address` cannot be used: {error}")))?;
    TcpSocket::from_std_stream(socket.into()).connect(neighbor).await
}

impl Sessions {
    /// Sessions that were accepted earlier keep their keys.
    pub fn listen(&mut self, bgp: &Bgp) -> io::Result<()> {
        let local = bgp.identity.address;
        let keys: Keys = bgp
            .neighbors
            .iter()
            .filter_map(|it| Some((it.address, it.key.clone()?)))
            .collect();
        self.listener
            .take_if(|(_, old_address, old_keys)| !bgp.listen || (*old_address, &*old_keys) != (local, &keys));
        if bgp.listen && self.listener.is_none() {
            let listener = listen_tcp(SocketAddr::new(local, PORT), |socket| prepare(socket, local, &keys));
            let listener = listener.map_err(|error| {
                io::Error::other(format!(
                    "BGP cannot listen on {local} ({error}); give it an address that no other BGP daemon listens on, \
                     grant CAP_NET_BIND_SERVICE, or set `listen: false`"
                ))
            })?;
            self.listener = Some((listener, local, keys));
        }
        Ok(())
    }

    pub fn connect(&mut self, id: ConnectionId, speaker: &Speaker) {
        let key = speaker.neighbor(id.neighbor).and_then(|neighbor| neighbor.key.clone());
        self.connections.insert(
            id,
            Connection::Connecting(Box::pin(connect(speaker.identity().address, id.neighbor, key))),
        );
    }

    pub fn close(&mut self, id: ConnectionId, last: &[u8]) {
        let Some(Connection::Open { mut stream, mut unsent }) = self.connections.remove(&id) else {
            return;
        };
        unsent.extend(last);
        // At once, since the process may be about to end.
        let written = SockRef::from(&stream)
            .send_with_flags(&unsent, libc::MSG_NOSIGNAL)
            .unwrap_or(0);
        while self.closing.try_join_next().is_some() {}
        let finish = async move {
            stream.write_all(&unsent[written..]).await?;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        if self.closing.len() < MAX_CLOSING {
            self.closing
                .spawn(async { drop(tokio::time::timeout(CLOSING_TIME, finish).await) });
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
                let Some(Ok(written)) = (round < WRITES && !unsent.is_empty()).then(|| stream.try_write(unsent)) else {
                    break;
                };
                unsent.drain(..written);
            }
        }
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, speaker: &mut Speaker, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for _ in 0..BATCH {
            let Some(Poll::Ready(Ok((stream, from)))) = self.listener.as_ref().map(|it| it.0.poll_accept(context))
            else {
                break;
            };
            busy = true;
            // With `tcp_l3mdev_accept`, the listener also hears customers, whose connections are bound to their VRF.
            let is_from_core = matches!(SockRef::from(&stream).device_index_v4(), Ok(None));
            match is_from_core.then(|| speaker.on_accepted(now, from.ip())).flatten() {
                Some(id) => drop(self.connections.insert(
                    id,
                    Connection::Open {
                        stream,
                        unsent: Vec::new(),
                    },
                )),
                None => self.refused += 1,
            }
        }
        self.connections.retain(|&id, connection| {
            let outcome = connection.poll(context, now, id, speaker, buffer);
            busy |= !matches!(outcome, Ok(false));
            outcome
                .map_err(|error| speaker.on_closed(now, id, error.to_string()))
                .is_ok()
        });
        busy
    }
}

impl Connection {
    /// Returns whether there is something to do.
    fn poll(
        &mut self,
        context: &mut Context<'_>,
        now: Time,
        id: ConnectionId,
        speaker: &mut Speaker,
        buffer: &mut [u8],
    ) -> io::Result<bool> {
        match self {
            Self::Connecting(attempt) => {
                let Poll::Ready(stream) = attempt.as_mut().poll(context)? else {
                    return Ok(false);
                };
                *self = Self::Open {
                    stream,
                    unsent: Vec::new(),
                };
                speaker.on_connected(now, id);
                Ok(true)
            }
            Self::Open { stream, unsent } => {
                let mut input = ReadBuf::new(buffer);
                if Pin::new(&mut *stream).poll_read(context, &mut input)?.is_pending() {
                    return Ok(!unsent.is_empty() && stream.poll_write_ready(context)?.is_ready());
                }
                if input.filled().is_empty() {
                    return Err(io::Error::other("it closed the connection"));
                }
                speaker.on_bytes(now, id, input.filled());
                Ok(true)
            }
        }
    }
}
