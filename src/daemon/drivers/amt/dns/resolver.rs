//! A stub resolver over hickory's codec. hickory's own takes no scoped address, and gives up at the first refusal.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use mcastd_config::Family;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::files::Settings;

/// CNAMEs that are followed, those that stand for a DNAME included.
const MAX_ALIASES: usize = 8;
const MAX_DATAGRAM_LEN: usize = 4096;

pub struct Resolver {
    settings: Settings,
    /// The server to ask first. It moves past one that is silent, so that a look-up waits for that only once.
    first: AtomicUsize,
}

/// The records of one name and type. There may be none.
pub struct Answer {
    pub records: Vec<RData>,
    pub ttl: Option<Duration>,
}

impl Resolver {
    pub fn new(settings: Settings) -> Self {
        let first = if settings.rotate {
            fastrand::usize(..settings.servers.len())
        } else {
            0
        };
        Self {
            settings,
            first: first.into(),
        }
    }

    /// `None` if no server could say.
    pub async fn look_up(&self, name: &str, kind: RecordType) -> Option<Answer> {
        let mut name = Name::from_ascii(name).ok()?;
        let mut aliases = 0;
        let mut shortest_alias_ttl = u32::MAX;
        loop {
            let asked = name.clone();
            let response = self.ask(&Query::query(asked.clone(), kind)).await?;
            while let Some((target, alias_ttl)) = alias(&response.answers, &name) {
                aliases += 1;
                if aliases > MAX_ALIASES {
                    return None;
                }
                name = target;
                shortest_alias_ttl = shortest_alias_ttl.min(alias_ttl);
            }
            let found: Vec<_> = response
                .answers
                .iter()
                .filter(|record| record.name == name && record.record_type() == kind)
                .collect();
            let ttl = found.iter().map(|record| record.ttl).min().or(negative_ttl(&response));
            // A server that does not recurse leaves the end of an alias to us.
            let is_final = ttl.is_some() || name == asked || response.metadata.response_code == ResponseCode::NXDomain;
            if is_final {
                return Some(Answer {
                    records: found.iter().map(|record| record.data.clone()).collect(),
                    ttl: ttl.map(|seconds| Duration::from_secs(seconds.min(shortest_alias_ttl).into())),
                });
            }
        }
    }

    /// Asks the servers in turn, until one has an answer.
    async fn ask(&self, query: &Query) -> Option<Message> {
        let Settings { servers, attempts, .. } = &self.settings;
        let first = self.first.load(Ordering::Relaxed);
        for turn in first..first + servers.len() * usize::from(*attempts) {
            let place = turn % servers.len();
            match timeout(self.settings.timeout, self.exchange(servers[place], query)).await {
                Ok(Ok(response)) if is_conclusive(&response) => return Some(response),
                Ok(_) => {}
                Err(_silence) => {
                    let next = (place + 1) % servers.len();
                    // This fails if another query has moved it already.
                    let _ = self
                        .first
                        .compare_exchange(place, next, Ordering::Relaxed, Ordering::Relaxed);
                }
            }
        }
        None
    }

    async fn exchange(&self, server: SocketAddr, query: &Query) -> io::Result<Message> {
        let mut request = Message::query();
        request.metadata.recursion_desired = true;
        request.add_query(query.clone());
        let bytes = request.to_vec().map_err(io::Error::other)?;
        if !self.settings.use_tcp {
            let response = over_udp(server, &request, &bytes).await?;
            if !response.metadata.truncation {
                return Ok(response);
            }
        }
        over_tcp(server, &request, &bytes).await
    }
}

fn response_to(request: &Message, bytes: &[u8]) -> Option<Message> {
    let response = Message::from_vec(bytes).ok()?;
    // A refusal need not repeat the question.
    let has_question =
        response.queries == request.queries || (response.queries.is_empty() && !is_conclusive(&response));
    let is_response = response.metadata.message_type == MessageType::Response;
    (is_response && response.metadata.id == request.metadata.id && has_question).then_some(response)
}

async fn over_udp(server: SocketAddr, request: &Message, bytes: &[u8]) -> io::Result<Message> {
    let socket = UdpSocket::bind((Family::of(server.ip()).unspecified(), 0)).await?;
    socket.connect(server).await?;
    socket.send(bytes).await?;
    let mut buffer = vec![0; MAX_DATAGRAM_LEN];
    loop {
        let length = socket.recv(&mut buffer).await?;
        if let Some(response) = response_to(request, &buffer[..length]) {
            return Ok(response);
        }
    }
}

async fn over_tcp(server: SocketAddr, request: &Message, bytes: &[u8]) -> io::Result<Message> {
    let mut stream = TcpStream::connect(server).await?;
    let length_prefix = (bytes.len() as u16).to_be_bytes();
    stream.write_all(&[&length_prefix, bytes].concat()).await?;
    let length = stream.read_u16().await?;
    let mut buffer = vec![0; length.into()];
    stream.read_exact(&mut buffer).await?;
    response_to(request, &buffer).ok_or(io::ErrorKind::InvalidData.into())
}

/// A refusal, a failure or a referral says nothing of the name.
fn is_conclusive(response: &Message) -> bool {
    let header = &response.metadata;
    let is_referral = response.answers.is_empty() && !header.authoritative && !header.recursion_available;
    header.response_code == ResponseCode::NXDomain || (header.response_code == ResponseCode::NoError && !is_referral)
}

fn alias(answers: &[Record], name: &Name) -> Option<(Name, u32)> {
    answers.iter().find_map(|record| match &record.data {
        RData::CNAME(target) if record.name == *name => Some((target.0.clone(), record.ttl)),
        _ => None,
    })
}

/// RFC 2308 section 5.
fn negative_ttl(response: &Message) -> Option<u32> {
    response.authorities.iter().find_map(|record| match &record.data {
        RData::SOA(soa) => Some(record.ttl.min(soa.minimum)),
        _ => None,
    })
}
