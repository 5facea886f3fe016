//! Programs on the box itself.

use super::*;
use crate::membership::{LocalMembership, LocalMemberships};

impl Edge {
    fn set_local(&mut self, id: PortId, group: IpAddr, filter: Filter) {
        let Demand { filter, named } = Demand::from(filter);
        let memberships = if filter.is_empty() {
            LocalMemberships::new()
        } else {
            LocalMemberships::from_iter([(group, LocalMembership { filter, named })])
        };
        self.proxy.set_local_memberships(self.now, id, memberships);
        self.settle();
    }
}

#[test]
fn a_shared_group_is_merged_upstream_and_held_by_the_kernel_while_a_lan_wants_it() {
    for plan in both() {
        let mut edge = Edge::with(plan, |_| {}, |lan| lan.immediate_leave = true);
        let group = plan.group(1);
        edge.report(LAN, group, RecordKind::Allow, &[1]);
        assert!(edge.held.is_empty());
        edge.set_local(WAN, group, plan.include(&[2]));
        assert_eq!(
            (edge.subscription(WAN, group), &edge.held[&group]),
            (plan.include(&[1, 2]), &plan.include(&[1]))
        );
        edge.report(LAN, group, RecordKind::Block, &[1]);
        assert_eq!(
            (edge.subscription(WAN, group), &edge.held[&group]),
            (plan.include(&[2]), &Filter::default())
        );
        edge.run(5);
        edge.sent.clear();
        edge.proxy.farewell(edge.now, WAN);
        edge.settle();
        assert_eq!(edge.sent, [], "the program's group is not ours to leave");
    }
}

#[test]
fn a_program_without_a_source_does_not_hide_the_lans_sources() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        let group = plan.ssm_group(1);
        edge.report(LAN, group, RecordKind::Allow, &[1]);
        edge.set_local(WAN, group, Filter::any_source());
        assert_eq!(
            (edge.subscription(WAN, group), &edge.held[&group]),
            (plan.include(&[1]), &plan.include(&[1]))
        );
    }
}

#[test]
fn the_kernels_leave_is_made_good_only_if_a_lan_wants_the_group() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.join(LAN, plan.group(1));
        edge.run(5);
        edge.sent.clear();
        for group in [plan.group(2), plan.group(1)] {
            edge.proxy.on_local_record(
                WAN,
                &Record {
                    group,
                    ..plan.record(RecordKind::ToInclude, &[])
                },
            );
        }
        edge.settle();
        let messages: Vec<_> = edge.sent.into_iter().map(|(_, packet)| packet.message).collect();
        assert_eq!(
            messages,
            [Message::Report(vec![plan.record(RecordKind::ToExclude, &[])])]
        );
    }
}

#[test]
fn a_program_on_a_lan_is_a_viewer_under_its_policy_and_outlasts_any_leave() {
    for plan in both() {
        let permitted = acl(&[(true, None, Some(plan.group(1)))]);
        let mut edge = Edge::with(plan, |_| {}, |lan| lan.policy.group_policy = Some(permitted.clone()));
        edge.set_local(LAN, plan.group(2), Filter::any_source());
        assert!(edge.subscription(WAN, plan.group(2)).is_empty());
        edge.set_local(LAN, plan.group(1), Filter::any_source());
        edge.report(LAN, plan.group(1), RecordKind::ToInclude, &[]);
        edge.run(1000);
        assert_eq!(
            (edge.subscription(WAN, plan.group(1)), edge.stream(WAN)),
            (Filter::any_source(), vec![LAN])
        );
        edge.set_local(LAN, plan.group(1), Filter::default());
        assert_eq!(
            (edge.subscription(WAN, plan.group(1)), edge.stream(WAN)),
            (Filter::default(), vec![])
        );
    }
}
