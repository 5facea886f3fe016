//! PIM in virtual time: each state machine alone, and one router among scripted neighbours.

mod bidir;
mod election;
mod figures;
mod lans;
mod model;
mod rps;
mod trees;

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::{Pim, PimInterface, StaticRp};

use super::*;
use crate::membership::{Attachment, Filter};
use crate::testing::{Plan, at, both, seconds};
use crate::wire::pim::{Entry, GroupSet, Hello, JoinPrune};

/// Towards source 1, towards the RP, to downstream routers, and to hosts with source 2 among them.
const TO_SOURCE: LinkId = LinkId(1);
const TO_RP: LinkId = LinkId(2);
const DOWN: LinkId = LinkId(3);
const LAN: LinkId = LinkId(4);

#[derive(Default)]
struct Routes(BTreeMap<IpAddr, UnicastRoute>);

impl Mrib for Routes {
    fn route_to(&self, address: IpAddr) -> Option<UnicastRoute> {
        self.0.get(&address).copied()
    }
}

/// The router is number 10 on every link, and neighbour 1 is on all but the LAN.
struct Bench {
    plan: Plan,
    now: Time,
    router: Router,
    routes: Routes,
    sent: Vec<(Option<LinkId>, Packet)>,
    decapsulated: usize,
    memberships: BTreeMap<(Interface, IpAddr), Demand>,
    inputs: BTreeMap<Channel, Interface>,
    expected: Vec<Channel>,
}

impl Bench {
    fn both() -> [Self; 2] {
        both().map(Self::new)
    }

    fn settings(plan: Plan, rp: IpAddr) -> Pim {
        let rp = StaticRp {
            address: rp,
            groups: None,
            overrides: false,
            is_bidirectional: false,
            vrfs: Vec::new(),
        };
        Pim {
            static_rps: vec![rp],
            ..Pim::new(plan.0)
        }
    }

    fn router(plan: Plan, now: Time) -> Router {
        let mut router = Router::new(now, Self::settings(plan, plan.source(100)), 7761);
        for link in [TO_SOURCE, TO_RP, DOWN, LAN] {
            router.set_link(now, link, &PimInterface::new("link"), &Self::attachment(plan, link));
        }
        router
    }

    fn attachment(plan: Plan, link: LinkId) -> Attachment {
        let mut attachment = plan.link(1);
        attachment
            .subnets
            .extend((link == LAN).then(|| ipnet::IpNet::from(plan.source(2))));
        attachment
    }

    fn new(plan: Plan) -> Self {
        let mut bench = Self {
            plan,
            now: at(0),
            router: Self::router(plan, at(0)),
            routes: Routes::default(),
            sent: Vec::new(),
            decapsulated: 0,
            memberships: BTreeMap::new(),
            inputs: BTreeMap::new(),
            expected: Vec::new(),
        };
        bench.route(plan.source(1), TO_SOURCE, Some(1));
        bench.route(plan.source(2), LAN, None);
        bench.route(bench.rp(), TO_RP, Some(1));
        for link in [TO_SOURCE, TO_RP, DOWN] {
            bench.hello(link, 1, Hello::default());
        }
        bench.wait(1);
        bench.sent.clear();
        bench
    }

    fn rp(&self) -> IpAddr {
        self.plan.source(100)
    }

    fn channel(&self, source: u32) -> Channel {
        Channel {
            group: self.plan.group(1),
            source: self.plan.source(source),
        }
    }

    fn route(&mut self, address: IpAddr, link: LinkId, gateway: Option<u32>) {
        let hop = NextHop {
            link,
            gateway: gateway.map(|number| self.plan.neighbour(number)),
            local: Some(self.plan.source(10)),
            preference: 110,
            metric: 20,
        };
        self.routes.0.insert(address, UnicastRoute::Via(hop));
        self.router.on_route_change();
        self.advance();
    }

    fn own(&mut self, address: IpAddr) {
        self.routes.0.insert(address, UnicastRoute::Local);
        self.router.on_route_change();
    }

    fn advance(&mut self) {
        let actions = self.router.advance(self.now, &self.routes);
        self.execute(actions);
    }

    fn execute(&mut self, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Send(link, packet) => self.sent.push((Some(link), packet)),
                Action::SendUnicast(packet) => self.sent.push((None, packet)),
                Action::Decapsulated(_) => self.decapsulated += 1,
                Action::SetMembership(interface, group, demand) => {
                    self.memberships.insert((interface, group), demand);
                    self.memberships.retain(|_, demand| !demand.is_empty());
                }
                Action::SetInput { channel, input, .. } => {
                    self.inputs.remove(&channel);
                    self.inputs.extend(input.map(|input| (channel, input)));
                }
                Action::ExpectData(channel) => self.expected.push(channel),
                Action::SetRegistered(..) | Action::SetJoined(..) | Action::Tell(..) | Action::LacksBidir(..) => {}
            }
        }
    }

    fn wait(&mut self, time: u64) {
        let end = self.now + seconds(time);
        while let Some(deadline) = self.router.deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            self.advance();
            assert!(
                self.router.deadline().is_none_or(|next| next >= self.now),
                "a timer stays due"
            );
        }
        self.now = end;
    }

    fn receive(&mut self, link: LinkId, neighbor: u32, message: Message) {
        let packet = Packet {
            source: self.plan.neighbour(neighbor),
            destination: all_pim_routers(self.plan.0),
            message,
        };
        self.router.on_packet(self.now, Some(link), Ok(packet), &self.routes);
        self.advance();
    }

    fn receive_unicast(&mut self, source: IpAddr, destination: IpAddr, message: Message) {
        let packet = Packet {
            source,
            destination,
            message,
        };
        self.router.on_packet(self.now, None, Ok(packet), &self.routes);
        self.advance();
    }

    /// Without a holdtime, it is one that never ends.
    fn hello(&mut self, link: LinkId, neighbor: u32, hello: Hello) {
        let holdtime = hello.holdtime.or(Some(FOREVER));
        self.receive(link, neighbor, Message::Hello(Hello { holdtime, ..hello }));
    }

    /// From neighbour 1, or from 2 if it is for that one.
    fn join_prune(&mut self, link: LinkId, target: u32, joins: &[Entry], prunes: &[Entry]) {
        let message = JoinPrune {
            upstream_neighbor: self.plan.neighbour(target),
            holdtime: 210,
            groups: vec![GroupSet {
                group: self.plan.group(1),
                joins: joins.to_vec(),
                prunes: prunes.to_vec(),
            }],
        };
        self.receive(link, if target == 1 { 2 } else { 1 }, Message::JoinPrune(message));
    }

    fn hosts(&mut self, filter: Filter) {
        let members = (!filter.is_empty()).then(|| (Interface::Link(LAN), filter.into()));
        let group = self.plan.group(1);
        self.router
            .set_members(self.now, group, Vec::from_iter(members), &self.routes);
        self.advance();
    }

    fn data(&mut self, source: u32, arrival: Interface) {
        let channel = self.channel(source);
        self.router
            .on_data(self.now, channel, Some(arrival), false, &self.routes);
        self.advance();
    }

    /// The source's input, and the other interfaces that take it.
    fn forwarding(&self, source: u32) -> (Interface, Vec<Interface>) {
        let channel = self.channel(source);
        let input = self.inputs[&channel];
        let takers = self
            .memberships
            .iter()
            .filter(|(_, demand)| demand.filter.admits(channel.source));
        let outputs = takers
            .map(|(&(interface, _), _)| interface)
            .filter(|&output| output != input);
        (input, outputs.collect())
    }

    /// What has been joined (true) and pruned since the last call, with the link and the address that it was for.
    fn take_join_prunes(&mut self) -> Vec<(LinkId, IpAddr, Entry, bool)> {
        let mut said = Vec::new();
        for (link, packet) in std::mem::take(&mut self.sent) {
            let (Some(link), Message::JoinPrune(message)) = (link, packet.message) else {
                continue;
            };
            for set in message.groups {
                let joins = set.joins.into_iter().map(|entry| (entry, true));
                let entries = joins.chain(set.prunes.into_iter().map(|entry| (entry, false)));
                said.extend(entries.map(|(entry, is_join)| (link, message.upstream_neighbor, entry, is_join)));
            }
        }
        said
    }

    fn take(&mut self, kind: Kind) -> Vec<Packet> {
        let packets = std::mem::take(&mut self.sent).into_iter().map(|(_, packet)| packet);
        packets.filter(|packet| packet.message.kind() == kind).collect()
    }

    fn refusals(&self, reason: Reason) -> u64 {
        self.router
            .outbox
            .statistics
            .refusals
            .get(&reason)
            .map_or(0, |refusals| refusals.count)
    }
}
