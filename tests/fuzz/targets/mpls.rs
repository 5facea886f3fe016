//! LDP and RSVP messages, a PE that gets them from a neighbour, and labelled frames.
#![no_main]

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use mcastd::mpls::{Action, CoreLink, Mpls, NextHop, Underlay};
use mcastd::time::Time;
use mcastd::tunnel::Dispositions;
use mcastd::wire::ldp::{Capabilities, Hello, Initialization, LdpId, Message, Pdu};
use mcastd_config::Config;

const OWN: Ipv4Addr = Ipv4Addr::new(1, 0, 0, 0);
const NEIGHBOR: Ipv4Addr = Ipv4Addr::new(2, 0, 0, 0);
const LINK: u32 = 1;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text =
        "routing: {control-plane-protocols: {bgp: {as: 1, local-address: 1.0.0.0}, ldp: {interface: [{name: a}]},
        rsvp-te: {interface: [{name: a}]}, bier: {interface: [{name: a}], sub-domain: [{id: 0, bfr-id: 1}]}}}";
    Config::parse("", text.as_bytes()).unwrap()
});

struct OneLink;

impl Underlay for OneLink {
    fn next_hops(&self, address: IpAddr) -> Vec<NextHop> {
        vec![NextHop { link: LINK, address }]
    }

    fn hardware_address(&self, _: NextHop) -> Option<[u8; 6]> {
        Some([2; 6])
    }
}

fn encode(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.put(&mut bytes, LdpId::of(NEIGHBOR), 1);
    bytes
}

/// A fuzzer hardly ever guesses lengths. The first two bytes are the message's type.
fn pdu(bytes: &[u8]) -> Option<Vec<u8>> {
    let (kind, parameters) = bytes.split_first_chunk::<2>()?;
    let length = |more: usize| ((parameters.len() + more) as u16).to_be_bytes();
    Some(
        [
            &[0, 1],
            &length(14)[..],
            &NEIGHBOR.octets(),
            &[0, 0],
            kind,
            &length(4),
            &[0; 4],
            parameters,
        ]
        .concat(),
    )
}

/// Without a checksum. The first byte is its type.
fn rsvp_message(bytes: &[u8]) -> Option<Vec<u8>> {
    let (kind, objects) = bytes.split_first()?;
    Some(
        [
            &[0x10, *kind, 0, 0, 255, 0],
            &(objects.len() as u16 + 8).to_be_bytes()[..],
            objects,
        ]
        .concat(),
    )
}

fn check_round_trip(stream: &[u8]) {
    let Ok(Some((pdu, _))) = Pdu::decode(stream) else {
        return;
    };
    for message in pdu.messages.into_iter().flatten() {
        let (again, _) = Pdu::decode(&encode(&message)).unwrap().unwrap();
        assert_eq!(again.messages, [Ok(message)]);
    }
}

fn advance(pe: &mut Mpls, now: Time, dispositions: &mut Dispositions) {
    for action in pe.advance(now, &OneLink) {
        if let Action::SetDispositions(table) = action {
            *dispositions = table;
        }
    }
}

/// Whatever a neighbour says, no label outlasts it.
fn check_pe(pieces: &[&[u8]]) {
    let now = Time::START;
    let mut pe = Mpls::new(OWN.into(), 1);
    pe.configure(now, OWN.into(), &CONFIG.mpls);
    let link = CoreLink {
        index: LINK,
        is_running: true,
        mtu: 1500,
        addresses: vec![OWN.into()],
    };
    pe.set_links(now, [("a".to_owned(), link)].into());
    let mut dispositions = Dispositions::default();
    advance(&mut pe, now, &mut dispositions);
    let of_bier = dispositions.0.size();

    let hello = Message::Hello(Hello {
        hold_time: 0,
        is_targeted: false,
        transport_address: None,
    });
    pe.ldp.on_hello(now, LINK, NEIGHBOR.into(), &encode(&hello));
    let id = pe.ldp.on_accepted(now, NEIGHBOR.into()).unwrap();
    let initialization = Message::Initialization(Initialization {
        keepalive_time: 9,
        receiver: LdpId::of(OWN),
        capabilities: Capabilities::ALL,
    });
    pe.ldp.on_bytes(
        now,
        id,
        &[encode(&initialization), encode(&Message::KeepAlive)].concat(),
    );
    for piece in pieces {
        if let (Some(pdu), Some(message)) = (pdu(piece), rsvp_message(piece)) {
            check_round_trip(&pdu);
            pe.ldp.on_bytes(now, id, &pdu);
            pe.ldp.on_hello(now, LINK, NEIGHBOR.into(), &pdu);
            pe.rsvp.on_message(now, LINK, &message);
        }
        advance(&mut pe, now, &mut dispositions);
        if let Ok((_, packet)) = dispositions.decapsulate(piece) {
            assert!(piece.ends_with(packet) && packet.len() + 4 <= piece.len());
        }
    }
    advance(&mut pe, now + Duration::from_secs(100_000), &mut dispositions);
    assert_eq!(dispositions.0.size(), of_bier);
}

fuzz_target!(|bytes: &[u8]| {
    let bytes = &bytes[..bytes.len().min(3000)];
    check_round_trip(bytes);
    check_pe(&bytes.split(|&byte| byte == 0xfe).collect::<Vec<_>>());
});
