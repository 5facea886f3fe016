//! Discovery, Request and Teardown, the MAC, and damaged messages.

use super::*;

#[test]
fn discovery_is_answered_on_both_addresses_with_the_advertised_one() {
    for outer in both() {
        for (advertised, expected) in [(None, 101), (Some(outer.source(9)), 9)] {
            let mut site = Site::new(outer, |settings| settings.addresses[0].advertised = advertised);
            let answers =
                [100, 101, 102].map(|local| site.send_to(local, 0, &Message::Discovery { nonce: 5 }.encode()));
            let answer = Some(
                Message::Advertisement {
                    nonce: 5,
                    relay: outer.source(expected),
                }
                .encode(),
            );
            assert_eq!(answers, [answer.clone(), answer, None]);
            assert_eq!(site.relay.statistics.error.invalid_relay_discovery_address, 1);
        }
    }
}

#[test]
fn queries_suit_vlc_and_the_linux_gateway() {
    let mut site = Site::new(FOUR, |_| {});
    let vlc = site.send_to(101, 0, &[3, 0, 0, 0, 0, 0, 0, 7, 0]).unwrap();
    assert_eq!((vlc.len(), vlc[1], vlc[45]), (48, 0, 125));
    let linux = site.send_to(101, 0, &[3, 0x80, 0, 0, 0, 0, 0, 7]).unwrap();
    let Ok(Message::Query { packet, gateway, .. }) = Message::decode(Family::Ipv4, &linux) else {
        panic!("no Query")
    };
    let header = Packet::decode(packet).unwrap().header;
    assert_eq!(
        (header.family(), header.router_alert, gateway),
        (Family::Ipv6, true, None)
    );
    assert_eq!(vlc[2..12], linux[2..12], "the MAC does not depend on the P flag");
}

#[test]
fn nothing_is_kept_before_a_valid_mac_and_a_mac_fits_one_endpoint() {
    let mut site = Site::new(FOUR, |_| {});
    let (proof, _) = site.request(0).unwrap();
    for (n, proof) in [
        (1, proof),
        (10, proof),
        (0, Proof { nonce: 8, ..proof }),
        (0, Proof { mac: [0; 6], ..proof }),
    ] {
        site.update(n, proof, FOUR.record(ToExclude, &[]));
    }
    assert_eq!(
        (site.relay.tunnel_count(), site.relay.statistics.error.invalid_mac),
        (0, 4)
    );
}

#[test]
fn an_old_secret_lasts_two_query_intervals_and_a_live_tunnels_mac_as_configured() {
    for keep in [true, false] {
        let mut site = Site::new(FOUR, |settings| {
            settings.secret_rotation = seconds(600);
            settings.keep_verified_mac = keep;
        });
        let proofs = [0, 1, 2].map(|n| site.request(n).unwrap().0);
        site.run_to(849);
        site.update(0, proofs[0], FOUR.record(Allow, &[1]));
        site.run_to(850);
        site.update(1, proofs[1], FOUR.record(Allow, &[1]));
        site.update(0, proofs[0], FOUR.record(Allow, &[2]));
        assert_eq!(
            (site.receivers(FOUR, 1), !site.receivers(FOUR, 2).is_empty()),
            (vec![0], keep)
        );
        assert_ne!(site.request(2).unwrap().0, proofs[2]);
    }
}

#[test]
fn teardown_needs_the_old_endpoints_proof_and_may_come_from_anywhere() {
    for outer in both() {
        let mut site = Site::new(outer, |_| {});
        let proof = site.join(0, Allow, &[1]);
        let other = site.join(1, Allow, &[1]);
        site.send(
            1,
            Message::Teardown {
                proof: other,
                gateway: site.gateway(0),
            },
        );
        assert_eq!(site.receivers(FOUR, 1), [0, 1]);
        site.send(
            20,
            Message::Teardown {
                proof,
                gateway: site.gateway(0),
            },
        );
        assert_eq!(site.receivers(FOUR, 1), [1]);
    }
}

#[test]
fn the_linux_gateway_gets_both_queries_without_flags_and_others_keep_the_g_flag() {
    let mut site = Site::new(FOUR, |_| {});
    let ends = Endpoints {
        gateway: site.gateway(0),
        local: FOUR.source(101),
    };
    let mut flags_and_versions = |p_flag| -> Vec<_> {
        let answers = site
            .relay
            .handle(site.now, ends, &[3, p_flag, 0, 0, 1, 2, 3, 4], &|_| None);
        answers.iter().map(|query| (query[1], query[12] >> 4)).collect()
    };
    assert_eq!(
        [0, 1, 0x80].map(&mut flags_and_versions),
        [vec![(1, 4)], vec![(1, 6)], vec![(0, 4), (0, 6)]]
    );
}

#[test]
fn each_kind_of_bad_message_has_its_counter() {
    let mut site = Site::new(FOUR, |_| {});
    let (proof, _) = site.request(0).unwrap();
    let mut report = Packet::new(ip("0.0.0.0"), 0, gmp::Message::Report(vec![FOUR.record(Block, &[1])])).encode();
    let leave = Message::Update { proof, packet: &report }.encode();
    report[12] ^= 1;
    let damaged = Message::Update { proof, packet: &report }.encode();
    for bytes in [
        &[][..],
        &[0x11; 8],
        &[1; 7],
        &[3; 7],
        &[5; 11],
        &leave[..30],
        &leave,
        &damaged,
    ] {
        site.send_to(101, 0, bytes);
    }
    for bytes in [&[3; 8][..], &leave] {
        site.send_to(100, 0, bytes);
    }
    let expected = statistics::Errors {
        incomplete_packet: 1,
        unexpected_type: 1,
        incomplete_relay_discovery_messages: 1,
        incomplete_membership_request_messages: 1,
        incomplete_membership_update_messages: 2,
        no_active_gateway: 1,
        invalid_inner_header_checksum: 1,
        invalid_membership_request_address: 1,
        invalid_membership_update_address: 1,
        ..statistics::Errors::default()
    };
    assert_eq!(site.relay.statistics.error, expected);
}
