//! The life of a flow: how it is learnt, moved to another input, and aged out.

use std::time::Duration;

use super::decision::{self, Claim};
use super::flows::{Dispute, Flow};
use super::{Action, Channel, PortId, Proxy, Route};
use crate::membership::{Reason, Refusal};
use crate::time::Time;
use crate::wire::ip::is_sender;

/// A flow that is silent from one check to the next is forgotten.
const IDLE_CHECK: Duration = Duration::from_secs(60);
const IDLE_CHECK_GRID: Duration = Duration::from_secs(10);
const DISPUTE_TIME: Duration = Duration::from_secs(1);

// Each limit is for one input, so that a sender on one LAN cannot displace another interface's flows.
pub const MAX_FLOWS_FROM_UPSTREAM: usize = 1 << 17;
pub const MAX_FLOWS_FROM_DOWNSTREAM: usize = 1 << 14;
pub const MAX_UNWANTED_FLOWS: usize = 1 << 12;

fn next_idle_check(now: Time) -> Time {
    (now + IDLE_CHECK).rounded_up(IDLE_CHECK_GRID)
}

impl Proxy {
    /// The kernel got a packet for which it has no route.
    pub fn on_unrouted(&mut self, now: Time, channel: Channel, arrival: PortId) {
        if !is_sender(channel.source) {
            return;
        }
        self.flows.remove(channel);
        self.review_upstream_change(channel);
        let route = decision::route(&self.ports, channel, arrival, None);
        if self.make_room(route.input, route.outputs.is_empty()) {
            self.actions.push(Action::SetRoute(channel, route.clone()));
            let flow = Flow {
                route,
                since: now,
                check_at: next_idle_check(now),
                packets: 0,
                dispute: None,
            };
            self.flows.insert(channel, flow);
        } else {
            // Resolving the flow frees the packets that the kernel holds for it.
            let refused = Route {
                outputs: Vec::new(),
                ..route
            };
            self.actions
                .extend([Action::SetRoute(channel, refused), Action::RemoveRoute(channel)]);
            let refusal = Refusal {
                reason: Reason::RouteLimit,
                sender: channel.source,
                group: Some(channel.group),
            };
            self.refuse(now, arrival, refusal);
        }
    }

    /// Evicts the oldest unwanted flow if a limit is reached. Returns false if all flows are wanted.
    fn make_room(&mut self, input: PortId, unwanted: bool) -> bool {
        let Some(load) = self.flows.load(input) else {
            return true;
        };
        let upstream = self
            .ports
            .get(&input)
            .is_some_and(|port| port.upstream().is_some() || port.transit().is_some());
        let limit = if upstream {
            MAX_FLOWS_FROM_UPSTREAM
        } else {
            MAX_FLOWS_FROM_DOWNSTREAM
        };
        if load.flows < limit && (!unwanted || load.unwanted.len() < MAX_UNWANTED_FLOWS) {
            return true;
        }
        let oldest = load.unwanted.first().map(|&(_, channel)| channel);
        oldest.inspect(|&channel| self.remove_flow(channel)).is_some()
    }

    /// The kernel got a packet on another interface than its route's input.
    pub fn on_wrong_interface(&mut self, now: Time, channel: Channel, arrival: PortId) {
        self.on_copy(now, channel, arrival);
        let Some(flow) = self.flows.get(channel) else { return };
        let input = flow.route.input;
        let challenger = decision::route(&self.ports, channel, arrival, None).input;
        let claim = |port| {
            self.ports
                .get(&port)
                .map_or(Claim::Refused, |port| decision::claim(port, channel))
        };
        if challenger == input || claim(challenger) == Claim::Refused {
            return;
        }
        let is_upstream = |port| self.ports.get(&port).is_some_and(|port| port.upstream().is_some());
        if is_upstream(input) && is_upstream(challenger) {
            if challenger == arrival && decision::is_best_upstream(&self.ports, channel, arrival) {
                self.reroute(channel, Some(challenger));
            }
        } else if claim(challenger) > claim(input) {
            self.reroute(channel, Some(challenger));
            self.watch_copies(now, channel, input);
        } else if flow.dispute.is_none() {
            let dispute = Some(Dispute {
                challenger,
                counted: false,
            });
            self.flows.insert(
                channel,
                Flow {
                    dispute,
                    check_at: now,
                    ..flow.clone()
                },
            );
        }
    }

    /// Answers [`Action::CountPackets`] with the packets that came in through the route's input.
    pub fn on_packet_count(&mut self, now: Time, channel: Channel, packets: u64) {
        let Some(flow) = self.flows.get(channel).cloned() else {
            return;
        };
        let silent = packets == flow.packets;
        let counted = Flow {
            packets,
            dispute: None,
            check_at: next_idle_check(now),
            ..flow
        };
        match flow.dispute {
            None if silent => self.remove_flow(channel),
            Some(Dispute {
                challenger,
                counted: false,
            }) => {
                let dispute = Some(Dispute {
                    challenger,
                    counted: true,
                });
                self.flows.insert(
                    channel,
                    Flow {
                        dispute,
                        check_at: now + DISPUTE_TIME,
                        ..counted
                    },
                );
            }
            dispute => {
                self.flows.insert(channel, counted);
                let running = |port: &PortId| self.ports.get(port).is_some_and(|port| port.link.is_some());
                self.reroute(
                    channel,
                    dispute
                        .map(|dispute| dispute.challenger)
                        .filter(|port| silent && running(port)),
                );
            }
        }
    }

    pub(super) fn reroute(&mut self, channel: Channel, new_input: Option<PortId>) {
        let Some(flow) = self.flows.get(channel) else { return };
        let route = decision::route(
            &self.ports,
            channel,
            new_input.unwrap_or(flow.route.input),
            Some(&flow.route),
        );
        self.set_route(channel, route);
    }

    pub(super) fn set_route(&mut self, channel: Channel, route: Route) {
        let Some(flow) = self.flows.get(channel).filter(|flow| flow.route != route).cloned() else {
            return;
        };
        if flow.route.input != route.input {
            self.review_upstream_change(channel);
        }
        self.actions.push(Action::SetRoute(channel, route.clone()));
        self.flows.insert(channel, Flow { route, ..flow });
    }

    fn remove_flow(&mut self, channel: Channel) {
        self.flows.remove(channel);
        self.review_upstream_change(channel);
        self.actions.push(Action::RemoveRoute(channel));
    }

    /// While a group is asked of two upstreams, its flows decide when the old one is left.
    fn review_upstream_change(&mut self, channel: Channel) {
        if self
            .ports
            .values()
            .filter_map(|port| port.reported(channel.group))
            .nth(1)
            .is_some()
        {
            self.changed_groups.insert(channel.group);
        }
    }

    /// Takes the port out of every route, which has to happen before the kernel's slot for it is used again.
    pub fn unplug(&mut self, now: Time, id: PortId) {
        self.set_link(now, id, None);
        self.follow_changes(now);
        let fed = self.flows.after(None).filter(|(_, flow)| flow.route.input == id);
        for channel in fed.map(|(channel, _)| channel).collect::<Vec<_>>() {
            self.remove_flow(channel);
        }
    }
}
