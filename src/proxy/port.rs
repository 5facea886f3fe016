//! One interface of a proxy.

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
        }
    }

    pub fn settings(&self) -> &PortSettings {
        match &self.role {
            Role::Downstream(router) => &router.settings().port,
            Role::Upstream(settings, _) => &settings.port,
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
        self.router().filter(|_| self.carries(group)).map(|router| router.filter(group)).unwrap_or_default()
    }

    /// RFC 4605 section 4.2.
    pub(super) fn takes(&self, source: IpAddr, group: IpAddr) -> bool {
        self.router().is_some_and(|router| {
            let elected = router.is_querier() || router.settings().forwarding == Forwarding::Always;
            elected && self.link.is_some() && self.carries(group) && router.wants(source, group)
        })
    }
}
