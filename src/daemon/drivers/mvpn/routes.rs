//! Follows the kernel's unicast routes: the sites' prefixes, and the ways to other PEs.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::Family;
use mcastd_netlink::Links;

use super::Mvpn;
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::BATCH;
use crate::time::Time;

/// A VRF's routes are read again no more often than this.
const READING_PAUSE: Duration = Duration::from_millis(200);

impl Mvpn {
    pub(super) fn poll_routes(&mut self, context: &mut Context<'_>) -> bool {
        let Some(monitor) = &mut self.routes else {
            return false;
        };
        let Poll::Ready(Ok(mut ready)) = monitor.poll_read_ready_mut(context) else {
            return false;
        };
        let mut changes = Vec::new();
        let mut overran = false;
        for _ in 0..8 * BATCH {
            let outcome = ready.try_io(|monitor| {
                changes.extend(monitor.get_mut().read_changes()?);
                Ok(())
            });
            match outcome {
                Ok(Ok(())) => {}
                Ok(Err(_)) => overran = true,
                Err(_would_block) => break,
            }
        }

        let mut core_tables: BTreeSet<_> = changes.iter().map(|&(table, _)| table).collect();
        for (&id, site) in &self.sites {
            if overran || site.vrf.is_some_and(|vrf| core_tables.remove(&vrf.table)) {
                self.unread.insert(id);
            }
        }
        for (table, prefix) in changes {
            if core_tables.contains(&table) {
                self.logic.on_core_route(prefix);
                self.mpls.on_core_route(prefix);
            }
        }
        if overran {
            self.doubt_next_hops();
        }
        true
    }

    /// Netlink says nothing of IPv4 routes that go with their link.
    pub(super) fn doubt_next_hops(&mut self) {
        for family in Family::BOTH {
            self.logic.on_core_route(IpNet::new_assert(family.unspecified(), 0));
        }
        self.mpls.doubt_underlay();
    }

    pub(super) fn resolve_next_hops(&mut self) {
        let local = self.settings.identity.address;
        self.logic.resolve_next_hops(&|next_hop: IpAddr| {
            let source = Some(local).filter(|&local| Family::of(local) == Family::of(next_hop));
            // A lookup that fails for another reason is no cause to drop a stream.
            mcastd_netlink::has_route(next_hop, source).unwrap_or(true)
        });
    }

    pub(super) fn read_prefixes(&mut self, now: Time, links: &Links, proxy: &ProxyDriver) {
        self.next_reading = now + READING_PAUSE;
        let served = proxy.served_links();
        for id in std::mem::take(&mut self.unread) {
            let Some(site) = self.sites.get_mut(&id) else { continue };
            site.has_too_many_prefixes = false;
            // A PE that cannot send announces none, so that another is chosen.
            let can_send = site.fault.is_none() && self.core.sockets().is_some();
            for family in Family::BOTH {
                if !can_send {
                    self.logic.set_prefixes(id, family, BTreeSet::new());
                } else if let Ok(prefixes) = site.prefixes(family, links, &served) {
                    self.logic.set_prefixes(id, family, prefixes);
                } else {
                    self.unread.insert(id);
                }
            }
        }
    }
}
