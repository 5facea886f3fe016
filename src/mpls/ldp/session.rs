//! One session's TCP connection, and its initialization state machine (section 2.5.4).

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::{Time, earliest, fired};
use crate::wire::ldp::{
    ADDRESSES_PER_MESSAGE, Capabilities, Initialization, LabelMessage, LdpId, Message, Pdu, Status, StatusCode,
};

/// From the first SYN to the state OPERATIONAL.
const SET_UP_TIME: Duration = Duration::from_secs(15);
pub(super) const MAX_ADDRESSES: usize = 16_384;
/// Room for the withdrawal and the mapping of every label.
const MAX_OUTBOUND: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId {
    pub peer: LdpId,
    pub(super) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    NonExistent,
    Initialized,
    OpenSent,
    OpenRec,
    Operational,
}

pub(super) enum Ending {
    Sent(Status),
    Received(StatusCode),
    Closed(String),
}

impl From<StatusCode> for Ending {
    fn from(code: StatusCode) -> Self {
        Self::Sent(code.into())
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent(status) => write!(f, "we sent {}", status.code),
            Self::Received(code) => write!(f, "it sent {code}"),
            Self::Closed(reason) => f.write_str(reason),
        }
    }
}

/// What a peer's bytes have brought.
#[derive(Default)]
pub(super) struct News {
    pub is_operational: bool,
    pub has_other_addresses: bool,
    pub labels: Vec<LabelMessage>,
    pub malformed: u64,
    pub over_limit: u64,
}

pub(super) struct Session {
    pub id: ConnectionId,
    pub state: State,
    pub capabilities: Capabilities,
    /// The peer's.
    pub addresses: BTreeSet<IpAddr>,
    own_id: LdpId,
    /// Our proposal, until it is negotiated. In seconds.
    keepalive_time: u16,
    inbound: Vec<u8>,
    pub outbound: Vec<u8>,
    message_id: u32,
    expires_at: Time,
    keepalive_at: Option<Time>,
}

impl Session {
    pub fn new(now: Time, id: ConnectionId, own_id: LdpId, keepalive_time: u16) -> Self {
        Self {
            id,
            state: State::NonExistent,
            capabilities: Capabilities::default(),
            addresses: BTreeSet::new(),
            own_id,
            keepalive_time,
            inbound: Vec::new(),
            outbound: Vec::new(),
            message_id: 0,
            expires_at: now + SET_UP_TIME,
            keepalive_at: None,
        }
    }

    pub fn send(&mut self, message: &Message) {
        self.message_id = self.message_id.wrapping_add(1);
        message.put(&mut self.outbound, self.own_id, self.message_id);
    }

    pub fn send_addresses(&mut self, kind: fn(Vec<IpAddr>) -> Message, addresses: &BTreeSet<IpAddr>) {
        for chunk in Vec::from_iter(addresses.iter().copied()).chunks(ADDRESSES_PER_MESSAGE) {
            self.send(&kind(chunk.to_vec()));
        }
    }

    fn send_initialization(&mut self) {
        self.send(&Message::Initialization(Initialization {
            keepalive_time: self.keepalive_time,
            receiver: self.id.peer,
            capabilities: Capabilities::ALL,
        }));
    }

    fn negotiated_time(&self) -> Duration {
        Duration::from_secs(self.keepalive_time.into())
    }

    fn send_keepalive(&mut self, now: Time) {
        self.send(&Message::KeepAlive);
        self.keepalive_at = Some(now + self.negotiated_time() / 3);
    }

    pub fn on_connected(&mut self, is_active: bool) {
        self.state = State::Initialized;
        if is_active {
            self.send_initialization();
            self.state = State::OpenSent;
        }
    }

    pub fn on_bytes(&mut self, now: Time, bytes: &[u8], news: &mut News) -> Result<(), Ending> {
        self.inbound.extend(bytes);
        let mut read = 0;
        while let Some((pdu, length)) = Pdu::decode(&self.inbound[read..]).inspect_err(|_| news.malformed += 1)? {
            read += length;
            self.on_pdu(now, pdu, news)?;
        }
        self.inbound.drain(..read);
        Ok(())
    }

    fn on_pdu(&mut self, now: Time, pdu: Pdu, news: &mut News) -> Result<(), Ending> {
        if pdu.sender != self.id.peer {
            let is_first = self.state == State::Initialized;
            return Err(if is_first {
                StatusCode::NO_HELLO
            } else {
                StatusCode::BAD_LDP_IDENTIFIER
            }
            .into());
        }
        for message in pdu.messages {
            news.malformed += u64::from(message.is_err());
            match message {
                Ok(message) => self.on_message(now, message, news)?,
                Err(status) if status.code.is_fatal() || self.state != State::Operational => {
                    return Err(Ending::Sent(status));
                }
                Err(status) => self.send(&Message::Notification(status)),
            }
        }
        if self.state == State::Operational {
            self.expires_at = now + self.negotiated_time();
        }
        Ok(())
    }

    fn on_message(&mut self, now: Time, message: Message, news: &mut News) -> Result<(), Ending> {
        match (self.state, message) {
            (_, Message::Notification(status)) if status.code.is_fatal() => return Err(Ending::Received(status.code)),
            (State::Initialized, Message::Initialization(theirs)) => {
                self.negotiate(theirs)?;
                self.send_initialization();
                self.send_keepalive(now);
                self.state = State::OpenRec;
            }
            (State::OpenSent, Message::Initialization(theirs)) => {
                self.negotiate(theirs)?;
                self.send_keepalive(now);
                self.state = State::OpenRec;
            }
            (State::OpenRec, Message::KeepAlive) => {
                self.state = State::Operational;
                news.is_operational = true;
            }
            (State::Operational, message) => self.take(message, news),
            (_, Message::Notification(_)) => {}
            _ => return Err(StatusCode::SHUTDOWN.into()),
        }
        Ok(())
    }

    /// Section 3.5.3.
    fn negotiate(&mut self, theirs: Initialization) -> Result<(), StatusCode> {
        if theirs.receiver != self.own_id {
            return Err(StatusCode::NO_HELLO);
        }
        if theirs.keepalive_time == 0 {
            return Err(StatusCode::BAD_KEEPALIVE_TIME);
        }
        self.keepalive_time = self.keepalive_time.min(theirs.keepalive_time);
        self.capabilities = theirs.capabilities;
        Ok(())
    }

    fn take(&mut self, message: Message, news: &mut News) {
        match message {
            Message::Address(addresses) => {
                for address in addresses {
                    if self.addresses.len() < MAX_ADDRESSES {
                        news.has_other_addresses |= self.addresses.insert(address);
                    } else {
                        news.over_limit += 1;
                    }
                }
            }
            Message::AddressWithdraw(addresses) => {
                for address in addresses {
                    news.has_other_addresses |= self.addresses.remove(&address);
                }
            }
            Message::Label(message) => news.labels.push(message),
            Message::Notification(_) | Message::Hello(_) | Message::Initialization(_) | Message::KeepAlive => {}
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([Some(self.expires_at), self.keepalive_at])
    }

    pub fn advance(&mut self, now: Time) -> Result<(), Ending> {
        if self.expires_at <= now && self.state == State::NonExistent {
            return Err(Ending::Closed("it does not answer".to_owned()));
        }
        if self.expires_at <= now {
            return Err(StatusCode::KEEPALIVE_TIMER_EXPIRED.into());
        }
        if self.outbound.len() > MAX_OUTBOUND {
            return Err(Ending::Closed("it does not read what we send".to_owned()));
        }
        if fired(&mut self.keepalive_at, now) {
            self.send_keepalive(now);
        }
        Ok(())
    }
}
