use super::*;

const TRANSIT: PortId = PortId(9);

fn with_transit(plan: Plan) -> Edge {
    let mut edge = Edge::new(plan);
    edge.add(
        TRANSIT,
        PortConfig::Transit {
            device: "transit".into(),
            table_name: "red".into(),
        },
    );
    assert_eq!(edge.proxy.take_transit_events(TRANSIT), [TransitEvent::Attached(true)]);
    edge
}

#[test]
fn a_transit_hears_of_viewers_but_not_of_its_own_joins_and_its_flows_go_to_viewers_alone() {
    for plan in both() {
        let mut edge = with_transit(plan);
        let channel = edge.channel();
        edge.proxy.set_membership(TRANSIT, channel.group, plan.include(&[1, 2]));
        edge.report(LAN, channel.group, RecordKind::Allow, &[1]);
        assert_eq!(
            (edge.stream(TRANSIT), edge.subscription(WAN, channel.group)),
            (vec![LAN], plan.include(&[1, 2]))
        );
        let expected = [
            TransitEvent::Wanted(channel.group, plan.include(&[1]).into()),
            TransitEvent::Source(channel, false),
        ];
        assert_eq!(edge.proxy.take_transit_events(TRANSIT), expected);
    }
}

#[test]
fn a_source_on_a_lan_is_announced_while_it_sends_and_forwarded_when_joined() {
    let plan = Plan(Family::Ipv4);
    let mut edge = with_transit(plan);
    let channel = edge.channel();
    assert_eq!(
        (edge.stream(LAN), edge.proxy.take_transit_events(TRANSIT)),
        (vec![WAN], vec![TransitEvent::Source(channel, true)])
    );
    edge.proxy.set_membership(TRANSIT, channel.group, plan.include(&[1]));
    edge.settle();
    assert_eq!(edge.stream(LAN), [WAN, TRANSIT]);
    edge.run(150);
    assert_eq!(
        edge.proxy.take_transit_events(TRANSIT).last(),
        Some(&TransitEvent::Source(channel, false))
    );
}

#[test]
fn without_its_link_a_transit_neither_hears_nor_asks_and_then_hears_everything() {
    let plan = Plan(Family::Ipv4);
    let mut edge = with_transit(plan);
    let channel = edge.channel();
    edge.set_link(TRANSIT, None);
    edge.proxy.set_membership(TRANSIT, channel.group, plan.include(&[1]));
    edge.join(LAN, plan.group(2));
    assert_eq!(
        (edge.stream(LAN), edge.subscription(WAN, channel.group)),
        (vec![WAN], Filter::default())
    );
    assert_eq!(edge.proxy.take_transit_events(TRANSIT), [TransitEvent::Attached(false)]);
    edge.set_link(TRANSIT, Some(plan.link(2)));
    let events = edge.proxy.take_transit_events(TRANSIT);
    assert!(
        events.contains(&TransitEvent::Wanted(plan.group(2), Filter::any_source().into()))
            && events.contains(&TransitEvent::Source(channel, true))
    );
}

#[test]
fn an_any_source_viewer_does_not_hide_a_named_source_from_the_transit() {
    for (plan, lan) in both().into_iter().zip([LAN, LAN2]) {
        let mut edge = with_transit(plan);
        edge.join(LAN, plan.group(1));
        edge.report(lan, plan.group(1), RecordKind::Allow, &[1]);
        let demand = Demand {
            filter: Filter::any_source(),
            named: plan.sources(&[1]),
        };
        assert_eq!(
            edge.proxy.take_transit_events(TRANSIT).pop(),
            Some(TransitEvent::Wanted(plan.group(1), demand))
        );
    }
}
