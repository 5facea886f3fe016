//! Writing PDUs, each with one message.

use std::net::IpAddr;

use mcastd_config::Family;

use super::*;
use crate::wire::cursor::Put;
use crate::wire::mpls::family_number;

/// The State Bit of a capability (RFC 5561 section 3).
const ADVERTISED: [u8; 1] = [0x80];

/// A PDU, a message and a TLV are all a number, a length and a value.
fn put_element(list: &mut Vec<u8>, kind: u16, value: &[u8]) {
    list.put_u16(kind);
    list.put_u16(value.len() as u16);
    list.extend(value);
}

fn put_id(bytes: &mut Vec<u8>, id: LdpId) {
    bytes.extend(id.lsr_id.octets());
    bytes.put_u16(id.label_space);
}

impl Message {
    pub fn put(&self, stream: &mut Vec<u8>, sender: LdpId, message_id: u32) {
        let mut parameters = message_id.to_be_bytes().to_vec();
        let kind = self.put_parameters(&mut parameters);
        let mut body = Vec::new();
        put_id(&mut body, sender);
        put_element(&mut body, kind, &parameters);
        put_element(stream, VERSION, &body);
    }

    /// Returns its type.
    fn put_parameters(&self, list: &mut Vec<u8>) -> u16 {
        match self {
            Self::Notification(status) => {
                put_status(list, *status);
                NOTIFICATION
            }
            Self::Hello(hello) => {
                put_hello(list, *hello);
                HELLO
            }
            Self::Initialization(initialization) => {
                put_initialization(list, *initialization);
                INITIALIZATION
            }
            Self::KeepAlive => KEEPALIVE,
            Self::Address(addresses) => {
                put_addresses(list, addresses);
                ADDRESS
            }
            Self::AddressWithdraw(addresses) => {
                put_addresses(list, addresses);
                ADDRESS_WITHDRAW
            }
            Self::Label(message) => {
                put_label(list, message);
                message.kind as u16
            }
        }
    }
}

fn put_status(list: &mut Vec<u8>, status: Status) {
    let mut value = Vec::new();
    value.put_u32(status.code.0);
    value.put_u32(status.message_id);
    value.put_u16(status.message_type);
    put_element(list, STATUS, &value);
}

fn put_hello(list: &mut Vec<u8>, hello: Hello) {
    let mut common = Vec::new();
    common.put_u16(hello.hold_time);
    common.put_u16(if hello.is_targeted { TARGETED_HELLO } else { 0 });
    put_element(list, COMMON_HELLO_PARAMETERS, &common);
    match hello.transport_address {
        Some(IpAddr::V4(address)) => put_element(list, IPV4_TRANSPORT_ADDRESS, &address.octets()),
        Some(IpAddr::V6(address)) => put_element(list, IPV6_TRANSPORT_ADDRESS, &address.octets()),
        None => {}
    }
}

fn put_initialization(list: &mut Vec<u8>, initialization: Initialization) {
    let mut common = Vec::new();
    common.put_u16(VERSION);
    common.put_u16(initialization.keepalive_time);
    common.put_u16(0); // Downstream Unsolicited, without loop detection
    common.put_u16(MAX_PDU_LEN);
    put_id(&mut common, initialization.receiver);
    put_element(list, COMMON_SESSION_PARAMETERS, &common);
    if initialization.capabilities.p2mp {
        put_element(list, UNKNOWN_BIT | P2MP_CAPABILITY, &ADVERTISED);
    }
    if initialization.capabilities.mp2mp {
        put_element(list, UNKNOWN_BIT | MP2MP_CAPABILITY, &ADVERTISED);
    }
}

/// They are of one family.
fn put_addresses(list: &mut Vec<u8>, addresses: &[IpAddr]) {
    let family = addresses.first().map_or(Family::Ipv4, |&first| Family::of(first));
    let mut value = Vec::new();
    value.put_u16(family_number(family));
    for &address in addresses {
        value.put_address(address);
    }
    put_element(list, ADDRESS_LIST, &value);
}

fn put_label(list: &mut Vec<u8>, message: &LabelMessage) {
    let mut element = Vec::new();
    match &message.element {
        FecElement::Wildcard => element.push(WILDCARD_FEC),
        FecElement::Multipoint(fec, direction) => fec.put(&mut element, *direction),
        FecElement::Other(bytes) => element.extend(bytes),
    }
    put_element(list, FEC, &element);
    if let Some(label) = message.label {
        put_element(list, GENERIC_LABEL, &label.to_be_bytes());
    }
}
