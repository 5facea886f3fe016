//! The kernel's side of one proxy: its routes, in as many tables as its ports need.
//!
//! A table has 32 slots. A proxy with fewer ports has only its root table. The others get a slot in a [`Branch`] when a
//! route first needs them, and a flow then crosses a trunk to each table that has one of its ports.

mod branch;
mod slots;
mod table;
mod upcalls;

use std::io;

use mcastd_mroute::{OpenError, RouteCounters, SlotCounters, Thresholds};

use self::branch::Branch;
pub use self::branch::is_trunk;
#[cfg(feature = "mvpn")]
pub use self::branch::trunk_filter;
pub use self::slots::{Need, SlotError, Surroundings};
use self::table::{Entry, Memory, Table};
use super::store::Store;
use crate::proxy::{Channel, PortId, Proxy, Route};
use crate::sorted::{SortedMap, SortedSet};
use crate::state::TableId;
use crate::time::Time;

pub struct Routing {
    id: TableId,
    root: Table,
    branches: Vec<Branch>,
    members: SortedMap<PortId, Member>,
    /// By the index of their links.
    ports: SortedMap<u32, PortId>,
    /// The ports that need a slot and have none.
    waiting: SortedSet<PortId>,
}

struct Member {
    index: u32,
    /// The link's own, which rules go by.
    name: String,
    need: Need,
    /// When it got its slot, if slots were scarce then.
    placed_at: Option<Time>,
    /// It needed a slot, and none could be made.
    was_refused: bool,
}

impl Routing {
    pub fn open(id: TableId, store: &mut Store) -> Result<Self, OpenError> {
        let root = Table::open(id.family, id.vrf, Memory::Inherited, store)?;
        let mut branches = Vec::new();
        if id.vrf.is_none() {
            branches.extend(branch::NUMBERS.filter_map(|number| Branch::inherit(id.family, number, &root, store)));
            let is_inherited = |number| branches.iter().any(|branch: &Branch| branch.number() == number);
            branch::remove_leftovers(id.family, |number, _| is_inherited(number));
        }
        Ok(Self {
            id,
            root,
            branches,
            members: SortedMap::new(),
            ports: SortedMap::new(),
            waiting: SortedSet::new(),
        })
    }

    /// Stops all forwarding at once, although the service manager still holds the sockets.
    pub fn release(mut self) {
        for branch in self.branches {
            branch.remove(&mut self.root);
        }
        self.root.release();
    }

    /// The root first.
    fn tables(&self) -> impl Iterator<Item = &Table> {
        std::iter::once(&self.root).chain(self.branches.iter().map(|branch| &branch.table))
    }

    fn index_of(&self, port: PortId) -> Option<u32> {
        Some(self.members.get(&port)?.index)
    }

    /// The place in `branches` of the one that has the link.
    fn branch_of(&self, index: u32) -> Option<usize> {
        self.branches
            .iter()
            .position(|branch| branch.table.slot_of(index).is_some())
    }

    pub fn has_port(&self, port: PortId) -> bool {
        self.members.contains_key(&port)
    }

    pub fn has_slot(&self, port: PortId) -> bool {
        let Some(index) = self.index_of(port) else { return false };
        self.tables().any(|table| table.slot_of(index).is_some())
    }

    /// Whether the kernel has emptied the port's slot, as it does when the device goes.
    pub fn has_lost(&self, port: PortId) -> bool {
        self.has_slot(port) && self.slot_counters(port).is_none()
    }

    pub fn slot_counters(&self, port: PortId) -> Option<SlotCounters> {
        let index = self.index_of(port)?;
        self.tables().find_map(|table| table.link_counters(index))
    }

    pub fn trunk_of(&self, port: PortId) -> Option<String> {
        let place = self.branch_of(self.index_of(port)?)?;
        Some(self.branches[place].trunk_name())
    }

    /// The inherited routes in terms of ports. Those whose input is none of ours are removed.
    pub fn take_inherited_flows(&mut self) -> Vec<(Channel, Route)> {
        let channels: SortedSet<_> = self
            .tables()
            .flat_map(|table| table.known_routes().keys().copied())
            .collect();
        let mut flows = Vec::new();
        for channel in channels {
            match self.inherited_route(channel) {
                Some(route) => flows.push((channel, route)),
                None => self.remove_route(channel),
            }
        }
        flows
    }

    fn inherited_route(&self, channel: Channel) -> Option<Route> {
        let mut input = None;
        let mut outputs = Vec::new();
        for table in self.tables() {
            let Some(entry) = table.known_routes().get(&channel) else {
                continue;
            };
            input = input.or(self.port_in(table, entry.input));
            outputs.extend(self.outputs_in(table, entry));
        }
        Some(Route {
            input: input?,
            outputs,
            barrier: None,
        })
    }

    fn outputs_in(&self, table: &Table, entry: &Entry) -> impl Iterator<Item = PortId> {
        let slots = (0..).zip(entry.outputs).filter(|&(_, threshold)| threshold > 0);
        slots.filter_map(move |(slot, _)| self.port_in(table, slot))
    }

    /// Ports without a slot are left out until [`Routing::provide_slots`] has run.
    pub fn set_route(&mut self, proxy: &Proxy, channel: Channel, route: &Route) -> io::Result<()> {
        let input = self.index_of(route.input).ok_or(io::ErrorKind::NotFound)?;
        if !self.has_slot(route.input) {
            if route.outputs.is_empty() {
                self.remove_route(channel);
            } else {
                self.waiting.insert(route.input);
            }
            return Ok(());
        }
        let input_branch = self.branch_of(input);
        let mut root_outputs = Thresholds::default();
        let mut branch_outputs = vec![Thresholds::default(); self.branches.len()];
        for &output in &route.outputs {
            let (Some(index), Some(port)) = (self.index_of(output), proxy.port(output)) else {
                continue;
            };
            let branch = self.branch_of(index);
            let (table, outputs) = match branch {
                Some(place) => (&self.branches[place].table, &mut branch_outputs[place]),
                None => (&self.root, &mut root_outputs),
            };
            let Some(slot) = table.slot_of(index) else {
                self.waiting.insert(output);
                continue;
            };
            // The threshold is meant for the TTL with which a packet reaches the box.
            let threshold = port
                .settings()
                .ttl_threshold
                .saturating_sub(trunks_between(input_branch, branch));
            outputs[usize::from(slot)] = threshold.max(1);
        }

        // From the outputs towards the input, so that no table gets a packet before it has the route.
        for (place, branch) in self.branches.iter_mut().enumerate() {
            let outputs = branch_outputs[place];
            let has_outputs = outputs != Thresholds::default();
            if input_branch == Some(place) || !(has_outputs || branch.table.known_routes().contains_key(&channel)) {
                continue;
            }
            write(&mut branch.table, channel, branch.own_end, outputs)?;
            if has_outputs {
                add_output(&self.root, &mut root_outputs, branch.root_end);
            }
        }
        let Some(place) = input_branch else {
            return write(&mut self.root, channel, input, root_outputs);
        };
        let branch = &mut self.branches[place];
        write(&mut self.root, channel, branch.root_end, root_outputs)?;
        if root_outputs != Thresholds::default() {
            add_output(&branch.table, &mut branch_outputs[place], branch.own_end);
        }
        write(&mut branch.table, channel, input, branch_outputs[place])
    }

    pub fn remove_route(&mut self, channel: Channel) {
        self.root.remove_route(channel);
        for branch in &mut self.branches {
            branch.table.remove_route(channel);
        }
    }

    /// What came in through the route's input, and through any other port.
    pub fn counters(&self, channel: Channel) -> RouteCounters {
        let mut at_input = self.root.counters(channel);
        let mut elsewhere = 0;
        for branch in &self.branches {
            let Some(entry) = branch.table.known_routes().get(&channel) else {
                continue;
            };
            let mut counters = branch.table.counters(channel);
            if branch.table.link_in(entry.input) != Some(branch.own_end) {
                std::mem::swap(&mut at_input, &mut counters);
            }
            elsewhere += counters.wrong_interface;
        }
        at_input.packets += elsewhere;
        at_input.wrong_interface += elsewhere;
        at_input
    }
}

/// `None` stands for the root table.
fn trunks_between(input: Option<usize>, output: Option<usize>) -> u8 {
    if input == output {
        return 0;
    }
    u8::from(input.is_some()) + u8::from(output.is_some())
}

fn add_output(table: &Table, outputs: &mut Thresholds, index: u32) {
    if let Some(slot) = table.slot_of(index) {
        outputs[usize::from(slot)] = 1;
    }
}

fn write(table: &mut Table, channel: Channel, input: u32, outputs: Thresholds) -> io::Result<()> {
    let input = table.slot_of(input).ok_or(io::ErrorKind::NotFound)?;
    table.set_route(channel, Entry { input, outputs })
}
