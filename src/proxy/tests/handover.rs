use super::*;

#[test]
fn an_adopted_route_flows_on_without_any_state_until_the_hosts_have_been_asked() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let channel = edge.channel();
        for id in [LAN, LAN2] {
            edge.proxy.restore(edge.now, id, None, false);
        }
        let route = Route {
            input: WAN,
            outputs: vec![LAN, LAN2],
            barrier: None,
        };
        edge.proxy.adopt(edge.now, vec![(channel, route)]);
        edge.settle();
        assert_eq!(
            (edge.stream(WAN), edge.subscription(WAN, plan.group(1))),
            (vec![LAN, LAN2], plan.include(&[1]))
        );
        edge.report(LAN, plan.group(1), RecordKind::IsExclude, &[]);
        edge.run(16);
        assert_eq!(
            (edge.stream(WAN), edge.subscription(WAN, plan.group(1))),
            (vec![LAN], Filter::any_source())
        );
    }
}

#[test]
fn the_same_settings_change_nothing_and_new_ones_apply_to_running_streams() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::new(plan);
    edge.join(LAN, plan.group(1));
    edge.stream(WAN);
    edge.run(5);
    let mut wan = Upstream::new("wan0");
    edge.proxy
        .reconfigure(edge.now, WAN, PortConfig::Upstream(wan.clone().into()));
    assert_eq!(edge.proxy.advance(edge.now), []);
    wan.port.boundary.0.push(plan.group(1).into());
    edge.proxy.reconfigure(edge.now, WAN, PortConfig::Upstream(wan.into()));
    edge.settle();
    assert_eq!(
        (edge.stream(WAN), edge.subscription(WAN, plan.group(1))),
        (vec![], Filter::default())
    );
}

#[test]
fn a_removed_upstream_is_left() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::new(plan);
    edge.join(LAN, plan.group(1));
    edge.run(5);
    edge.proxy.farewell(edge.now, WAN);
    let leave = Packet::new(
        plan.neighbour(10),
        48,
        Message::Report(vec![plan.record(RecordKind::ToInclude, &[])]),
    );
    assert_eq!(edge.proxy.take_actions(), [Action::Send(WAN, leave)]);
}
