//! The flows that the kernel has seen or is about to, and the counts that bound them.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{Barrier, PortId};
use crate::sorted::{SortedMap, SortedSet};
use crate::time::{Deadlines, Time};

/// Ordered by group first, so that a group's flows lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Channel {
    pub group: IpAddr,
    pub source: IpAddr,
}

impl Channel {
    /// Sorts before every channel of the group.
    pub fn first_of(group: IpAddr) -> Self {
        Self {
            group,
            source: Ipv4Addr::UNSPECIFIED.into(),
        }
    }
}

/// A route without outputs is installed too: the kernel would otherwise hold stale packets for a later viewer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub input: PortId,
    pub outputs: Vec<PortId>,
    pub barrier: Option<Barrier>,
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub route: Route,
    pub since: Time,
    pub(super) check_at: Time,
    /// The packets that had come in through the input at the last check.
    pub(super) packets: u64,
    pub(super) dispute: Option<Dispute>,
}

/// The flow also arrives on another interface, which takes over if the input stays silent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Dispute {
    pub challenger: PortId,
    /// Whether `packets` was read after the dispute began.
    pub counted: bool,
}

#[derive(Debug, Default)]
pub(super) struct Flows {
    table: SortedMap<Channel, Flow>,
    checks: Deadlines<Channel>,
    inputs: SortedMap<PortId, Load>,
}

/// What one input feeds.
#[derive(Debug, Default)]
pub(super) struct Load {
    pub flows: usize,
    /// The flows without outputs, oldest first.
    pub unwanted: SortedSet<(Time, Channel)>,
}

impl Flows {
    pub fn get(&self, channel: Channel) -> Option<&Flow> {
        self.table.get(&channel)
    }

    pub fn input(&self, channel: Channel) -> Option<PortId> {
        Some(self.get(channel)?.route.input)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Channel, &Flow)> {
        self.after(None)
    }

    pub fn after(&self, channel: Option<Channel>) -> impl Iterator<Item = (Channel, &Flow)> {
        let start = channel.map_or(Bound::Unbounded, Bound::Excluded);
        self.table
            .range((start, Bound::Unbounded))
            .map(|(&channel, flow)| (channel, flow))
    }

    pub fn of_group(&self, group: IpAddr) -> Vec<Channel> {
        self.table
            .range(Channel::first_of(group)..)
            .map(|(&channel, _)| channel)
            .take_while(|channel| channel.group == group)
            .collect()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn load(&self, input: PortId) -> Option<&Load> {
        self.inputs.get(&input)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.checks.next()
    }

    pub fn pop_due(&mut self, now: Time) -> Option<Channel> {
        self.checks.pop_due(now)
    }

    pub fn insert(&mut self, channel: Channel, flow: Flow) {
        let Flow { since, check_at, .. } = flow;
        let is_wanted = !flow.route.outputs.is_empty();
        let input = flow.route.input;
        self.inputs.entry(input).or_default().flows += 1;
        let old = self.table.insert(channel, flow);
        if let Some(old) = &old {
            self.unload(channel, old);
        }
        self.checks
            .reschedule(channel, old.map(|old| old.check_at), Some(check_at));
        if !is_wanted {
            self.inputs.entry(input).or_default().unwanted.insert((since, channel));
        }
    }

    pub fn remove(&mut self, channel: Channel) -> Option<Flow> {
        let flow = self.table.remove(&channel)?;
        self.checks.reschedule(channel, Some(flow.check_at), None);
        self.unload(channel, &flow);
        Some(flow)
    }

    fn unload(&mut self, channel: Channel, flow: &Flow) {
        let Some(load) = self.inputs.get_mut(&flow.route.input) else {
            return;
        };
        load.flows -= 1;
        load.unwanted.remove(&(flow.since, channel));
        if load.flows == 0 {
            self.inputs.remove(&flow.route.input);
        }
    }
}
