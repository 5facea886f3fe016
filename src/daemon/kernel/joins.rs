//! Memberships that the kernel's own host stack holds for us.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use socket2::{Domain, Socket, Type};

use super::syscall::set_membership;
use crate::sorted::{SortedMap, SortedSet};

/// The group, and the source or `None` for any.
pub type Membership = (IpAddr, Option<IpAddr>);

/// A socket with this one membership.
pub fn joined_socket(index: u32, group: IpAddr, source: Option<IpAddr>) -> io::Result<Socket> {
    let domain = if group.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    set_membership(&socket, index, group, source, true)?;
    Ok(socket)
}

/// Those of one link and family. Dropping it leaves.
#[derive(Default)]
pub struct KernelJoins {
    joined: SortedMap<Membership, Rc<Socket>>,
}

impl KernelJoins {
    pub fn groups(&self) -> Vec<IpAddr> {
        let mut groups: Vec<_> = self.joined.keys().map(|&(group, _)| group).collect();
        groups.dedup();
        groups
    }

    pub fn has_group(&self, group: IpAddr) -> bool {
        self.joined
            .range((group, None)..)
            .next()
            .is_some_and(|((first, _), _)| *first == group)
    }

    /// Once for each membership.
    pub fn sockets(&self) -> impl Iterator<Item = &Rc<Socket>> {
        self.joined.values()
    }

    pub fn memberships(&self) -> impl Iterator<Item = Membership> {
        self.joined.keys().copied()
    }

    pub fn has(&self, membership: Membership) -> bool {
        self.joined.contains_key(&membership)
    }

    /// Joins before it leaves, and does not touch what stays. Returns the first failure.
    pub fn set(&mut self, index: u32, wanted: &SortedSet<Membership>) -> io::Result<()> {
        let mut outcome = Ok(());
        for &membership in wanted {
            if !self.has(membership) {
                outcome = outcome.and(self.join(index, membership));
            }
        }
        for ((group, source), socket) in self.joined.remove_if(|membership, _| !wanted.contains(membership)) {
            // This fails only if the link is gone.
            let _ = set_membership(&socket, index, group, source, false);
        }
        outcome
    }

    fn join(&mut self, index: u32, (group, source): Membership) -> io::Result<()> {
        let socket = match self.join_beside_others(index, (group, source)) {
            Some(socket) => socket,
            None => Rc::new(joined_socket(index, group, source)?),
        };
        self.joined.insert((group, source), socket);
        Ok(())
    }

    /// Tries the sockets of the nearest memberships. A socket holds only 20 IPv4 groups by default, and cannot have a
    /// group both with and without sources.
    fn join_beside_others(&self, index: u32, (group, source): Membership) -> Option<Rc<Socket>> {
        let is_alike = |((_, other), _): &(&Membership, &Rc<Socket>)| other.is_some() == source.is_some();
        let before = self.joined.before(&(group, source)).find(is_alike);
        let after = self.joined.range((group, source)..).find(is_alike);
        for (_, socket) in [before, after].into_iter().flatten() {
            if set_membership(socket, index, group, source, true).is_ok() {
                return Some(Rc::clone(socket));
            }
        }
        None
    }
}
