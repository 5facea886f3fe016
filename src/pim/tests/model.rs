//! Any events in any order.

use proptest::prelude::*;

use super::*;
use crate::testing::{any_family, few_sources, seeded};
use crate::wire::pim::{self, Assert};

#[derive(Clone, Debug)]
enum Event {
    Hello {
        neighbor: u32,
        generation_id: u32,
        holdtime: u16,
    },
    JoinPrune {
        is_for_us: bool,
        joins: Vec<u32>,
        prunes: Vec<u32>,
    },
    Assert {
        neighbor: u32,
        source: u32,
        rpt_bit: bool,
        preference: u32,
    },
    Register(u32),
    Hosts {
        excludes: bool,
        sources: Vec<u32>,
    },
    Data(u32),
    FlowEnd(u32),
    Route(u32),
    BecomeRp,
    Flap,
    Wait(u64),
}

fn event() -> impl Strategy<Value = Event> {
    let entries = || prop::collection::vec(0..5_u32, 0..3);
    prop_oneof![
        (prop::sample::select(&[1, 2, 20][..]), 0..2_u32, 0..200_u16).prop_map(
            |(neighbor, generation_id, holdtime)| {
                Event::Hello {
                    neighbor,
                    generation_id,
                    holdtime,
                }
            }
        ),
        (any::<bool>(), entries(), entries()).prop_map(|(is_for_us, joins, prunes)| Event::JoinPrune {
            is_for_us,
            joins,
            prunes
        }),
        (1..3_u32, 0..3_u32, any::<bool>(), 100..120_u32).prop_map(|(neighbor, source, rpt_bit, preference)| {
            Event::Assert {
                neighbor,
                source,
                rpt_bit,
                preference,
            }
        }),
        (1..3_u32).prop_map(Event::Register),
        (any::<bool>(), few_sources()).prop_map(|(excludes, sources)| Event::Hosts { excludes, sources }),
        (1..3_u32).prop_map(Event::Data),
        (1..3_u32).prop_map(Event::FlowEnd),
        prop::sample::select(&[1, 2, 100][..]).prop_map(Event::Route),
        Just(Event::BecomeRp),
        Just(Event::Flap),
        (0..90_u64).prop_map(Event::Wait),
    ]
}

fn entries(bench: &Bench, numbers: &[u32]) -> Vec<Entry> {
    let entry = |&number| match number {
        0 => Entry::Shared(bench.rp()),
        1 | 2 => Entry::Source(bench.plan.source(number)),
        _ => Entry::SourceOnShared(bench.plan.source(number - 2)),
    };
    numbers.iter().map(entry).collect()
}

fn apply(bench: &mut Bench, link: LinkId, event: Event) {
    let plan = bench.plan;
    let group = plan.group(1);
    match event {
        Event::Hello {
            neighbor,
            generation_id,
            holdtime,
        } => {
            let hello = Hello {
                generation_id: Some(generation_id),
                holdtime: Some(holdtime),
                ..Hello::default()
            };
            bench.hello(link, neighbor, hello);
        }
        Event::JoinPrune {
            is_for_us,
            joins,
            prunes,
        } => {
            let [joins, prunes] = [joins, prunes].map(|numbers| entries(bench, &numbers));
            bench.join_prune(link, if is_for_us { 10 } else { 1 }, &joins, &prunes);
        }
        Event::Assert {
            neighbor,
            source,
            rpt_bit,
            preference,
        } => {
            let source = (source > 0).then(|| plan.source(source));
            let assert = Assert {
                group,
                source,
                rpt_bit,
                preference,
                metric: 20,
            };
            bench.receive(link, neighbor, Message::Assert(assert));
        }
        Event::Register(source) => {
            let register = pim::Register {
                source: plan.source(source),
                group,
                data: None,
            };
            bench.receive_unicast(plan.source(9), bench.rp(), Message::Register(register));
        }
        Event::Hosts {
            excludes: true,
            sources,
        } => bench.hosts(plan.exclude(&sources)),
        Event::Hosts { sources, .. } => bench.hosts(plan.include(&sources)),
        Event::Data(source) => bench.data(source, Interface::Link(link)),
        Event::FlowEnd(source) => bench.router.on_flow_end(bench.channel(source)),
        Event::Route(address) => bench.route(plan.source(address), link, Some(1)),
        Event::BecomeRp => bench.own(bench.rp()),
        Event::Flap => {
            let actions = bench.router.remove_link(link);
            bench.execute(actions);
            bench.memberships.remove(&(Interface::Link(link), group));
            bench.inputs.retain(|_, input| *input != Interface::Link(link));
            bench.router.set_link(
                bench.now,
                link,
                &PimInterface::new("link"),
                &Bench::attachment(plan, link),
            );
        }
        Event::Wait(time) => bench.wait(time),
    }
    bench.advance();
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn whatever_happens_all_state_ends_after_its_causes(
        family in any_family(),
        events in prop::collection::vec((1..=4_u32, event()), 0..40),
    ) {
        let mut bench = Bench::new(Plan(family));
        for (link, event) in events {
            apply(&mut bench, LinkId(link), event);
            let held: usize = bench.router.groups.values().map(|group| group.sources.len()).sum();
            prop_assert_eq!((bench.inputs.len(), bench.router.source_count), (held, held));
        }
        bench.hosts(Filter::default());
        bench.router.forget_flows();
        bench.advance();
        bench.wait(600);
        prop_assert!(bench.router.groups.is_empty(), "{:#?}", bench.router.groups);
        prop_assert!(bench.inputs.is_empty() && bench.memberships.is_empty());
    }

    #[test]
    fn a_restart_changes_no_forwarding(
        family in any_family(),
        events in prop::collection::vec((1..=4_u32, event()), 0..30),
    ) {
        let mut bench = Bench::new(Plan(family));
        for (link, event) in events {
            apply(&mut bench, LinkId(link), event);
        }
        // Prunes that are pending are not saved.
        bench.wait(3);
        bench.router.on_route_change();
        bench.advance();
        let group = bench.plan.group(1);
        let members = bench.router.groups.get(&group).map(|state| state.shared.members.clone()).unwrap_or_default();
        let saved = serde_json::to_string(&bench.router.save()).unwrap();
        let before = (std::mem::take(&mut bench.inputs), std::mem::take(&mut bench.memberships));

        bench.router = Bench::router(bench.plan, bench.now);
        bench.router.restore(bench.now, serde_json::from_str(&saved).unwrap(), &bench.routes);
        let members = members.iter().map(|(interface, demand)| (interface, demand.clone())).collect();
        bench.router.set_members(bench.now, group, members, &bench.routes);
        bench.advance();
        prop_assert_eq!((bench.inputs, bench.memberships), before);
    }
}
