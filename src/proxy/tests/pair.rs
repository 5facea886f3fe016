//! Two routers and a viewer on one LAN. The first router has the lower address.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::time::Time;

const STEP: Duration = Duration::from_millis(50);
/// Darkness and doubling together, after any one event.
const TOLERATED: Duration = Duration::from_secs(2);
/// The kernel's pause between two reports of a wrong interface.
const UPCALL_PAUSE: Duration = Duration::from_secs(3);

struct Router {
    edge: Edge,
    lan: Attachment,
    last_upcall: Option<Time>,
}

impl Router {
    fn start(plan: Plan, now: Time, number: u32) -> Self {
        let lan = Attachment {
            address: plan.neighbour(number),
            ..plan.link(1)
        };
        let mut edge = Edge::without_ports(plan, now);
        edge.add_upstream(WAN, |_| {});
        let settings = PortConfig::Downstream(Downstream::new("lan").into(), Census::default());
        edge.proxy.add_port(LAN, Port::new(plan.0, settings, 1));
        edge.set_link(LAN, Some(lan.clone()));
        Self {
            edge,
            lan,
            last_upcall: None,
        }
    }

    fn runs(&self, id: PortId) -> bool {
        self.edge.proxy.port(id).is_some_and(|port| port.link.is_some())
    }

    /// Like [`Edge::stream`], with the kernel's limit on upcalls.
    fn receive(&mut self, arrival: PortId) -> Vec<PortId> {
        let channel = self.edge.channel();
        let route = self.edge.kernel.get(&channel);
        if route.is_some_and(|(route, _)| route.input != arrival) {
            let is_paused = self
                .last_upcall
                .is_some_and(|last| self.edge.now.since(last) <= UPCALL_PAUSE);
            if is_paused {
                *self.edge.wrong_interface.entry(channel).or_default() += 1;
                return Vec::new();
            }
            self.last_upcall = Some(self.edge.now);
        }
        self.edge.stream(arrival)
    }
}

struct Pair {
    plan: Plan,
    now: Time,
    routers: [Router; 2],
    viewer: Host,
}

#[derive(Clone, Copy, Debug)]
enum Mishap {
    Restart,
    Overrun,
    LanOutage(u64),
    WanOutage(u64),
}

impl Pair {
    fn settled(plan: Plan) -> Self {
        let mut viewer = Host::new(plan.0, Version::V3, None, 1);
        viewer.set_link(Some(plan.link(1)));
        viewer.set_filter(at(0), plan.group(1), Filter::any_source());
        let mut pair = Self {
            plan,
            now: at(0),
            routers: [10, 11].map(|number| Router::start(plan, at(0), number)),
            viewer,
        };
        pair.run(20);
        assert_eq!((pair.run(5), pair.queriers()), (Duration::ZERO, [true, false]));
        pair
    }

    fn queriers(&self) -> [bool; 2] {
        self.routers.each_ref().map(|router| {
            router
                .edge
                .proxy
                .port(LAN)
                .and_then(|lan| lan.router())
                .unwrap()
                .is_querier()
        })
    }

    /// Passes on what each node has said on the LAN.
    fn exchange_messages(&mut self) {
        let reports = self.viewer.advance(self.now).into_iter();
        let mut said: Vec<_> = reports
            .map(|report| Packet::new(self.plan.neighbour(21), 0, report).encode())
            .collect();
        for Router { edge, .. } in &mut self.routers {
            edge.now = self.now;
            edge.settle();
            said.extend(edge.discovery.drain(..).map(|(_, packet)| packet.encode()));
            for (_, query) in edge.sent.drain(..).filter(|&(id, _)| id == LAN) {
                said.push(query.encode());
                self.viewer.handle(self.now, query).unwrap();
            }
        }
        for router in self.routers.iter_mut().filter(|router| router.runs(LAN)) {
            for bytes in &said {
                router.edge.proxy.on_packet(self.now, LAN, bytes);
            }
            router.edge.settle();
        }
    }

    /// Returns how many copies of one datagram reach the viewer.
    fn send_datagram(&mut self) -> usize {
        let forwards = self.routers.each_mut().map(|router| {
            let is_joined = router.runs(WAN) && !router.edge.subscription(WAN, self.plan.group(1)).is_empty();
            is_joined && router.receive(WAN).contains(&LAN)
        });
        for (router, other_forwards) in self.routers.iter_mut().zip([forwards[1], forwards[0]]) {
            if other_forwards && router.runs(LAN) {
                assert_eq!(router.receive(LAN), [], "the other router's stream is sent upstream");
            }
        }
        forwards.into_iter().filter(|&forwards| forwards).count()
    }

    /// Returns for how long the picture was dark or doubled.
    fn run(&mut self, duration: u64) -> Duration {
        let end = self.now + seconds(duration);
        let mut disturbed = Duration::ZERO;
        while self.now < end {
            self.now = self.now + STEP;
            self.exchange_messages();
            if self.send_datagram() != 1 {
                disturbed += STEP;
            }
        }
        disturbed
    }

    fn link_returns(&mut self, index: usize, id: PortId) {
        let router = &mut self.routers[index];
        router.lan.run += 1;
        router.edge.set_link(id, Some(router.lan.clone()));
    }

    fn suffer(&mut self, index: usize, mishap: Mishap) -> Duration {
        let mut disturbed = Duration::ZERO;
        match mishap {
            Mishap::Restart => self.routers[index] = Router::start(self.plan, self.now, 10 + index as u32),
            Mishap::Overrun => {
                self.link_returns(index, WAN);
                self.link_returns(index, LAN);
            }
            Mishap::LanOutage(duration) | Mishap::WanOutage(duration) => {
                let id = if matches!(mishap, Mishap::LanOutage(_)) {
                    LAN
                } else {
                    WAN
                };
                self.routers[index].edge.set_link(id, None);
                disturbed = self.run(duration);
                self.link_returns(index, id);
            }
        }
        disturbed + self.run(20)
    }
}

#[test]
fn a_querier_without_an_upstream_gives_way_at_once_and_for_as_long_as_it_has_none() {
    for plan in both() {
        let mut pair = Pair::settled(plan);
        pair.routers[0].edge.set_link(WAN, None);
        assert!(pair.run(600) <= 2 * STEP);
        assert_eq!(pair.queriers(), [false, true]);
    }
}

#[test]
fn a_router_without_an_upstream_stays_the_querier_while_it_is_alone() {
    for plan in both() {
        let mut edge = Edge::new(plan);
        edge.set_link(WAN, None);
        edge.run(600);
        edge.join(LAN, plan.group(1));
        assert_eq!(edge.stream(LAN2), [LAN]);
    }
}

#[test]
fn the_election_follows_a_low_virtual_address() {
    for plan in both() {
        let mut pair = Pair::settled(plan);
        for master in [1, 0, 1] {
            for (index, router) in pair.routers.iter_mut().enumerate() {
                let address = if index == master {
                    plan.neighbour(1)
                } else {
                    router.lan.address
                };
                router.edge.set_link(
                    LAN,
                    Some(Attachment {
                        address,
                        own_addresses: vec![address],
                        ..router.lan.clone()
                    }),
                );
            }
            assert!(pair.run(20) < TOLERATED);
            assert_eq!(pair.queriers(), [master == 0, master == 1]);
        }
    }
}

#[test]
fn only_a_sender_of_the_lan_itself_goes_upstream_while_another_router_is_there() {
    let plan = Plan(Family::Ipv4);
    let mut edge = Edge::with(plan, |_| {}, |_| {});
    edge.hear(LAN, 11, Message::Query(plan.query(None, &[])));
    assert_eq!(
        [edge.stream(LAN), edge.data(LAN, plan.neighbour(21), plan.group(1))],
        [vec![], vec![WAN]]
    );
    edge.run(256);
    assert_eq!(edge.stream(LAN), [WAN]);
}

fn any_mishap() -> impl Strategy<Value = Mishap> {
    let duration = || prop::sample::select(&[0, 1, 2, 5, 40, 300][..]);
    prop_oneof![
        Just(Mishap::Restart),
        Just(Mishap::Overrun),
        duration().prop_map(Mishap::LanOutage),
        duration().prop_map(Mishap::WanOutage)
    ]
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn no_mishap_of_either_router_costs_the_viewer_two_seconds(
        family in any_family(),
        mishaps in prop::collection::vec((0..2usize, any_mishap()), 1..5),
    ) {
        let mut pair = Pair::settled(Plan(family));
        for (index, mishap) in mishaps {
            let disturbed = pair.suffer(index, mishap);
            prop_assert!(disturbed < TOLERATED, "{mishap:?} of router {index} cost {disturbed:?}");
            prop_assert_eq!((pair.run(1), pair.queriers()), (Duration::ZERO, [true, false]));
        }
    }
}
