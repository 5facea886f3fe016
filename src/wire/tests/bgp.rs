use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{BitStringLength, Encapsulation, Family, RouteDistinguisher, RouteTarget, Tracking};
use proptest::prelude::*;

use super::mpls::{any_fec, any_session};
use crate::testing::*;
use crate::wire::bgp::*;
use crate::wire::checksum::checksum;
use crate::wire::encapsulation::*;
use crate::wire::mpls::{Lsp, read_last_label, stack_entry};

fn any_nlri(plan: Plan, core: Plan) -> impl Strategy<Value = Nlri> {
    (0..9u8, any::<([u8; 8], u32, [bool; 2], u8)>(), 1..9999u32).prop_map(
        move |(kind, (rd, source_as, given, length), n)| {
            let rd = RouteDistinguisher(rd);
            let source = plan.source(n);
            let group = plan.group(n);
            let origin = core.source(n);
            let selector = Selector {
                group: given[0].then_some(group),
                source: given[1].then_some(source),
            };
            let key = SelectiveRoute {
                root: core.source(1),
                selector,
                rd,
            };
            let join = Join {
                group,
                source,
                rd,
                source_as,
            };
            let prefix = IpNet::new(source, length % plan.0.pick(33, 129)).unwrap().trunc();
            match kind {
                0 => Nlri::Inclusive { origin, rd },
                1 => Nlri::Selective(key),
                2 => Nlri::Leaf { key, origin },
                3 => Nlri::SourceActive { group, source, rd },
                4 => Nlri::SharedTreeJoin(join),
                5 => Nlri::SourceTreeJoin(join),
                6 if plan.0 == Family::Ipv4 => Nlri::Mdt {
                    group: [232, 0, 0, length].into(),
                    origin: source_as.into(),
                    rd,
                },
                _ => Nlri::Prefix {
                    prefix,
                    rd,
                    labelled: given[0],
                },
            }
        },
    )
}

fn any_attributes(core: Plan) -> impl Strategy<Value = Attributes> {
    let tunnels = vec![
        Tunnel::NoInformation,
        Tunnel::IngressReplication {
            endpoint: core.source(1),
        },
        Tunnel::Pim {
            source_specific: true,
            sender: core.source(1),
            group: core.ssm_group(1),
        },
        Tunnel::Pim {
            source_specific: false,
            sender: core.source(1),
            group: core.group(1),
        },
        Tunnel::Bidir {
            sender: core.source(1),
            group: core.group(1),
        },
        Tunnel::Bier(Bfr {
            sub_domain: 9,
            id: 300,
            prefix: core.source(1),
        }),
        Tunnel::Other(12),
    ];
    let tunnels = prop_oneof![
        3 => prop::sample::select(tunnels),
        1 => any_fec(core).prop_map(|fec| Tunnel::Lsp(Lsp::Mldp(fec))),
        1 => any_session(core).prop_map(|session| Tunnel::Lsp(Lsp::Rsvp(session))),
    ];
    let tracking = prop::sample::select(&[Tracking::Off, Tracking::PerTunnel, Tracking::PerFlow][..]);
    let pmsi = (tracking, 0..1u32 << 20, tunnels).prop_map(|(tracking, label, tunnel)| Pmsi {
        tracking,
        label,
        tunnel,
    });
    let fields = (
        prop::option::of(pmsi),
        0..256u16,
        any::<(bool, Option<[u8; 4]>, Option<u16>, Option<u32>)>(),
    );
    fields.prop_map(move |(pmsi, targets, (no_export, originator, number, source_as))| {
        let next_hop = core.source(2);
        let plain = (0..targets).map(|n| Target::Plain(RouteTarget::of_address([10; 4].into(), n)));
        let route_import = number.map(|number| RouteImport { pe: next_hop, number });
        let targets = plain.chain(route_import.map(RouteImport::target)).collect();
        Attributes {
            next_hop,
            no_export,
            originator: originator.map(Into::into),
            targets,
            route_import,
            source_as,
            pmsi,
            connector: originator.map(Into::into),
            bier: Vec::new(),
        }
    })
}

fn any_update(most: usize) -> impl Strategy<Value = (Option<Attributes>, Vec<Destination>)> {
    (any_family(), any_family()).prop_flat_map(move |(family, core)| {
        let routes = any_nlri(Plan(family), Plan(core)).prop_map(move |nlri| Destination(family, nlri));
        (
            prop::option::weighted(0.8, any_attributes(Plan(core))),
            prop::collection::vec(routes, 1..most),
        )
    })
}

fn any_families() -> impl Strategy<Value = BTreeSet<AfiSafi>> {
    prop::sample::subsequence(Vec::from_iter(AfiSafi::all()), 0..=8).prop_map(BTreeSet::from_iter)
}

fn updates(mut stream: &[u8]) -> Vec<Update> {
    let next = || {
        let (Message::Update(update), length) = Message::decode(stream, true).unwrap()? else {
            panic!("no UPDATE")
        };
        stream = &stream[length..];
        Some(update)
    };
    std::iter::from_fn(next).collect()
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn routes_survive_the_round_trip_in_messages_that_fit((attributes, mut routes) in any_update(400)) {
        routes.sort();
        let mut stream = Vec::new();
        put_updates(&mut stream, attributes.as_ref(), &routes);
        let mut decoded = Vec::new();
        for Update { withdrawn, announced, malformed, discarded, has_odd_flags, end_of_rib } in updates(&stream) {
            prop_assert!(!has_odd_flags && end_of_rib.is_none());
            prop_assert_eq!((announced.as_ref().map(|(attributes, _)| attributes), malformed, discarded), (attributes.as_ref(), None, 0));
            decoded.extend(announced.map_or(withdrawn, |(_, routes)| routes));
        }
        prop_assert_eq!(decoded, routes);
    }

    #[test]
    fn a_bfr_prefix_survives_the_round_trip_in_both_forms(
        family in any_family(),
        (sub_domain, bfr_id, max_set, is_legacy) in any::<(u8, u16, u8, bool)>(),
        (code, first_label) in (1..=7u8, 16..1u32 << 19),
    ) {
        let [prefix, next_hop] = [1, 2].map(|n| Plan(family).source(n));
        let length = BitStringLength::from_code(code).unwrap();
        let encapsulations = vec![(Encapsulation { length, first_label, max_set }, Some(next_hop))];
        let bier = vec![BierTlv { sub_domain, bfr_id, encapsulations, is_legacy }];
        let attributes = Attributes { bier, ..Attributes::new(next_hop, []) };
        let routes = vec![Destination(family, Nlri::BfrPrefix(prefix))];
        let mut stream = Vec::new();
        put_updates(&mut stream, Some(&attributes), &routes);
        prop_assert_eq!(updates(&stream).remove(0).announced, Some((attributes, routes)));
    }

    #[test]
    fn an_open_survives_the_round_trip_and_is_awaited_until_whole(
        (as_number, hold_time, router_id) in any::<(u32, u16, [u8; 4])>(),
        families in any_families(),
        (route_refresh, mut extended_next_hop) in (any::<bool>(), any_families()),
        restart in prop::option::of((any::<bool>(), 0..4096u16, any_families(), any_families())),
    ) {
        extended_next_hop.retain(|family| family.has_ipv4_next_hops());
        let graceful_restart = restart.map(|(has_restarted, restart_time, families, preserved)| {
            GracefulRestart { has_restarted, restart_time, preserved: &preserved & &families, families }
        });
        let capabilities = Capabilities { families, four_octet_as: Some(as_number), route_refresh, extended_next_hop, graceful_restart };
        let open = Open { as_number, hold_time, router_id: router_id.into(), capabilities };
        let mut stream = Vec::new();
        open.put(&mut stream);
        prop_assert!((0..stream.len()).all(|length| Message::decode(&stream[..length], false) == Ok(None)));
        prop_assert_eq!(Message::decode(&stream, false), Ok(Some((Message::Open(open), stream.len()))));
    }

    #[test]
    fn whatever_is_left_of_a_damaged_update_means_the_same_when_encoded_again(
        (attributes, routes) in any_update(4),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let mut stream = Vec::new();
        put_updates(&mut stream, attributes.map(|given| Attributes { targets: vec![], ..given }).as_ref(), &routes);
        for (at, byte) in damage {
            *at.get_mut(&mut stream[16..]) = byte;
        }
        match Message::decode(&stream, true) {
            Ok(Some((Message::Update(Update { announced: Some((attributes, routes)), .. }), _))) => {
                let mut again = Vec::new();
                put_updates(&mut again, Some(&attributes), &routes);
                prop_assert!(updates(&again).into_iter().flat_map(|update| update.announced.unwrap().1).eq(routes));
            }
            Err(notification) => prop_assert!((1..=3).contains(&notification.code)),
            Ok(_) => {}
        }
    }

    #[test]
    fn tunnel_headers_survive_the_round_trip(label in 0..1u32 << 20, family in any_family(), packet in prop::collection::vec(any::<u8>(), 0..40)) {
        let mpls = [&stack_entry(label, true)[..], &packet].concat();
        let gre = [&gre_header(family)[..], &packet].concat();
        prop_assert_eq!((read_last_label(&mpls), read_gre(&gre)), (Ok((label, &packet[..])), Ok((None, &packet[..]))));
        let shared = [&labelled_gre_header(label)[..], &packet].concat();
        prop_assert_eq!(read_gre(&shared), Ok((Some(label), &packet[..])));
        let mut summed = [&[0x80, 0], &gre[2..4], &[0; 4], &packet].concat();
        let sum = checksum(&summed);
        summed[4..6].copy_from_slice(&sum);
        prop_assert_eq!(read_gre(&summed), Ok((None, &packet[..])));
        summed[6] ^= 1;
        let keyed = [&[0x20], &gre[1..]].concat();
        let stacked = [&[0, 1, 0, 9], &mpls[..]].concat();
        prop_assert!(read_gre(&summed).is_err() && read_gre(&keyed).is_err() && read_last_label(&stacked).is_err());
    }
}

const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
const AS_PATH: &[u8] = &[0x40, 2, 0];
/// A Source Tree Join of (198.18.0.1, 232.0.0.1) with RD 0:1:2 and AS 3, from 192.0.2.1 (RFC 6514 section 4.6).
const REACH: &[u8] = &[
    0x80, 14, 33, 0, 1, 5, 4, 192, 0, 2, 1, 0, 7, 22, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, 32, 198, 18, 0, 1, 32, 232,
    0, 0, 1,
];

fn decode(attributes: &[&[u8]]) -> Result<Update, Notification> {
    let list = attributes.concat();
    let stream = [
        &[0xff; 16][..],
        &[0, 23 + list.len() as u8, 2, 0, 0, 0, list.len() as u8],
        &list,
    ]
    .concat();
    let Some((Message::Update(update), _)) = Message::decode(&stream, true)? else {
        panic!("no UPDATE")
    };
    Ok(update)
}

#[test]
fn a_join_is_read_as_the_rfc_lays_it_out() {
    let (attributes, routes) = decode(&[REACH, ORIGIN, AS_PATH]).unwrap().announced.unwrap();
    let rd = RouteDistinguisher([0, 0, 0, 1, 0, 0, 0, 2]);
    let join = Nlri::SourceTreeJoin(Join {
        group: ip("232.0.0.1"),
        source: ip("198.18.0.1"),
        rd,
        source_as: 3,
    });
    assert_eq!(
        (attributes.next_hop, routes),
        (IpAddr::from([192, 0, 2, 1]), vec![Destination(Family::Ipv4, join)])
    );
}

#[test]
fn each_fault_is_handled_as_rfc_7606_says() {
    let withdrawing: [&[&[u8]]; 13] = [
        &[AS_PATH],
        &[ORIGIN],
        &[&[0x40, 1, 1, 3], AS_PATH],
        &[&[0xc0, 1, 1, 0], AS_PATH],
        &[ORIGIN, &[0x40, 2, 2, 2, 0]],
        &[ORIGIN, &[0x40, 2, 4, 2, 1, 0, 1]],
        &[ORIGIN, AS_PATH, &[0x40, 5, 3, 0, 0, 0]],
        &[ORIGIN, AS_PATH, &[0xc0, 8, 0]],
        &[ORIGIN, AS_PATH, &[0x80, 10, 5, 0, 0, 0, 0, 0]],
        &[ORIGIN, AS_PATH, &[0xc0, 16, 4, 0, 0, 0, 0]],
        &[ORIGIN, AS_PATH, &[0xc0, 22, 5, 0, 99, 0, 0, 0]],
        &[ORIGIN, AS_PATH, &[0xc0, 22, 7, 0, 6, 0, 0, 0, 1, 1]],
        &[ORIGIN, AS_PATH, &[0xc0, 99, 9, 0]],
    ];
    for others in withdrawing {
        let update = decode(&[&[REACH], others].concat()).unwrap();
        assert!(
            update.malformed.is_some() && update.announced.is_none() && update.withdrawn.len() == 1,
            "{others:?}"
        );
    }
    for harmless in [
        &[0x40, 1, 1, 9][..],
        &[0x40, 6, 1, 0],
        &[0xc0, 7, 1, 0],
        &[0xc0, 99, 1, 0],
    ] {
        assert!(
            decode(&[REACH, ORIGIN, AS_PATH, harmless]).unwrap().announced.is_some(),
            "{harmless:?}"
        );
    }
    let changed = |at: usize, byte| [&REACH[..at], &[byte], &REACH[at + 1..]].concat();
    assert_eq!(
        decode(&[&changed(12, 9), ORIGIN, AS_PATH]).map(|update| (update.discarded, update.malformed)),
        Ok((1, None))
    );
    for (list, expected) in [
        (&[REACH, REACH][..], Notification::MALFORMED_ATTRIBUTE_LIST),
        (&[&[0x40, 1, 1, 3], AS_PATH], Notification::MALFORMED_ATTRIBUTE_LIST),
        (&[&changed(0, 0xc0)], Notification::OPTIONAL_ATTRIBUTE_ERROR),
        (&[&changed(6, 5)], Notification::OPTIONAL_ATTRIBUTE_ERROR),
        (&[&changed(13, 23)], Notification::OPTIONAL_ATTRIBUTE_ERROR),
        (&[REACH, &[0x40, 99, 0]], Notification::UNRECOGNIZED_WELL_KNOWN),
    ] {
        assert!(decode(list).is_err_and(|sent| sent.is(&expected)), "{list:?}");
    }
}

/// The route of an UPDATE with one NLRI of SAFI 129.
fn multicast_prefix(family: Family, nlri: &[u8]) -> Vec<Destination> {
    let reach = [&[0, family.pick(1, 2), 129, 4, 192, 0, 2, 1, 0], nlri].concat();
    let update = decode(&[&[0x80, 14, reach.len() as u8], &reach, ORIGIN, AS_PATH]).unwrap();
    update.announced.unwrap().1
}

#[test]
fn safi_129_is_read_with_or_without_a_label() {
    let rds = [
        [0, 0, 0xfd, 0xe8, 0, 0, 0, 10],
        [0, 1, 1, 0, 0, 1, 0, 10],
        [0, 2, 0xfa, 0, 0, 0, 0, 1],
        [0, 6, 2, 0, 0, 0, 0, 1],
    ];
    let labels: [&[u8]; 5] = [&[], &[0, 0, 0x31], &[0, 1, 0x01], &[0, 2, 0xf1], &[0x49, 0x3e, 1]];
    for text in [
        "198.51.100.7/32",
        "10.1.2.0/24",
        "10.1.0.0/16",
        "2001:db8:5::/64",
        "fd00::/8",
        "::/0",
    ] {
        let prefix: IpNet = text.parse().unwrap();
        let family = Family::of(prefix.addr());
        let octets = match prefix.addr() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        for (rd, label) in rds.iter().flat_map(|rd| labels.map(|label| (rd, label))) {
            let bits = 8 * label.len() as u8 + 64 + prefix.prefix_len();
            let nlri = [&[bits], label, rd, &octets[..usize::from(prefix.prefix_len() / 8)]].concat();
            let expected = Nlri::Prefix {
                prefix,
                rd: RouteDistinguisher(*rd),
                labelled: false,
            };
            assert_eq!(
                multicast_prefix(family, &nlri),
                [Destination(family, expected)],
                "{nlri:?}"
            );
        }
    }
}

#[test]
fn a_labelled_withdrawal_of_safi_129_finds_its_route_whatever_the_label_field() {
    let rd = [0, 1, 10, 0, 0, 1, 0, 5];
    let announced = multicast_prefix(Family::Ipv4, &[&[88, 0, 0x3e, 0x81][..], &rd].concat());
    for label in [[0x80, 0, 0], [0, 0, 0]] {
        let update = decode(&[&[0x80, 15, 15, 0, 1, 129, 88], &label, &rd]).unwrap();
        assert!(update.withdrawn.contains(&announced[0]), "{update:?}");
    }
}

#[test]
fn a_replicated_selective_tunnel_may_have_any_identifier() {
    // An S-PMSI A-D route for (*,*) from 192.0.2.1.
    let selective: &[u8] = &[
        0x80, 14, 25, 0, 1, 5, 4, 192, 0, 2, 1, 0, 3, 14, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 192, 0, 2, 1,
    ];
    for length in [0, 4, 16] {
        let tunnel = [&[0xc0, 22, 5 + length, 1, 6, 0, 0, 0], &[0; 16][..length.into()]].concat();
        let (attributes, _) = decode(&[selective, ORIGIN, AS_PATH, &tunnel])
            .unwrap()
            .announced
            .unwrap();
        assert!(matches!(
            attributes.pmsi.unwrap().tunnel,
            Tunnel::IngressReplication { .. }
        ));
    }
}

#[test]
fn end_of_rib_and_memberships_are_written_as_the_rfcs_lay_them_out() {
    let family = AfiSafi(Family::Ipv6, Safi::McastVpn);
    let mut stream = Vec::new();
    put_end_of_rib(&mut stream, family);
    assert_eq!(stream[HEADER_LEN..], [0, 0, 0, 6, 0x80, 15, 3, 0, 2, 5]);
    assert_eq!(updates(&stream)[0].end_of_rib, Some(family));

    let target = RouteTarget([0, 2, 0xfd, 0xe8, 0, 0, 0, 10]);
    let memberships = [Membership::Default, Membership::Target { origin_as: 7, target }];
    let mut stream = Vec::new();
    put_memberships(&mut stream, Some(ip("192.0.2.1")), &memberships);
    let reach = [
        &[0x80, 14, 23, 0, 1, 132, 4, 192, 0, 2, 1, 0, 0, 96, 0, 0, 0, 7][..],
        &target.0,
    ]
    .concat();
    assert!(stream[HEADER_LEN + 4..].starts_with(&reach));
    assert_eq!(updates(&stream), [Update::default()]);
}
