//! The provider's network: the tunnel sockets, the thread that reads them, and the groups joined on the core link.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::{Rc, Weak};

use mcastd_config::{Bgp, Family};
use mcastd_netlink::{LOOPBACK_INDEX, Link, Links};
use socket2::Socket;

use super::error::Error;
use super::hairpin::{self, Hairpin};
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::joins::KernelJoins;
use crate::daemon::kernel::store::{Kept, Store};
use crate::datapath::{
    CoreMeters, CoreSockets, Ingress, Published, Receiver, Sockets, open_gre_socket, open_mpls_socket,
};
use crate::mvpn::CoreGroup;
use crate::sorted::SortedSet;
use crate::wire::encapsulation::MPLS_PORT;

/// Each twenty take a descriptor.
pub(super) const MAX_GROUPS: usize = 4096;

struct OpenSockets {
    local: IpAddr,
    /// The thread ends when this is dropped.
    receiver: Option<Receiver>,
    sockets: CoreSockets,
    /// What arrives during a restart waits in the sockets.
    _kept: [Kept; 2],
}

impl OpenSockets {
    fn obtain(local: IpAddr, store: &mut Store) -> io::Result<Self> {
        let family = Family::of(local);
        let adopt_mpls = |descriptor: OwnedFd| {
            let socket = Socket::from(descriptor);
            let address = socket.local_addr().ok()?.as_socket()?;
            (address == SocketAddr::new(local, MPLS_PORT)).then_some(socket)
        };
        let (mpls, kept_mpls) = store.obtain("mvpn-mpls".to_owned(), adopt_mpls, || open_mpls_socket(local))?;
        let (gre, kept_gre) = store.obtain(
            format!("mvpn-gre-{}", family.name()),
            |descriptor| Some(descriptor.into()),
            || open_gre_socket(family),
        )?;
        Ok(Self {
            local,
            receiver: None,
            sockets: CoreSockets::around(local, mpls, gre)?,
            _kept: [kept_mpls, kept_gre],
        })
    }
}

#[derive(Default)]
pub(super) struct Core {
    open: Option<OpenSockets>,
    pub link: Option<Link>,
    /// The interfaces on which PIM runs in the core's family.
    pub pim_links: Vec<String>,
    /// Where provider groups are joined and sent: the core link, or with PIM our end of the hairpin.
    tree_link: Option<Link>,
    hairpin: Hairpin,
    /// Each with whether only selective tunnels need it.
    pub groups: BTreeMap<CoreGroup, bool>,
    joins: KernelJoins,
    /// The sockets of `joins` that are in the store.
    kept_joins: Vec<(Weak<Socket>, Kept)>,
    have_joins_changed: bool,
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
        self.open.as_ref().map(|open| &open.sockets.sending)
    }

    /// The address that the sockets are on.
    pub fn local(&self) -> Option<IpAddr> {
        self.open.as_ref().map(|open| open.local)
    }

    fn link_index(&self) -> Option<u32> {
        self.tree_link.as_ref().map(|link| link.index)
    }

    /// Returns whether they were open.
    pub fn close_sockets(&mut self) -> bool {
        if self.open.is_none() {
            return false;
        }
        self.open = None;
        self.leave_all();
        true
    }

    fn leave_all(&mut self) {
        self.joins = KernelJoins::default();
        self.have_joins_changed = true;
    }

    pub fn provide_sockets(&mut self, local: IpAddr, store: &mut Store) -> Result<(), Error> {
        if self.open.is_none() {
            let open = OpenSockets::obtain(local, store).map_err(Error::TunnelSockets)?;
            open.sockets.sending.bind_gre(self.link_index())?;
            self.open = Some(open);
        }
        Ok(())
    }

    pub fn start_receiving(&mut self) -> Result<(), Error> {
        if let Some(open) = &mut self.open
            && open.receiver.is_none()
        {
            let sockets = open.sockets.receiving.clone();
            open.receiver = Some(Ingress::spawn(sockets, &self.table, self.meters.clone())?);
        }
        Ok(())
    }

    /// With their sockets in the store, the groups stay joined until the next process has joined them itself. That
    /// one takes none of the sockets, so their names need only differ.
    pub fn keep_joins(&mut self, store: &mut Store) {
        if !std::mem::take(&mut self.have_joins_changed) {
            return;
        }
        self.hairpin.mark_changed();
        let stored = self.kept_joins.len();
        self.kept_joins.retain(|(socket, _)| socket.strong_count() > 0);
        if self.kept_joins.len() < stored {
            store.sweep();
        }
        let mut known: BTreeSet<_> = self.kept_joins.iter().map(|(socket, _)| socket.as_ptr()).collect();
        for socket in self.joins.sockets() {
            if known.insert(Rc::as_ptr(socket)) {
                let name = format!("mvpn-joins-{:016x}", fastrand::u64(..));
                let Ok((_, kept)) = store.obtain(name, |_| None, || Ok::<_, Infallible>(socket.as_fd()));
                self.kept_joins.push((Rc::downgrade(socket), kept));
            }
        }
    }

    /// Any link with PIM outside the VRFs counts, so that the trees do not depend on which has the route to a neighbour.
    fn uses_pim(&self, bgp: &Bgp, links: &Links) -> bool {
        if let Some(name) = &bgp.core_interface {
            return self.pim_links.contains(name);
        }
        let mut present = self.pim_links.iter().filter_map(|name| links.named(name));
        present.any(|link| link.vrf_table.is_none())
    }

    pub fn tell_pim(&mut self, proxy: &mut ProxyDriver) {
        self.hairpin.tell(self.joins.memberships(), proxy);
    }

    pub fn follow_link(&mut self, bgp: &Bgp, has_vpns: bool, links: &Links) -> Result<(), Error> {
        let core_link = find_link(bgp, links);
        self.link = core_link.cloned();
        let uses_pim = has_vpns && self.uses_pim(bgp, links);
        hairpin::provide(uses_pim, links).map_err(Error::Hairpin)?;
        let link = if uses_pim {
            links.named(hairpin::HOST_END)
        } else {
            core_link
        };
        let is_another = link.map(|link| link.identity) != self.tree_link.as_ref().map(|old| old.identity);
        self.tree_link = link.cloned();
        if is_another {
            self.leave_all();
            if let Some(sockets) = self.sockets() {
                sockets.bind_gre(self.link_index())?;
            }
        }
        self.join()
    }

    pub fn join(&mut self) -> Result<(), Error> {
        let Some(link) = &self.tree_link else {
            return if self.groups.is_empty() || self.link.is_some() {
                Ok(())
            } else {
                Err(Error::NoCoreLink)
            };
        };
        let groups = self.groups_within_limit();
        self.have_joins_changed = true;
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
