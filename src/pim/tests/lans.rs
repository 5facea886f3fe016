//! Links with several routers.

use super::*;
use crate::pim::Interface::Link;
use crate::wire::pim::{Assert, LanPruneDelay};

fn assert_with(bench: &Bench, preference: u32) -> Message {
    Message::Assert(Assert {
        group: bench.plan.group(1),
        source: Some(bench.plan.source(1)),
        rpt_bit: false,
        preference,
        metric: 0,
    })
}

fn with_priority(priority: u32) -> Hello {
    Hello {
        dr_priority: Some(priority),
        ..Hello::default()
    }
}

#[test]
fn the_dr_is_elected_by_priority_only_while_everybody_has_one() {
    for mut bench in Bench::both() {
        let dr = |bench: &Bench| bench.router.links[&LAN].other_dr;
        bench.hello(LAN, 20, with_priority(0));
        assert_eq!(dr(&bench), None);
        bench.hello(LAN, 2, with_priority(2));
        assert_eq!(dr(&bench), Some(bench.plan.neighbour(2)));
        bench.hello(LAN, 3, Hello::default());
        assert_eq!(dr(&bench), Some(bench.plan.neighbour(20)));
    }
}

#[test]
fn hosts_are_served_once_the_dr_has_timed_out() {
    for mut bench in Bench::both() {
        let holdtime = Some(105);
        bench.hello(
            LAN,
            20,
            Hello {
                holdtime,
                ..with_priority(1)
            },
        );
        bench.hosts(bench.plan.include(&[1]));
        bench.wait(104);
        assert_eq!(bench.take_join_prunes(), []);
        bench.wait(1);
        assert_eq!(bench.take_join_prunes().len(), 1);
        assert_eq!(bench.forwarding(1), (Link(TO_SOURCE), vec![Link(LAN)]));
    }
}

#[test]
fn only_neighbours_are_heard_and_a_new_one_is_greeted_before_it_is_joined() {
    for mut bench in Bench::both() {
        let source = bench.plan.source(1);
        bench.join_prune(LAN, 10, &[Entry::Source(source)], &[]);
        assert_eq!((bench.inputs.len(), bench.refusals(Reason::NotANeighbor)), (0, 1));

        bench.route(source, TO_SOURCE, Some(7));
        bench.hosts(bench.plan.include(&[1]));
        assert!(bench.sent.is_empty());
        let secondary_addresses = vec![bench.plan.neighbour(7)];
        bench.hello(
            TO_SOURCE,
            2,
            Hello {
                secondary_addresses,
                ..Hello::default()
            },
        );
        assert_eq!(bench.sent[0].1.message.kind(), Kind::Hello);
        assert_eq!(
            bench.take_join_prunes(),
            [(TO_SOURCE, bench.plan.neighbour(2), Entry::Source(source), true)]
        );
    }
}

#[test]
fn a_prune_waits_for_the_slowest_routers_override_and_is_echoed() {
    for mut bench in Bench::both() {
        let source = Entry::Source(bench.plan.source(1));
        for (neighbor, override_interval) in [(1, 100), (2, 8500)] {
            let lan_prune_delay = Some(LanPruneDelay {
                tracking_support: false,
                propagation_delay: 100,
                override_interval,
            });
            bench.hello(
                DOWN,
                neighbor,
                Hello {
                    lan_prune_delay,
                    ..Hello::default()
                },
            );
        }
        bench.join_prune(DOWN, 10, &[source], &[]);
        bench.join_prune(DOWN, 10, &[], &[source]);
        bench.wait(8);
        assert_eq!(bench.forwarding(1).1, [Link(DOWN)]);
        bench.wait(1);
        assert!(
            bench
                .take_join_prunes()
                .contains(&(DOWN, bench.plan.neighbour(10), source, false))
        );
        assert!(bench.memberships.is_empty());
    }
}

#[test]
fn another_routers_prune_is_overridden_and_its_join_stands_for_ours() {
    for mut bench in Bench::both() {
        let neighbor = bench.plan.neighbour(1);
        let (shared, on_shared) = (Entry::Shared(bench.rp()), Entry::SourceOnShared(bench.plan.source(1)));
        bench.hello(TO_RP, 2, Hello::default());
        bench.hosts(Filter::any_source());
        for pruned in [shared, on_shared] {
            bench.sent.clear();
            bench.join_prune(TO_RP, 1, &[], &[pruned]);
            bench.wait(3);
            assert_eq!(bench.take_join_prunes(), [(TO_RP, neighbor, pruned, true)]);
        }
        bench.join_prune(TO_RP, 1, &[shared], &[]);
        bench.wait(65);
        assert_eq!(bench.take_join_prunes(), []);
        bench.hello(
            TO_RP,
            1,
            Hello {
                generation_id: Some(2),
                ..Hello::default()
            },
        );
        bench.wait(3);
        assert_eq!(bench.take_join_prunes(), [(TO_RP, neighbor, shared, true)]);
    }
}

#[test]
fn a_router_asserts_only_for_what_it_gets_and_a_loser_forwards_again_when_the_winner_goes() {
    for mut bench in Bench::both() {
        bench.hello(DOWN, 2, Hello::default());
        bench.join_prune(DOWN, 10, &[Entry::Source(bench.plan.source(1))], &[]);
        bench.data(1, Link(DOWN));
        bench.data(1, Link(DOWN));
        assert_eq!(bench.take(Kind::Assert), []);
        bench.data(1, Link(TO_SOURCE));
        bench.data(1, Link(DOWN));
        assert_eq!(bench.take(Kind::Assert).len(), 1);

        bench.receive(DOWN, 2, assert_with(&bench, 1));
        assert_eq!(bench.forwarding(1).1, []);
        assert!(!bench.take_join_prunes()[0].3);
        bench.hello(
            DOWN,
            2,
            Hello {
                holdtime: Some(0),
                ..Hello::default()
            },
        );
        assert_eq!(bench.forwarding(1).1, [Link(DOWN)]);
    }
}

#[test]
fn joins_go_to_the_assert_winner_while_its_link_is_the_way_to_the_source() {
    for mut bench in Bench::both() {
        let source = bench.plan.source(1);
        let [first, second] = [1, 2].map(|number| bench.plan.neighbour(number));
        bench.hello(TO_SOURCE, 2, Hello::default());
        bench.hosts(bench.plan.include(&[1]));
        bench.sent.clear();
        bench.receive(TO_SOURCE, 2, assert_with(&bench, 200));
        bench.wait(3);
        assert_eq!(
            bench.take_join_prunes(),
            [(TO_SOURCE, second, Entry::Source(source), true)]
        );

        bench.route(source, TO_RP, Some(1));
        bench.sent.clear();
        bench.route(source, TO_SOURCE, Some(1));
        assert_eq!(
            bench.take_join_prunes()[0],
            (TO_SOURCE, first, Entry::Source(source), true)
        );
    }
}

/// The rows of Figure 6 that say "See".
#[test]
fn any_prune_to_the_sources_neighbour_is_overridden_and_a_join_stands_for_ours() {
    for mut bench in Bench::both() {
        let source = bench.plan.source(1);
        let our_join = (TO_SOURCE, bench.plan.neighbour(1), Entry::Source(source), true);
        bench.hello(TO_SOURCE, 2, Hello::default());
        bench.hosts(bench.plan.include(&[1]));
        for pruned in [
            Entry::Source(source),
            Entry::SourceOnShared(source),
            Entry::Shared(bench.rp()),
        ] {
            bench.sent.clear();
            bench.join_prune(TO_SOURCE, 2, &[], &[pruned]);
            bench.wait(3);
            assert_eq!(bench.take_join_prunes(), []);
            bench.join_prune(TO_SOURCE, 1, &[], &[pruned]);
            bench.wait(3);
            assert_eq!(bench.take_join_prunes(), [our_join], "{pruned:?}");
        }
        bench.join_prune(TO_SOURCE, 1, &[Entry::Source(source)], &[]);
        bench.wait(65);
        assert_eq!(bench.take_join_prunes(), []);
        bench.wait(20);
        assert_eq!(bench.take_join_prunes(), [our_join]);
    }
}

/// Rows of "I Am Assert Loser" in Figures 8 and 9.
#[test]
fn a_loser_forwards_again_when_it_is_joined_or_the_winner_restarts() {
    let of_generation = |generation| Hello {
        generation_id: Some(generation),
        ..Hello::default()
    };
    for is_shared in [false, true] {
        for mut bench in Bench::both() {
            let source = bench.plan.source(1);
            let (entry, input) = if is_shared {
                (Entry::Shared(bench.rp()), TO_RP)
            } else {
                (Entry::Source(source), TO_SOURCE)
            };
            let lose = |bench: &mut Bench| {
                let assert = Assert {
                    group: bench.plan.group(1),
                    source: Some(source),
                    rpt_bit: is_shared,
                    preference: 1,
                    metric: 0,
                };
                bench.receive(DOWN, 2, Message::Assert(assert));
                assert_eq!(bench.forwarding(1).1, []);
            };
            bench.hello(DOWN, 2, of_generation(1));
            bench.join_prune(DOWN, 10, &[entry], &[]);
            bench.data(1, Link(input));

            lose(&mut bench);
            bench.join_prune(DOWN, 10, &[entry], &[]);
            assert_eq!(bench.forwarding(1).1, [Link(DOWN)]);
            lose(&mut bench);
            bench.hello(DOWN, 2, of_generation(2));
            assert_eq!(bench.forwarding(1).1, [Link(DOWN)]);
        }
    }
}
