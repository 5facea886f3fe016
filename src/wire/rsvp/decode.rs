//! Reading messages. Objects that a head and a tail have no use for are passed over.

use mcastd_config::Family;

use super::*;
use crate::wire::DecodeError;
use crate::wire::checksum::checksum;
use crate::wire::cursor::Cursor;

#[derive(Clone, Copy)]
struct Object<'a> {
    class: u8,
    c_type: u8,
    value: Cursor<'a>,
}

impl<'a> Object<'a> {
    fn read(list: &mut Cursor<'a>) -> Result<Self, DecodeError> {
        let length = usize::from(list.u16()?);
        let [class, c_type] = list.array()?;
        if length < 4 || !length.is_multiple_of(4) {
            return Err(DecodeError::Malformed);
        }
        let value = Cursor(list.take(length - 4)?);
        Ok(Self { class, c_type, value })
    }

    fn value_of(self, c_type: u8) -> Result<Cursor<'a>, DecodeError> {
        if self.c_type != c_type {
            return Err(DecodeError::Foreign);
        }
        Ok(self.value)
    }
}

/// Its type and its objects.
fn read_objects(bytes: &[u8]) -> Result<(Kind, Vec<Object<'_>>), DecodeError> {
    let mut header = Cursor(bytes);
    let [version_and_flags, kind] = header.array()?;
    let has_checksum = header.u16()? != 0;
    let _send_ttl_and_reserved = header.u16()?;
    let mut message = Cursor(Cursor(bytes).take(header.u16()?.into())?);
    if has_checksum && checksum(message.rest()) != [0, 0] {
        return Err(DecodeError::Checksum);
    }
    message.skip(HEADER_LEN)?;
    if version_and_flags >> 4 != VERSION {
        return Err(DecodeError::Malformed);
    }
    let kind = Kind::ALL.into_iter().find(|&known| known as u8 == kind);
    let kind = kind.ok_or(DecodeError::Foreign)?;
    let mut objects = Vec::new();
    while !message.is_empty() {
        objects.push(Object::read(&mut message)?);
    }
    Ok((kind, objects))
}

impl Message {
    /// `Foreign` is also a message about a session that is no P2MP tunnel of this family.
    pub fn decode(bytes: &[u8], family: Family) -> Result<Self, DecodeError> {
        let (kind, objects) = read_objects(bytes)?;
        let session = objects.iter().find(|object| object.class == SESSION);
        let session = session.ok_or(DecodeError::Malformed)?;
        let mut message = Self {
            kind,
            session: Session::read(session.value_of(P2MP_SESSION[family as usize])?, family)?,
            hop: None,
            refresh_period: None,
            error: None,
            explicit_route: Vec::new(),
            attribute: None,
            is_shared_explicit: false,
            traffic: TokenBucket::default(),
            recorded_route: Vec::new(),
            descriptors: Vec::new(),
        };
        for object in objects {
            message.read_object(object, family)?;
        }
        if !message.is_complete() {
            return Err(DecodeError::Malformed);
        }
        Ok(message)
    }

    fn is_complete(&self) -> bool {
        let needs_period = matches!(self.kind, Kind::Path | Kind::Resv);
        let needs_error = matches!(self.kind, Kind::PathErr | Kind::ResvErr);
        let has_labels = self.descriptors.iter().all(|descriptor| descriptor.label.is_some());
        (self.hop.is_some() || self.kind == Kind::PathErr)
            && (self.refresh_period.is_some() || !needs_period)
            && (self.error.is_some() || !needs_error)
            && (self.descriptors.len() == 1 || !self.kind.is_about_path())
            && (has_labels || self.kind != Kind::Resv)
    }

    fn read_object(&mut self, object: Object<'_>, family: Family) -> Result<(), DecodeError> {
        let of_family = |c_types: [u8; 2]| object.value_of(c_types[family as usize]);
        match object.class {
            RSVP_HOP => {
                let mut value = of_family(BY_FAMILY)?;
                self.hop = Some(Hop {
                    address: value.address(family)?,
                    handle: value.u32()?,
                });
            }
            TIME_VALUES => self.refresh_period = Some(object.value_of(ONLY_TYPE)?.u32()?),
            ERROR_SPEC => self.error = Some(read_error(of_family(BY_FAMILY)?, family)?),
            STYLE => self.is_shared_explicit = object.value_of(ONLY_TYPE)?.u32()? & 0x1f == SHARED_EXPLICIT,
            FLOWSPEC | SENDER_TSPEC => self.traffic = read_token_bucket(object.value_of(INTEGRATED_SERVICES)?)?,
            FILTER_SPEC | SENDER_TEMPLATE => self.descriptors.push(read_sender(of_family(P2MP_SENDER)?, family)?),
            LABEL => self.last_descriptor()?.label = Some(object.value_of(ONLY_TYPE)?.u32()?),
            S2L_SUB_LSP => {
                let leaf = of_family(BY_FAMILY)?.address(family)?;
                self.last_descriptor()?.leaves.push(leaf);
            }
            EXPLICIT_ROUTE => self.explicit_route = read_route(object.value, family)?,
            RECORD_ROUTE => {
                let hops = read_route(object.value, family)?;
                self.recorded_route = hops.into_iter().map(|hop| hop.address).collect();
            }
            SESSION_ATTRIBUTE => self.read_attribute(object)?,
            _ => {}
        }
        Ok(())
    }

    fn last_descriptor(&mut self) -> Result<&mut Descriptor, DecodeError> {
        self.descriptors.last_mut().ok_or(DecodeError::Malformed)
    }

    fn read_attribute(&mut self, mut object: Object<'_>) -> Result<(), DecodeError> {
        match object.c_type {
            WITHOUT_AFFINITIES => {}
            WITH_AFFINITIES => object.value.skip(12)?,
            _ => return Ok(()),
        }
        let [setup_priority, hold_priority, flags, name_length] = object.value.array()?;
        self.is_shared_explicit = flags & SE_STYLE_DESIRED != 0;
        self.attribute = Some(SessionAttribute {
            setup_priority,
            hold_priority,
            name: object.value.take(name_length.into())?.to_vec(),
        });
        Ok(())
    }
}

fn read_error(mut value: Cursor<'_>, family: Family) -> Result<ErrorSpec, DecodeError> {
    let node = value.address(family)?;
    let [flags, code] = value.array()?;
    let value = value.u16()?;
    Ok(ErrorSpec {
        node,
        has_removed_state: flags & super::PATH_STATE_REMOVED != 0,
        code,
        value,
    })
}

/// Both services start with it.
fn read_token_bucket(mut value: Cursor<'_>) -> Result<TokenBucket, DecodeError> {
    let _headers = value.take(12)?;
    let mut bucket = TokenBucket::default();
    for parameter in &mut bucket.0 {
        *parameter = value.u32()?;
    }
    Ok(bucket)
}

fn read_sender(mut value: Cursor<'_>, family: Family) -> Result<Descriptor, DecodeError> {
    let mut address_and_id = || -> Result<_, DecodeError> {
        let address = value.address(family)?;
        let _reserved = value.u16()?;
        Ok((address, value.u16()?))
    };
    let (address, lsp_id) = address_and_id()?;
    let (originator, id) = address_and_id()?;
    Ok(Descriptor {
        sender: Sender { address, lsp_id },
        sub_group: SubGroup { originator, id },
        label: None,
        leaves: Vec::new(),
    })
}

/// The subobjects that are addresses of this family.
fn read_route(mut list: Cursor<'_>, family: Family) -> Result<Vec<ExplicitHop>, DecodeError> {
    let mut hops = Vec::new();
    while !list.is_empty() {
        let [kind, length] = list.array()?;
        let length = length.checked_sub(2).ok_or(DecodeError::Malformed)?;
        let mut contents = Cursor(list.take(length.into())?);
        if kind & !LOOSE == BY_FAMILY[family as usize] {
            hops.push(ExplicitHop {
                address: contents.address(family)?,
                is_loose: kind & LOOSE != 0,
            });
        }
    }
    Ok(hops)
}
