//! The provider's network: the tunnel sockets, the thread that reads them, and the groups joined on the core link.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::Bgp;
use mcastd_netlink::{LOOPBACK_INDEX, Link, Links};

use super::error::Error;
use crate::daemon::kernel::joins::KernelJoins;
use crate::datapath::{CoreMeters, CoreSockets, Ingress, Published, Receiver, Sockets, open_core_sockets};
use crate::mvpn::CoreGroup;
use crate::sorted::SortedSet;

/// Each twenty take a descriptor.
pub(super) const MAX_GROUPS: usize = 4096;

struct OpenSockets {
    local: IpAddr,
    /// The thread ends when this is dropped.
    _receiver: Receiver,
    sending: Sockets,
}

#[derive(Default)]
pub(super) struct Core {
    open: Option<OpenSockets>,
    pub link: Option<Link>,
    /// Each with whether only selective tunnels need it.
    pub groups: BTreeMap<CoreGroup, bool>,
    joins: KernelJoins,
    pub table: Published<Ingress>,
    pub meters: CoreMeters,
}

/// The configured one, or the one that leads to a neighbour, or else the one that has our address.
fn find_link<'a>(bgp: &Bgp, links: &'a Links) -> Option<&'a Link> {
    if let Some(name) = &bgp.core_interface {
        return links.named(name);
    }
    let routed = bgp
        .neighbors
        .iter()
        .filter_map(|neighbor| mcastd_netlink::link_towards(neighbor.address, None))
        .filter_map(|index| links.get(index));
    let addressed = links.iter().filter(|link| {
        link.addresses
            .iter()
            .any(|address| address.local == bgp.identity.address)
    });
    routed
        .chain(addressed)
        .find(|link| link.index != LOOPBACK_INDEX && link.vrf_table.is_none())
}

impl Core {
    /// Those to send on.
    pub fn sockets(&self) -> Option<&Sockets> {
        self.open.as_ref().map(|open| &open.sending)
    }

    /// The address that the sockets are on.
    pub fn local(&self) -> Option<IpAddr> {
        self.open.as_ref().map(|open| open.local)
    }

    fn link_index(&self) -> Option<u32> {
        self.link.as_ref().map(|link| link.index)
    }

    /// Returns whether they were open.
    pub fn close_sockets(&mut self) -> bool {
        if self.open.is_none() {
            return false;
        }
        self.open = None;
        self.joins = KernelJoins::default();
        true
    }

    pub fn provide_sockets(&mut self, local: IpAddr) -> Result<(), Error> {
        if self.open.is_some() {
            return Ok(());
        }
        let CoreSockets { sending, receiving } = open_core_sockets(local).map_err(Error::TunnelSockets)?;
        sending.bind_gre(self.link_index())?;
        let receiver = Ingress::spawn(receiving, &self.table, self.meters.clone())?;
        self.open = Some(OpenSockets {
            local,
            _receiver: receiver,
            sending,
        });
        Ok(())
    }

    pub fn follow_link(&mut self, bgp: &Bgp, links: &Links) -> Result<(), Error> {
        let link = find_link(bgp, links);
        let is_another = link.map(|link| link.identity) != self.link.as_ref().map(|old| old.identity);
        self.link = link.cloned();
        if is_another {
            self.joins = KernelJoins::default();
            if let Some(sockets) = self.sockets() {
                sockets.bind_gre(self.link_index())?;
            }
        }
        self.join()
    }

    pub fn join(&mut self) -> Result<(), Error> {
        let Some(link) = &self.link else {
            return if self.groups.is_empty() {
                Ok(())
            } else {
                Err(Error::NoCoreLink)
            };
        };
        let groups = self.groups_within_limit();
        if let Err(error) = self.joins.set(link.index, &groups) {
            return Err(Error::Join {
                link: link.name.clone(),
                error,
            });
        }
        if self.groups.len() > MAX_GROUPS {
            return Err(Error::TooManyGroups {
                link: link.name.clone(),
            });
        }
        Ok(())
    }

    /// Past the limit, inclusive tunnels come first, and then what already runs.
    fn groups_within_limit(&self) -> SortedSet<CoreGroup> {
        let mut ranked = Vec::with_capacity(self.groups.len());
        for (&group, &is_selective) in &self.groups {
            let is_new = !self.joins.has(group);
            ranked.push((is_selective, is_new, group));
        }
        ranked.sort();
        ranked.into_iter().take(MAX_GROUPS).map(|(.., group)| group).collect()
    }
}
