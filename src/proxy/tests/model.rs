//! Forwarding equals a naive model of who wants what.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::membership::Listener;

#[derive(Clone, Debug)]
struct Demand {
    viewer: usize,
    group: u32,
    exclude: bool,
    sources: Vec<u32>,
}

impl Demand {
    fn covers(&self, source: u32) -> bool {
        self.sources.contains(&source) != self.exclude
    }
}

const VIEWERS: [PortId; 4] = [LAN, LAN, LAN, LAN2];

struct Network {
    edge: Edge,
    viewers: Vec<Host>,
    /// What the provider has been told of each group.
    provider: BTreeMap<IpAddr, Listener>,
}

impl Network {
    fn step(&mut self) {
        self.edge.now = self.edge.now + Duration::from_millis(100);
        let now = self.edge.now;
        self.edge.settle();
        for (n, viewer) in self.viewers.iter_mut().enumerate() {
            viewer
                .advance(now)
                .into_iter()
                .for_each(|message| self.edge.hear(VIEWERS[n], 21 + n as u32, message));
        }
        for (port, packet) in std::mem::take(&mut self.edge.sent) {
            for (viewer, _) in self.viewers.iter_mut().zip(VIEWERS).filter(|&(_, lan)| lan == port) {
                viewer.handle(now, packet.clone()).unwrap();
            }
            let Message::Report(records) = packet.message else {
                continue;
            };
            for Record { kind, group, sources } in records {
                self.provider
                    .entry(group)
                    .or_default()
                    .apply(kind, &sources.into(), at(9999));
            }
        }
    }
}

fn any_wish() -> impl Strategy<Value = Demand> {
    (0..VIEWERS.len(), 1..3u32, prop::bool::weighted(0.3), few_sources()).prop_map(
        |(viewer, group, exclude, sources)| Demand {
            viewer,
            group,
            exclude,
            sources,
        },
    )
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn forwarding_and_the_upstream_follow_the_viewers(
        family in any_family(),
        tracking in any::<bool>(),
        wishes in prop::collection::vec((any_wish(), 1..25usize), 1..12),
    ) {
        let plan = Plan(family);
        let edge = Edge::with(plan, |_| {}, |lan| {
            lan.explicit_tracking = tracking;
            (lan.timers.query_interval, lan.timers.query_response_interval) = (seconds(4), seconds(1));
        });
        let mut network = Network { edge, viewers: Vec::new(), provider: BTreeMap::new() };
        for seed in 0..VIEWERS.len() {
            network.viewers.push(Host::new(family, Version::V3, None, seed as u64));
            network.viewers[seed].set_link(Some(plan.link(1)));
        }
        let mut model = BTreeMap::<_, Demand>::new();
        let wanted = |model: &BTreeMap<_, Demand>, source, group| {
            let wishes = model.values().filter(|wish| wish.group == group && wish.covers(source));
            Vec::from_iter(BTreeSet::from_iter(wishes.map(|wish| VIEWERS[wish.viewer])))
        };
        let channels = || (1..=5).flat_map(|source| [(source, 1), (source, 2)]);
        for (wish, steps) in wishes {
            let filter = if wish.exclude { plan.exclude(&wish.sources) } else { plan.include(&wish.sources) };
            network.viewers[wish.viewer].set_filter(network.edge.now, plan.group(wish.group), filter);
            model.insert((wish.viewer, wish.group), wish);
            for _ in 0..steps {
                network.step();
                for (source, group) in channels() {
                    let outputs = network.edge.data(WAN, plan.source(source), plan.group(group));
                    prop_assert!(wanted(&model, source, group).iter().all(|lan| outputs.contains(lan)), "a viewer is cut");
                }
            }
        }
        (0..300).for_each(|_| network.step());
        for (source, group) in channels() {
            let lans = wanted(&model, source, group);
            let told = network.provider.get(&plan.group(group)).is_some_and(|it| it.filter().admits(plan.source(source)));
            prop_assert_eq!(told, !lans.is_empty());
            prop_assert_eq!(network.edge.data(WAN, plan.source(source), plan.group(group)), lans);
        }
    }
}
