//! Policies and limits.

use super::*;

#[test]
fn a_full_relay_sets_the_l_flag_for_newcomers_only() {
    for (outer, full) in both().into_iter().zip([[false, true, false], [false, true, true]]) {
        let mut site = Site::new(outer, |settings| settings.limits.tunnels_per_address = 1);
        site.join(0, Allow, &[1]);
        site.join(1, Allow, &[1]);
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
    let mut site = Site::new(FOUR, |settings| {
        settings.limits.answers_per_address = 5;
        settings.limits.answers = 20;
    });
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
fn one_address_can_neither_crowd_others_out_of_a_group_nor_keep_the_relay_busy() {
    let mut site = Site::new(FOUR, |_| {});
    for n in 0..4 {
        let first = 1000 + 256 * u32::from(n);
        site.join(n, Allow, &Vec::from_iter(first..first + 256));
    }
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
