//! IGMP, MLD and Multicast Router Discovery on their way between a link and its port's router or host.

use super::{Action, Notice, PortId, Proxy, Role};
use crate::membership::{Reason, Refusal};
use crate::time::Time;
use crate::wire::gmp::{Message, Packet};
use crate::wire::{DecodeError, mrd};

impl Proxy {
    /// Takes an IP packet that arrived on a port.
    pub fn on_packet(&mut self, now: Time, id: PortId, bytes: &[u8]) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        match Packet::decode(bytes) {
            Ok(packet) if packet.header.family() == self.family => self.on_membership_packet(now, id, packet),
            Ok(_) => {}
            Err(damaged) if damaged.error == DecodeError::Foreign => {
                if let Some(router) = port.router_mut()
                    && let Ok(packet) = mrd::Packet::decode(bytes)
                {
                    router.on_discovery(now, packet.header.source, packet.message);
                }
            }
            Err(damaged) => port.statistics.count_damaged(damaged),
        }
    }

    fn on_membership_packet(&mut self, now: Time, id: PortId, packet: Packet) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let sender = packet.header.source;
        let class = Some(packet.message.class());
        port.statistics.received.count(class);

        let outcome = match &mut port.role {
            Role::Downstream(router) => router.handle(now, packet),
            Role::Upstream(_, host) | Role::Static(_, host) => {
                let old_version = host.version();
                let outcome = host.handle(now, packet);
                if host.version() < old_version {
                    self.revision += 1;
                    self.actions.push(Action::Tell(id, Notice::FellBack(host.version())));
                }
                outcome
            }
            Role::Tunnels(_) => Ok(()),
        };
        let Err(reason) = outcome else { return };

        // Every IPv6 host reports from :: while it checks its first address. That is no fault.
        if reason == Reason::NotFromThisLink && sender.is_unspecified() {
            return;
        }
        port.statistics.errors.count(class);
        let refusal = Refusal {
            reason,
            sender,
            group: None,
        };
        self.refuse(now, id, refusal);
    }

    pub(super) fn refuse(&mut self, now: Time, id: PortId, refusal: Refusal) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        port.statistics.count_refusal(now, refusal);
        self.actions.push(Action::Tell(id, Notice::Refused(refusal)));
    }

    pub(super) fn send(&mut self, id: PortId, message: Message) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let Some(link) = &port.link else { return };
        port.statistics.sent.count(Some(message.class()));
        let packet = Packet::new(link.address, port.settings().marking.dscp, message);
        self.actions.push(Action::Send(id, packet));
    }

    pub(super) fn send_discovery(&mut self, id: PortId, message: mrd::Message) {
        let Some(port) = self.ports.get(&id) else { return };
        let Some(link) = &port.link else { return };
        let packet = mrd::Packet::new(link.address, port.settings().marking.dscp, message);
        self.actions.push(Action::SendDiscovery(id, packet));
    }
}
