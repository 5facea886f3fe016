//! An interface that is both downstream and upstream.
//!
//! It gets no reports. Its owner hears instead of the members and the sources behind the table's other interfaces.

use std::net::IpAddr;

use super::{Action, Channel, Port, PortId, Proxy};
use crate::membership::router::Router;
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::sorted::SortedMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TransitEvent {
    /// Whether the transit interface is running in its table. All that was said before is void.
    Attached(bool),
    Wanted(IpAddr, Demand),
    /// Whether a flow comes in through one of the other interfaces.
    Source(Channel, bool),
    /// With PIM on the transit interface: whether a flow goes out of it.
    Sent(Channel, bool),
}

/// What the members behind the other interfaces want of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub filter: Filter,
    /// These are joined whether or not they are known to be active (RFC 6514 section 14.2).
    pub named: SourceSet,
}

impl From<Filter> for Demand {
    fn from(filter: Filter) -> Self {
        let named = match filter.mode {
            FilterMode::Include => filter.sources.clone(),
            FilterMode::Exclude => SourceSet::default(),
        };
        Self { filter, named }
    }
}

impl Demand {
    pub(super) fn of_hosts(router: &Router, group: IpAddr) -> Self {
        Self {
            filter: router.filter(group),
            named: router.named_sources(group),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.filter.is_empty() && self.named.is_empty()
    }

    /// What either wants, with every named source in its filter.
    pub(super) fn merged(self, other: Self) -> Self {
        let named = &self.named + &other.named;
        Self {
            filter: self.filter.merged(other.filter).merged(Filter::include(named.clone())),
            named,
        }
    }
}

#[derive(Debug)]
pub struct Transit {
    /// The name of the table that the interface belongs in.
    pub table_name: String,
    pub(super) wanted: SortedMap<IpAddr, Demand>,
    events: Vec<TransitEvent>,
}

impl Transit {
    pub(super) fn new(table_name: String) -> Self {
        Self {
            table_name,
            wanted: SortedMap::new(),
            events: Vec::new(),
        }
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    fn set_wanted(&mut self, group: IpAddr, demand: Demand) {
        let old = if demand.filter.is_empty() {
            self.wanted.remove(&group)
        } else {
            self.wanted.insert(group, demand.clone())
        };
        if old.unwrap_or_default() != demand {
            self.events.push(TransitEvent::Wanted(group, demand));
        }
    }
}

impl Proxy {
    pub fn take_transit_events(&mut self, id: PortId) -> Vec<TransitEvent> {
        match self.ports.get_mut(&id).and_then(Port::transit_mut) {
            Some(transit) => std::mem::take(&mut transit.events),
            None => Vec::new(),
        }
    }

    /// A port without a link may be in any table, whose members and sources are none of its business.
    pub(super) fn attached_transit(&self) -> Option<PortId> {
        let (id, _) = self.ports().find(|(_, port)| port.is_transit() && port.is_up())?;
        Some(id)
    }

    pub(super) fn attach_transit(&mut self, id: PortId, attached: bool) {
        let Some(transit) = self.ports.get_mut(&id).and_then(Port::transit_mut) else {
            return;
        };
        transit.wanted.clear();
        transit.events = vec![TransitEvent::Attached(attached)];
        if !attached {
            return;
        }
        let mut channels = Vec::from_iter(self.flows.iter().map(|(channel, _)| channel));
        if let Some(pim) = self.pim_exchange() {
            channels.extend(pim.registered.iter());
        }
        for channel in channels {
            self.tell_transit_of_source(channel);
        }
    }

    pub(super) fn tell_transit_of_demand(&mut self, group: IpAddr) {
        let Some(id) = self.attached_transit() else { return };
        let demand = self.demand_of_others(id, group);
        if let Some(transit) = self.ports.get_mut(&id).and_then(Port::transit_mut) {
            transit.set_wanted(group, demand);
        }
    }

    fn demand_of_others(&self, transit: PortId, group: IpAddr) -> Demand {
        let others = self.ports().filter(|&(id, _)| id != transit);
        others
            .map(|(_, port)| port.demand(group))
            .fold(Demand::default(), Demand::merged)
    }

    pub(super) fn tell_transit_of_sources(&mut self) {
        if self.attached_transit().is_none() {
            return;
        }
        let rerouted = self.actions.iter().filter_map(|action| match action {
            Action::SetRoute(channel, _) | Action::RemoveRoute(channel) => Some(*channel),
            _ => None,
        });
        for channel in Vec::from_iter(rerouted) {
            self.tell_transit_of_source(channel);
        }
    }

    pub(super) fn tell_transit_of_source(&mut self, channel: Channel) {
        let Some(id) = self.attached_transit() else { return };
        let is_active = match self.route(channel) {
            Some(route) if route.input == id => false,
            Some(route) if route.barrier.is_none() => true,
            _ => self.is_registered(channel),
        };
        let event = if self.port(id).is_some_and(Port::runs_pim) {
            TransitEvent::Sent(
                channel,
                self.route(channel).is_some_and(|route| route.outputs.contains(&id)),
            )
        } else {
            TransitEvent::Source(channel, is_active)
        };
        if let Some(transit) = self.ports.get_mut(&id).and_then(Port::transit_mut) {
            transit.events.push(event);
        }
    }
}
