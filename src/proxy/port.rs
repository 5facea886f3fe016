//! One interface of a proxy.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::{Downstream, Family, Forwarding, PortSettings, Upstream};
use serde::{Deserialize, Serialize};

use super::Transit;
use super::host_stack::HostStack;
use crate::membership::host::Host;
use crate::membership::router::{Census, Router};
use crate::membership::{Attachment, Filter, Statistics};
use crate::time::Time;

/// Names an interface in one family, for as long as the configuration has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub u32);

#[derive(Debug)]
pub enum PortConfig {
    Downstream(Box<Downstream>, Census),
    Upstream(Box<Upstream>),
    /// The name of the AMT relay's device.
    Tunnels(String),
    Transit {
        device: String,
        vrf: String,
    },
}

impl PortConfig {
    /// Whether this is the port's interface in the port's role, whatever its settings.
    pub fn describes(&self, port: &Port) -> bool {
        match (self, &port.role) {
            (Self::Downstream(settings, _), Role::Downstream(_)) => settings.name == port.name(),
            (Self::Upstream(settings), Role::Upstream(..)) => settings.name == port.name(),
            (Self::Tunnels(name), Role::Tunnels(_)) => name == port.name() && port.transit().is_none(),
            (Self::Transit { device, vrf }, _) => {
                device == port.name() && port.transit().is_some_and(|transit| transit.vrf == *vrf)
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
    /// Used on an upstream. A downstream's router has its own.
    pub(super) host_stack: HostStack,
}

#[derive(Debug)]
pub enum Role {
    Downstream(Box<Router>),
    Upstream(Box<Upstream>, Box<Host>),
    Tunnels(Tunnels),
}

/// A tun device with tunnels behind it. It is a downstream interface that is told its memberships.
#[derive(Debug)]
pub struct Tunnels {
    name: String,
    settings: PortSettings,
    pub(super) groups: BTreeMap<IpAddr, Filter>,
    /// A VPN's device is an upstream too.
    pub(super) transit: Option<Transit>,
}

impl Tunnels {
    fn new(name: String, transit: Option<Transit>) -> Self {
        Self {
            name,
            settings: PortSettings::default(),
            groups: BTreeMap::new(),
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
            PortConfig::Tunnels(name) => Role::Tunnels(Tunnels::new(name, None)),
            PortConfig::Transit { device, vrf } => Role::Tunnels(Tunnels::new(device, Some(Transit::new(vrf)))),
        };
        Self {
            role,
            link: None,
            statistics: Statistics::default(),
            reconfigured_at: None,
            retiring: false,
            host_stack: HostStack::default(),
        }
    }

    pub fn router(&self) -> Option<&Router> {
        if let Role::Downstream(router) = &self.role {
            Some(router)
        } else {
            None
        }
    }

    pub(super) fn router_mut(&mut self) -> Option<&mut Router> {
        if let Role::Downstream(router) = &mut self.role {
            Some(router)
        } else {
            None
        }
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Role::Upstream(settings, _) = &self.role {
            Some(settings)
        } else {
            None
        }
    }

    pub fn host(&self) -> Option<&Host> {
        if let Role::Upstream(_, host) = &self.role {
            Some(host)
        } else {
            None
        }
    }

    pub fn transit(&self) -> Option<&Transit> {
        if let Role::Tunnels(tunnels) = &self.role {
            tunnels.transit.as_ref()
        } else {
            None
        }
    }

    pub fn name(&self) -> &str {
        match &self.role {
            Role::Downstream(router) => &router.settings().name,
            Role::Upstream(settings, _) => &settings.name,
            Role::Tunnels(tunnels) => &tunnels.name,
        }
    }

    pub fn settings(&self) -> &PortSettings {
        match &self.role {
            Role::Downstream(router) => &router.settings().port,
            Role::Upstream(settings, _) => &settings.port,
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
        self.is_on_link(source)
            || accepted
                .iter()
                .any(|prefix| prefix.prefix_len() > 0 && prefix.contains(&source))
            || self.router().is_none_or(|router| !router.shares_link())
    }

    /// What an upstream that runs and may carry the group has been told of it.
    pub(super) fn reported(&self, group: IpAddr) -> Option<&Filter> {
        let subscription = self.host()?.groups().get(&group)?;
        (self.link.is_some() && self.carries(group)).then_some(&subscription.filter)
    }

    /// This interface's part in the merge.
    pub fn subscription(&self, group: IpAddr) -> Filter {
        match &self.role {
            Role::Downstream(router) if self.carries(group) => router.filter(group),
            Role::Tunnels(Tunnels { transit: Some(_), .. }) if self.link.is_none() => Filter::default(),
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).cloned().unwrap_or_default(),
            _ => Filter::default(),
        }
    }

    /// RFC 4605 section 4.2. A flow that `goes_here` already is not dropped before the new querier delivers it.
    pub(super) fn takes(&self, source: IpAddr, group: IpAddr, goes_here: bool) -> bool {
        let wanted = match &self.role {
            Role::Downstream(router) => {
                let forwards = router.is_querier()
                    || router.settings().forwarding == Forwarding::Always
                    || (goes_here && router.is_handing_over());
                forwards && router.wants(source, group)
            }
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).is_some_and(|filter| filter.admits(source)),
            Role::Upstream(..) => false,
        };
        wanted && self.link.is_some() && self.carries(group)
    }
}
