use super::*;

/// PIM has joined the channel on the second LAN, for the first.
fn expecting(plan: Plan) -> Edge {
    let mut edge = Edge::new(plan);
    let channel = edge.channel();
    for id in [LAN, LAN2] {
        edge.proxy.set_runs_pim(id, true);
    }
    edge.proxy.attach_pim();
    edge.settle();
    edge.proxy.take_pim_news();
    edge.proxy.set_rpf_interface(LAN2, channel, true);
    edge.proxy
        .set_pim_membership(LAN, channel.group, plan.include(&[1]).into());
    edge.proxy.expect_flow(channel);
    edge
}

#[test]
fn an_expected_flow_needs_no_upcall_and_pim_hears_of_it_within_a_second() {
    for plan in both() {
        let mut edge = expecting(plan);
        edge.settle();
        assert_eq!(edge.stream(LAN2), [LAN]);
        assert!(!edge.proxy.has_pim_news());

        edge.run(1);
        assert_eq!(edge.proxy.take_pim_news().flows, [(edge.channel(), Some(LAN2))]);
        assert_eq!(edge.stream(LAN2), [LAN]);
    }
}

#[test]
fn the_route_of_an_expected_flow_that_does_not_come_ends_within_a_second() {
    let mut edge = expecting(Plan(Family::Ipv4));
    edge.settle();
    assert_eq!(edge.kernel.len(), 1);
    edge.run(1);
    assert!(edge.kernel.is_empty());
}

#[test]
fn a_vpn_is_not_told_of_a_source_that_is_only_expected() {
    let mut edge = expecting(Plan(Family::Ipv4));
    let transit = PortId(9);
    let config = PortConfig::Transit {
        device: "transit".into(),
        table_name: "red".into(),
    };
    edge.add(transit, config);
    let events = edge.proxy.take_transit_events(transit);
    assert!(!events.contains(&TransitEvent::Source(edge.channel(), true)));
}
