//! Carries out what a proxy asks for.

use std::fmt;
use std::net::IpAddr;

use mcastd_config::Escaped;
use tracing::{debug, warn};

use super::{Interface, Table};
use crate::daemon::management::events;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::proxy::{Action, Channel, Join, Notice, PacketCounts, PortId, Route};
use crate::sorted::SortedMap;
use crate::state::event::{Event, InterfaceEvent};
use crate::time::Time;

type Interfaces = SortedMap<PortId, Interface>;

impl Table {
    pub(super) fn advance(&mut self, now: Time, interfaces: &mut Interfaces, log: &mut RateLimit) {
        // The answer to a count may call for further actions.
        let mut has_answered = true;
        while has_answered {
            has_answered = false;
            for action in self.proxy.advance(now) {
                has_answered |= matches!(
                    action,
                    Action::CountPackets(_) | Action::CountCopies(..) | Action::CountJoin(..)
                );
                self.execute(now, action, interfaces, log);
            }
        }
    }

    pub(super) fn execute(&mut self, now: Time, action: Action, interfaces: &mut Interfaces, log: &mut RateLimit) {
        match action {
            Action::Send(id, packet) => {
                if let Some(interface) = interfaces.get_mut(&id) {
                    interface.log_sending(&packet.message);
                    interface.send(now, id, packet.header.destination, &packet.encode(), log);
                }
            }
            Action::SendDiscovery(id, packet) => {
                if let Some(interface) = interfaces.get_mut(&id) {
                    interface.log_sending(&packet.message);
                    interface.send(now, id, packet.header.destination, &packet.encode(), log);
                }
            }
            Action::Hold(id, group, filter) => {
                if let Some(Interface {
                    device: Some(device), ..
                }) = interfaces.get_mut(&id)
                {
                    device.local.request(group, filter);
                }
            }
            Action::Tell(id, notice) => {
                let name = self.proxy.port(id).map_or("", |port| port.name());
                log.tell(now, id, name, self.proxy.family(), notice);
                if let Some(event) = event_of(notice, interfaces) {
                    events::publish(&Event::OnInterface(name, self.proxy.family(), event));
                }
            }
            Action::SetRoute(channel, route) => self.set_route(now, channel, &route, log),
            Action::RemoveRoute(channel) => {
                if let Some(kernel) = &mut self.kernel {
                    kernel.remove_route(channel);
                }
            }
            Action::CountPackets(channel) => {
                let counts = self.packet_counts(channel);
                self.proxy.on_packet_count(now, channel, counts.through_input);
            }
            Action::CountCopies(lan, channels) => {
                let counts = self.counts_of(channels);
                self.proxy.on_copy_counts(now, lan, counts);
            }
            Action::CountJoin(join, channels) => {
                let counts = self.counts_of(channels);
                self.proxy.on_join_counts(now, join, counts);
            }
        }
    }

    fn counts_of(&self, channels: Vec<Channel>) -> Vec<(Channel, PacketCounts)> {
        channels
            .into_iter()
            .map(|channel| (channel, self.packet_counts(channel)))
            .collect()
    }

    fn set_route(&mut self, now: Time, channel: Channel, route: &Route, log: &mut RateLimit) {
        let Some(kernel) = &mut self.kernel else { return };
        let Channel { source, group } = channel;
        debug!(%source, %group, "routing {source} to {group}: {route:?}");
        if let Err(error) = kernel.set_route(&self.proxy, channel, route)
            && log.allows(now, Topic::RouteFailed)
        {
            warn!(%source, %group, "the kernel refuses the route from {source} to {group}: {error}");
        }
    }

    fn packet_counts(&self, channel: Channel) -> PacketCounts {
        let counters = self
            .kernel
            .as_ref()
            .map(|kernel| kernel.counters(channel))
            .unwrap_or_default();
        PacketCounts {
            through_input: counters.packets.saturating_sub(counters.wrong_interface),
            wrong_interface: counters.wrong_interface,
        }
    }
}

fn event_of(notice: Notice, interfaces: &Interfaces) -> Option<InterfaceEvent<'_>> {
    Some(match notice {
        Notice::Joined(channel, host) => InterfaceEvent::Join { channel, host },
        Notice::Left(channel) => InterfaceEvent::Leave(channel),
        Notice::Querier(querier) => InterfaceEvent::Querier(querier),
        Notice::Silent(channel) | Notice::Steady(channel) => InterfaceEvent::Silence {
            channel,
            is_silent: matches!(notice, Notice::Silent(_)),
        },
        Notice::TookOver(Channel { source, group }, former) => InterfaceEvent::Upstream {
            channel: Join {
                group,
                source: Some(source),
            },
            former: interfaces.get(&former).map(|interface| interface.name.as_str()),
        },
        Notice::OtherVersion { .. } | Notice::FellBack(_) | Notice::Refused(_) => return None,
    })
}

impl Interface {
    fn log_sending(&self, message: &dyn fmt::Debug) {
        let interface = Escaped(&self.name);
        debug!(%interface, "{interface}: sending {message:?}");
    }

    fn send(&mut self, now: Time, id: PortId, destination: IpAddr, packet: &[u8], log: &mut RateLimit) {
        let Some(device) = &self.device else { return };
        let Some((socket, _)) = &device.socket else { return };
        let Err(error) = socket.get_ref().send(&device.link, destination, packet) else {
            return;
        };
        self.send_failures += 1;
        // A link that has just gone is not worth a warning; netlink is about to say so.
        let is_gone = matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENXIO | libc::ENOBUFS));
        if !is_gone && log.allows(now, Topic::SendFailed(id)) {
            let interface = Escaped(&self.name);
            warn!(%interface, "{interface}: cannot send {}: {error}", self.table.family.protocol());
        }
    }
}
