//! What a VPN hears of its site: the viewers and the sources behind the table's other interfaces.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{Action, Channel, Port, PortId, Proxy, Role, Route, Tunnels};
use crate::membership::{Filter, FilterMode, SourceSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SiteEvent {
    /// Whether the VPN's device is running in its VRF. All that was said before is void.
    Attached(bool),
    Wanted(IpAddr, Wish),
    /// Whether a flow comes from the site.
    Source(Channel, bool),
}

/// What the site's viewers want of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wish {
    pub filter: Filter,
    /// These are joined whether or not they are known to be active (RFC 6514 section 14.2).
    pub named: SourceSet,
}

impl From<Filter> for Wish {
    fn from(filter: Filter) -> Self {
        Self { named: filter.sources.filtered(|_| filter.mode == FilterMode::Include), filter }
    }
}

#[derive(Debug)]
pub struct Site {
    /// The name of the VRF device.
    pub vrf: String,
    pub(super) wanted: BTreeMap<IpAddr, Wish>,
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
        let mut wish = Wish::default();
        for (_, port) in self.ports().filter(|&(other, port)| other != id && port.carries(group)) {
            let Wish { filter, named } = port.subscription(group).into();
            wish.named = &wish.named + &port.router().map_or(named, |router| router.named_sources(group));
            wish.filter = wish.filter.merged(filter);
        }
        let Some(site) = self.ports.get_mut(&id).and_then(site_of) else { return };
        let old =
            if wish.filter.is_empty() { site.wanted.remove(&group) } else { site.wanted.insert(group, wish.clone()) };
        if old.unwrap_or_default() != wish {
            site.events.push(SiteEvent::Wanted(group, wish));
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
