//! Trees, from the first Join to the last Prune.

use super::*;
use crate::pim::Interface::Link;
use crate::wire::pim::{self, RegisterStop};

fn register(channel: Channel, plan: Plan, has_data: bool) -> pim::Register {
    pim::Register {
        source: channel.source,
        group: channel.group,
        data: has_data.then(|| plan.datagram(channel.group, b"data")),
    }
}

#[test]
fn a_join_is_passed_on_refreshed_and_pruned_when_it_expires() {
    for mut bench in Bench::both() {
        let (neighbor, source) = (bench.plan.neighbour(1), Entry::Source(bench.plan.source(1)));
        bench.join_prune(DOWN, 10, &[source], &[]);
        assert_eq!(bench.forwarding(1), (Link(TO_SOURCE), vec![Link(DOWN)]));
        bench.wait(209);
        assert_eq!(bench.take_join_prunes(), [(TO_SOURCE, neighbor, source, true); 4]);
        bench.wait(1);
        assert_eq!(bench.take_join_prunes(), [(TO_SOURCE, neighbor, source, false)]);
        assert!(bench.router.groups.is_empty() && bench.inputs.is_empty() && bench.memberships.is_empty());
    }
}

#[test]
fn data_is_expected_once_and_only_of_a_source_specific_channel_that_is_joined_at_a_neighbor() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        bench.hosts(plan.include(&[1]));
        assert_eq!((bench.take_join_prunes().len(), &bench.expected[..]), (1, &[][..]));

        let channel = Channel {
            group: plan.ssm_group(1),
            source: plan.source(1),
        };
        // Source 2 is on the LAN, and there is no route to 3.
        let members = vec![(Link(DOWN), plan.include(&[1, 2, 3]).into())];
        bench
            .router
            .set_members(bench.now, channel.group, members, &bench.routes);
        bench.advance();
        bench.wait(200);
        assert_eq!(bench.expected, [channel]);
        assert!(bench.router.awaits_data(channel));

        let arrival = Some(Link(TO_SOURCE));
        bench.router.on_data(bench.now, channel, arrival, false, &bench.routes);
        assert!(!bench.router.awaits_data(channel));
    }
}

#[test]
fn the_last_hop_leaves_the_shared_tree_only_once_the_source_tree_brings_data() {
    for mut bench in Bench::both() {
        let (neighbor, source) = (bench.plan.neighbour(1), bench.plan.source(1));
        let shared = (TO_RP, neighbor, Entry::Shared(bench.rp()), true);
        let pruned = (TO_RP, neighbor, Entry::SourceOnShared(source), false);
        let joined = (TO_SOURCE, neighbor, Entry::Source(source), true);
        bench.hosts(Filter::any_source());
        assert_eq!(bench.take_join_prunes(), [shared]);

        bench.data(1, Link(TO_RP));
        assert_eq!(bench.take_join_prunes(), [joined]);
        assert_eq!(bench.forwarding(1), (Link(TO_RP), vec![Link(LAN)]));

        bench.data(1, Link(TO_SOURCE));
        assert_eq!(bench.take_join_prunes(), [pruned]);
        assert_eq!(bench.forwarding(1), (Link(TO_SOURCE), vec![Link(LAN)]));
        bench.wait(60);
        assert_eq!(bench.take_join_prunes(), [joined, shared, pruned]);

        // The source has ended, so its next packets have to come down the shared tree again.
        bench.router.on_flow_end(bench.channel(1));
        bench.wait(149);
        bench.sent.clear();
        bench.wait(1);
        let back = [
            (TO_SOURCE, neighbor, joined.2, false),
            (TO_RP, neighbor, pruned.2, true),
        ];
        assert_eq!(bench.take_join_prunes(), back);
    }
}

#[test]
fn a_source_that_is_pruned_downstream_is_pruned_upstream_until_a_join_comes_without_it() {
    for mut bench in Bench::both() {
        let neighbor = bench.plan.neighbour(1);
        let (shared, on_shared) = (Entry::Shared(bench.rp()), Entry::SourceOnShared(bench.plan.source(1)));
        bench.join_prune(DOWN, 10, &[shared], &[]);
        bench.sent.clear();
        bench.join_prune(DOWN, 10, &[shared], &[on_shared]);
        assert_eq!(bench.take_join_prunes(), [(TO_RP, neighbor, on_shared, false)]);
        assert_eq!(bench.forwarding(1).1, []);
        bench.join_prune(DOWN, 10, &[shared], &[]);
        assert_eq!(bench.take_join_prunes(), [(TO_RP, neighbor, on_shared, true)]);
    }
}

#[test]
fn a_dr_registers_until_it_is_stopped_probes_and_goes_on_if_nobody_answers() {
    for mut bench in Bench::both() {
        let channel = bench.channel(2);
        let stop = RegisterStop {
            group: channel.group,
            source: Some(channel.source),
        };
        bench.data(2, Link(LAN));
        assert_eq!(bench.forwarding(2), (Link(LAN), vec![Interface::Register]));
        bench
            .router
            .encapsulate(bench.now, register(channel, bench.plan, true), &bench.routes);
        bench.advance();
        assert_eq!(bench.take(Kind::Register)[0].destination, bench.rp());

        bench.receive_unicast(
            bench.plan.source(66),
            bench.plan.source(10),
            Message::RegisterStop(stop),
        );
        assert_eq!(
            (bench.forwarding(2).1.len(), bench.refusals(Reason::StopNotFromRp)),
            (1, 1)
        );
        bench.receive_unicast(bench.rp(), bench.plan.source(10), Message::RegisterStop(stop));
        bench.wait(24);
        assert_eq!(bench.forwarding(2).1, []);
        bench.wait(66);
        let probes: Vec<_> = bench
            .take(Kind::Register)
            .into_iter()
            .map(|packet| packet.message)
            .collect();
        assert_eq!(probes, [Message::Register(register(channel, bench.plan, false))]);
        assert_eq!(bench.forwarding(2).1, [Interface::Register]);
    }
}

#[test]
fn an_rp_forwards_registers_until_the_source_tree_brings_data() {
    for mut bench in Bench::both() {
        let (rp, dr) = (bench.rp(), bench.plan.source(9));
        let register = Message::Register(register(bench.channel(1), bench.plan, true));
        bench.receive_unicast(dr, rp, register.clone());
        assert_eq!(
            (bench.take(Kind::RegisterStop).len(), bench.refusals(Reason::NotTheRp)),
            (1, 1)
        );

        bench.own(rp);
        bench.receive_unicast(dr, rp, register.clone());
        assert_eq!((bench.take(Kind::RegisterStop).len(), bench.decapsulated), (1, 0));
        bench.join_prune(DOWN, 10, &[Entry::Shared(rp)], &[]);
        let joined = (
            TO_SOURCE,
            bench.plan.neighbour(1),
            Entry::Source(bench.plan.source(1)),
            true,
        );
        assert_eq!(bench.take_join_prunes(), [joined]);

        bench.receive_unicast(dr, rp, register.clone());
        assert_eq!((bench.take(Kind::RegisterStop).len(), bench.decapsulated), (0, 1));
        assert_eq!(bench.forwarding(1), (Interface::Register, vec![Link(DOWN)]));

        bench.data(1, Link(TO_SOURCE));
        bench.receive_unicast(dr, rp, register);
        assert_eq!((bench.take(Kind::RegisterStop).len(), bench.decapsulated), (1, 1));
        assert_eq!(bench.forwarding(1), (Link(TO_SOURCE), vec![Link(DOWN)]));
    }
}

#[test]
fn a_new_rp_behind_the_same_neighbour_is_joined_and_nothing_is_pruned() {
    for mut bench in Bench::both() {
        let new_rp = bench.plan.source(101);
        bench.route(new_rp, TO_RP, Some(1));
        bench.hosts(Filter::any_source());
        bench.sent.clear();
        bench.router.configure(Bench::settings(bench.plan, new_rp));
        bench.advance();
        let joined = (TO_RP, bench.plan.neighbour(1), Entry::Shared(new_rp), true);
        assert_eq!(bench.take_join_prunes(), [joined]);
        bench.join_prune(DOWN, 10, &[Entry::Shared(bench.rp())], &[]);
        assert_eq!((bench.memberships.len(), bench.refusals(Reason::OtherRp)), (1, 1));
    }
}

#[test]
fn a_program_on_the_router_is_a_source_on_its_link() {
    for mut bench in Bench::both() {
        let own = bench.plan.source(10);
        let mut attachment = Bench::attachment(bench.plan, LAN);
        attachment.own_addresses.push(own);
        bench
            .router
            .set_link(bench.now, LAN, &PimInterface::new("link"), &attachment);
        bench.own(own);
        bench.join_prune(DOWN, 10, &[Entry::Source(own)], &[]);
        bench.data(10, Link(LAN));
        assert_eq!(bench.forwarding(10), (Link(LAN), vec![Link(DOWN), Interface::Register]));
    }
}

#[test]
fn a_group_takes_no_more_sources_than_its_limit() {
    let mut bench = Bench::new(both()[0]);
    let sources = (1..=MAX_SOURCES_OF_GROUP as u32 + 5).map(|number| Entry::Source(bench.plan.source(number)));
    bench.join_prune(DOWN, 10, &Vec::from_iter(sources), &[]);
    assert_eq!(
        (bench.router.source_count, bench.refusals(Reason::StateLimit)),
        (MAX_SOURCES_OF_GROUP, 5)
    );
}

/// A sample of the restart state's format, which every later release has to read.
#[test]
fn a_saved_router_forwards_as_before_and_keeps_its_generation_id() {
    let mut bench = Bench::new(both()[0]);
    bench.router = Bench::router(bench.plan, bench.now);
    let saved = serde_json::from_str(include_str!("saved-router-1.json")).unwrap();
    bench.router.restore(bench.now, saved, &bench.routes);
    bench.advance();
    assert_eq!(bench.forwarding(1), (Link(TO_SOURCE), vec![Link(DOWN)]));
    assert_eq!(bench.router.links[&DOWN].generation_id, 3);
    assert_eq!(
        bench.router.rp_of(bench.plan.group(1)).map(|rp| rp.address),
        Some(bench.plan.source(7))
    );
}
