//! One interface of a proxy.

use std::net::IpAddr;

use mcastd_config::{Downstream, Family, Forwarding, PortSettings, Upstream, Version, name_matches};
use serde::{Deserialize, Serialize};

use super::host_stack::HostStack;
use super::pim::PimSide;
use super::{Channel, Demand, Silences, StaticRules, Transit};
use crate::membership::host::Host;
use crate::membership::router::{Census, Router};
use crate::membership::{Attachment, Filter, Statistics};
use crate::sorted::SortedMap;
use crate::time::Time;

/// Names an interface in one family, for as long as the configuration has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub u32);

#[derive(Clone, Debug)]
pub enum PortConfig {
    Downstream(Box<Downstream>, Census),
    Upstream(Box<Upstream>),
    Static(Box<StaticLink>),
    /// The name of a device with tunnels behind it.
    Tunnels(String),
    /// A device with tunnels behind it that is an upstream too, and the name of the table that it belongs in.
    Transit {
        device: String,
        table_name: String,
    },
}

/// An interface without IGMP or MLD, which static routes and joins name, or on which PIM runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticLink {
    pub name: String,
    pub settings: PortSettings,
}

impl PortConfig {
    pub fn name(&self) -> &str {
        match self {
            Self::Downstream(settings, _) => &settings.name,
            Self::Upstream(settings) => &settings.name,
            Self::Static(link) => &link.name,
            Self::Tunnels(device) | Self::Transit { device, .. } => device,
        }
    }

    /// The same for another interface.
    pub fn named(&self, name: &str) -> Self {
        let mut config = self.clone();
        let own_name = match &mut config {
            Self::Downstream(settings, _) => &mut settings.name,
            Self::Upstream(settings) => &mut settings.name,
            Self::Static(link) => &mut link.name,
            Self::Tunnels(device) | Self::Transit { device, .. } => device,
        };
        name.clone_into(own_name);
        config
    }

    /// Whether this is the port's interface in the port's role, whatever its settings.
    pub fn describes(&self, port: &Port) -> bool {
        match (self, &port.role) {
            (Self::Downstream(settings, _), Role::Downstream(_)) => settings.name == port.name(),
            (Self::Upstream(settings), Role::Upstream(..)) => settings.name == port.name(),
            (Self::Static(link), Role::Static(..)) => link.name == port.name(),
            (Self::Tunnels(name), Role::Tunnels(_)) => name == port.name() && !port.is_transit(),
            (Self::Transit { device, table_name }, _) => {
                device == port.name() && port.transit().is_some_and(|transit| transit.table_name == *table_name)
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub struct Port {
    pub role: Role,
    pub link: Option<Attachment>,
    pub statistics: Statistics,
    pub reconfigured_at: Option<Time>,
    /// An upstream that the configuration no longer has. It serves what it served until another one does.
    pub retiring: bool,
    pub rules: StaticRules,
    pub silences: Silences,
    /// Used on an upstream. A downstream's router has its own.
    pub(super) host_stack: HostStack,
    pub(super) pim: Option<Box<PimSide>>,
}

#[derive(Debug)]
pub enum Role {
    Downstream(Box<Router>),
    Upstream(Box<Upstream>, Box<Host>),
    /// The host reports its static joins.
    Static(Box<StaticLink>, Box<Host>),
    Tunnels(Tunnels),
}

/// A tun device with tunnels behind it. It is a downstream interface that is told its memberships.
#[derive(Debug)]
pub struct Tunnels {
    name: String,
    settings: PortSettings,
    pub(super) groups: SortedMap<IpAddr, Filter>,
    /// Present if the device is an upstream too.
    pub(super) transit: Option<Transit>,
}

impl Tunnels {
    fn new(name: String, transit: Option<Transit>) -> Self {
        Self {
            name,
            settings: PortSettings::default(),
            groups: SortedMap::new(),
            transit,
        }
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }
}

impl Port {
    /// `seed` is for the delays of an upstream's reports.
    pub fn new(family: Family, config: PortConfig, seed: u64) -> Self {
        let role = match config {
            PortConfig::Downstream(settings, census) => Role::Downstream(Router::new(family, *settings, census).into()),
            PortConfig::Upstream(settings) => {
                let host = Host::new(family, settings.version, settings.refresh_interval, seed);
                Role::Upstream(settings, host.into())
            }
            PortConfig::Static(link) => Role::Static(link, Host::new(family, Version::V3, None, seed).into()),
            PortConfig::Tunnels(name) => Role::Tunnels(Tunnels::new(name, None)),
            PortConfig::Transit { device, table_name } => {
                Role::Tunnels(Tunnels::new(device, Some(Transit::new(table_name))))
            }
        };
        Self {
            role,
            link: None,
            statistics: Statistics::default(),
            reconfigured_at: None,
            retiring: false,
            rules: StaticRules::default(),
            silences: Silences::default(),
            host_stack: HostStack::default(),
            pim: None,
        }
    }

    pub fn router(&self) -> Option<&Router> {
        match &self.role {
            Role::Downstream(router) => Some(router),
            _ => None,
        }
    }

    pub(super) fn router_mut(&mut self) -> Option<&mut Router> {
        match &mut self.role {
            Role::Downstream(router) => Some(router),
            _ => None,
        }
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        match &self.role {
            Role::Upstream(settings, _) => Some(settings),
            _ => None,
        }
    }

    pub fn host(&self) -> Option<&Host> {
        match &self.role {
            Role::Upstream(_, host) | Role::Static(_, host) => Some(host),
            _ => None,
        }
    }

    pub(super) fn host_mut(&mut self) -> Option<&mut Host> {
        match &mut self.role {
            Role::Upstream(_, host) | Role::Static(_, host) => Some(host),
            _ => None,
        }
    }

    pub fn transit(&self) -> Option<&Transit> {
        match &self.role {
            Role::Tunnels(tunnels) => tunnels.transit.as_ref(),
            _ => None,
        }
    }

    pub(super) fn transit_mut(&mut self) -> Option<&mut Transit> {
        match &mut self.role {
            Role::Tunnels(tunnels) => tunnels.transit.as_mut(),
            _ => None,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.link.is_some()
    }

    pub(super) fn is_upstream(&self) -> bool {
        self.upstream().is_some()
    }

    pub(super) fn is_static(&self) -> bool {
        matches!(self.role, Role::Static(..)) && !self.runs_pim()
    }

    /// Whether this is an upstream for certain downstreams, which stands apart from the choice among the others.
    pub(super) fn is_dedicated(&self) -> bool {
        self.upstream()
            .is_some_and(|upstream| !upstream.dedicated_to.is_empty())
    }

    /// Whether what comes through this interface is meant for the other's viewers.
    pub fn feeds(&self, other: &Self) -> bool {
        match &self.role {
            Role::Upstream(upstream, _) if self.is_dedicated() => upstream
                .dedicated_to
                .iter()
                .any(|pattern| name_matches(pattern, other.name())),
            _ => !self.is_static(),
        }
    }

    pub(super) fn is_transit(&self) -> bool {
        self.transit().is_some()
    }

    /// Whether flows are asked for through this interface, in reports or in transit events.
    pub(super) fn faces_upstream(&self) -> bool {
        self.is_upstream() || self.is_transit()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match &self.role {
            Role::Downstream(router) => router.deadline(),
            Role::Upstream(_, host) | Role::Static(_, host) => host.deadline(),
            Role::Tunnels(_) => None,
        }
    }

    pub fn name(&self) -> &str {
        match &self.role {
            Role::Downstream(router) => &router.settings().name,
            Role::Upstream(settings, _) => &settings.name,
            Role::Static(link, _) => &link.name,
            Role::Tunnels(tunnels) => &tunnels.name,
        }
    }

    pub fn settings(&self) -> &PortSettings {
        match &self.role {
            Role::Downstream(router) => &router.settings().port,
            Role::Upstream(settings, _) => &settings.port,
            Role::Static(link, _) => &link.settings,
            Role::Tunnels(tunnels) => &tunnels.settings,
        }
    }

    /// False for an interface on which we are only the querier.
    pub fn carries_data(&self) -> bool {
        self.router()
            .is_none_or(|router| router.settings().forwarding != Forwarding::Never)
    }

    pub(super) fn carries(&self, group: IpAddr) -> bool {
        self.carries_data() && !self.settings().boundary.stops(group)
    }

    pub(super) fn is_on_link(&self, address: IpAddr) -> bool {
        self.link.as_ref().is_some_and(|link| link.is_on_link(address))
    }

    pub(super) fn accepts_source(&self, source: IpAddr) -> bool {
        let accepted = &self.settings().accepted_sources;
        accepted.is_empty() || accepted.iter().any(|prefix| prefix.contains(&source)) || self.is_on_link(source)
    }

    /// Whether a flow that arrives on this LAN is from a sender there, rather than brought down by another router.
    pub(super) fn originates(&self, source: IpAddr) -> bool {
        let accepted = &self.settings().accepted_sources;
        let is_listed = accepted
            .iter()
            .any(|prefix| prefix.prefix_len() > 0 && prefix.contains(&source));
        let has_other_router = self.runs_pim() || self.router().is_some_and(Router::shares_link);
        self.is_on_link(source) || is_listed || !has_other_router
    }

    /// What an upstream that runs and may carry the group has been told of it.
    pub(super) fn reported(&self, group: IpAddr) -> Option<&Filter> {
        let subscription = self.host()?.groups().get(&group)?;
        if !self.is_up() || !self.carries(group) {
            return None;
        }
        Some(&subscription.filter)
    }

    /// This interface's part in the merge.
    pub fn subscription(&self, group: IpAddr) -> Filter {
        match &self.role {
            _ if self.runs_pim() => {
                let Demand { filter, named } = self.demand(group);
                filter.merged(Filter::include(named))
            }
            Role::Downstream(router) if self.carries(group) => router.filter(group),
            Role::Tunnels(_) if self.is_transit() && !self.is_up() => Filter::default(),
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).cloned().unwrap_or_default(),
            _ => Filter::default(),
        }
    }

    /// The same, with the sources that an any-source member hides in it.
    pub(super) fn demand(&self, group: IpAddr) -> Demand {
        match (&self.role, self.pim()) {
            _ if !self.carries(group) => Demand::default(),
            // The register tunnel takes what comes anyway, and draws nothing.
            (Role::Tunnels(_), Some(_)) if !self.is_transit() => Demand::default(),
            (_, Some(pim)) => pim.groups.get(&group).cloned().unwrap_or_default(),
            (Role::Downstream(router), None) => Demand::of_hosts(router, group),
            (_, None) => Demand::from(self.subscription(group)),
        }
    }

    /// RFC 4605 section 4.2. A flow that goes here already is not dropped before the new querier delivers it.
    pub(super) fn takes(&self, channel: Channel, is_output_already: bool) -> bool {
        let Channel { source, group } = channel;
        let wanted = match &self.role {
            _ if let Some(pim) = self.pim() => pim
                .groups
                .get(&group)
                .is_some_and(|joined| joined.filter.admits(source)),
            Role::Downstream(router) => {
                let forwards = router.is_querier()
                    || router.settings().forwarding == Forwarding::Always
                    || (is_output_already && router.is_handing_over());
                forwards && router.wants(source, group)
            }
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).is_some_and(|filter| filter.admits(source)),
            Role::Upstream(..) | Role::Static(..) => false,
        };
        wanted && self.is_up() && self.carries(group)
    }
}
