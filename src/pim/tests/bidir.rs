//! Bidirectional groups.

use super::*;
use crate::wire::pim::{Cost, DfElection, Subtype};

const UP: Interface = Interface::Link(TO_RP);

fn configure(router: &mut Router, plan: Plan, now: Time) {
    let mut settings = Bench::settings(plan, plan.source(100));
    settings.static_rps[0].is_bidirectional = true;
    router.configure(settings);
    let interface = PimInterface {
        runs_bidir: true,
        ..PimInterface::new("link")
    };
    for link in [TO_SOURCE, TO_RP, DOWN, LAN] {
        router.set_link(now, link, &interface, &Bench::attachment(plan, link));
    }
}

fn winner(bench: &mut Bench, link: LinkId, neighbor: u32, metric: u32) {
    let message = DfElection {
        rpa: bench.rp(),
        sender_cost: Cost { preference: 1, metric },
        subtype: Subtype::Winner,
    };
    bench.receive(link, neighbor, Message::DfElection(message));
}

/// We are the DF on all links but that to the RPA, where neighbour 2 is, although the route leads to 1.
fn benches() -> [Bench; 2] {
    Bench::both().map(|mut bench| {
        configure(&mut bench.router, bench.plan, bench.now);
        bench.hello(TO_RP, 2, Hello::default());
        bench.wait(1);
        winner(&mut bench, TO_RP, 2, 5);
        bench
    })
}

#[test]
fn members_join_at_the_df_and_every_source_goes_up_and_down() {
    for mut bench in benches() {
        let shared = Entry::Shared(bench.rp());
        bench.data(2, Interface::Link(LAN));
        assert_eq!(bench.forwarding(2), (Interface::Link(LAN), vec![UP]));
        assert!(bench.take(Kind::Register).is_empty());

        bench.join_prune(DOWN, 10, &[shared, Entry::Source(bench.plan.source(1))], &[]);
        assert_eq!(
            bench.take_join_prunes(),
            [(TO_RP, bench.plan.neighbour(2), shared, true)]
        );
        assert_eq!(bench.forwarding(2).1, [UP, Interface::Link(DOWN)]);
        bench.data(1, UP);
        assert_eq!(bench.forwarding(1), (UP, vec![Interface::Link(DOWN)]));

        winner(&mut bench, TO_RP, 1, 2);
        bench.wait(4);
        let said = bench.take_join_prunes();
        assert!(
            said.contains(&(TO_RP, bench.plan.neighbour(1), shared, true)),
            "{said:?}"
        );
    }
}

#[test]
fn only_the_df_serves_a_link_or_picks_up_from_it() {
    for mut bench in benches() {
        bench.hosts(Filter::any_source());
        bench.data(1, UP);
        bench.data(2, Interface::Link(LAN));
        assert_eq!(bench.forwarding(1), (UP, vec![Interface::Link(LAN)]));

        bench.hello(LAN, 1, Hello::default());
        winner(&mut bench, LAN, 1, 1);
        assert_eq!(bench.forwarding(1), (UP, Vec::new()));
        assert!(!bench.inputs.contains_key(&bench.channel(2)));

        bench.hello(
            LAN,
            1,
            Hello {
                holdtime: Some(0),
                ..Hello::default()
            },
        );
        bench.wait(1);
        assert_eq!(bench.forwarding(2), (Interface::Link(LAN), vec![UP]));
    }
}

#[test]
fn a_restart_keeps_the_dfs_and_each_sources_input() {
    for mut bench in benches() {
        bench.join_prune(DOWN, 10, &[Entry::Shared(bench.rp())], &[]);
        bench.data(1, UP);
        bench.data(2, Interface::Link(LAN));
        let before = [1, 2].map(|source| bench.forwarding(source));

        let saved = serde_json::to_string(&bench.router.save()).unwrap();
        bench.router = Bench::router(bench.plan, bench.now);
        configure(&mut bench.router, bench.plan, bench.now);
        bench
            .router
            .restore(bench.now, serde_json::from_str(&saved).unwrap(), &bench.routes);
        bench.inputs.clear();
        bench.memberships.clear();
        bench.advance();
        assert_eq!([1, 2].map(|source| bench.forwarding(source)), before);
    }
}

/// "Stop Being DF" in Figure 1 of RFC 5015.
#[test]
fn joins_end_with_being_the_df_and_do_not_come_back_with_it() {
    for mut bench in benches() {
        bench.join_prune(DOWN, 10, &[Entry::Shared(bench.rp())], &[]);
        bench.data(1, UP);
        bench.data(2, Interface::Link(LAN));
        assert_eq!(bench.forwarding(1).1, [Interface::Link(DOWN)]);

        bench.hello(DOWN, 2, Hello::default());
        winner(&mut bench, DOWN, 2, 1);
        let holdtime = Some(0);
        bench.hello(
            DOWN,
            2,
            Hello {
                holdtime,
                ..Hello::default()
            },
        );
        bench.wait(1);
        assert_eq!(bench.forwarding(1).1, []);
        bench.join_prune(DOWN, 10, &[Entry::Shared(bench.rp())], &[]);
        assert_eq!(bench.forwarding(1).1, [Interface::Link(DOWN)]);
    }
}
