//! The life of a flow: how it is learnt, moved to another input, and aged out.

use std::time::Duration;

use super::decision::{self, Likelihood};
use super::flows::{Dispute, Flow};
use super::pim::Upcall;
use super::{Action, Channel, Notice, Port, PortId, Proxy, Route};
use crate::membership::{Reason, Refusal};
use crate::time::Time;
use crate::wire::ip::is_sender;

/// A flow that is silent from one check to the next is forgotten.
const IDLE_CHECK: Duration = Duration::from_secs(60);
const IDLE_CHECK_GRID: Duration = Duration::from_secs(10);
/// The least that a route stands for ahead of its flow. It ends within twice that, unless packets have come.
const ANTICIPATION: Duration = Duration::from_millis(500);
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
        if is_sender(channel.source) && !self.defer_upcall(Upcall::NoRoute, channel, arrival) {
            self.learn_flow(now, channel, arrival);
        }
    }

    pub(super) fn learn_flow(&mut self, now: Time, channel: Channel, arrival: PortId) {
        self.flows.remove(channel);
        self.review_upstream_change(channel);
        let route = decision::route(&self.ports, channel, arrival, None);
        if !self.make_room(&route) {
            self.refuse_flow(now, channel, arrival, route);
            return;
        }
        self.add_flow(now, channel, route, next_idle_check(now));
    }

    /// Its first check is early, since only that tells PIM of the packets.
    pub(super) fn anticipate_flow(&mut self, now: Time, channel: Channel, input: PortId) {
        if self.flows.get(channel).is_some() {
            return;
        }
        let route = decision::route(&self.ports, channel, input, None);
        if !route.outputs.is_empty() && self.make_room(&route) {
            self.add_flow(now, channel, route, (now + ANTICIPATION).rounded_up(ANTICIPATION));
        }
    }

    fn add_flow(&mut self, now: Time, channel: Channel, route: Route, check_at: Time) {
        self.actions.push(Action::SetRoute(channel, route.clone()));
        let flow = Flow {
            route,
            since: now,
            check_at,
            packets: 0,
            dispute: None,
        };
        self.flows.insert(channel, flow);
    }

    /// Evicts the oldest unwanted flow if a limit is reached. Returns false if all flows are wanted.
    fn make_room(&mut self, route: &Route) -> bool {
        let Some(load) = self.flows.load(route.input) else {
            return true;
        };
        let limit = if self
            .port(route.input)
            .is_some_and(|port| port.faces_upstream() || port.is_static() || port.runs_pim())
        {
            MAX_FLOWS_FROM_UPSTREAM
        } else {
            MAX_FLOWS_FROM_DOWNSTREAM
        };
        let is_wanted = !route.outputs.is_empty();
        if load.flows < limit && (is_wanted || load.unwanted.len() < MAX_UNWANTED_FLOWS) {
            return true;
        }
        let Some(&(_, oldest)) = load.unwanted.first() else {
            return false;
        };
        self.remove_flow(oldest);
        true
    }

    fn refuse_flow(&mut self, now: Time, channel: Channel, arrival: PortId, mut route: Route) {
        // Resolving the flow frees the packets that the kernel holds for it.
        route.outputs.clear();
        self.actions.push(Action::SetRoute(channel, route));
        self.actions.push(Action::RemoveRoute(channel));
        let refusal = Refusal {
            reason: Reason::RouteLimit,
            sender: channel.source,
            group: Some(channel.group),
        };
        self.refuse(now, arrival, refusal);
    }

    /// The kernel got a packet on another interface than its route's input.
    pub fn on_wrong_interface(&mut self, now: Time, channel: Channel, arrival: PortId) {
        if !self.defer_upcall(Upcall::WrongInterface, channel, arrival) {
            self.reconsider_input(now, channel, arrival);
        }
    }

    pub(super) fn reconsider_input(&mut self, now: Time, channel: Channel, arrival: PortId) {
        self.on_copy(now, channel, arrival);
        self.fallback.on_stray(channel, arrival);
        let Some(flow) = self.flows.get(channel) else { return };
        let input = flow.route.input;
        let alternative = decision::route(&self.ports, channel, arrival, None);
        let challenger = alternative.input;
        let likelihood = decision::likelihood(&self.ports, channel, challenger);
        if challenger == input || likelihood == Likelihood::Refused {
            return;
        }

        let is_candidate = |id| {
            self.port(id)
                .is_some_and(|port| port.is_upstream() && !port.is_dedicated() && port.static_route(channel).is_none())
        };
        let is_dedicated = |id| self.port(id).is_some_and(Port::is_dedicated);
        let reaches_as_many = flow.route.outputs.iter().all(|id| alternative.outputs.contains(id));
        let reaches_more = reaches_as_many && alternative.outputs.len() > flow.route.outputs.len();
        let is_retiring = self.port(input).is_some_and(|port| port.retiring);
        let is_better_upstream =
            is_dedicated(input) && (reaches_more || is_retiring) && likelihood >= Likelihood::Upstream;
        if is_candidate(input) && is_candidate(challenger) {
            if challenger == arrival && decision::is_best_upstream(&self.ports, channel, arrival) {
                self.reroute(channel, Some(challenger));
            }
        } else if is_better_upstream || likelihood > decision::likelihood(&self.ports, channel, input) {
            self.reroute(channel, Some(challenger));
            self.watch_copies(now, channel, input);
        } else if flow.dispute.is_none() {
            let mut flow = flow.clone();
            flow.dispute = Some(Dispute {
                challenger,
                counted: false,
            });
            flow.check_at = now;
            self.flows.insert(channel, flow);
        }
    }

    /// Answers [`Action::CountPackets`] with the packets that came in through the route's input.
    pub fn on_packet_count(&mut self, now: Time, channel: Channel, packets: u64) {
        let Some(mut flow) = self.flows.get(channel).cloned() else {
            return;
        };
        let is_silent = packets == flow.packets;
        flow.packets = packets;

        if is_silent && flow.dispute.is_none() {
            self.remove_flow(channel);
            return;
        }
        if !is_silent {
            self.tell_pim_of_flow(channel, Some(flow.route.input));
        }
        // It takes a second count to tell whether the input has been silent since the dispute began.
        if let Some(dispute) = &mut flow.dispute
            && !dispute.counted
        {
            dispute.counted = true;
            flow.check_at = now + DISPUTE_TIME;
            self.flows.insert(channel, flow);
            return;
        }

        let new_input = match flow.dispute {
            Some(Dispute { challenger, .. }) if is_silent && self.is_up(challenger) => Some(challenger),
            _ => None,
        };
        flow.dispute = None;
        flow.check_at = next_idle_check(now);
        self.flows.insert(channel, flow);
        self.reroute(channel, new_input);
    }

    pub(super) fn is_up(&self, id: PortId) -> bool {
        self.port(id).is_some_and(Port::is_up)
    }

    pub(super) fn reroute(&mut self, channel: Channel, new_input: Option<PortId>) {
        let Some(flow) = self.flows.get(channel) else { return };
        let arrival = new_input.unwrap_or(flow.route.input);
        let route = decision::route(&self.ports, channel, arrival, Some(&flow.route));
        self.set_route(channel, route);
    }

    pub(super) fn set_route(&mut self, channel: Channel, route: Route) {
        let Some(flow) = self.flows.get(channel) else { return };
        if flow.route == route {
            return;
        }
        let flow = flow.clone();
        if flow.route.input != route.input {
            self.review_upstream_change(channel);
        }
        self.actions.push(Action::SetRoute(channel, route.clone()));
        if flow.route.input != route.input && self.port(route.input).is_some_and(Port::is_upstream) {
            let notice = Notice::TookOver(channel, flow.route.input);
            self.actions.push(Action::Tell(route.input, notice));
        }
        self.flows.insert(channel, Flow { route, ..flow });
    }

    fn remove_flow(&mut self, channel: Channel) {
        self.flows.remove(channel);
        self.review_upstream_change(channel);
        self.actions.push(Action::RemoveRoute(channel));
        self.tell_pim_of_flow(channel, None);
    }

    /// While a group is asked of two upstreams, its flows decide when the old one is left.
    fn review_upstream_change(&mut self, channel: Channel) {
        let asked = self
            .ports
            .values()
            .filter(|port| port.reported(channel.group).is_some());
        if asked.count() > 1 {
            self.changed_groups.insert(channel.group);
        }
    }

    /// Takes the port out of every route, which has to happen before the kernel's slot for it is used again.
    pub fn unplug(&mut self, now: Time, id: PortId) {
        self.set_link(now, id, None);
        self.follow_changes(now);
        let fed_by_port: Vec<_> = self
            .flows
            .iter()
            .filter(|(_, flow)| flow.route.input == id)
            .map(|(channel, _)| channel)
            .collect();
        for channel in fed_by_port {
            self.remove_flow(channel);
        }
    }
}
