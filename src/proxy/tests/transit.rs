use super::*;

const VPN: PortId = PortId(9);

fn with_vpn(plan: Plan) -> Edge {
    let mut edge = Edge::new(plan);
    edge.add(
        VPN,
        PortConfig::Transit {
            device: "mvpn-red".into(),
            vrf: "red".into(),
        },
    );
    assert_eq!(edge.proxy.take_transit_events(VPN), [TransitEvent::Attached(true)]);
    edge
}

#[test]
fn a_vpn_hears_of_viewers_but_not_of_its_own_joins_and_its_flows_go_to_viewers_alone() {
    for plan in both() {
        let (mut edge, channel) = (
            with_vpn(plan),
            Channel {
                group: plan.group(1),
                source: plan.source(1),
            },
        );
        edge.proxy.set_membership(VPN, channel.group, plan.include(&[1, 2]));
        edge.report(LAN, channel.group, RecordKind::Allow, &[1]);
        assert_eq!(
            (edge.stream(VPN), edge.subscription(WAN, channel.group)),
            (vec![LAN], plan.include(&[1, 2]))
        );
        let expected = [
            TransitEvent::Wanted(channel.group, plan.include(&[1]).into()),
            TransitEvent::Source(channel, false),
        ];
        assert_eq!(edge.proxy.take_transit_events(VPN), expected);
    }
}

#[test]
fn a_source_of_the_site_is_announced_while_it_sends_and_forwarded_when_joined() {
    let plan = Plan(Family::Ipv4);
    let (mut edge, channel) = (
        with_vpn(plan),
        Channel {
            group: plan.group(1),
            source: plan.source(1),
        },
    );
    assert_eq!(
        (edge.stream(LAN), edge.proxy.take_transit_events(VPN)),
        (vec![WAN], vec![TransitEvent::Source(channel, true)])
    );
    edge.proxy.set_membership(VPN, channel.group, plan.include(&[1]));
    edge.settle();
    assert_eq!(edge.stream(LAN), [WAN, VPN]);
    edge.run(150);
    assert_eq!(
        edge.proxy.take_transit_events(VPN).last(),
        Some(&TransitEvent::Source(channel, false))
    );
}

#[test]
fn without_its_link_a_vpn_neither_hears_nor_asks_and_then_hears_everything() {
    let plan = Plan(Family::Ipv4);
    let (mut edge, channel) = (
        with_vpn(plan),
        Channel {
            group: plan.group(1),
            source: plan.source(1),
        },
    );
    edge.set_link(VPN, None);
    edge.proxy.set_membership(VPN, channel.group, plan.include(&[1]));
    edge.join(LAN, plan.group(2));
    assert_eq!(
        (edge.stream(LAN), edge.subscription(WAN, channel.group)),
        (vec![WAN], Filter::default())
    );
    assert_eq!(edge.proxy.take_transit_events(VPN), [TransitEvent::Attached(false)]);
    edge.set_link(VPN, Some(plan.link(2)));
    let events = edge.proxy.take_transit_events(VPN);
    assert!(
        events.contains(&TransitEvent::Wanted(plan.group(2), Filter::any_source().into()))
            && events.contains(&TransitEvent::Source(channel, true))
    );
}

#[test]
fn an_any_source_viewer_does_not_hide_a_named_source_from_the_vpn() {
    for (plan, lan) in both().into_iter().zip([LAN, LAN2]) {
        let mut edge = with_vpn(plan);
        edge.join(LAN, plan.group(1));
        edge.report(lan, plan.group(1), RecordKind::Allow, &[1]);
        let wish = Demand {
            filter: Filter::any_source(),
            named: plan.sources(&[1]),
        };
        assert_eq!(
            edge.proxy.take_transit_events(VPN).pop(),
            Some(TransitEvent::Wanted(plan.group(1), wish))
        );
    }
}
