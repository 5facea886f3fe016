use super::*;

#[test]
fn a_backup_serves_only_while_the_better_upstream_is_down() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let group = plan.group(1);
        edge.add_upstream(WAN2, |wan| wan.priority = 200);
        edge.join(LAN, group);
        for (link, serving, idle) in [
            (Some(plan.link(1)), WAN, WAN2),
            (None, WAN2, WAN),
            (Some(plan.link(2)), WAN, WAN2),
        ] {
            edge.set_link(WAN, link);
            edge.stream(serving);
            assert_eq!(
                [serving, idle].map(|id| edge.subscription(id, group)),
                [Filter::any_source(), Filter::default()]
            );
            assert_eq!([edge.stream(idle), edge.stream(serving)], [vec![], vec![LAN]]);
        }
    }
}

#[test]
fn the_old_upstream_serves_until_data_comes_on_the_new_one() {
    for plan in both() {
        for (kind, sources) in [(RecordKind::ToExclude, &[][..]), (RecordKind::Allow, &[1])] {
            for flows_at_first in [true, false] {
                let mut edge = Edge::new(plan);
                let group = plan.group(1);
                edge.report(LAN, group, kind, sources);
                let wanted = edge.subscription(WAN, group);
                if flows_at_first {
                    edge.stream(WAN);
                }
                edge.add_upstream(WAN2, |wan| wan.priority = 1);
                edge.run(30);
                assert_eq!(
                    [WAN, WAN2].map(|id| edge.subscription(id, group)),
                    [wanted.clone(), wanted.clone()]
                );
                assert_eq!(edge.stream(WAN), [LAN]);
                edge.stream(WAN2);
                assert_eq!(
                    [WAN, WAN2].map(|id| edge.subscription(id, group)),
                    [Filter::default(), wanted]
                );
                assert_eq!([edge.stream(WAN), edge.stream(WAN2)], [vec![], vec![LAN]]);
            }
        }
    }
}

#[test]
fn each_source_moves_when_its_own_data_comes_and_a_leave_ends_the_wait() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let group = plan.group(1);
        edge.report(LAN, group, RecordKind::Allow, &[1, 2]);
        edge.proxy.set_retiring(WAN, true);
        edge.add_upstream(WAN2, |wan| wan.priority = 200);
        edge.stream(WAN2);
        assert_eq!(edge.subscription(WAN, group), plan.include(&[2]));
        edge.report(LAN, group, RecordKind::Block, &[2]);
        edge.run(3);
        assert!(!edge.proxy.port(WAN).unwrap().serves_downstreams());
    }
}

#[test]
fn at_equal_priority_the_longer_group_prefix_wins() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.add_upstream(WAN2, |wan| wan.groups = vec![plan.group(2).into()]);
        for (n, serving) in [(1, WAN), (2, WAN2)] {
            edge.join(LAN, plan.group(n));
            let joined = [WAN, WAN2]
                .into_iter()
                .filter(|&id| !edge.subscription(id, plan.group(n)).is_empty());
            assert_eq!(Vec::from_iter(joined), [serving]);
            assert_eq!(edge.data(LAN, plan.source(1), plan.group(n)), [serving]);
        }
    }
}

#[test]
fn each_source_is_asked_of_the_upstream_that_serves_it() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let group = plan.group(1);
        edge.add_upstream(WAN2, |wan| wan.sources = vec![plan.source(2).into()]);
        edge.report(LAN, group, RecordKind::Allow, &[1, 2]);
        assert_eq!(
            [WAN, WAN2].map(|id| edge.subscription(id, group)),
            [plan.include(&[1]), plan.include(&[2])]
        );
        edge.join(LAN, group);
        assert_eq!(
            [WAN, WAN2].map(|id| edge.subscription(id, group)),
            [Filter::any_source(), Filter::any_source()]
        );
        assert_eq!(
            [WAN, WAN2].map(|id| edge.data(id, plan.source(2), group)),
            [vec![], vec![LAN]]
        );
    }
}

#[test]
fn a_returning_upstream_is_told_at_once() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.join(LAN, plan.group(1));
        edge.set_link(WAN, None);
        edge.run(20);
        edge.sent.clear();
        edge.set_link(WAN, Some(plan.link(2)));
        let messages: Vec<_> = edge.sent.into_iter().map(|(id, packet)| (id, packet.message)).collect();
        assert_eq!(
            messages,
            [(WAN, Message::Report(vec![plan.record(RecordKind::ToExclude, &[])]))]
        );
    }
}

#[test]
fn the_backup_serves_until_the_better_upstream_has_a_valid_ipv6_address() {
    let plan = Plan(Family::Ipv6);
    let mut edge = Edge::new(plan);
    edge.add_upstream(WAN2, |wan| wan.priority = 200);
    edge.join(LAN, plan.group(1));
    edge.set_link(
        WAN,
        Some(Attachment {
            address: plan.0.unspecified(),
            ..plan.link(2)
        }),
    );
    assert_eq!(edge.stream(WAN2), [LAN]);
}
