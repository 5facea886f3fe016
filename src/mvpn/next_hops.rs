//! Which of the PEs that announce prefixes can be reached (RFC 4271 section 9.1.2.1). The core's routing protocol knows
//! of a dead PE long before a route reflector's hold time ends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::ProviderEdge;
use super::flows::recount;

/// Lookups in one turn of the event loop.
const BATCH: usize = 256;

#[derive(Default)]
pub(super) struct NextHops {
    /// How many prefixes each has.
    uses: BTreeMap<IpAddr, usize>,
    /// Those to look up. Until then, each is what it was, and a new one is reachable.
    unresolved: BTreeSet<IpAddr>,
    pub unreachable: Arc<BTreeSet<IpAddr>>,
}

impl NextHops {
    /// A prefix has come, gone or moved.
    pub fn exchange(&mut self, old: Option<IpAddr>, new: Option<IpAddr>) {
        self.unresolved.extend(new.filter(|new| !self.uses.contains_key(new)));
        recount(&mut self.uses, old, new);
        if let Some(old) = old
            && !self.uses.contains_key(&old)
            && !self.unreachable.contains(&old)
        {
            self.unresolved.remove(&old);
        }
    }

    fn mark(&mut self, prefix: IpNet) {
        let range = prefix.network()..=prefix.broadcast();
        self.unresolved.extend(self.unreachable.range(range.clone()));
        self.unresolved.extend(self.uses.range(range).map(|(&hop, _)| hop));
    }

    /// Returns whether `unreachable` has changed.
    fn resolve(&mut self, has_route: &dyn Fn(IpAddr) -> bool) -> bool {
        let mut has_changed = false;
        for _ in 0..BATCH {
            let Some(hop) = self.unresolved.pop_first() else { break };
            let is_unreachable = self.uses.contains_key(&hop) && !has_route(hop);
            if is_unreachable == self.unreachable.contains(&hop) {
                continue;
            }
            let unreachable = Arc::make_mut(&mut self.unreachable);
            if is_unreachable {
                unreachable.insert(hop);
            } else {
                unreachable.remove(&hop);
            }
            has_changed = true;
        }
        has_changed
    }
}

impl ProviderEdge {
    /// The kernel's routes to the addresses in this prefix may have changed.
    pub fn on_core_route(&mut self, prefix: IpNet) {
        self.next_hops.mark(prefix);
    }

    pub fn has_unresolved_next_hops(&self) -> bool {
        !self.next_hops.unresolved.is_empty()
    }

    /// To be called before [`ProviderEdge::advance`], so that no join goes to a PE that has not been looked up.
    pub fn resolve_next_hops(&mut self, has_route: &dyn Fn(IpAddr) -> bool) {
        self.import_changes();
        if !self.next_hops.resolve(has_route) {
            return;
        }
        for instance in self.vpns.values_mut().flat_map(|vpn| vpn.instances.values_mut()) {
            instance.set_unreachable(&self.next_hops.unreachable);
        }
    }
}
