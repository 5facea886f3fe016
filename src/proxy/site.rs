//! What a VPN hears of its site: the viewers and the sources behind the table's other interfaces.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{Action, Channel, Port, PortId, Proxy, Role, Route, Tunnels};
use crate::membership::Filter;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SiteEvent {
    /// Whether the VPN's device is running in its VRF. All that was said before is void.
    Attached(bool),
    Wanted(IpAddr, Filter),
    /// Whether a flow comes from the site.
    Source(Channel, bool),
}

#[derive(Debug)]
pub struct Site {
    /// The name of the VRF device.
    pub vrf: String,
    pub(super) wanted: BTreeMap<IpAddr, Filter>,
    events: Vec<SiteEvent>,
}

impl Site {
    pub(super) fn new(vrf: String) -> Self {
        Self { vrf, wanted: BTreeMap::new(), events: Vec::new() }
    }
}

fn source_event(vpn: PortId, channel: Channel, route: Option<&Route>) -> SiteEvent {
    SiteEvent::Source(channel, route.is_some_and(|route| route.input != vpn && route.barrier.is_none()))
}

fn site_of(port: &mut Port) -> Option<&mut Site> {
    if let Role::Tunnels(Tunnels { site, .. }) = &mut port.role { site.as_mut() } else { None }
}

impl Proxy {
    /// A port without a link may be in any table, whose viewers and sources are not the VPN's.
    fn attached_vpn(&self) -> Option<PortId> {
        self.ports().find(|(_, port)| port.site().is_some() && port.link.is_some()).map(|(id, _)| id)
    }

    pub fn take_site_events(&mut self, id: PortId) -> Vec<SiteEvent> {
        self.ports.get_mut(&id).and_then(site_of).map(|site| std::mem::take(&mut site.events)).unwrap_or_default()
    }

    pub(super) fn attach_site(&mut self, id: PortId, attached: bool) {
        let Some(site) = self.ports.get_mut(&id).and_then(site_of) else { return };
        (site.wanted, site.events) = (BTreeMap::new(), vec![SiteEvent::Attached(attached)]);
        let flows = self.flows.after(None).filter(|_| attached);
        site.events.extend(flows.map(|(channel, flow)| source_event(id, channel, Some(&flow.route))));
    }

    pub(super) fn tell_site_wish(&mut self, group: IpAddr) {
        let Some(id) = self.attached_vpn() else { return };
        let others = self.ports().filter(|&(other, _)| other != id).map(|(_, port)| port.subscription(group));
        let filter = others.fold(Filter::default(), Filter::merged);
        let Some(site) = self.ports.get_mut(&id).and_then(site_of) else { return };
        let old =
            if filter.is_empty() { site.wanted.remove(&group) } else { site.wanted.insert(group, filter.clone()) };
        if old.unwrap_or_default() != filter {
            site.events.push(SiteEvent::Wanted(group, filter));
        }
    }

    pub(super) fn tell_site_sources(&mut self) {
        let Some(id) = self.attached_vpn() else { return };
        let Some(site) = self.ports.get_mut(&id).and_then(site_of) else { return };
        site.events.extend(self.actions.iter().filter_map(|action| match action {
            Action::SetRoute(channel, route) => Some(source_event(id, *channel, Some(route))),
            Action::RemoveRoute(channel) => Some(source_event(id, *channel, None)),
            _ => None,
        }));
    }
}
