//! Three PEs in a full mesh, in virtual time. Packets follow the tables that they publish.

mod labelled;
mod next_hops;
mod pim;
mod restart;
mod selective;
mod shared_trees;
mod viewers;

use std::rc::Rc;

use mcastd_config::Config;
use proptest::prelude::*;

use super::*;
use crate::bgp::tests::wires::Wires;
use crate::mpls::tests::lan::{Lan, core_links, hardware_address};
use crate::testing::*;
use crate::tunnel::{ProviderTunnelId, Verdict};
use crate::wire::bgp::Nlri;
use crate::wire::encapsulation::read_gre;
use crate::wire::mpls::read_last_label;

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
    let modes = if multicast.contains("signaling-mode") {
        ""
    } else {
        "signaling-mode: bgp, auto-discovery-mode: bgp,"
    };
    let families = Family::BOTH.map(|family| {
        format!(
            "{0}: {{unicast: {{vpn-targets: {{vpn-target: [{{route-target: '0:1:{number}', route-target-type: both}}]}}}}, \
             multicast: {{{modes} {1}}}}}",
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
    let has_bier = vpns.iter().any(|vpn| vpn.contains("bier"));
    let neighbors: Vec<_> = (1..=3)
        .filter(|&other| other != n)
        .map(|other| format!("{{address: {}, bier: {has_bier}}}", pe(other)))
        .collect();
    let on_core = "interface: [{name: core}]";
    let protocols = [
        ("mldp", format!("ldp: {{{on_core}}},")),
        ("rsvp", format!("rsvp-te: {{{on_core}}},")),
        (
            "bier",
            format!("bier: {{{on_core}, sub-domain: [{{id: 0, bfr-id: {n}00}}]}},"),
        ),
    ];
    let is_needed = |word| vpns.iter().any(|vpn| vpn.contains(word));
    let protocols: String = protocols
        .into_iter()
        .filter_map(|(word, text)| is_needed(word).then_some(text))
        .collect();
    let text = format!(
        "routing: {{control-plane-protocols: {{{protocols} bgp: {{as: 1, local-address: {}, neighbor: [{}]}}}}}}\n\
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
    origins: BTreeMap<(VpnId, IpNet), Origin>,
    /// The MDT Joins that it has sent, and that no test has passed on.
    announcements: Vec<Vec<u8>>,
    config: Rc<Config>,
    /// The PEs that its kernel has no route to.
    unrouted: BTreeSet<IpAddr>,
}

impl Node {
    fn new(n: u8) -> Self {
        let config = configuration(n, &[]);
        Self {
            logic: ProviderEdge::new(at(0), config.bgp.as_ref().unwrap(), &[], n.into()),
            bindings: TunnelBindings::default(),
            admissions: BTreeMap::new(),
            replications: BTreeMap::new(),
            subscriptions: BTreeMap::new(),
            core_groups: BTreeSet::new(),
            origins: BTreeMap::new(),
            announcements: Vec::new(),
            config: config.into(),
            unrouted: BTreeSet::new(),
        }
    }

    fn set_origins(&mut self, id: VpnId, family: Family, changes: OriginChanges) {
        if changes.is_whole {
            self.origins
                .retain(|&(other, prefix), _| other != id || Family::of(prefix.addr()) != family);
        }
        for (prefix, origin) in changes.prefixes {
            self.origins.remove(&(id, prefix));
            self.origins.extend(origin.map(|origin| ((id, prefix), origin)));
        }
    }

    fn has_pim_signaling(&self) -> bool {
        !self.config.pim.is_empty()
    }

    fn id(&self, name: &str) -> VpnId {
        self.logic.vpns().find(|(_, vpn)| vpn.name == name).unwrap().0
    }
}

struct Network {
    now: Time,
    nodes: BTreeMap<u8, Node>,
    wires: Wires,
    lan: Lan,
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
        let mut network = Self {
            now: at(0),
            nodes: (1..=3).map(|n| (n, Node::new(n))).collect(),
            wires: Wires::default(),
            lan: Lan::default(),
            random: fastrand::Rng::with_seed(seed),
            traffic: BTreeMap::new(),
            guarded: vec![],
        };
        for n in 1..=3 {
            network.reload(n, &["red", "blue"].map(|name| vpn(name, multicast)));
            network.attach(n, "red");
            network.attach(n, "blue");
        }
        network.set_prefix(1, "red", Some(8));
        network.set_prefix(1, "blue", Some(8));
        network.run(10);
        network
    }

    fn node(&mut self, n: u8) -> &mut Node {
        self.nodes.get_mut(&n).unwrap()
    }

    fn reload(&mut self, n: u8, vpns: &[String]) {
        let now = self.now;
        let config = configuration(n, vpns);
        let node = self.node(n);
        node.logic.configure(now, config.bgp.as_ref().unwrap(), &config.vpns);
        node.logic.configure_mpls(now, &config.mpls);
        node.logic.mpls_mut().set_links(now, core_links(pe(n)));
        node.config = config.into();
    }

    fn tell(&mut self, n: u8, name: &str, family: Family, event: TransitEvent) {
        let id = self.node(n).id(name);
        self.node(n).logic.on_site_event(id, family, event);
    }

    fn attach(&mut self, n: u8, name: &str) {
        for family in Family::BOTH {
            self.tell(n, name, family, TransitEvent::Attached(true));
        }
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
        for &n in viewers {
            self.watch(n, channel);
        }
        self.guarded.push((channel, viewers.to_vec()));
    }

    fn settle(&mut self) {
        loop {
            for (&n, node) in &mut self.nodes {
                let mut of_sessions = Vec::new();
                let bytes = |_, channel| self.traffic.get(&channel).map_or(0, |&(_, bytes)| bytes);
                node.logic.resolve_next_hops(&|hop| !node.unrouted.contains(&hop));
                for action in node.logic.advance(self.now, &bytes) {
                    match action {
                        Action::Bind(bindings) => node.bindings = bindings,
                        Action::Admit(id, admission) => {
                            node.admissions.insert(id, admission);
                        }
                        Action::Replicate(id, table) => {
                            node.replications.insert(id, table);
                        }
                        Action::Subscribe(id, filters) => {
                            for (group, filter) in filters {
                                node.subscriptions.insert((id, group), filter);
                            }
                        }
                        Action::JoinCore(groups) => node.core_groups = groups.into_keys().collect(),
                        Action::SetOrigins(id, family, changes) => node.set_origins(id, family, changes),
                        Action::Announce(_, _, packet) => node.announcements.push(packet),
                        Action::Greet(..) => {}
                        Action::Bgp(action) => of_sessions.push(action),
                    }
                }
                assert!(node.logic.deadline() > Some(self.now), "the PE would spin");
                self.wires.collect(&mut node.logic.speaker, of_sessions);
                self.lan.collect(self.now, pe(n), node.logic.mpls_mut());
            }
            for (channel, viewers) in &self.guarded {
                assert_eq!(
                    &self.viewers(1, "red", *channel),
                    viewers,
                    "{channel:?} at {:?}",
                    self.now
                );
            }
            let lsrs = self.nodes.iter_mut().map(|(&n, node)| (pe(n), node.logic.mpls_mut()));
            let has_delivered = self.lan.deliver(self.now, lsrs.collect());
            let speakers = self.nodes.iter_mut().map(|(&n, node)| (pe(n), &mut node.logic.speaker));
            if !self.wires.deliver(self.now, self.random.usize(..), speakers.collect()) && !has_delivered {
                return;
            }
        }
    }

    fn run(&mut self, duration: u64) {
        let end = self.now + seconds(duration);
        self.settle();
        while self.now < end {
            let deadlines = self
                .nodes
                .values()
                .flat_map(|node| [node.logic.deadline(), node.logic.mpls().deadline()]);
            let next = earliest(deadlines.chain([Some(end)])).unwrap();
            let milliseconds = next.since(self.now).as_millis() as u64;
            for (kbps, bytes) in self.traffic.values_mut() {
                *bytes += *kbps * milliseconds / 8;
            }
            self.now = next;
            self.settle();
        }
    }

    /// The PEs that a packet from a site gets to, with the tunnel that it comes in.
    fn copies(&self, from: u8, name: &str, channel: Channel) -> Vec<(u8, ProviderTunnelId)> {
        let node = &self.nodes[&from];
        let id = node.id(name);
        let subscription = node.subscriptions.get(&(id, channel.group));
        // With PIM signalling, the site's router decides what goes into the tunnels.
        if !node.has_pim_signaling() && !subscription.is_some_and(|filter| filter.admits(channel.source)) {
            return Vec::new();
        }
        let Some(replication) = node.replications.get(&id) else {
            return Vec::new();
        };
        let mut replication = replication.clone();
        replication.branches.clone_from(&self.lan.stations[&pe(from)].branches);
        let frames = self.lan.carry(replication.branches_of(channel)).into_iter();
        let mut copies: Vec<_> = frames
            .map(|(to, tunnel_id)| (hardware_address(to)[0], tunnel_id))
            .collect();
        for (peer, target) in replication.targets(channel) {
            for (&n, other) in self.nodes.iter().filter(|&(&n, _)| n != from) {
                let has_joined = |source| other.core_groups.contains(&(peer.ip(), source));
                if peer.ip() == pe(n) {
                    let (label, _) = read_last_label(target.header.as_bytes()).unwrap();
                    copies.push((n, ProviderTunnelId::Label(label)));
                } else if has_joined(None) || has_joined(Some(target.local)) {
                    let (label, _) = read_gre(target.header.as_bytes()).unwrap();
                    copies.push((n, ProviderTunnelId::of_group(peer.ip(), label)));
                }
            }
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
            let is_frame = matches!(tunnel_id, ProviderTunnelId::Lsp(..) | ProviderTunnelId::Bier { .. });
            let sender = if is_frame { TunnelBindings::ANY_PE } else { pe(from) };
            for arrival in node.bindings.get(tunnel_id, sender).unwrap_or_default() {
                let Some(admission) = node.admissions.get(&arrival.vpn) else {
                    continue;
                };
                // Taking a packet counts it, which with BGP signalling is for the tests of overlaps to do.
                let is_delivered = if node.has_pim_signaling() {
                    admission.take_from_core(channel, tunnel_id, arrival.root) == Some(Verdict::Deliver)
                } else {
                    admission
                        .get(channel)
                        .is_some_and(|admitted| [admitted.peer.ip(), TunnelBindings::ANY_PE].contains(&arrival.root))
                };
                if is_delivered {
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

const INCLUSIVE: [&str; 4] = [
    REPLICATE,
    "tunnel-type: pim-ssm, ssm-default-group-addr: 232.9.9.NUMBER",
    "tunnel-type: pim-sm, sm-default-group-addr: 239.9.9.NUMBER",
    "tunnel-type: bidir-pim, bidir-default-group-addr: 239.9.8.NUMBER",
];
const SELECTIVE: [&str; 4] = [
    REPLICATE,
    "tunnel-type: pim-ssm, ssm-group-pool-addr: 232.8.NUMBER.0, ssm-group-pool-masklength: 24",
    "tunnel-type: pim-sm, sm-group-pool-addr: 239.8.NUMBER.0, sm-group-pool-masklength: 24",
    "tunnel-type: bidir-pim, bidir-group-pool-addr: 239.7.NUMBER.0, bidir-group-pool-masklength: 24",
];
const LABELLED: [&str; 4] = [
    "tunnel-type: mldp-p2mp",
    "tunnel-type: mldp-mp2mp",
    "tunnel-type: rsvp-te-p2mp",
    "tunnel-type: bier",
];
const SHARED: [&str; 3] = [
    "tunnel-type: mldp-p2mp, shared-tunnel: 1",
    "tunnel-type: rsvp-te-p2mp, shared-tunnel: 1",
    "tunnel-type: pim-ssm, ssm-default-group-addr: 232.9.9.1, shared-tunnel: 1",
];

fn with_selective(inclusive: &str, shared: &str, items: &[&str]) -> String {
    let items: Vec<_> = items.iter().map(|item| format!("{{{item}}}")).collect();
    format!(
        "{}, mvpn-spmsi-tunnels-FAMILY: {{mvpn-spmsi-tunnel-FAMILY: [{}], {shared}}}",
        sender(inclusive),
        items.join(", ")
    )
}
