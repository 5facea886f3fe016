//! Reading PDUs, with the errors of RFC 5036 section 3.5.1.2.

use std::net::{IpAddr, Ipv4Addr};

use mcastd_config::Family;

use super::*;
use crate::wire::DecodeError;
use crate::wire::cursor::Cursor;
use crate::wire::mpls::{LAST_LABEL, family_of};

/// An LDP Identifier, and a message without parameters.
const MIN_PDU_LEN: u16 = 14;

impl From<DecodeError> for StatusCode {
    fn from(_: DecodeError) -> Self {
        Self::MALFORMED_TLV_VALUE
    }
}

fn read_id(bytes: &mut Cursor<'_>) -> Result<LdpId, DecodeError> {
    Ok(LdpId {
        lsr_id: Ipv4Addr::from_bits(bytes.u32()?),
        label_space: bytes.u16()?,
    })
}

/// Messages and TLVs both start with a type and a length.
fn read_element<'a>(list: &mut Cursor<'a>) -> Result<(u16, Cursor<'a>), DecodeError> {
    let kind = list.u16()?;
    let length = list.u16()?;
    Ok((kind, Cursor(list.take(length.into())?)))
}

impl Pdu {
    /// The first PDU of a stream and its length, or `None` until all of it is there.
    pub fn decode(stream: &[u8]) -> Result<Option<(Self, usize)>, StatusCode> {
        let mut stream = Cursor(stream);
        let (Ok(version), Ok(length)) = (stream.u16(), stream.u16()) else {
            return Ok(None);
        };
        if version != VERSION {
            return Err(StatusCode::BAD_PROTOCOL_VERSION);
        }
        if !(MIN_PDU_LEN..=MAX_PDU_LEN).contains(&length) {
            return Err(StatusCode::BAD_PDU_LENGTH);
        }
        let Ok(mut body) = stream.take(length.into()).map(Cursor) else {
            return Ok(None);
        };
        let sender = read_id(&mut body)?;
        let mut messages = Vec::new();
        while !body.is_empty() {
            let (kind, mut parameters) = read_element(&mut body).map_err(|_| StatusCode::BAD_MESSAGE_LENGTH)?;
            let message_id = parameters.u32().map_err(|_| StatusCode::BAD_MESSAGE_LENGTH)?;
            let message_type = kind & !UNKNOWN_BIT;
            match read_message(message_type, parameters) {
                Err(StatusCode::UNKNOWN_MESSAGE_TYPE) if kind & UNKNOWN_BIT != 0 => {}
                outcome => messages.push(outcome.map_err(|code| Status {
                    code,
                    message_id,
                    message_type,
                })),
            }
        }
        Ok(Some((Self { sender, messages }, 4 + usize::from(length))))
    }
}

/// The TLVs of one message.
struct Parameters<'a>(Vec<(u16, Cursor<'a>)>);

impl<'a> Parameters<'a> {
    fn read(mut list: Cursor<'a>) -> Result<Self, StatusCode> {
        let mut parameters = Vec::new();
        while !list.is_empty() {
            let (field, value) = read_element(&mut list).map_err(|_| StatusCode::BAD_TLV_LENGTH)?;
            let kind = field & !(UNKNOWN_BIT | FORWARD_BIT);
            if is_known(kind) {
                parameters.push((kind, value));
            } else if field & UNKNOWN_BIT == 0 {
                return Err(StatusCode::UNKNOWN_TLV);
            }
        }
        Ok(Self(parameters))
    }

    fn optional(&self, wanted: u16) -> Option<Cursor<'a>> {
        let &(_, value) = self.0.iter().find(|&&(kind, _)| kind == wanted)?;
        Some(value)
    }

    fn mandatory(&self, wanted: u16) -> Result<Cursor<'a>, StatusCode> {
        self.optional(wanted).ok_or(StatusCode::MISSING_MESSAGE_PARAMETERS)
    }
}

/// Those of RFC 5036 section 3.8, of which many say nothing to us, and our capabilities.
fn is_known(kind: u16) -> bool {
    /// freeRtr puts it in each mapping of a tree, and without the U bit.
    const PW_STATUS: u16 = 0x096a;
    matches!(
        kind,
        0x0100 | 0x0101 | 0x0103 | 0x0104 | 0x0200..=0x0202 | 0x0300..=0x0303 | 0x0400..=0x0403 | 0x0500..=0x0502 | 0x0600
            | P2MP_CAPABILITY | MP2MP_CAPABILITY | PW_STATUS
    )
}

fn read_message(kind: u16, list: Cursor<'_>) -> Result<Message, StatusCode> {
    let parameters = || Parameters::read(list);
    if let Some(kind) = LabelKind::ALL.into_iter().find(|&label| label as u16 == kind) {
        return read_label(kind, &parameters()?).map(Message::Label);
    }
    match kind {
        NOTIFICATION => read_status(parameters()?.mandatory(STATUS)?).map(Message::Notification),
        HELLO => read_hello(&parameters()?).map(Message::Hello),
        INITIALIZATION => read_initialization(&parameters()?).map(Message::Initialization),
        KEEPALIVE => parameters().map(|_| Message::KeepAlive),
        ADDRESS => read_addresses(&parameters()?).map(Message::Address),
        ADDRESS_WITHDRAW => read_addresses(&parameters()?).map(Message::AddressWithdraw),
        _ => Err(StatusCode::UNKNOWN_MESSAGE_TYPE),
    }
}

fn read_status(mut value: Cursor<'_>) -> Result<Status, StatusCode> {
    Ok(Status {
        code: StatusCode(value.u32()?),
        message_id: value.u32()?,
        message_type: value.u16()?,
    })
}

fn read_hello(parameters: &Parameters<'_>) -> Result<Hello, StatusCode> {
    let mut common = parameters.mandatory(COMMON_HELLO_PARAMETERS)?;
    let mut hello = Hello {
        hold_time: common.u16()?,
        is_targeted: common.u16()? & TARGETED_HELLO != 0,
        transport_address: None,
    };
    for family in Family::BOTH {
        if let Some(mut value) = parameters.optional(family.pick(IPV4_TRANSPORT_ADDRESS, IPV6_TRANSPORT_ADDRESS)) {
            hello.transport_address.get_or_insert(value.address(family)?);
        }
    }
    Ok(hello)
}

fn read_initialization(parameters: &Parameters<'_>) -> Result<Initialization, StatusCode> {
    let mut common = parameters.mandatory(COMMON_SESSION_PARAMETERS)?;
    if common.u16()? != VERSION {
        return Err(StatusCode::BAD_PROTOCOL_VERSION);
    }
    let keepalive_time = common.u16()?;
    // On Ethernet, labels are unsolicited whatever it proposes, and our PDUs are shorter than any limit.
    let _discipline_loop_detection_and_pdu_length = common.u32()?;
    Ok(Initialization {
        keepalive_time,
        receiver: read_id(&mut common)?,
        capabilities: Capabilities {
            p2mp: parameters.optional(P2MP_CAPABILITY).is_some(),
            mp2mp: parameters.optional(MP2MP_CAPABILITY).is_some(),
        },
    })
}

fn read_addresses(parameters: &Parameters<'_>) -> Result<Vec<IpAddr>, StatusCode> {
    let mut list = parameters.mandatory(ADDRESS_LIST)?;
    let family = family_of(list.u16()?).ok_or(StatusCode::UNSUPPORTED_ADDRESS_FAMILY)?;
    let mut addresses = Vec::new();
    while !list.is_empty() {
        addresses.push(list.address(family)?);
    }
    Ok(addresses)
}

fn read_label(kind: LabelKind, parameters: &Parameters<'_>) -> Result<LabelMessage, StatusCode> {
    let mut value = parameters.mandatory(FEC)?;
    let whole = value.rest();
    let element = match Fec::read(&mut value) {
        Ok((fec, direction)) if value.is_empty() => FecElement::Multipoint(fec, direction),
        Err(DecodeError::Foreign) if whole == [WILDCARD_FEC] => FecElement::Wildcard,
        Err(DecodeError::Foreign) => FecElement::Other(whole.to_vec()),
        _ => return Err(StatusCode::UNKNOWN_FEC),
    };
    let label = match parameters.optional(GENERIC_LABEL) {
        Some(mut value) => Some(value.u32()? & LAST_LABEL),
        None if kind == LabelKind::Mapping => return Err(StatusCode::MISSING_MESSAGE_PARAMETERS),
        None => None,
    };
    Ok(LabelMessage { kind, element, label })
}
