//! What the kernel has said of routes and neighbours, and whether it still says so.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::mpls::{NextHop, Underlay};
use crate::time::{Time, fired};

/// A neighbour that is being looked for is asked about again after this long. It doubles, until the review takes over.
const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// All is forgotten this often, and only what is still needed is asked again.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct KernelUnderlay {
    paths: RefCell<BTreeMap<IpAddr, Vec<NextHop>>>,
    neighbors: RefCell<BTreeMap<NextHop, Option<[u8; 6]>>>,
    /// The last answers before these, for a lookup that fails.
    former_paths: BTreeMap<IpAddr, Vec<NextHop>>,
    former_neighbors: BTreeMap<NextHop, Option<[u8; 6]>>,
    is_in_doubt: bool,
    /// The neighbours without an address, when they were last counted.
    unresolved: Vec<NextHop>,
    retry: Duration,
    retry_at: Option<Time>,
    forget_at: Option<Time>,
}

fn read_paths(destination: IpAddr) -> Option<Vec<NextHop>> {
    let paths = mcastd_netlink::paths_towards(destination).ok()?;
    let mut hops: Vec<_> = paths
        .into_iter()
        .map(|(link, address)| NextHop { link, address })
        .collect();
    hops.sort();
    Some(hops)
}

impl Underlay for KernelUnderlay {
    fn next_hops(&self, destination: IpAddr) -> Vec<NextHop> {
        let read = || {
            read_paths(destination)
                .or_else(|| self.former_paths.get(&destination).cloned())
                .unwrap_or_default()
        };
        self.paths.borrow_mut().entry(destination).or_insert_with(read).clone()
    }

    fn hardware_address(&self, neighbor: NextHop) -> Option<[u8; 6]> {
        let former = self.former_neighbors.get(&neighbor).copied().flatten();
        let read = || mcastd_netlink::resolve_neighbor(neighbor.link, neighbor.address).unwrap_or(former);
        *self.neighbors.borrow_mut().entry(neighbor).or_insert_with(read)
    }
}

impl KernelUnderlay {
    pub fn on_route(&mut self, prefix: IpNet) {
        let mut covered = self.paths.get_mut().range(prefix.network()..=prefix.broadcast());
        self.is_in_doubt |= covered.next().is_some();
    }

    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// The neighbours that are missing may answer now.
    pub fn on_link_change(&mut self) {
        self.retry = FIRST_RETRY;
    }

    pub fn unresolved(&self) -> &[NextHop] {
        &self.unresolved
    }

    pub fn deadline(&self) -> Option<Time> {
        self.retry_at
    }

    /// Returns whether all has to be asked again.
    pub fn check(&mut self, now: Time) -> bool {
        let is_due = fired(&mut self.retry_at, now);
        if !std::mem::take(&mut self.is_in_doubt) && !is_due {
            return false;
        }
        // One that is missing may no longer be needed.
        let must_ask = !self.unresolved.is_empty() || self.forget_at.is_none_or(|at| at <= now);
        if !must_ask && !self.is_outdated() {
            return false;
        }
        self.former_paths = self.paths.take();
        self.former_neighbors = self.neighbors.take();
        self.forget_at = Some(now + LIFETIME);
        true
    }

    /// A lookup that fails is no cause to move a tree.
    fn is_outdated(&self) -> bool {
        let has_other_paths = |(&destination, known): (&IpAddr, &Vec<NextHop>)| {
            read_paths(destination).is_some_and(|paths| paths != *known)
        };
        let has_other_address = |(hop, known): (&NextHop, &Option<[u8; 6]>)| {
            mcastd_netlink::resolve_neighbor(hop.link, hop.address).is_ok_and(|address| address != *known)
        };
        self.paths.borrow().iter().any(has_other_paths) || self.neighbors.borrow().iter().any(has_other_address)
    }

    /// To be called after the questions of each round.
    pub fn note_unresolved(&mut self, now: Time) {
        let neighbors = self.neighbors.get_mut().iter();
        let unresolved: Vec<_> = neighbors
            .filter(|(_, address)| address.is_none())
            .map(|(&hop, _)| hop)
            .collect();
        if unresolved.iter().any(|hop| !self.unresolved.contains(hop)) {
            self.retry = FIRST_RETRY;
            self.retry_at = None;
        }
        if !unresolved.is_empty() && self.retry_at.is_none() && self.retry <= LAST_RETRY {
            self.retry_at = Some(now + self.retry);
            self.retry *= 2;
        }
        self.unresolved = unresolved;
    }
}
