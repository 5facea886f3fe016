//! The provider's network: the tunnel sockets, the thread that reads them, and the groups joined on the core link.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use mcastd_config::{Bgp, Escaped};
use mcastd_netlink::{LOOPBACK_INDEX, Link, Links};

use crate::daemon::kernel::joins::KernelJoins;
use crate::datapath::{CoreMeters, Ingress, Published, Receiver, Sockets, open_core_sockets};
use crate::mvpn::CoreGroup;
use crate::wire::encapsulation::MPLS_PORT;

/// Each twenty take a descriptor.
const MAX_GROUPS: usize = 4096;

#[derive(Default)]
pub(super) struct Core {
    open: Option<(IpAddr, Receiver, Sockets)>,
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
        .filter_map(|it| links.get(mcastd_netlink::link_towards(it.address, None)?));
    let addressed = links
        .iter()
        .filter(|link| link.addresses.iter().any(|it| it.local == bgp.identity.address));
    routed
        .chain(addressed)
        .find(|link| link.index != LOOPBACK_INDEX && link.vrf_table.is_none())
}

impl Core {
    /// Those to send on.
    pub fn sockets(&self) -> Option<&Sockets> {
        self.open.as_ref().map(|(.., sockets)| sockets)
    }

    /// Closes them unless they are on the address `keep`. Returns whether it did.
    pub fn close_sockets(&mut self, keep: Option<IpAddr>) -> bool {
        let closed = self.open.take_if(|(local, ..)| Some(*local) != keep).is_some();
        if closed {
            self.joins = KernelJoins::default();
        }
        closed
    }

    pub fn provide_sockets(&mut self, local: IpAddr) -> io::Result<()> {
        if self.open.is_none() {
            let [sending, receiving] = open_core_sockets(local).map_err(|error| {
                io::Error::other(format!(
                    "cannot open UDP port {MPLS_PORT} and GRE for the VPNs' tunnels ({error}); stop whatever has that port"
                ))
            })?;
            sending.bind_gre(self.link.as_ref().map(|link| link.index))?;
            self.open = Some((
                local,
                Ingress::spawn(receiving, &self.table, self.meters.clone())?,
                sending,
            ));
        }
        Ok(())
    }

    pub fn follow_link(&mut self, bgp: &Bgp, links: &Links) -> io::Result<()> {
        let link = find_link(bgp, links).cloned();
        let identity = |link: &Option<Link>| link.as_ref().map(|link| link.identity);
        if identity(&std::mem::replace(&mut self.link, link)) != identity(&self.link) {
            self.joins = KernelJoins::default();
            self.sockets().map_or(Ok(()), |sockets| {
                sockets.bind_gre(self.link.as_ref().map(|link| link.index))
            })?;
        }
        self.join()
    }

    pub fn join(&mut self) -> io::Result<()> {
        let Some(link) = &self.link else {
            let unjoined = "no core link is known to join provider groups on; check the routes, or `core-interface`";
            return if self.groups.is_empty() {
                Ok(())
            } else {
                Err(io::Error::other(unjoined))
            };
        };
        // Past the limit, inclusive tunnels come first, and then what already runs.
        let mut ranked = Vec::from_iter(
            self.groups
                .iter()
                .map(|(&it, &is_selective)| (is_selective, !self.joins.has(it), it)),
        );
        ranked.sort();
        let joined = self.joins.set(
            link.index,
            &ranked.into_iter().take(MAX_GROUPS).map(|(.., it)| it).collect(),
        );
        let (name, remedy) = (
            Escaped(&link.name),
            "use fewer selective tunnels, or ingress replication",
        );
        joined
            .map_err(|error| io::Error::other(format!("cannot join a provider group on {name} ({error}); {remedy}")))?;
        match self.groups.len() {
            ..=MAX_GROUPS => Ok(()),
            _ => Err(io::Error::other(format!(
                "more than {MAX_GROUPS} provider groups are needed on {name}; {remedy}"
            ))),
        }
    }
}
