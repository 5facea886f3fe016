//! The proxy against a simulated kernel, in virtual time.

mod fallback;
mod flows;
mod handover;
mod host_stack;
mod model;
mod pair;
mod pim;
mod statics;
mod transit;
mod upstreams;

use std::collections::{BTreeMap, BTreeSet};

use mcastd_config::{Downstream, Upstream};

use super::*;
use crate::membership::Reason;
use crate::membership::host::Host;
use crate::membership::router::Census;
use crate::testing::*;
use crate::wire::gmp::{Record, RecordKind};

const WAN: PortId = PortId(0);
const LAN: PortId = PortId(1);
const LAN2: PortId = PortId(2);
const WAN2: PortId = PortId(3);

struct Edge {
    plan: Plan,
    proxy: Proxy,
    now: Time,
    /// Each route with the packets that came through its input.
    kernel: BTreeMap<Channel, (Route, u64)>,
    wrong_interface: BTreeMap<Channel, u64>,
    /// What the host stack holds for us on an upstream.
    held: BTreeMap<IpAddr, Filter>,
    discovery: Vec<(PortId, mrd::Packet)>,
    sent: Vec<(PortId, Packet)>,
}

impl Edge {
    fn new(plan: Plan) -> Self {
        Self::with(plan, |_| {}, |_| {})
    }

    fn without_ports(plan: Plan, now: Time) -> Self {
        Self {
            plan,
            proxy: Proxy::new(plan.0),
            now,
            kernel: BTreeMap::new(),
            wrong_interface: BTreeMap::new(),
            held: BTreeMap::new(),
            discovery: Vec::new(),
            sent: Vec::new(),
        }
    }

    fn with(plan: Plan, wan: impl FnOnce(&mut Upstream), lan: impl Fn(&mut Downstream)) -> Self {
        let mut edge = Self::without_ports(plan, at(0));
        edge.add_upstream(WAN, wan);
        for id in [LAN, LAN2] {
            let mut settings = Downstream::new("lan");
            lan(&mut settings);
            edge.add(id, PortConfig::Downstream(settings.into(), Census::default()));
        }
        // By then, other routers would have spoken up.
        edge.run(1);
        edge
    }

    fn add_upstream(&mut self, id: PortId, change: impl FnOnce(&mut Upstream)) {
        let mut settings = Upstream::new(&format!("wan{}", id.0));
        change(&mut settings);
        self.add(id, PortConfig::Upstream(settings.into()));
    }

    fn add(&mut self, id: PortId, config: PortConfig) {
        self.proxy.add_port(id, Port::new(self.plan.0, config, 1));
        self.set_link(id, Some(self.plan.link(1)));
    }

    fn set_link(&mut self, id: PortId, link: Option<Attachment>) {
        self.proxy.set_link(self.now, id, link);
        self.settle();
    }

    fn settle(&mut self) {
        loop {
            let actions = self.proxy.advance(self.now);
            if actions.is_empty() {
                return;
            }
            for action in actions {
                self.execute(action);
            }
        }
    }

    fn execute(&mut self, action: Action) {
        match action {
            Action::Send(id, packet) => self.sent.push((id, packet)),
            Action::SetRoute(channel, route) => {
                let packets = self.counts(channel).through_input;
                self.kernel.insert(channel, (route, packets));
            }
            Action::RemoveRoute(channel) => {
                self.kernel.remove(&channel);
            }
            Action::CountJoin(join, channels) => {
                let counts = channels
                    .into_iter()
                    .map(|channel| (channel, self.counts(channel)))
                    .collect();
                self.proxy.on_join_counts(self.now, join, counts);
            }
            Action::CountPackets(channel) => {
                let (_, packets) = self.kernel[&channel];
                self.proxy.on_packet_count(self.now, channel, packets);
            }
            Action::CountCopies(lan, channels) => {
                let counts = channels
                    .into_iter()
                    .map(|channel| (channel, self.counts(channel)))
                    .collect();
                self.proxy.on_copy_counts(self.now, lan, counts);
            }
            Action::SendDiscovery(id, packet) => self.discovery.push((id, packet)),
            Action::Hold(_, group, filter) => {
                self.held.insert(group, filter);
            }
            Action::Tell(..) => {}
        }
    }

    fn counts(&self, channel: Channel) -> PacketCounts {
        PacketCounts {
            through_input: self.kernel.get(&channel).map_or(0, |&(_, packets)| packets),
            wrong_interface: self.wrong_interface.get(&channel).copied().unwrap_or(0),
        }
    }

    fn run(&mut self, duration: u64) {
        let end = self.now + seconds(duration);
        while let Some(deadline) = self.proxy.deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            self.settle();
        }
        self.now = end;
    }

    fn hear(&mut self, id: PortId, neighbour: u32, message: Message) {
        let packet = Packet::new(self.plan.neighbour(neighbour), 0, message);
        self.proxy.on_packet(self.now, id, &packet.encode());
        self.settle();
    }

    fn report(&mut self, id: PortId, group: IpAddr, kind: RecordKind, sources: &[u32]) {
        let record = Record {
            group,
            ..self.plan.record(kind, sources)
        };
        self.hear(id, 21, Message::Report(vec![record]));
    }

    fn join(&mut self, id: PortId, group: IpAddr) {
        self.report(id, group, RecordKind::ToExclude, &[]);
    }

    /// One datagram arrives. Returns where the kernel sends it.
    fn data(&mut self, arrival: PortId, source: IpAddr, group: IpAddr) -> Vec<PortId> {
        let channel = Channel { group, source };
        if !self.kernel.contains_key(&channel) {
            self.proxy.on_unrouted(self.now, channel, arrival);
            self.settle();
        }
        match self.kernel.get_mut(&channel) {
            Some((route, packets)) if route.input == arrival => {
                *packets += 1;
                BTreeSet::from_iter(route.outputs.clone()).into_iter().collect()
            }
            _ => {
                *self.wrong_interface.entry(channel).or_default() += 1;
                self.proxy.on_wrong_interface(self.now, channel, arrival);
                self.settle();
                Vec::new()
            }
        }
    }

    /// That of [`Self::stream`].
    fn channel(&self) -> Channel {
        Channel {
            group: self.plan.group(1),
            source: self.plan.source(1),
        }
    }

    /// A datagram from source 1 to group 1.
    fn stream(&mut self, arrival: PortId) -> Vec<PortId> {
        self.data(arrival, self.plan.source(1), self.plan.group(1))
    }

    fn subscription(&self, id: PortId, group: IpAddr) -> Filter {
        let host = self.proxy.port(id).and_then(Port::host).unwrap();
        host.groups()
            .get(&group)
            .map(|subscription| subscription.filter.clone())
            .unwrap_or_default()
    }
}
