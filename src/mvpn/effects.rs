//! What the procedures of one VPN and family act on.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::resources::{Resource, Resources};
use crate::proxy::Channel;
use crate::time::Time;
use crate::tunnel::{Admission, Replication};
use crate::wire::bgp::Selector;

/// What routes are originated and P-tunnels are bound for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owner {
    AutoDiscovery,
    Prefix(IpNet),
    ActiveSource(Channel),
    /// A source that another PE has joined.
    JoinedSource(Channel),
    ReceivedFlow(Channel),
    /// With its RP as the source.
    SharedTree(Channel),
    Spmsi(Selector),
    /// Those of an S-PMSI that its root has to signal.
    Leaves(Selector),
    SentFlow(Channel),
    DefaultTunnel,
}

/// A table for the data path, which knows whether it has changed since it was published.
#[derive(Default)]
pub(super) struct Tracked<T> {
    table: T,
    has_changed: bool,
}

impl<T: Clone> Tracked<T> {
    pub fn edit(&mut self) -> &mut T {
        self.has_changed = true;
        &mut self.table
    }

    pub fn take_changed(&mut self) -> Option<T> {
        if !self.has_changed {
            return None;
        }
        self.has_changed = false;
        Some(self.table.clone())
    }
}

/// One VPN's tables for the data path.
#[derive(Default)]
pub(super) struct Forwarding {
    pub replication: Tracked<Replication>,
    pub admission: Tracked<Admission>,
}

pub(super) struct Effects<'a> {
    pub now: Time,
    pub held: &'a mut BTreeMap<Owner, Vec<Resource>>,
    pub resources: &'a mut Resources,
    pub forwarding: &'a mut Forwarding,
}

impl Effects<'_> {
    /// Replaces all that the owner holds.
    pub fn hold(&mut self, owner: Owner, new: Vec<Resource>) {
        let old = self.held.remove(&owner).unwrap_or_default();
        self.resources.exchange(self.now, &old, &new);
        if !new.is_empty() {
            self.held.insert(owner, new);
        }
    }

    pub fn release(&mut self, owner: Owner) {
        self.hold(owner, Vec::new());
    }

    pub fn replication(&mut self) -> &mut Replication {
        self.forwarding.replication.edit()
    }

    pub fn admission(&mut self) -> &mut Admission {
        self.forwarding.admission.edit()
    }
}
