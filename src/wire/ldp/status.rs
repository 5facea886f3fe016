//! The Status TLV (RFC 5036 sections 3.4.6 and 3.9).

use std::fmt;

const FATAL: u32 = 0x8000_0000;
const STATUS_DATA: u32 = 0x3fff_ffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusCode(pub u32);

impl StatusCode {
    pub const BAD_LDP_IDENTIFIER: Self = Self(FATAL | 0x01);
    pub const BAD_PROTOCOL_VERSION: Self = Self(FATAL | 0x02);
    pub const BAD_PDU_LENGTH: Self = Self(FATAL | 0x03);
    pub const UNKNOWN_MESSAGE_TYPE: Self = Self(0x04);
    pub const BAD_MESSAGE_LENGTH: Self = Self(FATAL | 0x05);
    pub const UNKNOWN_TLV: Self = Self(0x06);
    pub const BAD_TLV_LENGTH: Self = Self(FATAL | 0x07);
    pub const MALFORMED_TLV_VALUE: Self = Self(FATAL | 0x08);
    pub const HOLD_TIMER_EXPIRED: Self = Self(FATAL | 0x09);
    pub const SHUTDOWN: Self = Self(FATAL | 0x0a);
    pub const UNKNOWN_FEC: Self = Self(0x0c);
    pub const NO_ROUTE: Self = Self(0x0d);
    pub const NO_HELLO: Self = Self(FATAL | 0x10);
    pub const KEEPALIVE_TIMER_EXPIRED: Self = Self(FATAL | 0x14);
    pub const MISSING_MESSAGE_PARAMETERS: Self = Self(0x16);
    pub const UNSUPPORTED_ADDRESS_FAMILY: Self = Self(0x17);
    pub const BAD_KEEPALIVE_TIME: Self = Self(FATAL | 0x18);
    pub const INTERNAL_ERROR: Self = Self(FATAL | 0x19);

    pub fn is_fatal(self) -> bool {
        self.0 & FATAL != 0
    }
}

impl fmt::Display for StatusCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match Self(FATAL | (self.0 & STATUS_DATA)) {
            Self::BAD_LDP_IDENTIFIER => "Bad LDP Identifier",
            Self::BAD_PROTOCOL_VERSION => "Bad Protocol Version",
            Self::BAD_PDU_LENGTH => "Bad PDU Length",
            Self::BAD_MESSAGE_LENGTH => "Bad Message Length",
            Self::BAD_TLV_LENGTH => "Bad TLV Length",
            Self::MALFORMED_TLV_VALUE => "Malformed TLV Value",
            Self::HOLD_TIMER_EXPIRED => "Hold Timer Expired",
            Self::SHUTDOWN => "Shutdown",
            Self::NO_HELLO => "Session Rejected/No Hello",
            Self::KEEPALIVE_TIMER_EXPIRED => "KeepAlive Timer Expired",
            Self::BAD_KEEPALIVE_TIME => "Session Rejected/Bad KeepAlive Time",
            Self::INTERNAL_ERROR => "Internal Error",
            _ => return write!(f, "status {:#x}", self.0 & STATUS_DATA),
        };
        f.write_str(name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub code: StatusCode,
    /// Of the message that it is about, or 0.
    pub message_id: u32,
    pub message_type: u16,
}

impl From<StatusCode> for Status {
    fn from(code: StatusCode) -> Self {
        Self {
            code,
            message_id: 0,
            message_type: 0,
        }
    }
}
