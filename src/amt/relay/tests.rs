use std::collections::BTreeMap;

use mcastd_config::RelayAddress;
use proptest::prelude::*;

use super::*;
use crate::amt::Bounce;
use crate::proxy::Channel;
use crate::testing::*;
use crate::wire::gmp::RecordKind::{self, *};

const FOUR: Plan = Plan(Family::Ipv4);

struct Site {
    /// The family of the tunnels.
    outer: Plan,
    relay: Relay,
    now: Time,
}

impl Site {
    fn new(outer: Plan, change: impl FnOnce(&mut config::Relay)) -> Self {
        let address = RelayAddress {
            family: outer.0,
            anycast_prefix: Some(outer.source(100).into()),
            local: Some(outer.source(101)),
            advertised: None,
        };
        let mut settings = config::Relay {
            addresses: vec![address],
            ..Default::default()
        };
        change(&mut settings);
        Self {
            outer,
            relay: Relay::new(at(0), settings, entropy),
            now: at(0),
        }
    }

    /// Gateways 0 to 9 share one address, 10 to 19 the next, and so on.
    fn gateway(&self, n: u16) -> SocketAddr {
        SocketAddr::new(self.outer.source(200 + u32::from(n / 10)), 1000 + n)
    }

    fn send_to(&mut self, local: u32, n: u16, bytes: &[u8]) -> Option<Vec<u8>> {
        let ends = Ends {
            gateway: self.gateway(n),
            local: self.outer.source(local),
        };
        self.relay.handle(self.now, ends, bytes, &|_| Some(1500)).pop()
    }

    fn send(&mut self, n: u16, message: Message<'_>) -> Option<Vec<u8>> {
        self.send_to(101, n, &message.encode())
    }

    /// Returns the proof and the L flag.
    fn request(&mut self, n: u16) -> Option<(Proof, bool)> {
        let answer = self.send(
            n,
            Message::Request {
                nonce: 7,
                family: Family::Ipv4,
                dialect: Dialect::Standard,
            },
        )?;
        let Ok(Message::Query { proof, full, .. }) = Message::decode(self.outer.0, &answer) else {
            panic!("no Query")
        };
        Some((proof, full))
    }

    fn update(&mut self, n: u16, proof: Proof, record: gmp::Record) {
        let packet = &Packet::new(
            Family::of(record.group).unspecified(),
            0,
            gmp::Message::Report(vec![record]),
        )
        .encode();
        self.send(n, Message::Update { proof, packet });
    }

    fn report(&mut self, n: u16, record: gmp::Record) -> Proof {
        let (proof, _) = self.request(n).unwrap();
        self.update(n, proof, record);
        proof
    }

    fn join(&mut self, n: u16, kind: RecordKind, sources: &[u32]) -> Proof {
        self.report(n, FOUR.record(kind, sources))
    }

    fn run_to(&mut self, second: u64) {
        while let Some(deadline) = self.relay.deadline().filter(|&deadline| deadline <= at(second)) {
            self.relay.advance(deadline);
        }
        self.now = at(second);
    }

    /// The gateways that get this source of group 1.
    fn receivers(&self, inner: Plan, source: u32) -> Vec<u16> {
        let channel = Channel {
            group: inner.group(1),
            source: inner.source(source),
        };
        let mut gateways: Vec<_> = self
            .relay
            .tunnels
            .replication
            .targets(channel)
            .map(|(it, _)| it.port() - 1000)
            .collect();
        gateways.sort();
        gateways
    }

    fn mtu(&self) -> u16 {
        let channel = Channel {
            group: FOUR.group(1),
            source: FOUR.source(1),
        };
        self.relay.tunnels.replication.targets(channel).next().unwrap().1.mtu
    }

    fn refused(&self) -> Vec<Reason> {
        self.relay.statistics.refusals.keys().copied().collect()
    }
}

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
        let mut site = Site::new(FOUR, |it| {
            (it.secret_rotation, it.keep_verified_mac) = (seconds(600), keep)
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
        let (proof, other) = (site.join(0, Allow, &[1]), site.join(1, Allow, &[1]));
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
fn what_is_not_refreshed_ends_after_260_seconds() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1, 2]);
    site.run_to(125);
    site.join(0, IsInclude, &[2]);
    site.run_to(259);
    assert_eq!(site.receivers(FOUR, 1), [0]);
    site.run_to(260);
    assert_eq!([site.receivers(FOUR, 1), site.receivers(FOUR, 2)], [vec![], vec![0]]);
    site.run_to(385);
    assert_eq!(
        (
            site.relay.tunnel_count(),
            site.relay.statistics.error.gateways_timed_out
        ),
        (0, 1)
    );
    assert_eq!(site.relay.take_subscriptions(), [(FOUR.group(1), Filter::default())]);
}

#[test]
fn a_full_relay_sets_the_l_flag_for_newcomers_only() {
    for (outer, full) in both().into_iter().zip([[false, true, false], [false, true, true]]) {
        let mut site = Site::new(outer, |settings| settings.limits.tunnels_per_address = 1);
        [0, 1].into_iter().for_each(|n| _ = site.join(n, Allow, &[1]));
        assert_eq!(
            [0, 1, 10].map(|n| site.request(n).unwrap().1),
            full,
            "an IPv6 /64 is one address"
        );
        assert_eq!(
            (site.receivers(FOUR, 1), site.refused()),
            (vec![0], vec![Reason::MaxTunnelsPerAddress])
        );
    }
    let mut site = Site::new(FOUR, |settings| settings.limits.tunnels = 1);
    site.join(0, Allow, &[1]);
    assert!(site.request(10).unwrap().1);
    site.join(0, Block, &[1]);
    assert!(!site.request(10).unwrap().1);
}

#[test]
fn a_channel_limit_refuses_additions_and_keeps_refreshing_the_rest() {
    type Change = fn(&mut config::RelayLimits);
    let limits: [(Change, _); 3] = [
        (|limits| limits.channels_per_tunnel = 1, Reason::MaxChannelsPerTunnel),
        (|limits| limits.channels_per_address = 1, Reason::MaxChannelsPerAddress),
        (|limits| limits.channels = 1, Reason::MaxChannels),
    ];
    for (change, reason) in limits {
        let mut site = Site::new(FOUR, |settings| change(&mut settings.limits));
        site.join(0, Allow, &[1]);
        site.run_to(200);
        site.join(0, IsInclude, &[1, 2]);
        site.run_to(400);
        assert_eq!(
            (site.receivers(FOUR, 1), site.receivers(FOUR, 2), site.refused()),
            (vec![0], vec![], vec![reason])
        );
    }
}

#[test]
fn policies_boundaries_and_the_ssm_range_hold() {
    let mut site = Site::new(FOUR, |settings| {
        settings.gateway_policy = Some(acl(&[(true, Some(FOUR.source(200)), None)]));
        settings.channel_policy = Some(acl(&[(false, Some(FOUR.source(2)), None), (true, None, None)]));
    });
    assert_eq!(site.request(10), None);
    site.join(0, Allow, &[1, 2]);
    site.join(1, ToExclude, &[]);
    for group in [
        ip("239.255.255.250"),
        ip("224.0.0.251"),
        ip("ff05::2"),
        FOUR.ssm_group(1),
    ] {
        site.report(
            2,
            gmp::Record {
                group,
                ..FOUR.record(ToExclude, &[])
            },
        );
    }
    assert_eq!(
        (
            site.receivers(FOUR, 1),
            site.receivers(FOUR, 2),
            site.relay.tunnel_count()
        ),
        (vec![0, 1], vec![], 2)
    );
    assert_eq!(
        site.refused(),
        [
            Reason::GatewayPolicy,
            Reason::ChannelPolicy,
            Reason::Boundary,
            Reason::AnySourceInSsmRange
        ]
    );
}

#[test]
fn answers_are_limited_for_each_address_and_in_total_but_a_live_tunnel_is_still_answered() {
    let mut site = Site::new(FOUR, |it| (it.limits.answers_per_address, it.limits.answers) = (5, 20));
    site.join(0, Allow, &[1]);
    assert_eq!((0..99).filter_map(|_| site.request(10)).count(), 10);
    assert_eq!(
        (2..99).filter_map(|address| site.request(10 * address)).count(),
        40 - 11
    );
    assert!(site.request(0).is_some());
    site.run_to(1);
    assert_eq!((0..99).filter_map(|_| site.request(10)).count(), 5);
}

#[test]
fn icmp_lowers_the_mtu_within_bounds_and_for_a_while() {
    let too_big = |mtu, local| Bounce::TooBig { mtu, local };
    for (discovery, bounce, mtu) in [
        (true, too_big(1400, false), 1400),
        (true, too_big(68, false), 1280),
        (false, too_big(1400, false), 1450),
        (false, too_big(1000, true), 1000),
    ] {
        let mut site = Site::new(FOUR, |it| {
            (it.path_mtu, it.path_mtu_discovery) = (Some(1450), discovery)
        });
        site.join(0, Allow, &[1]);
        site.relay.on_bounce(site.now, site.gateway(0), bounce);
        let mtus = [200, 400, 600].map(|second| {
            site.run_to(second);
            site.join(0, IsInclude, &[1]);
            site.mtu() + 30
        });
        assert_eq!(mtus, [mtu, mtu, 1450]);
    }
}

#[test]
fn only_a_sequence_of_unreachables_closes_a_tunnel() {
    let mut site = Site::new(FOUR, |settings| settings.unreachable_limit = 3);
    site.join(0, Allow, &[1]);
    let open = [0, 1, 10, 11, 12].map(|second| {
        site.relay.on_bounce(at(second), site.gateway(0), Bounce::Unreachable);
        site.relay.tunnel_count()
    });
    assert_eq!(open, [1, 1, 1, 1, 0]);
}

#[test]
fn unreachables_count_against_what_was_sent_unless_the_gateways_port_is_closed() {
    for (bounce, sent_for_each, closes) in [
        (Bounce::Unreachable, 1, true),
        (Bounce::Unreachable, 2, false),
        (Bounce::PortClosed, 200, true),
    ] {
        let mut site = Site::new(FOUR, |_| {});
        site.join(0, Allow, &[1]);
        for second in 0..100 {
            site.relay.on_bounce(at(second), site.gateway(0), bounce);
            let gateway = site.gateway(0);
            if let Some(trouble) = site.relay.tunnels.trouble(gateway) {
                trouble.meter.messages.add(sent_for_each);
            }
        }
        assert_eq!(site.relay.tunnel_count() == 0, closes, "{bounce:?}");
    }
}

#[test]
fn a_wider_link_of_our_own_restores_the_mtu_but_not_that_of_a_narrow_path() {
    for (local, expected) in [(true, 1470), (false, 1270)] {
        let mut site = Site::new(FOUR, |_| {});
        site.join(0, Allow, &[1]);
        site.relay
            .on_bounce(site.now, site.gateway(0), Bounce::TooBig { mtu: 1300, local });
        site.relay.on_wider_link();
        while site.relay.review_mtus(&|_| Some(1500)) {}
        assert_eq!(site.mtu(), expected);
    }
}

#[test]
fn a_narrow_path_that_costs_packets_is_tried_again_at_the_next_update() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    let gateway = site.gateway(0);
    site.relay.on_bounce(
        site.now,
        gateway,
        Bounce::TooBig {
            mtu: 1300,
            local: false,
        },
    );
    site.relay.tunnels.trouble(gateway).unwrap().meter.too_big.add(1);
    site.run_to(5);
    site.join(0, IsInclude, &[1]);
    assert_eq!(site.mtu(), 1470);
}

#[test]
fn the_linux_gateway_gets_both_queries_without_flags_and_others_keep_the_g_flag() {
    let mut site = Site::new(FOUR, |_| {});
    let ends = Ends {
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
fn one_update_changes_channel_at_the_limit_in_either_order() {
    for new_group in [1, 2] {
        let mut site = Site::new(FOUR, |settings| settings.limits.channels_per_tunnel = 1);
        let (proof, _) = site.request(0).unwrap();
        let join = gmp::Record {
            group: FOUR.group(new_group),
            ..FOUR.record(Allow, &[2])
        };
        for records in [vec![FOUR.record(Allow, &[1])], vec![join, FOUR.record(Block, &[1])]] {
            let packet = &Packet::new(ip("0.0.0.0"), 0, gmp::Message::Report(records)).encode();
            site.send(0, Message::Update { proof, packet });
        }
        let groups: Vec<_> = site.relay.tunnels_after(None).flat_map(|row| row.groups).collect();
        assert_eq!(groups, [(FOUR.group(new_group), FOUR.include(&[2]))]);
    }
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
    [&[3; 8][..], &leave]
        .into_iter()
        .for_each(|bytes| _ = site.send_to(100, 0, bytes));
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
        ..Default::default()
    };
    assert_eq!(site.relay.statistics.error, expected);
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn data_and_the_merge_follow_what_each_gateway_said(
        (outer, inner) in (any_family(), any_family()),
        reports in prop::collection::vec((0..4u16, any_record_kind(), few_sources()), 1..30),
    ) {
        let (mut site, inner) = (Site::new(Plan(outer), |_| {}), Plan(inner));
        // For each gateway, whether it wants each of the sources 1 to 5.
        let mut model = BTreeMap::<u16, [bool; 5]>::new();
        for (n, kind, sources) in reports {
            site.report(n, inner.record(kind, &sources));
            for (source, wanted) in (1..).zip(model.entry(n).or_default()) {
                let listed = sources.contains(&source);
                *wanted = match kind {
                    IsInclude | Allow => *wanted || listed,
                    Block => *wanted && !listed && !sources.is_empty(),
                    ToInclude => listed,
                    IsExclude | ToExclude => !listed,
                };
            }
            for source in 1..=5 {
                let expected: Vec<_> = model.iter().filter(|(_, wants)| wants[source as usize - 1]).map(|(&n, _)| n).collect();
                let merged = site.relay.tunnels.merge.filter(inner.group(1));
                prop_assert_eq!(merged.admits(inner.source(source)), !expected.is_empty());
                prop_assert_eq!(site.receivers(inner, source), expected);
            }
        }
        site.run_to(260);
        prop_assert_eq!((site.relay.tunnel_count(), site.relay.channel_count(), site.relay.deadline()), (0, 0, None));
    }
}

#[test]
fn a_restarted_relay_sends_on_and_honours_the_old_macs() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, ToExclude, &[2]);
    let (unused, _) = site.request(1).unwrap();
    let mut next = Site::new(FOUR, |_| {});
    next.relay.restore(next.now, site.relay.save());
    next.update(1, unused, FOUR.record(Allow, &[2]));
    assert_eq!([next.receivers(FOUR, 1), next.receivers(FOUR, 2)], [[0], [1]]);
}

#[test]
fn new_settings_apply_to_existing_tunnels_and_keep_the_oldest() {
    let mut site = Site::new(FOUR, |_| {});
    for (second, n, sources) in [(0, 2, &[1, 2][..]), (1, 1, &[1]), (2, 0, &[3])] {
        site.run_to(second);
        site.join(n, Allow, sources);
    }
    site.relay.take_subscriptions();
    let mut settings = site.relay.settings().clone();
    (settings.limits.tunnels, settings.channel_policy) = (2, Some(acl(&[(true, Some(FOUR.source(1)), None)])));
    site.relay.reconfigure(site.now, settings);
    assert_eq!((site.receivers(FOUR, 1), site.relay.tunnel_count()), (vec![1, 2], 2));
    assert_eq!(site.relay.take_subscriptions(), [(FOUR.group(1), FOUR.include(&[1]))]);
}

#[test]
fn one_address_can_neither_crowd_others_out_of_a_group_nor_keep_the_relay_busy() {
    let mut site = Site::new(FOUR, |_| {});
    (0..4).for_each(|n| {
        _ = site.join(
            n,
            Allow,
            &Vec::from_iter((0..256).map(|it| 1000 + 256 * u32::from(n) + it)),
        )
    });
    site.join(10, Allow, &[1]);
    assert_eq!(
        (site.receivers(FOUR, 1), site.refused()),
        (vec![10], vec![Reason::MaxGroupSources])
    );
    let (proof, _) = site.request(0).unwrap();
    let idle = gmp::Message::Report(vec![FOUR.record(Allow, &[]); 4000]);
    site.send(
        0,
        Message::Update {
            proof,
            packet: &Packet::new(FOUR.source(1), 0, idle).encode(),
        },
    );
    site.join(20, Allow, &[1]);
    assert_eq!(
        (site.receivers(FOUR, 1), site.refused()[0]),
        (vec![10, 20], Reason::UpdateRate)
    );
}

#[test]
fn a_narrow_link_of_our_own_applies_to_every_port_of_the_address() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    site.relay.on_bounce(
        site.now,
        SocketAddr::new(site.gateway(0).ip(), 0),
        Bounce::TooBig { mtu: 1000, local: true },
    );
    assert_eq!(site.mtu(), 970);
}

#[test]
fn a_shorter_query_interval_ends_no_tunnel_before_its_gateway_has_heard_of_it() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    site.relay.reconfigure(
        site.now,
        config::Relay {
            query_interval: seconds(5),
            ..site.relay.settings().clone()
        },
    );
    site.run_to(200);
    assert_eq!(site.receivers(FOUR, 1), [0]);
}
