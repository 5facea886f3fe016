//! Three PEs in a full mesh, in virtual time. Packets follow the tables that they publish.

mod selective;
mod sessions;
mod viewers;
mod wires;

use std::net::SocketAddr;

use mcastd_config::Config;
use proptest::prelude::*;

use self::wires::Wires;
use super::*;
use crate::testing::*;
use crate::tunnel::ProviderTunnelId;
use crate::wire::bgp::Nlri;
use crate::wire::encapsulation::read_mpls;

const FOUR: Plan = Plan(Family::Ipv4);
const REPLICATE: &str = "tunnel-type: ingress-replication";

fn pe(n: u8) -> IpAddr {
    [192, 0, 2, n].into()
}

fn ssm(plan: Plan, source: u32, group: u32) -> Channel {
    Channel {
        group: plan.ssm_group(group),
        source: plan.source(source),
    }
}

fn asm(plan: Plan, source: u32, group: u32) -> Channel {
    Channel {
        group: plan.group(group),
        source: plan.source(source),
    }
}

/// One VPN in both families. In `multicast`, `FAMILY` stands for the family's name and `NUMBER` for the VPN's.
fn vpn(name: &str, multicast: &str) -> String {
    let number = name.len();
    let families = Family::BOTH.map(|family| {
        format!(
            "{0}: {{unicast: {{vpn-targets: {{vpn-target: [{{route-target: '0:1:{number}', route-target-type: both}}]}}}}, \
             multicast: {{signaling-mode: bgp, auto-discovery-mode: bgp, {1}}}}}",
            family.name(),
            multicast.replace("FAMILY", family.name()).replace("NUMBER", &number.to_string()),
        )
    });
    format!(
        "{{name: {name}, l3vpn: {{rd: auto-assigned, {}}}}}",
        families.join(", ")
    )
}

fn sender(inclusive: &str) -> String {
    format!("is-sender-site: true, mvpn-ipmsi-tunnel-FAMILY: {{{inclusive}}}")
}

fn configuration(n: u8, vpns: &[String]) -> Config {
    let neighbors: Vec<_> = (1..=3)
        .filter(|&other| other != n)
        .map(|other| format!("{{address: {}}}", pe(other)))
        .collect();
    let text = format!(
        "routing: {{control-plane-protocols: {{bgp: {{as: 1, local-address: {}, neighbor: [{}]}}}}}}\n\
         network-instances: {{network-instance: [{}]}}",
        pe(n),
        neighbors.join(", "),
        vpns.join(", ")
    );
    Config::parse("test", text.as_bytes()).unwrap_or_else(|error| panic!("{error}"))
}

struct Node {
    logic: ProviderEdge,
    bindings: TunnelBindings,
    admissions: BTreeMap<VpnId, Admission>,
    replications: BTreeMap<VpnId, Replication>,
    subscriptions: BTreeMap<(VpnId, IpAddr), Filter>,
    core_groups: BTreeSet<CoreGroup>,
}

impl Node {
    fn id(&self, name: &str) -> VpnId {
        self.logic.vpns().find(|(_, vpn)| vpn.name == name).unwrap().0
    }
}

struct Network {
    now: Time,
    nodes: BTreeMap<u8, Node>,
    wires: Wires,
    random: fastrand::Rng,
    /// Each flow's rate in kbit/s, and its bytes so far.
    traffic: BTreeMap<Channel, (u64, u64)>,
    /// Flows of red from PE 1 that have to reach exactly these PEs' viewers at every instant.
    guarded: Vec<(Channel, Vec<u8>)>,
}

impl Network {
    /// The VPNs red and blue on every PE. The sources are in both sites of PE 1.
    fn new(multicast: &str) -> Self {
        Self::seeded(multicast, 1)
    }

    fn seeded(multicast: &str, seed: u64) -> Self {
        let node = |n| {
            let config = configuration(n, &[]);
            let logic = ProviderEdge::new(at(0), &config.bgp.unwrap(), &[], n.into());
            let (admissions, replications, subscriptions, core_groups) = Default::default();
            (
                n,
                Node {
                    logic,
                    bindings: TunnelBindings::default(),
                    admissions,
                    replications,
                    subscriptions,
                    core_groups,
                },
            )
        };
        let (nodes, random) = ((1..=3).map(node).collect(), fastrand::Rng::with_seed(seed));
        let mut network = Self {
            now: at(0),
            nodes,
            wires: Wires::default(),
            random,
            traffic: BTreeMap::new(),
            guarded: vec![],
        };
        for n in 1..=3 {
            network.reload(n, &["red", "blue"].map(|name| vpn(name, multicast)));
            ["red", "blue"].into_iter().for_each(|name| network.attach(n, name));
        }
        ["red", "blue"]
            .into_iter()
            .for_each(|name| network.set_prefix(1, name, Some(8)));
        network.run(10);
        network
    }

    fn node(&mut self, n: u8) -> &mut Node {
        self.nodes.get_mut(&n).unwrap()
    }

    fn reload(&mut self, n: u8, vpns: &[String]) {
        let (now, config) = (self.now, configuration(n, vpns));
        self.node(n).logic.configure(now, &config.bgp.unwrap(), &config.vpns);
    }

    fn tell(&mut self, n: u8, name: &str, family: Family, event: TransitEvent) {
        let id = self.node(n).id(name);
        self.node(n).logic.on_site_event(id, family, event);
    }

    fn attach(&mut self, n: u8, name: &str) {
        Family::BOTH
            .into_iter()
            .for_each(|family| self.tell(n, name, family, TransitEvent::Attached(true)));
    }

    /// Gives the site a prefix of the sources with this many host bits.
    fn set_prefix(&mut self, n: u8, name: &str, host_bits: Option<u8>) {
        for plan in both() {
            let prefix = host_bits.map(|bits| IpNet::new(plan.source(0), plan.0.pick(32, 128) - bits).unwrap());
            let id = self.node(n).id(name);
            self.node(n)
                .logic
                .set_prefixes(id, plan.0, prefix.into_iter().collect());
        }
    }

    fn want(&mut self, n: u8, name: &str, group: IpAddr, filter: Filter) {
        self.tell(n, name, Family::of(group), TransitEvent::Wanted(group, filter.into()));
        self.settle();
    }

    fn watch(&mut self, n: u8, channel: Channel) {
        self.want(n, "red", channel.group, Filter::include(vec![channel.source].into()));
    }

    fn guard(&mut self, channel: Channel, viewers: &[u8]) {
        viewers.iter().for_each(|&n| self.watch(n, channel));
        self.guarded.push((channel, viewers.to_vec()));
    }

    fn settle(&mut self) {
        loop {
            for node in self.nodes.values_mut() {
                let mut of_sessions = Vec::new();
                for action in node
                    .logic
                    .advance(self.now, &|_, channel| self.traffic.get(&channel).map_or(0, |it| it.1))
                {
                    match action {
                        Action::Bind(bindings) => node.bindings = bindings,
                        Action::Admit(id, admission) => drop(node.admissions.insert(id, admission)),
                        Action::Replicate(id, table) => drop(node.replications.insert(id, table)),
                        Action::Subscribe(id, filters) => node
                            .subscriptions
                            .extend(filters.into_iter().map(|it| ((id, it.0), it.1))),
                        Action::JoinCore(groups) => node.core_groups = groups.into_keys().collect(),
                        Action::Bgp(action) => of_sessions.push(action),
                    }
                }
                assert!(node.logic.deadline() > Some(self.now), "the PE would spin");
                self.wires.collect(&mut node.logic.speaker, of_sessions);
            }
            for (channel, viewers) in &self.guarded {
                assert_eq!(
                    &self.viewers(1, "red", *channel),
                    viewers,
                    "{channel:?} at {:?}",
                    self.now
                );
            }
            let speakers = self.nodes.iter_mut().map(|(&n, node)| (pe(n), &mut node.logic.speaker));
            if !self.wires.deliver(self.now, self.random.usize(..), speakers.collect()) {
                return;
            }
        }
    }

    fn run(&mut self, duration: u64) {
        let end = self.now + seconds(duration);
        self.settle();
        while self.now < end {
            let next = earliest(self.nodes.values().map(|node| node.logic.deadline()).chain([Some(end)])).unwrap();
            let milliseconds = next.since(self.now).as_millis() as u64;
            self.traffic
                .values_mut()
                .for_each(|(kbps, bytes)| *bytes += *kbps * milliseconds / 8);
            self.now = next;
            self.settle();
        }
    }

    /// The PEs that a packet from a site gets to, with the tunnel that it comes in.
    fn copies(&self, from: u8, name: &str, channel: Channel) -> Vec<(u8, ProviderTunnelId)> {
        let (node, mut copies) = (&self.nodes[&from], Vec::new());
        let is_routed = node
            .subscriptions
            .get(&(node.id(name), channel.group))
            .is_some_and(|it| it.admits(channel.source));
        for (peer, target) in node
            .replications
            .get(&node.id(name))
            .filter(|_| is_routed)
            .iter()
            .flat_map(|it| it.targets(channel))
        {
            copies.extend(
                self.nodes
                    .iter()
                    .filter(|&(&n, _)| n != from)
                    .filter_map(|(&n, other)| {
                        let has_joined = [None, Some(target.local)]
                            .iter()
                            .any(|&it| other.core_groups.contains(&(peer.ip(), it)));
                        let label = (peer.ip() == pe(n))
                            .then(|| ProviderTunnelId::Label(read_mpls(target.header.as_bytes()).unwrap().0));
                        Some((n, label.or(has_joined.then_some(ProviderTunnelId::Group(peer.ip())))?))
                    }),
            );
        }
        copies
    }

    fn reached(&self, channel: Channel) -> Vec<u8> {
        self.copies(1, "red", channel).into_iter().map(|(n, _)| n).collect()
    }

    /// The PEs that deliver the packet, once for each copy. It must never enter another VPN.
    fn viewers(&self, from: u8, name: &str, channel: Channel) -> Vec<u8> {
        let mut viewers = Vec::new();
        for (n, tunnel_id) in self.copies(from, name, channel) {
            let node = &self.nodes[&n];
            for arrival in node.bindings.get(tunnel_id, pe(from)).unwrap_or_default() {
                let admitted = node
                    .admissions
                    .get(&arrival.vpn)
                    .and_then(|admission| admission.get(channel));
                if admitted.is_some_and(|it| it.peer == SocketAddr::new(arrival.root, 0)) {
                    assert_eq!(arrival.vpn, node.id(name), "a packet crossed between VPNs");
                    viewers.push(n);
                }
            }
        }
        viewers
    }

    fn routes(&self, n: u8, route_type: u8) -> Vec<Nlri> {
        let own = self.nodes[&n]
            .logic
            .speaker
            .exports()
            .keys()
            .map(|destination| destination.1);
        own.filter(|nlri| nlri.route_type() == Some(route_type)).collect()
    }

    fn flows(&self, n: u8) -> Vec<FlowRow> {
        self.nodes[&n]
            .logic
            .flows_after(self.nodes[&n].id("red"), Family::Ipv4, None)
            .collect()
    }
}

const INCLUSIVE: [&str; 3] = [
    REPLICATE,
    "tunnel-type: pim-ssm, ssm-default-group-addr: 232.9.9.NUMBER",
    "tunnel-type: pim-sm, sm-default-group-addr: 239.9.9.NUMBER",
];
const SELECTIVE: [&str; 3] = [
    REPLICATE,
    "tunnel-type: pim-ssm, ssm-group-pool-addr: 232.8.NUMBER.0, ssm-group-pool-masklength: 24",
    "tunnel-type: pim-sm, sm-group-pool-addr: 239.8.NUMBER.0, sm-group-pool-masklength: 24",
];

fn with_selective(inclusive: &str, shared: &str, items: &[&str]) -> String {
    let items: Vec<_> = items.iter().map(|item| format!("{{{item}}}")).collect();
    format!(
        "{}, mvpn-spmsi-tunnels-FAMILY: {{mvpn-spmsi-tunnel-FAMILY: [{}], {shared}}}",
        sender(inclusive),
        items.join(", ")
    )
}
