//! Reads the link sockets and the routing sockets, and tells the proxies.

use std::task::Context;

use mcastd_config::Family;

use super::local::{LocalSide, Reading};
use super::{ProxyDriver, Table};
use crate::daemon::kernel::link_socket::Origin;
use crate::daemon::kernel::read_batch;
use crate::proxy::{PortId, Proxy};
use crate::time::Time;
use crate::wire::gmp::{Class, Packet};
use crate::wire::ip::Datagram;

impl ProxyDriver {
    /// Reads a bounded batch from each link socket that is ready. Returns whether any was.
    pub(super) fn poll_link_sockets(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for (&id, interface) in self.interfaces.iter_mut() {
            let Some(device) = &mut interface.device else { continue };
            let Some((socket, _)) = &device.socket else { continue };
            let Some(Table { proxy, kernel, .. }) = self.tables.get_mut(&interface.table) else {
                continue;
            };
            busy |= read_batch(socket, context, |socket| {
                let (bytes, origin) = socket.receive(&device.link, buffer)?;
                match origin {
                    _ if is_data(bytes) => {
                        if let Some(kernel) = kernel {
                            kernel.ask_for_slot(id);
                        }
                    }
                    Origin::OwnBridge if is_query(bytes) => {}
                    Origin::OwnBridge | Origin::Neighbour => proxy.on_packet(now, id, bytes),
                    Origin::HostStack => on_local_report(proxy, id, bytes, &mut device.local, &mut self.reading),
                }
                Ok(())
            });
        }
        busy
    }

    pub(super) fn poll_routing_sockets(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = false;
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            let Some(kernel) = kernel else { continue };
            busy |= kernel.poll(context, now, proxy);
        }
        busy
    }
}

/// What a link's socket hears only while the link has no slot.
fn is_data(bytes: &[u8]) -> bool {
    Datagram::peek(bytes).is_ok_and(|datagram| {
        let is_routable = datagram.destination.is_multicast() && !Family::is_link_local_group(datagram.destination);
        is_routable && datagram.hop_limit > 1 && !datagram.is_membership()
    })
}

fn is_query(bytes: &[u8]) -> bool {
    Packet::decode(bytes).is_ok_and(|packet| packet.message.class() == Class::Query)
}

fn on_local_report(proxy: &mut Proxy, id: PortId, bytes: &[u8], local: &mut LocalSide, reading: &mut Reading) {
    let Ok(packet) = Packet::decode(bytes) else { return };
    for record in packet.message.into_records() {
        if Family::is_link_local_group(record.group) {
            continue;
        }
        local.note(&record);
        proxy.on_local_record(id, &record);
        reading.invalidate();
    }
}
