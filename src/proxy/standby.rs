//! Another router's copies of our flows on a shared LAN. The kernel counts them as packets on a wrong interface.
//!
//! When they begin, a router that has lost the election stops its own. When they end, it challenges the querier.

use std::time::Duration;

use mcastd_config::Forwarding;

use super::{Action, Channel, PortId, Proxy};
use crate::membership::router::Router;
use crate::sorted::SortedMap;
use crate::time::{Time, fired};

/// Upcalls come only every 3 s, so the counters are read too.
const POLL_INTERVAL: Duration = Duration::from_millis(400);
/// The flows on one LAN by which a standby router judges the querier.
const MAX_WITNESSES: usize = 4;

/// A route's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketCounts {
    pub through_input: u64,
    pub wrong_interface: u64,
}

#[derive(Debug, Default)]
pub(super) struct Watch {
    /// For each LAN, the flows with their counters at the last poll.
    lans: SortedMap<PortId, SortedMap<Channel, Option<PacketCounts>>>,
    next_poll: Option<Time>,
}

impl Watch {
    pub fn deadline(&self) -> Option<Time> {
        self.next_poll
    }

    fn flow_count(&self, lan: PortId) -> usize {
        self.lans.get(&lan).map_or(0, SortedMap::len)
    }

    fn insert(&mut self, now: Time, lan: PortId, channel: Channel) {
        self.lans.entry(lan).or_default().entry(channel).or_default();
        self.next_poll.get_or_insert(now);
    }

    pub fn poll(&mut self, now: Time, actions: &mut Vec<Action>) {
        if !fired(&mut self.next_poll, now) {
            return;
        }
        self.lans.retain(|_, flows| !flows.is_empty());
        for (&lan, flows) in &self.lans {
            actions.push(Action::CountCopies(lan, flows.keys().copied().collect()));
            self.next_poll = Some(now + POLL_INTERVAL);
        }
    }
}

impl Proxy {
    /// The querier of a LAN on which its election decides who forwards. With PIM, the DR and Asserts do.
    fn electing_router(&self, lan: PortId) -> Option<&Router> {
        self.port(lan).filter(|port| !port.runs_pim())?.router()
    }

    fn goes_to(&self, channel: Channel, lan: PortId) -> bool {
        self.flows
            .get(channel)
            .is_some_and(|flow| flow.route.outputs.contains(&lan))
    }

    fn is_handing_over(&self, channel: Channel, lan: PortId) -> bool {
        let Some(router) = self.electing_router(lan) else {
            return false;
        };
        let has_lost_its_turn = !router.is_querier() && router.settings().forwarding == Forwarding::WhenQuerier;
        has_lost_its_turn && self.goes_to(channel, lan) && !self.is_sent_statically(channel, lan)
    }

    fn stands_by_for(&self, channel: Channel, lan: PortId) -> bool {
        let Some(router) = self.electing_router(lan) else {
            return false;
        };
        router.is_standing_by() && router.wants(channel.source, channel.group)
    }

    pub(super) fn begin_handover(&mut self, now: Time, lan: PortId) {
        for (channel, flow) in self.flows.iter() {
            if flow.route.outputs.contains(&lan) {
                self.watch.insert(now, lan, channel);
            }
        }
    }

    /// A packet of the flow came in on `lan`, which is not its input.
    pub(super) fn on_copy(&mut self, now: Time, channel: Channel, lan: PortId) {
        if self.is_handing_over(channel, lan) {
            self.stop_output(channel, lan);
        } else if self.goes_to(channel, lan)
            && self.electing_router(lan).is_some()
            && let Some(router) = self.router_mut(lan)
        {
            router.on_duplicate(now);
        }
        self.watch_copies(now, channel, lan);
    }

    pub(super) fn watch_copies(&mut self, now: Time, channel: Channel, lan: PortId) {
        if self.stands_by_for(channel, lan) && self.watch.flow_count(lan) < MAX_WITNESSES {
            self.watch.insert(now, lan, channel);
        }
    }

    fn stop_output(&mut self, channel: Channel, lan: PortId) {
        let Some(flow) = self.flows.get(channel) else { return };
        let mut route = flow.route.clone();
        route.outputs.retain(|&output| output != lan);
        self.set_route(channel, route);
    }

    /// Answers [`Action::CountCopies`].
    pub fn on_copy_counts(&mut self, now: Time, lan: PortId, counts: Vec<(Channel, PacketCounts)>) {
        let earlier = self.watch.lans.remove(&lan).unwrap_or_default();
        let mut watched = SortedMap::new();
        let mut witnesses = 0;
        let mut querier_delivers = false;
        let mut we_could_deliver = false;
        for (channel, new) in counts {
            let old = earlier.get(&channel).copied().flatten();
            let is_copied = old.is_some_and(|old| new.wrong_interface > old.wrong_interface);
            let reaches_us = old.is_some_and(|old| new.through_input > old.through_input);
            if is_copied && self.is_handing_over(channel, lan) {
                self.stop_output(channel, lan);
            }
            if self.is_handing_over(channel, lan) {
                watched.insert(channel, Some(new));
            } else if self.stands_by_for(channel, lan) {
                querier_delivers |= is_copied;
                we_could_deliver |= reaches_us;
                if (is_copied || old.is_none()) && witnesses < MAX_WITNESSES {
                    witnesses += 1;
                    watched.insert(channel, Some(new));
                }
            }
        }
        self.watch.lans.insert(lan, watched);
        if we_could_deliver
            && !querier_delivers
            && let Some(router) = self.router_mut(lan)
        {
            router.challenge(now);
        }
    }
}
