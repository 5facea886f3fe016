//! The errors that end a session (RFC 4271 sections 4.5 and 6; RFC 4486 for Cease).

use std::fmt;

use super::{HEADER_LEN, MAX_MESSAGE_LEN, NOTIFICATION, put_message};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub code: u8,
    pub subcode: u8,
    pub data: Vec<u8>,
}

impl Notification {
    pub const NOT_SYNCHRONIZED: Self = Self::new(1, 1);
    pub const BAD_MESSAGE_LENGTH: Self = Self::new(1, 2);
    pub const BAD_MESSAGE_TYPE: Self = Self::new(1, 3);
    pub const MALFORMED_OPEN: Self = Self::new(2, 0);
    pub const UNSUPPORTED_VERSION: Self = Self::new(2, 1);
    pub const BAD_PEER_AS: Self = Self::new(2, 2);
    pub const BAD_IDENTIFIER: Self = Self::new(2, 3);
    pub const UNSUPPORTED_PARAMETER: Self = Self::new(2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: Self = Self::new(2, 6);
    pub const UNSUPPORTED_CAPABILITY: Self = Self::new(2, 7);
    pub const MALFORMED_ATTRIBUTE_LIST: Self = Self::new(3, 1);
    pub const UNRECOGNIZED_WELL_KNOWN: Self = Self::new(3, 2);
    pub const OPTIONAL_ATTRIBUTE_ERROR: Self = Self::new(3, 9);
    pub const INVALID_NETWORK_FIELD: Self = Self::new(3, 10);
    pub const HOLD_TIMER_EXPIRED: Self = Self::new(4, 0);
    pub const STATE_MACHINE_ERROR: Self = Self::new(5, 0);
    pub const TOO_MANY_PREFIXES: Self = Self::new(6, 1);
    pub const SHUTDOWN: Self = Self::new(6, 2);
    pub const DECONFIGURED: Self = Self::new(6, 3);
    pub const CONFIGURATION_CHANGE: Self = Self::new(6, 6);
    pub const COLLISION: Self = Self::new(6, 7);

    pub const fn new(code: u8, subcode: u8) -> Self {
        Self {
            code,
            subcode,
            data: Vec::new(),
        }
    }

    pub fn with(self, data: &[u8]) -> Self {
        Self {
            data: data.to_vec(),
            ..self
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        self.code == other.code && self.subcode == other.subcode
    }

    /// A Cease is a decision, and no error.
    pub fn is_cease(&self) -> bool {
        self.code == Self::SHUTDOWN.code
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Self> {
        let [code, subcode, data @ ..] = body else {
            return Err(Self::BAD_MESSAGE_LENGTH);
        };
        Ok(Self::new(*code, *subcode).with(data))
    }

    pub fn put(&self, stream: &mut Vec<u8>) {
        let mut body = vec![self.code, self.subcode];
        body.extend(&self.data);
        body.truncate(MAX_MESSAGE_LEN - HEADER_LEN);
        put_message(stream, NOTIFICATION, &body);
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.code, self.subcode) {
            (1, _) => "a malformed message header",
            (2, 1) => "an unsupported version",
            (2, 2) => "the wrong AS number",
            (2, 3) => "a bad or equal router ID",
            (2, 6) => "an unacceptable hold time",
            (2, 7) => "no address family in common",
            (2, _) => "a malformed OPEN",
            (3, _) => "a malformed UPDATE",
            (4, _) => "the hold timer expired",
            (5, _) => "a message out of turn",
            (6, 1) => "too many prefixes",
            (6, 2) => "shutdown",
            (6, 3) => "no longer configured",
            (6, 6) => "a change of configuration",
            (6, 7) => "a connection collision",
            (6, _) => "cease",
            _ => "an unknown error",
        };
        write!(f, "{meaning} ({}/{})", self.code, self.subcode)
    }
}
