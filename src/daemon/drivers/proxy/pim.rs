//! The ports and tables, as PIM's driver needs them.

use mcastd_netlink::Link;

use super::restart::Inheritance;
use super::{ProxyDriver, address};
use crate::membership::Attachment;
use crate::proxy::{Channel, PortId, Proxy};
use crate::state::TableId;

/// One that runs, and has PIM or is the register tunnel.
pub struct PimPort<'a> {
    pub id: PortId,
    pub name: &'a str,
    pub link: &'a Link,
    pub attachment: Attachment,
}

impl ProxyDriver {
    pub fn pim_ports(&self, table: TableId) -> Vec<PimPort<'_>> {
        let mut ports = Vec::new();
        for (&id, interface) in self.interfaces.iter().filter(|(_, interface)| interface.table == table) {
            if let (Some(port), Some(device)) = (self.port(id), &interface.device)
                && let (true, Some(attachment)) = (port.runs_pim(), &port.link)
            {
                // Not the querier's, which may move to another router with VRRP.
                let address = address::reporter_address(table.family, &device.link);
                ports.push(PimPort {
                    id,
                    name: &interface.name,
                    link: &device.link,
                    attachment: Attachment {
                        address: address.unwrap_or(table.family.unspecified()),
                        ..attachment.clone()
                    },
                });
            }
        }
        ports
    }

    /// The input of the channel's route, if packets have come through it.
    pub fn proven_input(&self, table: TableId, channel: Channel) -> Option<PortId> {
        let table = self.tables.get(&table)?;
        let input = table.proxy.route(channel)?.input;
        let counters = table.kernel.as_ref()?.counters(channel);
        (counters.packets > counters.wrong_interface).then_some(input)
    }

    pub fn proxy_mut(&mut self, table: TableId) -> Option<&mut Proxy> {
        Some(&mut self.tables.get_mut(&table)?.proxy)
    }

    /// Whether the last process's routes have yet to be taken over.
    pub fn is_inheriting(&self) -> bool {
        !matches!(self.inheritance, Inheritance::Nothing)
    }
}
