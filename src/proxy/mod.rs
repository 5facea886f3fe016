//! The proxy of one routing table and family (RFC 4605).
//!
//! Downstream interfaces yield memberships, upstream interfaces are told their merge, and routes follow from both.

mod candidates;
mod decision;
mod fallback;
mod flows;
mod handover;
mod host_stack;
mod merge;
mod messages;
mod pim;
mod port;
mod routing;
mod standby;
mod statics;
#[cfg(test)]
mod tests;
mod transit;

use std::net::IpAddr;

use mcastd_config::{Family, Version};

pub use self::decision::Barrier;
use self::fallback::Fallback;
pub use self::fallback::{Join, Silences};
use self::flows::Flows;
pub use self::flows::{Channel, Flow, Route};
pub use self::handover::SavedPort;
use self::pim::PimExchange;
pub use self::pim::PimNews;
pub use self::port::{Port, PortConfig, PortId, Role, StaticLink, Tunnels};
pub use self::routing::{MAX_FLOWS_FROM_DOWNSTREAM, MAX_FLOWS_FROM_UPSTREAM, MAX_UNWANTED_FLOWS};
pub use self::standby::PacketCounts;
use self::standby::Watch;
pub use self::statics::StaticRules;
pub use self::transit::{Demand, Transit, TransitEvent};
use crate::membership::router::{Event, Router};
use crate::membership::{Attachment, Filter, Refusal};
use crate::sorted::{SortedMap, SortedSet};
use crate::time::{Time, earliest};
use crate::wire::gmp::{Message, Packet};
use crate::wire::mrd;

type Ports = SortedMap<PortId, Port>;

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
    /// To be answered with [`Proxy::on_join_counts`], in the same order.
    CountJoin(Join, Vec<Channel>),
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
    /// The upstream brings no data, so the next is asked too.
    Silent(Join),
    /// It does again.
    Steady(Join),
    /// With the host that has reported it.
    Joined(Join, IpAddr),
    Left(Join),
    /// A flow now comes through this upstream, in place of that one.
    TookOver(Channel, PortId),
}

/// Inputs only change state. [`Proxy::advance`] then says what follows from them.
#[derive(Debug)]
pub struct Proxy {
    family: Family,
    ports: Ports,
    flows: Flows,
    watch: Watch,
    fallback: Fallback,
    /// While PIM runs in the table.
    pim: Option<Box<PimExchange>>,
    changed_groups: SortedSet<IpAddr>,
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
            fallback: Fallback::default(),
            pim: None,
            changed_groups: SortedSet::new(),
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

    fn router_mut(&mut self, id: PortId) -> Option<&mut Router> {
        self.ports.get_mut(&id)?.router_mut()
    }

    pub fn flows_after(&self, channel: Option<Channel>) -> impl Iterator<Item = (Channel, &Flow)> {
        self.flows.after(channel)
    }

    pub fn route(&self, channel: Channel) -> Option<&Route> {
        Some(&self.flows.get(channel)?.route)
    }

    pub fn flow_count_from(&self, input: PortId) -> usize {
        self.flows.load(input).map_or(0, |load| load.flows)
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
        let Some(port) = self.ports.get_mut(&id) else { return };
        if port.link == link {
            return;
        }
        match &mut port.role {
            Role::Downstream(router) => router.set_link(now, link.clone()),
            Role::Upstream(_, host) | Role::Static(_, host) => host.set_link(link.clone()),
            Role::Tunnels(_) => {}
        }
        let was_up = port.is_up();
        let is_up = link.is_some();
        port.link = link;
        if is_up != was_up {
            self.attach_transit(id, is_up);
        }
        self.everything_changed = true;
    }

    /// Tells a port with tunnels what they want of a group.
    pub fn set_membership(&mut self, id: PortId, group: IpAddr, filter: Filter) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let Role::Tunnels(tunnels) = &mut port.role else { return };
        let old = if filter.is_empty() {
            tunnels.groups.remove(&group)
        } else {
            tunnels.groups.insert(group, filter.clone())
        };
        if old.unwrap_or_default() != filter {
            self.changed_groups.insert(group);
        }
    }

    /// Forgets learnt memberships of a downstream port. Returns how many groups were touched.
    pub fn clear(&mut self, now: Time, id: PortId, group: Option<IpAddr>, source: Option<IpAddr>) -> usize {
        match self.router_mut(id) {
            Some(router) => router.clear(now, group, source),
            None => 0,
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
        let of_ports = earliest(self.ports.values().map(Port::deadline));
        earliest([
            of_ports,
            self.flows.deadline(),
            self.watch.deadline(),
            self.fallback.deadline(),
        ])
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.follow_pim(now);
        self.follow_changes(now);
        self.advance_upstreams(now);
        while let Some(channel) = self.flows.pop_due(now) {
            self.actions.push(Action::CountPackets(channel));
        }
        self.watch.poll(now, &mut self.actions);
        self.poll_fallback(now);
        self.take_actions()
    }

    /// Only what the inputs have asked for directly.
    pub fn take_actions(&mut self) -> Vec<Action> {
        self.tell_transit_of_sources();
        std::mem::take(&mut self.actions)
    }

    /// True also for a table that is not meant to have one.
    fn has_upstream(&self) -> bool {
        let needs_upstream = self.ports.values().any(Port::is_upstream);
        !needs_upstream || self.ports.values().any(|port| port.faces_upstream() && port.is_up())
    }

    fn follow_changes(&mut self, now: Time) {
        self.advance_downstreams(now);
        if self.everything_changed {
            self.everything_changed = false;
            self.mark_all_groups_changed();
        }
        while let Some(group) = self.changed_groups.pop_first() {
            if let Some(pim) = self.pim_exchange() {
                pim.news.groups.insert(group);
            }
            self.decide(now, group);
        }
    }

    fn advance_downstreams(&mut self, now: Time) {
        let has_upstream = self.has_upstream();
        let mut events = Vec::new();
        for (&id, port) in self.ports.iter_mut() {
            let Some(router) = port.router_mut() else { continue };
            router.set_has_upstream(now, has_upstream);
            router.advance(now);
            events.extend(router.take_events().into_iter().map(|event| (id, event)));
        }
        for (id, event) in events {
            self.on_router_event(now, id, event);
        }
    }

    fn advance_upstreams(&mut self, now: Time) {
        let mut reports = Vec::new();
        for (&id, port) in self.ports.iter_mut() {
            let Some(host) = port.host_mut() else { continue };
            reports.extend(host.advance(now).into_iter().map(|message| (id, message)));
        }
        for (id, message) in reports {
            self.send(id, message);
        }
    }

    fn mark_all_groups_changed(&mut self) {
        let changed = &mut self.changed_groups;
        changed.extend(self.flows.iter().map(|(channel, _)| channel.group));
        changed.extend(self.fallback.groups());
        for port in self.ports.values() {
            match &port.role {
                Role::Downstream(router) => changed.extend(router.groups_after(None, usize::MAX)),
                Role::Upstream(_, host) | Role::Static(_, host) => changed.extend(host.groups().keys()),
                Role::Tunnels(tunnels) => changed.extend(tunnels.groups.keys()),
            }
            changed.extend(port.host_stack.groups());
            changed.extend(port.rules.joins.keys());
            if let Some(pim) = port.pim() {
                changed.extend(pim.groups.keys());
            }
            if let Some(transit) = port.transit() {
                changed.extend(transit.wanted.keys());
            }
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
            Event::Joined { group, source, host } => {
                self.actions
                    .push(Action::Tell(id, Notice::Joined(Join { group, source }, host)));
            }
            Event::Left { group, source } => self
                .actions
                .push(Action::Tell(id, Notice::Left(Join { group, source }))),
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
        self.review_fallback(now, group);
        self.subscribe(now, group);
        self.tell_transit_of_demand(group);
        for channel in self.flows.of_group(group) {
            self.reroute(channel, None);
        }
    }
}
