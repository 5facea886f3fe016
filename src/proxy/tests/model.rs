//! Forwarding equals a naive model of who wants what.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::membership::Listener;

#[derive(Clone, Debug)]
struct Interest {
    viewer: usize,
    group: u32,
    exclude: bool,
    sources: Vec<u32>,
}

impl Interest {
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
        for (index, viewer) in self.viewers.iter_mut().enumerate() {
            for message in viewer.advance(now) {
                self.edge.hear(VIEWERS[index], 21 + index as u32, message);
            }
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

fn any_interest() -> impl Strategy<Value = Interest> {
    (0..VIEWERS.len(), 1..3u32, prop::bool::weighted(0.3), few_sources()).prop_map(
        |(viewer, group, exclude, sources)| Interest {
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
        interests in prop::collection::vec((any_interest(), 1..25usize), 1..12),
    ) {
        let plan = Plan(family);
        let edge = Edge::with(plan, |_| {}, |lan| {
            lan.explicit_tracking = tracking;
            lan.timers.query_interval = seconds(4);
            lan.timers.query_response_interval = seconds(1);
        });
        let mut network = Network { edge, viewers: Vec::new(), provider: BTreeMap::new() };
        for seed in 0..VIEWERS.len() {
            network.viewers.push(Host::new(family, Version::V3, None, seed as u64));
            network.viewers[seed].set_link(Some(plan.link(1)));
        }
        let mut model = BTreeMap::<_, Interest>::new();
        let wanted = |model: &BTreeMap<_, Interest>, source, group| {
            let interests = model.values().filter(|interest| interest.group == group && interest.covers(source));
            Vec::from_iter(BTreeSet::from_iter(interests.map(|interest| VIEWERS[interest.viewer])))
        };
        let channels = || (1..=5).flat_map(|source| [(source, 1), (source, 2)]);
        for (interest, steps) in interests {
            let sources = &interest.sources;
            let filter = if interest.exclude { plan.exclude(sources) } else { plan.include(sources) };
            network.viewers[interest.viewer].set_filter(network.edge.now, plan.group(interest.group), filter);
            model.insert((interest.viewer, interest.group), interest);
            for _ in 0..steps {
                network.step();
                for (source, group) in channels() {
                    let outputs = network.edge.data(WAN, plan.source(source), plan.group(group));
                    let lans = wanted(&model, source, group);
                    prop_assert!(lans.iter().all(|lan| outputs.contains(lan)), "a viewer is cut");
                }
            }
        }
        for _ in 0..300 {
            network.step();
        }
        for (source, group) in channels() {
            let lans = wanted(&model, source, group);
            let provider = network.provider.get(&plan.group(group));
            let told = provider.is_some_and(|listener| listener.filter().admits(plan.source(source)));
            prop_assert_eq!(told, !lans.is_empty());
            prop_assert_eq!(network.edge.data(WAN, plan.source(source), plan.group(group)), lans);
        }
    }
}
