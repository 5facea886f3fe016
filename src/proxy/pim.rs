//! Interfaces on which PIM runs. It supplies their memberships, and says which sources are to come through each.
//!
//! PIM hears of an upcall before the proxy acts on it, so that the packets which the kernel holds get the right route.

use std::net::IpAddr;

use super::{Channel, Demand, Port, PortId, Ports, Proxy};
use crate::built;
use crate::sorted::{SortedMap, SortedSet};
use crate::time::Time;

/// What PIM has said of one port.
#[derive(Debug, Default)]
pub(super) struct PimSide {
    /// A filter has what is forwarded now. A named source is also asked for while it is not.
    pub groups: SortedMap<IpAddr, Demand>,
    inputs: SortedSet<Channel>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Upcall {
    NoRoute,
    WrongInterface,
}

/// What PIM has yet to hear.
#[derive(Debug, Default)]
pub struct PimNews {
    /// Those whose members may have changed.
    pub groups: SortedSet<IpAddr>,
    /// In their order. `None` for the end of a flow, and otherwise where its packets arrive.
    pub flows: Vec<(Channel, Option<PortId>)>,
}

#[derive(Debug, Default)]
pub(super) struct PimExchange {
    pub news: PimNews,
    /// The upcalls that are in `news`, and those that PIM has heard of.
    unheard: Vec<(Upcall, Channel, PortId)>,
    heard: Vec<(Upcall, Channel, PortId)>,
    /// The groups that PIM has said something of. It need not hear of them in turn.
    changed_groups: SortedSet<IpAddr>,
    expected: Vec<Channel>,
    /// The sources that are known to be active although their packets may not come here.
    pub registered: SortedSet<Channel>,
}

impl Port {
    pub(super) fn pim(&self) -> Option<&PimSide> {
        if built::PIM { self.pim.as_deref() } else { None }
    }

    pub fn runs_pim(&self) -> bool {
        self.pim().is_some()
    }

    pub(super) fn is_rpf_interface(&self, channel: Channel) -> bool {
        self.is_up() && self.pim().is_some_and(|pim| pim.inputs.contains(&channel))
    }
}

/// The port through which PIM has the channel come.
pub(super) fn rpf_interface(ports: &Ports, channel: Channel) -> Option<PortId> {
    if !built::PIM {
        return None;
    }
    let (&id, _) = ports.iter().find(|(_, port)| port.is_rpf_interface(channel))?;
    Some(id)
}

impl Proxy {
    pub(super) fn pim_exchange(&mut self) -> Option<&mut PimExchange> {
        if built::PIM { self.pim.as_deref_mut() } else { None }
    }

    pub(super) fn is_registered(&self, channel: Channel) -> bool {
        built::PIM && self.pim.as_ref().is_some_and(|pim| pim.registered.contains(&channel))
    }

    /// Whether the configuration has PIM on the port.
    pub fn set_runs_pim(&mut self, id: PortId, runs_pim: bool) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        if built::PIM && port.runs_pim() != runs_pim {
            port.pim = runs_pim.then(Box::default);
            self.everything_changed = true;
            let is_up = port.is_up();
            self.attach_transit(id, is_up);
        }
    }

    /// PIM starts to listen to this table, and is to hear of all that is there.
    pub fn attach_pim(&mut self) {
        let mut exchange = PimExchange::default();
        self.everything_changed = true;
        self.mark_all_groups_changed();
        exchange.news.groups.extend(self.changed_groups.iter().copied());
        let flows = self
            .flows
            .iter()
            .map(|(channel, flow)| (channel, Some(flow.route.input)));
        exchange.news.flows.extend(flows);
        self.pim = Some(Box::new(exchange));
    }

    pub fn is_pim_attached(&self) -> bool {
        self.pim.is_some()
    }

    pub fn detach_pim(&mut self, now: Time) {
        let Some(exchange) = self.pim.take() else { return };
        self.changed_groups.extend(exchange.changed_groups.iter().copied());
        for &channel in &exchange.registered {
            self.tell_transit_of_source(channel);
        }
        self.act_on_upcalls(now, [exchange.heard, exchange.unheard].concat());
    }

    /// Forgets what PIM has said of the port, and has it hear of all members again.
    pub fn reset_pim_side(&mut self, id: PortId) {
        if let Some(pim) = self.ports.get_mut(&id).and_then(|port| port.pim.as_deref_mut()) {
            *pim = PimSide::default();
        }
        self.everything_changed = true;
    }

    /// Returns whether it is put off until PIM has heard of it.
    pub(super) fn defer_upcall(&mut self, upcall: Upcall, channel: Channel, arrival: PortId) -> bool {
        let Some(exchange) = self.pim_exchange() else {
            return false;
        };
        exchange.unheard.push((upcall, channel, arrival));
        exchange.news.flows.push((channel, Some(arrival)));
        true
    }

    pub(super) fn tell_pim_of_flow(&mut self, channel: Channel, arrival: Option<PortId>) {
        if let Some(exchange) = self.pim_exchange() {
            exchange.news.flows.push((channel, arrival));
        }
    }

    pub fn has_pim_news(&self) -> bool {
        let has_news = |pim: &PimExchange| !pim.news.groups.is_empty() || !pim.news.flows.is_empty();
        built::PIM && self.pim.as_deref().is_some_and(has_news)
    }

    /// PIM has to answer before the next advance.
    pub fn take_pim_news(&mut self) -> PimNews {
        let Some(exchange) = self.pim_exchange() else {
            return PimNews::default();
        };
        exchange.heard.append(&mut exchange.unheard);
        std::mem::take(&mut exchange.news)
    }

    /// Acts on the upcalls that PIM has heard of, and on what it has said.
    pub(super) fn follow_pim(&mut self, now: Time) {
        let Some(exchange) = self.pim_exchange() else { return };
        let heard = std::mem::take(&mut exchange.heard);
        let expected = std::mem::take(&mut exchange.expected);
        let changed_groups = std::mem::take(&mut exchange.changed_groups);
        self.act_on_upcalls(now, heard);
        for &group in &changed_groups {
            self.decide(now, group);
        }
        // A VPN takes a route as a sign that its source is active.
        if self.attached_transit().is_some() {
            return;
        }
        for channel in expected {
            if let Some(input) = rpf_interface(&self.ports, channel) {
                self.anticipate_flow(now, channel, input);
            }
        }
    }

    fn note_change_by_pim(&mut self, group: IpAddr) {
        if let Some(exchange) = self.pim_exchange() {
            exchange.changed_groups.insert(group);
        }
    }

    fn act_on_upcalls(&mut self, now: Time, upcalls: Vec<(Upcall, Channel, PortId)>) {
        for (upcall, channel, arrival) in upcalls {
            match upcall {
                Upcall::NoRoute if self.is_up(arrival) => self.learn_flow(now, channel, arrival),
                Upcall::WrongInterface if self.is_up(arrival) => self.reconsider_input(now, channel, arrival),
                _ => {}
            }
            if self.flows.get(channel).is_none() {
                self.tell_pim_of_flow(channel, None);
            }
        }
    }

    /// What hosts want on each link with PIM, and with `None` what all the other ports want.
    pub fn members(&self, group: IpAddr) -> Vec<(Option<PortId>, Demand)> {
        let mut members = Vec::new();
        let mut others = Demand::default();
        for (id, port) in self.ports().filter(|(_, port)| port.is_up() && port.carries(group)) {
            if !port.runs_pim() {
                others = others.merged(port.demand(group));
            } else if let Some(router) = port.router() {
                members.push((Some(id), Demand::of_hosts(router, group)));
            }
        }
        members.push((None, others));
        members.retain(|(_, demand)| !demand.is_empty());
        members
    }

    /// Whether a flow that arrives on this port without PIM could be from its source, rather than another router's copy.
    pub fn could_originate(&self, id: PortId, source: IpAddr) -> bool {
        self.port(id)
            .is_some_and(|port| port.accepts_source(source) && (port.faces_upstream() || port.originates(source)))
    }

    pub fn set_pim_membership(&mut self, id: PortId, group: IpAddr, demand: Demand) {
        let Some(pim) = self.ports.get_mut(&id).and_then(|port| port.pim.as_deref_mut()) else {
            return;
        };
        if demand.is_empty() {
            pim.groups.remove(&group);
        } else {
            pim.groups.insert(group, demand);
        }
        self.note_change_by_pim(group);
    }

    pub fn set_rpf_interface(&mut self, id: PortId, channel: Channel, is_input: bool) {
        let Some(pim) = self.ports.get_mut(&id).and_then(|port| port.pim.as_deref_mut()) else {
            return;
        };
        if is_input {
            pim.inputs.insert(channel);
        } else {
            pim.inputs.remove(&channel);
        }
        self.note_change_by_pim(channel.group);
    }

    /// Has the channel's route made now, so that its first packets need not wait for an upcall.
    pub fn expect_flow(&mut self, channel: Channel) {
        if let Some(exchange) = self.pim_exchange() {
            exchange.expected.push(channel);
        }
    }

    pub fn set_registered(&mut self, channel: Channel, is_registered: bool) {
        let Some(exchange) = self.pim_exchange() else { return };
        if is_registered {
            exchange.registered.insert(channel);
        } else {
            exchange.registered.remove(&channel);
        }
        self.tell_transit_of_source(channel);
    }
}
