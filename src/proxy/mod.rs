//! The proxy of one routing table and family (RFC 4605).
//!
//! Downstream interfaces yield memberships, upstream interfaces are told their merge, and routes follow from both.

mod decision;
mod flows;
mod handover;
mod host_stack;
mod port;
mod routing;
mod standby;
#[cfg(test)]
mod tests;
mod transit;

use std::collections::BTreeSet;
use std::net::IpAddr;

use mcastd_config::{Family, Version};

pub use self::decision::Barrier;
use self::decision::Ports;
use self::flows::Flows;
pub use self::flows::{Channel, Flow, Route};
pub use self::handover::SavedPort;
pub use self::port::{Port, PortConfig, PortId, Role, Tunnels};
pub use self::routing::{MAX_FLOWS_FROM_DOWNSTREAM, MAX_FLOWS_FROM_UPSTREAM, MAX_UNWANTED_FLOWS};
pub use self::standby::PacketCounts;
use self::standby::Watch;
pub use self::transit::{Demand, Transit, TransitEvent};
use crate::membership::router::Event;
use crate::membership::{Attachment, Filter, Reason, Refusal};
use crate::time::{Time, earliest};
use crate::wire::gmp::{Message, Packet};
use crate::wire::{DecodeError, mrd};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Send(PortId, Packet),
    SendDiscovery(PortId, mrd::Packet),
    /// The kernel's own host stack is to have this membership of the group on an upstream.
    Hold(PortId, IpAddr, Filter),
    SetRoute(Channel, Route),
    RemoveRoute(Channel),
    /// To be answered with [`Proxy::on_packet_count`].
    CountPackets(Channel),
    /// To be answered with [`Proxy::on_copy_counts`].
    CountCopies(PortId, Vec<Channel>),
    Tell(PortId, Notice),
}

/// Something that the operator may want to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Another router is now the querier, or with `None` we are again.
    Querier(Option<IpAddr>),
    OtherVersion {
        querier: IpAddr,
        version: Version,
    },
    /// An older querier made the upstream fall back.
    FellBack(Version),
    Refused(Refusal),
}

/// Inputs only change state. [`Proxy::advance`] then says what follows from them.
#[derive(Debug)]
pub struct Proxy {
    family: Family,
    ports: Ports,
    flows: Flows,
    watch: Watch,
    changed_groups: BTreeSet<IpAddr>,
    /// An interface came, went or changed its standing, so every decision is made again.
    everything_changed: bool,
    revision: u64,
    actions: Vec<Action>,
}

impl Proxy {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            ports: Ports::new(),
            flows: Flows::default(),
            watch: Watch::default(),
            changed_groups: BTreeSet::new(),
            everything_changed: false,
            revision: 0,
            actions: Vec::new(),
        }
    }

    pub fn family(&self) -> Family {
        self.family
    }

    pub fn port(&self, id: PortId) -> Option<&Port> {
        self.ports.get(&id)
    }

    pub fn ports(&self) -> impl Iterator<Item = (PortId, &Port)> {
        self.ports.iter().map(|(&id, port)| (id, port))
    }

    pub fn flows_after(&self, channel: Option<Channel>) -> impl Iterator<Item = (Channel, &Flow)> {
        self.flows.after(channel)
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    pub fn add_port(&mut self, id: PortId, port: Port) {
        self.ports.insert(id, port);
        self.everything_changed = true;
    }

    pub fn remove_port(&mut self, now: Time, id: PortId) -> Option<Port> {
        self.unplug(now, id);
        self.everything_changed = true;
        self.ports.remove(&id)
    }

    /// `None` while the link is absent or down.
    pub fn set_link(&mut self, now: Time, id: PortId, link: Option<Attachment>) {
        let Some(port) = self.ports.get_mut(&id).filter(|port| port.link != link) else {
            return;
        };
        match &mut port.role {
            Role::Downstream(router) => router.set_link(now, link.clone()),
            Role::Upstream(_, host) => host.set_link(link.clone()),
            Role::Tunnels(_) => {}
        }
        let attached = link.is_some();
        if std::mem::replace(&mut port.link, link).is_some() != attached {
            self.attach_site(id, attached);
        }
        self.everything_changed = true;
    }

    /// Takes an IP packet that arrived on a port.
    pub fn on_packet(&mut self, now: Time, id: PortId, bytes: &[u8]) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let packet = match Packet::decode(bytes) {
            Ok(packet) if packet.header.family() == self.family => packet,
            Ok(_) => return,
            Err(damaged) if damaged.error == DecodeError::Foreign => {
                if let (Some(router), Ok(packet)) = (port.router_mut(), mrd::Packet::decode(bytes)) {
                    router.on_discovery(now, packet.header.source, packet.message);
                }
                return;
            }
            Err(damaged) => return port.statistics.count_damaged(damaged),
        };
        let (sender, class) = (packet.header.source, Some(packet.message.class()));
        port.statistics.received.count(class);
        let outcome = match &mut port.role {
            Role::Downstream(router) => router.handle(now, packet),
            Role::Upstream(_, host) => {
                let before = host.version();
                let outcome = host.handle(now, packet);
                let fell_back = host.version() < before;
                self.revision += u64::from(fell_back);
                self.actions
                    .extend(fell_back.then(|| Action::Tell(id, Notice::FellBack(host.version()))));
                outcome
            }
            Role::Tunnels(_) => Ok(()),
        };
        // Every IPv6 host reports from :: while it checks its first address. That is no fault.
        if let Err(reason) = outcome
            && !(reason == Reason::NotFromThisLink && sender.is_unspecified())
        {
            port.statistics.errors.count(class);
            self.refuse(
                now,
                id,
                Refusal {
                    reason,
                    sender,
                    group: None,
                },
            );
        }
    }

    fn refuse(&mut self, now: Time, id: PortId, refusal: Refusal) {
        if let Some(port) = self.ports.get_mut(&id) {
            port.statistics.count_refusal(now, refusal);
            self.actions.push(Action::Tell(id, Notice::Refused(refusal)));
        }
    }

    /// Tells a port with tunnels what they want of a group.
    pub fn set_membership(&mut self, id: PortId, group: IpAddr, filter: Filter) {
        let Some(Port {
            role: Role::Tunnels(Tunnels { groups, .. }),
            ..
        }) = self.ports.get_mut(&id)
        else {
            return;
        };
        let old = if filter.is_empty() {
            groups.remove(&group)
        } else {
            groups.insert(group, filter.clone())
        };
        if old.unwrap_or_default() != filter {
            self.changed_groups.insert(group);
        }
    }

    /// Forgets learnt memberships of a downstream port. Returns how many groups were touched.
    pub fn clear(&mut self, now: Time, id: PortId, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        match self.ports.get_mut(&id).map(|port| &mut port.role) {
            Some(Role::Downstream(router)) => router.clear(now, group, source),
            _ => 0,
        }
    }

    /// Whether an upstream has still to send or repeat a change.
    pub fn is_reporting(&self) -> bool {
        self.ports
            .values()
            .filter_map(Port::host)
            .any(|host| host.is_reporting())
    }

    pub fn deadline(&self) -> Option<Time> {
        let deadline = |port: &Port| match &port.role {
            Role::Downstream(router) => router.deadline(),
            Role::Upstream(_, host) => host.deadline(),
            Role::Tunnels(_) => None,
        };
        earliest(
            self.ports
                .values()
                .map(deadline)
                .chain([self.flows.deadline(), self.watch.deadline()]),
        )
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.follow_changes(now);
        let mut reports = Vec::new();
        for (&id, port) in &mut self.ports {
            if let Role::Upstream(_, host) = &mut port.role {
                reports.extend(host.advance(now).into_iter().map(|message| (id, message)));
            }
        }
        reports.into_iter().for_each(|(id, message)| self.send(id, message));
        self.actions
            .extend(std::iter::from_fn(|| self.flows.pop_due(now)).map(Action::CountPackets));
        self.watch.poll(now, &mut self.actions);
        self.take_actions()
    }

    /// Only what the inputs have asked for directly.
    pub fn take_actions(&mut self) -> Vec<Action> {
        self.tell_site_sources();
        std::mem::take(&mut self.actions)
    }

    fn send(&mut self, id: PortId, message: Message) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let Some(link) = &port.link else { return };
        port.statistics.sent.count(Some(message.class()));
        self.actions.push(Action::Send(
            id,
            Packet::new(link.address, port.settings().marking.dscp, message),
        ));
    }

    fn send_discovery(&mut self, id: PortId, message: mrd::Message) {
        let Some(port) = self.ports.get(&id) else { return };
        let Some(link) = &port.link else { return };
        let packet = mrd::Packet::new(link.address, port.settings().marking.dscp, message);
        self.actions.push(Action::SendDiscovery(id, packet));
    }

    /// True also for a table that is not meant to have one.
    fn has_upstream(&self) -> bool {
        let upstreams = || self.ports.values().filter(|port| port.upstream().is_some());
        let has_vpn = self
            .ports
            .values()
            .any(|port| port.transit().is_some() && port.link.is_some());
        upstreams().next().is_none() || upstreams().any(|port| port.link.is_some()) || has_vpn
    }

    fn follow_changes(&mut self, now: Time) {
        let has_upstream = self.has_upstream();
        let mut events = Vec::new();
        for (&id, port) in &mut self.ports {
            if let Role::Downstream(router) = &mut port.role {
                router.set_has_upstream(now, has_upstream);
                router.advance(now);
                events.extend(router.take_events().into_iter().map(|event| (id, event)));
            }
        }
        events
            .into_iter()
            .for_each(|(id, event)| self.on_router_event(now, id, event));
        if std::mem::take(&mut self.everything_changed) {
            self.changed_groups
                .extend(self.flows.after(None).map(|(channel, _)| channel.group));
            for port in self.ports.values() {
                match &port.role {
                    Role::Downstream(router) => self.changed_groups.extend(router.groups_after(None, usize::MAX)),
                    Role::Upstream(_, host) => self.changed_groups.extend(host.groups().keys()),
                    Role::Tunnels(tunnels) => self.changed_groups.extend(tunnels.groups.keys()),
                }
                self.changed_groups.extend(port.host_stack.groups());
                self.changed_groups
                    .extend(port.transit().iter().flat_map(|transit| transit.wanted.keys()));
            }
        }
        while let Some(group) = self.changed_groups.pop_first() {
            self.decide(now, group);
        }
    }

    fn on_router_event(&mut self, now: Time, id: PortId, event: Event) {
        match event {
            Event::Send(query) => self.send(id, Message::Query(query)),
            Event::SendDiscovery(message) => self.send_discovery(id, message),
            Event::StandingChanged => self.everything_changed = true,
            Event::Changed(group) => {
                self.revision += 1;
                self.changed_groups.insert(group);
            }
            Event::Refused(refusal) => self.refuse(now, id, refusal),
            Event::Querier(querier) => {
                self.revision += 1;
                self.everything_changed = true;
                self.actions.push(Action::Tell(id, Notice::Querier(querier)));
                if querier.is_some() {
                    self.begin_handover(now, id);
                }
            }
            Event::OtherVersion { querier, version } => {
                self.actions
                    .push(Action::Tell(id, Notice::OtherVersion { querier, version }));
            }
        }
    }

    fn decide(&mut self, now: Time, group: IpAddr) {
        self.subscribe(now, group);
        self.tell_site_wish(group);
        for channel in self.flows.of_group(group) {
            self.reroute(channel, None);
        }
    }
}
