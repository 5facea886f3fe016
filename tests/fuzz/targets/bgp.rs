//! BGP messages, a provider edge that gets them from a neighbour, and the headers of its tunnels.
#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use mcastd::membership::Filter;
use mcastd::mvpn::ProviderEdge;
use mcastd::proxy::TransitEvent;
use mcastd::time::Time;
use mcastd::wire::bgp::{Message, Update, put_keepalive, put_updates};
use mcastd::wire::encapsulation::read_gre;
use mcastd::wire::mpls::{read_last_label, stack_entry};
use mcastd_config::{Config, Family};

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| Config::parse("", include_bytes!("../../../config/examples/mvpn-pe.yaml")).unwrap());

/// A fuzzer hardly ever guesses a marker and lengths.
fn framed(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], &body].concat()
}

fn attribute(flags: u8, kind: u8, value: &[u8]) -> Vec<u8> {
    [&[flags | 0x10, kind], &(value.len() as u16).to_be_bytes()[..], value].concat()
}

fn update(attributes: &[&[u8]]) -> Vec<u8> {
    let list = attributes.concat();
    framed(2, &[&[0, 0], &(list.len() as u16).to_be_bytes(), &list])
}

/// The first byte chooses the family, and the second says where routes end and further attributes begin.
fn plausible_update(bytes: &[u8]) -> Option<Vec<u8>> {
    let ([family, length], rest) = bytes.split_first_chunk()?;
    let (routes, others) = rest.split_at_checked(usize::from(*length))?;
    let head = [
        0,
        1 + family % 2,
        [5, 1, 128, 129][usize::from(family / 2 % 4)],
        4,
        192,
        0,
        2,
        2,
        0,
    ];
    let target = attribute(0xc0, 16, &[0, 2, 0xfd, 0xe8, 0, 0, 0, 10, 1, 11, 192, 0, 2, 2, 0, 1]);
    Some(update(&[
        &attribute(0x80, 14, &[&head, routes].concat()),
        others,
        &[0x40, 1, 1, 0, 0x40, 2, 0],
        &target,
    ]))
}

fn check_round_trip(stream: &[u8]) {
    let Ok(Some((message, length))) = Message::decode(stream, true) else {
        return;
    };
    assert!(length <= stream.len());
    let mut again = Vec::new();
    match &message {
        Message::Open(open) if open.capabilities.four_octet_as.is_some() => open.put(&mut again),
        Message::Notification(notification) => notification.put(&mut again),
        Message::Update(Update {
            announced: Some((attributes, routes)),
            ..
        }) if routes.len() == 1 => {
            put_updates(&mut again, Some(attributes), routes);
            let Ok(Some((Message::Update(update), _))) = Message::decode(&again, true) else {
                panic!("no UPDATE")
            };
            assert_eq!(
                update.announced.map(|(decoded, routes)| (decoded.pmsi, routes)),
                Some((attributes.pmsi, routes.clone()))
            );
            return;
        }
        _ => return,
    }
    assert_eq!(Message::decode(&again, true), Ok(Some((message, again.len()))));
}

/// Whatever a neighbour says, nothing of it outlasts its session.
fn check_provider_edge(stream: &[u8]) {
    let now = Time::START;
    let bgp = CONFIG.bgp.as_ref().unwrap();
    let mut edge = ProviderEdge::new(now, bgp, &CONFIG.vpns, 1);
    let vpn = edge.vpns().next().unwrap().0;
    let group = [232, 0, 0, 0].into();
    edge.on_site_event(vpn, Family::Ipv4, TransitEvent::Attached(true));
    edge.on_site_event(
        vpn,
        Family::Ipv4,
        TransitEvent::Wanted(group, Filter::include(vec![[1, 0, 0, 0].into()].into()).into()),
    );
    let id = edge.speaker.on_accepted(now, bgp.neighbors[0].address).unwrap();
    let mut greeting = framed(
        1,
        &[
            &[4, 0xfd, 0xe8, 0, 0, 192, 0, 2, 2, 20, 2, 18],
            &[5, 128, 129].map(|safi| [1, 4, 0, 1, 0, safi]).concat(),
        ],
    );
    put_keepalive(&mut greeting);
    edge.speaker.on_bytes(now, id, &[&greeting, stream].concat());
    edge.advance(now, &|_, _| 0);
    assert_eq!(edge.speaker.neighbors()[0].counters.sessions_established, 1);
    edge.speaker.on_closed(now, id, String::new());
    edge.advance(now, &|_, _| 0);
    assert_eq!(edge.routes_after(None).count(), 1);
}

fuzz_target!(|bytes: &[u8]| {
    if let Ok((label, packet)) = read_last_label(bytes) {
        assert_eq!(
            read_last_label(&[&stack_entry(label, true), packet].concat()),
            Ok((label, packet))
        );
    }
    if let Ok((_, packet)) = read_gre(bytes) {
        assert!(bytes.ends_with(packet) && packet.len() + 4 <= bytes.len());
    }
    let bytes = &bytes[..bytes.len().min(3000)];
    for kind in 1..=5 {
        check_round_trip(&framed(kind, &[bytes]));
    }
    check_round_trip(bytes);
    check_round_trip(&update(&[bytes]));
    let updates: Vec<_> = bytes.split(|&byte| byte == 0xfe).filter_map(plausible_update).collect();
    for update in &updates {
        check_round_trip(update);
    }
    check_provider_edge(&updates.concat());
});
