use mcastd_config::{Boundary, Forwarding, Marking};

use super::*;

#[test]
fn a_lan_source_goes_upstream_and_to_other_lans_that_want_it() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.join(LAN, plan.group(1));
        assert_eq!(edge.stream(LAN), [WAN]);
        edge.join(LAN2, plan.group(1));
        assert_eq!(edge.stream(LAN), [WAN, LAN2]);
        assert_eq!(
            Edge::with(plan, |wan| wan.forward_lan_sources = false, |_| {}).stream(LAN),
            []
        );
    }
}

#[test]
fn the_querier_rule_and_its_switch_decide_who_forwards() {
    for plan in both() {
        for (forwarding, outputs) in [
            (Forwarding::WhenQuerier, [1, 0, 1]),
            (Forwarding::Always, [1, 1, 1]),
            (Forwarding::Never, [0, 0, 0]),
        ] {
            let mut edge = Edge::with(plan, |_| {}, |lan| lan.forwarding = forwarding);
            edge.join(LAN, plan.group(1));
            let as_querier = edge.stream(WAN).len();
            edge.hear(LAN, 1, Message::Query(plan.query(None, &[])));
            // The winner's hosts have had their time to answer.
            edge.run(1);
            let beaten = edge.stream(WAN).len();
            edge.run(256);
            assert_eq!([as_querier, beaten, edge.stream(WAN).len()], outputs);
            assert_eq!(
                edge.subscription(WAN, plan.group(1)).is_empty(),
                forwarding == Forwarding::Never
            );
        }
    }
}

#[test]
fn locally_scoped_groups_cross_between_lans_but_not_the_upstream() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let group = ip(plan.0.pick("239.255.255.250", "ff05::c"));
        edge.join(LAN, group);
        assert!(edge.subscription(WAN, group).is_empty());
        assert_eq!(
            [
                edge.data(WAN, plan.source(1), group),
                edge.data(LAN2, plan.source(2), group)
            ],
            [vec![], vec![LAN]]
        );
        let mut open = Edge::with(plan, |wan| wan.port.boundary = Boundary::default(), |_| {});
        open.join(LAN, group);
        assert_eq!(open.data(WAN, plan.source(1), group), [LAN]);
    }
}

#[test]
fn a_boundary_on_a_lan_keeps_its_joins_and_its_sources_in() {
    for plan in both() {
        let mut edge = Edge::with(
            plan,
            |_| {},
            |lan| lan.port.boundary = Boundary(vec![plan.group(1).into()]),
        );
        edge.join(LAN, plan.group(1));
        assert_eq!(
            (edge.subscription(WAN, plan.group(1)), edge.stream(LAN2)),
            (Filter::default(), vec![])
        );
    }
}

#[test]
fn link_local_groups_and_sources_never_cross() {
    let plan = Plan(Family::Ipv6);
    let mut edge = Edge::with(plan, |wan| wan.port.boundary = Boundary::default(), |_| {});
    assert_eq!(edge.data(LAN, plan.source(1), ip("ff12::1234")), []);
    assert_eq!(edge.data(LAN, plan.neighbour(21), plan.group(1)), []);
    assert_eq!(edge.data(LAN, ip("::"), plan.group(1)), []);
    assert_eq!(edge.kernel.len(), 2);
}

#[test]
fn narrow_ipv6_scopes_stay_home_whatever_their_flags() {
    let plan = Plan(Family::Ipv6);
    let mut edge = Edge::new(plan);
    for (flags, scope) in (0..16).flat_map(|flags| (3..=8).map(move |scope| (flags, scope))) {
        let outputs = edge.data(LAN, plan.source(1), ip(&format!("ff{flags:x}{scope}::1234")));
        assert_eq!(outputs.contains(&WAN), scope > 5);
    }
}

#[test]
fn an_ipv4_link_local_source_is_neither_asked_for_nor_forwarded() {
    let plan = Plan(Family::Ipv4);
    let source = ip("169.254.7.7");
    let mut edge = Edge::new(plan);
    let group = plan.group(1);
    edge.hear(
        LAN2,
        21,
        Message::Report(vec![Record {
            kind: RecordKind::Allow,
            group,
            sources: vec![source],
        }]),
    );
    assert_eq!(
        (edge.subscription(WAN, group), edge.data(LAN, source, group)),
        (Filter::default(), vec![])
    );
}

#[test]
fn only_accepted_sources_and_neighbours_get_in() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::with(
        plan,
        |wan| wan.port.accepted_sources = vec![plan.source(1).into()],
        |_| {},
    );
    edge.join(LAN, plan.group(1));
    let outputs =
        [plan.source(1), plan.neighbour(1), plan.source(2)].map(|source| edge.data(WAN, source, plan.group(1)));
    assert_eq!(outputs, [vec![LAN], vec![LAN], vec![]]);
}

#[test]
fn a_flow_first_seen_on_a_lan_moves_to_the_upstream_at_once() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.join(LAN, plan.group(1));
        edge.stream(LAN2);
        edge.stream(WAN);
        assert_eq!(edge.stream(WAN), [LAN]);
    }
}

#[test]
fn a_less_likely_interface_wins_only_while_the_input_is_silent() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.join(LAN, plan.group(1));
        for _ in 0..3 {
            assert_eq!(
                [edge.stream(WAN), edge.stream(LAN2), edge.stream(WAN)],
                [vec![LAN], vec![], vec![LAN]]
            );
            edge.run(1);
        }
        edge.stream(LAN2);
        edge.run(1);
        assert_eq!(edge.stream(LAN2), [WAN, LAN]);
    }
}

#[test]
fn an_idle_flow_ages_out_and_a_busy_one_stays() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::new(plan);
    edge.data(WAN, plan.source(2), plan.group(1));
    for _ in 0..15 {
        edge.stream(WAN);
        edge.run(10);
    }
    let flows: Vec<_> = edge
        .proxy
        .flows_after(None)
        .map(|(channel, flow)| (channel.source, flow.since))
        .collect();
    assert_eq!((flows, edge.kernel.len()), (vec![(plan.source(1), at(1))], 1));
}

#[test]
fn floods_of_flows_are_bounded_and_spare_the_viewer() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::new(plan);
    edge.join(LAN, plan.group(1));
    edge.stream(WAN);
    for n in 0..MAX_FLOWS_FROM_DOWNSTREAM as u32 + 5 {
        edge.data(WAN, plan.source(1), plan.group(n + 2));
        edge.data(LAN2, plan.source(2), plan.group(n + 2));
    }
    assert_eq!(edge.kernel.len(), 1 + MAX_UNWANTED_FLOWS + MAX_FLOWS_FROM_DOWNSTREAM);
    assert_eq!(
        edge.proxy.port(LAN2).unwrap().statistics.refusals[&Reason::RouteLimit].count,
        5
    );
    assert_eq!(edge.kernel[&edge.channel()].1, 1);
}

#[test]
fn an_unplugged_port_is_in_no_route() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::new(plan);
    edge.join(LAN, plan.group(1));
    edge.stream(WAN);
    edge.data(LAN, plan.source(2), plan.group(1));
    edge.proxy.unplug(edge.now, LAN);
    edge.settle();
    let routes: Vec<_> = edge.kernel.values().map(|(route, _)| route.clone()).collect();
    assert_eq!(
        routes,
        [Route {
            input: WAN,
            outputs: vec![],
            barrier: None
        }]
    );
}

#[test]
fn messages_are_marked_and_counted() {
    for plan in both() {
        let mut edge = Edge::with(plan, |wan| wan.port.marking = Marking { dscp: 34, priority: 0 }, |_| {});
        edge.join(LAN, plan.group(1));
        let marks: Vec<_> = edge.sent.iter().map(|(id, packet)| (*id, packet.header.dscp)).collect();
        assert_eq!(marks, [(LAN, 48), (LAN2, 48), (WAN, 34)]);
        let mut damaged = edge.sent[2].1.encode();
        *damaged.last_mut().unwrap() ^= 1;
        edge.proxy.on_packet(edge.now, LAN, &damaged);
        let counted = &edge.proxy.port(LAN).unwrap().statistics;
        assert_eq!(
            (
                counted.received.report,
                counted.errors.report,
                counted.checksum_errors,
                counted.sent.query
            ),
            (2, 1, 1, 1)
        );
    }
}
