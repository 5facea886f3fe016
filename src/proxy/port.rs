//! One interface of a proxy.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::{Forwarding, PortSettings, Upstream};
use serde::{Deserialize, Serialize};

use crate::membership::host::Host;
use crate::membership::router::Router;
use crate::membership::{Attachment, Filter, Statistics};

/// Names an interface in one family, for as long as the configuration has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub u32);

#[derive(Debug)]
pub struct Port {
    pub role: Role,
    pub link: Option<Attachment>,
    pub statistics: Statistics,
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
}

impl Tunnels {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), settings: PortSettings::default(), groups: BTreeMap::new() }
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }
}

impl Port {
    pub fn new(role: Role) -> Self {
        Self { role, link: None, statistics: Statistics::default() }
    }

    pub fn router(&self) -> Option<&Router> {
        if let Role::Downstream(router) = &self.role { Some(router) } else { None }
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Role::Upstream(settings, _) = &self.role { Some(settings) } else { None }
    }

    pub fn host(&self) -> Option<&Host> {
        if let Role::Upstream(_, host) = &self.role { Some(host) } else { None }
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
        self.router().is_none_or(|router| router.settings().forwarding != Forwarding::Never)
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

    /// This interface's part in the merge.
    pub fn subscription(&self, group: IpAddr) -> Filter {
        match &self.role {
            Role::Downstream(router) if self.carries(group) => router.filter(group),
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).cloned().unwrap_or_default(),
            _ => Filter::default(),
        }
    }

    /// RFC 4605 section 4.2.
    pub(super) fn takes(&self, source: IpAddr, group: IpAddr) -> bool {
        let wanted = match &self.role {
            Role::Downstream(router) => {
                (router.is_querier() || router.settings().forwarding == Forwarding::Always)
                    && router.wants(source, group)
            }
            Role::Tunnels(tunnels) => tunnels.groups.get(&group).is_some_and(|filter| filter.admits(source)),
            Role::Upstream(..) => false,
        };
        wanted && self.link.is_some() && self.carries(group)
    }
}
