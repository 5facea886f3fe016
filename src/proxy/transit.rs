//! What a VPN hears of its transit: the viewers and the sources behind the table's other interfaces.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{Action, Channel, Port, PortId, Proxy, Role, Route, Tunnels};
use crate::membership::{Filter, FilterMode, SourceSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TransitEvent {
    /// Whether the VPN's device is running in its VRF. All that was said before is void.
    Attached(bool),
    Wanted(IpAddr, Demand),
    /// Whether a flow comes from the transit.
    Source(Channel, bool),
}

/// What the site's viewers want of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub filter: Filter,
    /// These are joined whether or not they are known to be active (RFC 6514 section 14.2).
    pub named: SourceSet,
}

impl From<Filter> for Demand {
    fn from(filter: Filter) -> Self {
        Self {
            named: filter.sources.filtered(|_| filter.mode == FilterMode::Include),
            filter,
        }
    }
}

#[derive(Debug)]
pub struct Transit {
    /// The name of the VRF device.
    pub vrf: String,
    pub(super) wanted: BTreeMap<IpAddr, Demand>,
    events: Vec<TransitEvent>,
}

impl Transit {
    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub(super) fn new(vrf: String) -> Self {
        Self {
            vrf,
            wanted: BTreeMap::new(),
            events: Vec::new(),
        }
    }
}

fn source_event(vpn: PortId, channel: Channel, route: Option<&Route>) -> TransitEvent {
    TransitEvent::Source(
        channel,
        route.is_some_and(|route| route.input != vpn && route.barrier.is_none()),
    )
}

fn site_of(port: &mut Port) -> Option<&mut Transit> {
    if let Role::Tunnels(Tunnels { transit, .. }) = &mut port.role {
        transit.as_mut()
    } else {
        None
    }
}

impl Proxy {
    /// A port without a link may be in any table, whose viewers and sources are not the VPN's.
    fn attached_vpn(&self) -> Option<PortId> {
        self.ports()
            .find(|(_, port)| port.transit().is_some() && port.link.is_some())
            .map(|(id, _)| id)
    }

    pub fn take_transit_events(&mut self, id: PortId) -> Vec<TransitEvent> {
        self.ports
            .get_mut(&id)
            .and_then(site_of)
            .map(|transit| std::mem::take(&mut transit.events))
            .unwrap_or_default()
    }

    pub(super) fn attach_site(&mut self, id: PortId, attached: bool) {
        let Some(transit) = self.ports.get_mut(&id).and_then(site_of) else {
            return;
        };
        (transit.wanted, transit.events) = (BTreeMap::new(), vec![TransitEvent::Attached(attached)]);
        let flows = self.flows.after(None).filter(|_| attached);
        transit
            .events
            .extend(flows.map(|(channel, flow)| source_event(id, channel, Some(&flow.route))));
    }

    pub(super) fn tell_site_wish(&mut self, group: IpAddr) {
        let Some(id) = self.attached_vpn() else { return };
        let mut wish = Demand::default();
        for (_, port) in self.ports().filter(|&(other, port)| other != id && port.carries(group)) {
            let Demand { filter, named } = port.subscription(group).into();
            wish.named = &wish.named + &port.router().map_or(named, |router| router.named_sources(group));
            wish.filter = wish.filter.merged(filter);
        }
        let Some(transit) = self.ports.get_mut(&id).and_then(site_of) else {
            return;
        };
        let old = if wish.filter.is_empty() {
            transit.wanted.remove(&group)
        } else {
            transit.wanted.insert(group, wish.clone())
        };
        if old.unwrap_or_default() != wish {
            transit.events.push(TransitEvent::Wanted(group, wish));
        }
    }

    pub(super) fn tell_site_sources(&mut self) {
        let Some(id) = self.attached_vpn() else { return };
        let Some(transit) = self.ports.get_mut(&id).and_then(site_of) else {
            return;
        };
        transit
            .events
            .extend(self.actions.iter().filter_map(|action| match action {
                Action::SetRoute(channel, route) => Some(source_event(id, *channel, Some(route))),
                Action::RemoveRoute(channel) => Some(source_event(id, *channel, None)),
                _ => None,
            }));
    }
}
