//! What the tables report of packets that they cannot route.

use std::task::Context;

use mcastd_mroute::{Slot, Thresholds, Upcall, UpcallKind};

use super::table::Table;
use super::{Routing, write};
use crate::daemon::kernel::read_batch;
use crate::proxy::{Channel, PortId, Proxy};
use crate::time::Time;

impl Routing {
    pub(super) fn port_in(&self, table: &Table, slot: Slot) -> Option<PortId> {
        self.ports.get(&table.link_in(slot)?).copied()
    }

    /// Tells the proxy of a bounded batch from each table. Returns whether any was ready.
    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, proxy: &mut Proxy) -> bool {
        let mut busy = false;
        let mut upcalls = Vec::new();
        let places = std::iter::once(None).chain((0..self.branches.len()).map(Some));
        for (branch, table) in places.zip(self.tables()) {
            busy |= read_batch(&table.socket, context, |socket| {
                if let Some(upcall) = socket.read_upcall()? {
                    upcalls.push((branch, upcall));
                }
                Ok(())
            });
        }
        for (branch, upcall) in upcalls {
            self.on_upcall(now, branch, &upcall, proxy);
        }
        busy
    }

    fn on_upcall(&mut self, now: Time, branch: Option<usize>, upcall: &Upcall, proxy: &mut Proxy) {
        let channel = Channel {
            group: upcall.group,
            source: upcall.source,
        };
        let table = branch.map_or(&self.root, |place| &self.branches[place].table);
        let is_routed = proxy.route(channel).is_some();
        let Some(port) = self.port_in(table, upcall.slot) else {
            // It came over a trunk, or from a link that is no longer ours. The route may have been written since.
            if upcall.kind == UpcallKind::NoRoute && !(is_routed && self.has_entry(branch, channel)) {
                table.discard(channel);
            }
            return;
        };
        match (upcall.kind, branch) {
            (UpcallKind::WrongInterface, _) => proxy.on_wrong_interface(now, channel, port),
            // A branch has only the routes that lead there, so this is no new flow, and must not take the old one's place.
            (UpcallKind::NoRoute, Some(place)) if is_routed => {
                if !self.has_entry(branch, channel) {
                    let branch = &mut self.branches[place];
                    // Without it, the kernel only asks again later.
                    let _ = write(&mut branch.table, channel, branch.own_end, Thresholds::default());
                }
                proxy.on_wrong_interface(now, channel, port);
            }
            (UpcallKind::NoRoute, _) => proxy.on_unrouted(now, channel, port),
        }
    }

    /// For a flow that the proxy has. The root table has them all.
    fn has_entry(&self, branch: Option<usize>, channel: Channel) -> bool {
        branch.is_none_or(|place| self.branches[place].table.known_routes().contains_key(&channel))
    }
}
