//! The gateway against our own relays, over a simulated network and in virtual time.

mod choice;
mod driad;
mod tunnel;

use mcastd_config::{AMT_PORT, RelayAddress, Version};

use super::*;
use crate::amt::relay::{Endpoints, Relay};
use crate::membership::host::Host;
use crate::membership::{Attachment, Filter};
use crate::proxy::Channel;
use crate::testing::*;
use crate::tunnel::{Replication, Verdict};
use crate::wire::amt::Kind;
use crate::wire::gmp::Packet;

const FOUR: Plan = Plan(Family::Ipv4);
const SIX: Plan = Plan(Family::Ipv6);

/// Relay `n` has the address 100 + `n`, and is discovered at 200 + `n`.
fn relay(n: u32, discover: bool) -> RelayCandidate {
    RelayCandidate {
        address: FOUR.source(if discover { 200 } else { 100 } + n),
        discover,
    }
}

struct Remote {
    relay: Relay,
    table: Replication,
    /// It neither answers nor sends.
    dead: bool,
    has_data: bool,
    /// The groups that it cannot get although it has data.
    lacks: Vec<IpAddr>,
}

/// Changes a datagram on its way, or by returning false loses it.
type Meddler = Box<dyn FnMut(&mut SocketAddr, &mut Vec<u8>) -> bool>;

struct Network {
    now: Time,
    gateway: Gateway,
    /// The kernel behind the tun device.
    hosts: [Host; 2],
    relays: BTreeMap<u32, Remote>,
    /// The gateway's address after NAT.
    mapping: SocketAddr,
    sends_icmp: bool,
    /// The addresses that the kernel has no route to.
    unroutable: Vec<IpAddr>,
    meddler: Meddler,
    dns: BTreeMap<IpAddr, Resolution>,
    lookups: Vec<Time>,
    sent: Vec<(Time, SocketAddr, Vec<u8>)>,
    watched: Vec<Channel>,
}

impl Network {
    fn new(relays: Vec<RelayCandidate>, change: impl FnOnce(&mut config::Gateway)) -> Self {
        let mut settings = config::Gateway::new("amt0", relays);
        change(&mut settings);
        let host = |plan: Plan| {
            let mut host = Host::new(plan.0, Version::V3, None, 1);
            host.set_link(Some(Attachment {
                address: plan.0.unspecified(),
                ..plan.link(1)
            }));
            host
        };
        let mut network = Self {
            now: at(0),
            gateway: Gateway::new(at(0), settings, Boundary::site(), entropy),
            hosts: both().map(host),
            relays: BTreeMap::new(),
            mapping: SocketAddr::new(FOUR.source(50), 5000),
            sends_icmp: false,
            unroutable: Vec::new(),
            meddler: Box::new(|_, _| true),
            dns: BTreeMap::new(),
            lookups: Vec::new(),
            sent: Vec::new(),
            watched: Vec::new(),
        };
        for n in 1..=3 {
            network.start_relay(n, |_| {});
        }
        network
    }

    fn start_relay(&mut self, n: u32, change: impl FnOnce(&mut config::Relay)) {
        let address = RelayAddress {
            family: Family::Ipv4,
            anycast_prefix: Some(relay(n, true).address.into()),
            local: Some(relay(n, false).address),
            advertised: None,
        };
        let mut settings = config::Relay {
            addresses: vec![address],
            ..config::Relay::default()
        };
        change(&mut settings);
        let relay = Relay::new(self.now, settings, entropy);
        self.relays.insert(
            n,
            Remote {
                relay,
                table: Replication::default(),
                dead: false,
                has_data: true,
                lacks: Vec::new(),
            },
        );
    }

    fn remote(&mut self, n: u32) -> &mut Remote {
        self.relays.get_mut(&n).unwrap()
    }

    fn set(&mut self, group: IpAddr, filter: Filter) {
        self.hosts[Family::of(group) as usize].set_filter(self.now, group, filter);
    }

    fn watch(&mut self, plan: Plan, sources: &[u32]) {
        self.set(plan.ssm_group(1), plan.include(sources));
        self.watched.extend(sources.iter().map(|&n| Channel {
            group: plan.ssm_group(1),
            source: plan.source(n),
        }));
    }

    fn transmit(&mut self, mut to: SocketAddr, mut bytes: Vec<u8>) {
        self.sent.push((self.now, to, bytes.clone()));
        if self.unroutable.contains(&to.ip()) {
            return self.gateway.on_unroutable(self.now, to);
        }
        if !(self.meddler)(&mut to, &mut bytes) {
            return;
        }
        let is_there = |n: u32| {
            [true, false]
                .iter()
                .any(|&discover| to == (relay(n, discover).address, AMT_PORT).into())
        };
        let Some((_, remote)) = self.relays.iter_mut().find(|(n, remote)| is_there(**n) && !remote.dead) else {
            if self.sends_icmp {
                self.gateway.on_unreachable(self.now, to);
            }
            return;
        };
        let answer = remote.relay.handle(
            self.now,
            Endpoints {
                gateway: self.mapping,
                local: to.ip(),
            },
            &bytes,
            &|_| None,
        );
        if let Some(mut answer) = answer.into_iter().next()
            && (self.meddler)(&mut to, &mut answer)
        {
            self.gateway.on_datagram(self.now, to, &answer);
        }
    }

    fn step(&mut self) {
        for (host, family) in self.hosts.iter_mut().zip(Family::BOTH) {
            for report in host.advance(self.now) {
                self.gateway
                    .on_local_packet(self.now, &Packet::new(family.unspecified(), 0, report).encode());
            }
        }
        while let actions = self.gateway.advance(self.now)
            && !actions.is_empty()
        {
            for action in actions {
                match action {
                    Action::Send(to, bytes) => self.transmit(to, bytes),
                    Action::Deliver(query) => {
                        let query = Packet::decode(&query).unwrap();
                        self.hosts[query.header.family() as usize]
                            .handle(self.now, query)
                            .unwrap();
                    }
                    Action::Resolve(source) => {
                        self.lookups.push(self.now);
                        let resolution = self
                            .dns
                            .get(&source)
                            .cloned()
                            .unwrap_or(Resolution::NoRecord { ttl: None });
                        self.gateway.on_resolution(self.now, source, resolution);
                    }
                    Action::Publish | Action::TunnelUp(_) | Action::TunnelFailed(..) => {}
                }
            }
        }
        assert!(self.gateway.deadline() > Some(self.now), "the gateway would spin");
        for remote in self.relays.values_mut() {
            remote.relay.advance(self.now);
            if let Some(table) = remote.relay.take_replication() {
                remote.table = table;
            }
        }
        for &channel in &self.watched {
            let Some(admitted) = self.gateway.admission.get(channel) else {
                continue;
            };
            for n in self.senders(channel) {
                admitted.take((relay(n, false).address, AMT_PORT).into());
            }
        }
    }

    fn run(&mut self, duration: u64) {
        self.run_for(seconds(duration));
    }

    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step();
            let deadlines = self
                .hosts
                .iter()
                .map(Host::deadline)
                .chain([self.gateway.deadline(), Some(end)]);
            self.now = earliest(deadlines).unwrap().max(self.now + Duration::from_millis(1));
        }
    }

    /// The relays that send the channel to the gateway.
    fn senders(&self, channel: Channel) -> Vec<u32> {
        let sends = |remote: &Remote| {
            let has_it = !remote.dead && remote.has_data && !remote.lacks.contains(&channel.group);
            has_it && remote.table.targets(channel).any(|(to, _)| to == self.mapping)
        };
        self.relays
            .iter()
            .filter(|(_, remote)| sends(remote))
            .map(|(&n, _)| n)
            .collect()
    }

    /// The relay whose data for the channel reaches the viewer.
    fn served_by(&self, channel: Channel) -> Option<u32> {
        let admitted = self.gateway.admission.get(channel)?;
        let mut senders = self.senders(channel);
        senders.sort_by_key(|&n| relay(n, false).address != admitted.peer.ip());
        senders
            .into_iter()
            .find(|&n| admitted.take((relay(n, false).address, AMT_PORT).into()) == Verdict::Deliver)
    }

    /// Runs, and looks ten times a second that the viewer has the channel.
    fn run_without_gap(&mut self, duration: u64, channel: Channel) {
        for _ in 0..10 * duration {
            self.run_for(Duration::from_millis(100));
            assert!(
                self.served_by(channel).is_some(),
                "{channel:?} is dark at {:?}",
                self.now
            );
        }
    }

    fn server(&self, plan: Plan, source: u32) -> Option<u32> {
        self.served_by(Channel {
            group: plan.ssm_group(1),
            source: plan.source(source),
        })
    }

    fn sent_of(&self, kind: Kind) -> Vec<(Time, &[u8])> {
        self.sent
            .iter()
            .filter(|(.., bytes)| Kind::of(bytes) == Some(kind))
            .map(|(at, _, bytes)| (*at, &bytes[..]))
            .collect()
    }

    fn fault(&self) -> Option<Fault> {
        self.gateway.paths()[0].fault
    }
}
