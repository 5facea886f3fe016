//! Which port gets a slot, where, and when.
//!
//! The root table keeps one slot spare. A new trunk takes it, and a LAN then moves from the root into the new branch to
//! free another. That is one change to each of its routes, so its viewers notice nothing.

use std::io;
use std::time::Duration;

use mcastd_mroute::MAX_SLOTS;
use mcastd_netlink::Link;

use super::branch::{self, Branch, BranchError};
use super::table::Table;
use super::{Member, Routing};
use crate::daemon::kernel::store::Store;
use crate::proxy::{PortId, Proxy};
use crate::sorted::SortedSet;
use crate::time::Time;

/// A slot is not taken back sooner, or two LANs whose data never gets routed could take it in turns.
const SHORTEST_TENURE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Always,
    /// While a route names it.
    OnDemand,
}

#[derive(Debug, thiserror::Error)]
pub enum SlotError {
    #[error(
        "the kernel routes multicast between at most {MAX_SLOTS} interfaces in one VRF; \
         bridge some LANs together, or move them to another"
    )]
    VrfIsFull,
    #[error("every slot in the kernel's tables is in use; bridge some LANs together, or move them to a VRF")]
    AllFull,
    #[error("more than {MAX_SLOTS} interfaces need a further table, but {0}")]
    NoBranch(#[from] BranchError),
    #[error(transparent)]
    Refused(#[from] io::Error),
}

/// What placing a port needs from outside.
pub struct Surroundings<'a> {
    pub now: Time,
    pub proxy: &'a Proxy,
    pub store: &'a mut Store,
}

impl Member {
    fn is_new(&self, now: Time) -> bool {
        self.placed_at.is_some_and(|at| now.since(at) < SHORTEST_TENURE)
    }
}

impl Routing {
    /// Takes the port on, or goes on with it. It keeps any slot that it has or inherits.
    pub fn add(
        &mut self,
        port: PortId,
        link: &Link,
        need: Need,
        outside: &mut Surroundings<'_>,
    ) -> Result<(), SlotError> {
        self.ports.insert(link.index, port);
        let member = self.members.entry(port).or_insert_with(|| Member {
            index: link.index,
            name: link.name.clone(),
            need,
            placed_at: None,
            was_refused: false,
        });
        member.need = need;
        member.name.clone_from(&link.name);
        let was_refused = member.was_refused;
        let is_urgent = need == Need::Always || was_refused || self.id.vrf.is_some();
        if self.has_slot(port) {
            return Ok(());
        }
        let has_room = self.branches.is_empty() && self.root.free_slots() > 1;
        if is_urgent || has_room {
            self.place(port, outside)?;
        }
        if was_refused {
            self.rewrite_routes(outside.proxy, |other| other == port);
        }
        Ok(())
    }

    /// No route may name the port any more.
    pub fn remove(&mut self, port: PortId) {
        self.free_slot_of(port);
        self.waiting.remove(&port);
        if let Some(member) = self.members.remove(&port) {
            self.ports.remove(&member.index);
        }
    }

    /// Whether a rule names the port by what is no longer its link's name.
    pub fn is_renamed(&self, port: PortId, link: &Link) -> bool {
        self.members.get(&port).is_some_and(|member| member.name != link.name) && self.trunk_of(port).is_some()
    }

    /// Data has arrived on the port, of which the kernel tells nothing without a slot.
    pub fn ask_for_slot(&mut self, port: PortId) {
        if self.has_port(port) && !self.has_slot(port) {
            self.waiting.insert(port);
        }
    }

    pub fn has_waiting_ports(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Returns false if a port was refused. [`Routing::add`] then tries again, and says why.
    pub fn provide_slots(&mut self, outside: &mut Surroundings<'_>) -> bool {
        let mut placed = SortedSet::new();
        let mut is_complete = true;
        for port in std::mem::take(&mut self.waiting) {
            let was_refused = self.members.get(&port).is_none_or(|member| member.was_refused);
            if was_refused {
                continue;
            }
            if self.has_slot(port) || self.place(port, outside).is_ok() {
                placed.insert(port);
            } else {
                is_complete = false;
            }
        }
        self.rewrite_routes(outside.proxy, |port| placed.contains(&port));
        is_complete
    }

    fn place(&mut self, port: PortId, outside: &mut Surroundings<'_>) -> Result<(), SlotError> {
        let Some(member) = self.members.get(&port) else {
            return Ok(());
        };
        let index = member.index;
        let name = member.name.clone();
        let need = member.need;
        let mut room = self.find_room(need, outside);
        if room.is_err() && self.displace_unwanted_sender(port, outside.proxy) {
            room = self.find_room(need, outside);
        }
        let outcome = match room {
            Ok(None) => self.root.add_link(index).map_err(SlotError::from),
            Ok(Some(place)) => self.branches[place].add_link(index, &name).map_err(SlotError::from),
            Err(error) => Err(error),
        };
        let is_scarce = !self.branches.is_empty() || self.root.free_slots() == 0;
        if let Some(member) = self.members.get_mut(&port) {
            member.was_refused = outcome.is_err();
            member.placed_at = is_scarce.then_some(outside.now);
        }
        outcome
    }

    /// The place of a branch with a free slot, or `None` for the root.
    fn find_room(&mut self, need: Need, outside: &mut Surroundings<'_>) -> Result<Option<usize>, SlotError> {
        if self.id.vrf.is_some() {
            return if self.root.free_slots() > 0 {
                Ok(None)
            } else {
                Err(SlotError::VrfIsFull)
            };
        }
        // From the root, a flow crosses one trunk less.
        if need == Need::Always && self.root.free_slots() <= 1 {
            self.free_idle_root_slot(outside);
        }
        let may_use_root = need == Need::Always || self.branches.is_empty();
        if may_use_root && self.root.free_slots() > 1 {
            return Ok(None);
        }
        if self.branch_with_room().is_none() {
            self.free_idle_branch_slots(outside);
        }
        if let Some(place) = self.branch_with_room() {
            return Ok(Some(place));
        }
        match self.add_branch(outside) {
            Ok(place) => Ok(Some(place)),
            // A spare slot is of no use if no trunk can be made.
            Err(_) if self.root.free_slots() > 0 => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn branch_with_room(&self) -> Option<usize> {
        self.branches.iter().position(|branch| branch.table.free_slots() > 0)
    }

    fn add_branch(&mut self, outside: &mut Surroundings<'_>) -> Result<usize, SlotError> {
        if self.root.free_slots() == 0 && !self.free_idle_root_slot(outside) {
            return Err(SlotError::AllFull);
        }
        let is_unused = |&number: &u32| self.branches.iter().all(|branch| branch.number() != number);
        let number = branch::NUMBERS.into_iter().find(is_unused).ok_or(SlotError::AllFull)?;
        let branch = Branch::create(self.id.family, number, &mut self.root, outside.store)?;
        self.branches.push(branch);
        let place = self.branches.len() - 1;
        if self.root.free_slots() == 0 && !self.free_idle_root_slot(outside) {
            self.move_from_root(place, outside.proxy);
        }
        Ok(place)
    }

    /// Those of the links that are ports, and need their slots only on demand.
    fn movable(&self, links: Vec<u32>) -> Vec<PortId> {
        let ports = links.into_iter().filter_map(|index| self.ports.get(&index).copied());
        ports.filter(|port| self.members[port].need == Need::OnDemand).collect()
    }

    /// Those of the links whose slots may be taken back.
    fn idle(&self, links: Vec<u32>, outside: &Surroundings<'_>) -> Vec<PortId> {
        let routed = self.routed_ports(outside.proxy);
        let mut ports = self.movable(links);
        ports.retain(|port| !routed.contains(port) && !self.members[port].is_new(outside.now));
        ports
    }

    /// Returns whether there was one.
    fn free_idle_root_slot(&mut self, outside: &Surroundings<'_>) -> bool {
        let Some(port) = self.idle(self.root.links(), outside).pop() else {
            return false;
        };
        self.free_slot_of(port);
        true
    }

    fn free_idle_branch_slots(&mut self, outside: &Surroundings<'_>) {
        for port in self.idle(self.branches.iter().flat_map(Branch::links).collect(), outside) {
            self.free_slot_of(port);
        }
    }

    /// Gives a viewer's LAN the slot of one that only sends what nobody wants, such as SSDP. Returns whether it could.
    fn displace_unwanted_sender(&mut self, viewer: PortId, proxy: &Proxy) -> bool {
        let mut in_use = SortedSet::new();
        let mut is_watching = false;
        for (_, flow) in proxy
            .flows_after(None)
            .filter(|(_, flow)| !flow.route.outputs.is_empty())
        {
            is_watching |= flow.route.outputs.contains(&viewer);
            in_use.insert(flow.route.input);
            in_use.extend(&flow.route.outputs);
        }
        if !is_watching {
            return false;
        }
        let candidates = self.movable(self.tables().flat_map(Table::links).collect());
        let Some(sender) = candidates.into_iter().rfind(|port| !in_use.contains(port)) else {
            return false;
        };
        for (channel, _) in proxy.flows_after(None).filter(|(_, flow)| flow.route.input == sender) {
            self.remove_route(channel);
        }
        self.free_slot_of(sender);
        true
    }

    /// The ports that any route names. At a restart, the proxy has yet to take over the kernel's.
    fn routed_ports(&self, proxy: &Proxy) -> SortedSet<PortId> {
        let mut ports = SortedSet::new();
        for (_, flow) in proxy.flows_after(None) {
            ports.insert(flow.route.input);
            ports.extend(&flow.route.outputs);
        }
        if proxy.flow_count() == 0 {
            for table in self.tables() {
                for entry in table.known_routes().values() {
                    ports.extend(self.port_in(table, entry.input));
                    ports.extend(self.outputs_in(table, entry));
                }
            }
        }
        ports
    }

    /// The branch is new, so nothing crosses its trunk before the root's route changes.
    fn move_from_root(&mut self, place: usize, proxy: &Proxy) {
        let inputs: SortedSet<_> = proxy.flows_after(None).map(|(_, flow)| flow.route.input).collect();
        let candidates = self.movable(self.root.links());
        let Some(port) = candidates.into_iter().max_by_key(|port| !inputs.contains(port)) else {
            return;
        };
        let Member { index, ref name, .. } = self.members[&port];
        if self.branches[place].add_link(index, name).is_ok() {
            self.rewrite_routes(proxy, |other| other == port);
            self.root.remove_link(index);
        }
    }

    fn free_slot_of(&mut self, port: PortId) {
        let Some(member) = self.members.get(&port) else { return };
        match self.branch_of(member.index) {
            Some(place) => self.branches[place].remove_link(member.index, &member.name),
            None => self.root.remove_link(member.index),
        }
    }

    fn rewrite_routes(&mut self, proxy: &Proxy, is_affected: impl Fn(PortId) -> bool) {
        for (channel, flow) in proxy.flows_after(None) {
            let route = &flow.route;
            if is_affected(route.input) || route.outputs.iter().any(|&output| is_affected(output)) {
                // The kernel took this route before, so its input has lost its slot.
                if self.set_route(proxy, channel, route).is_err() {
                    self.waiting.insert(route.input);
                }
            }
        }
    }

    /// Removes the branches that are empty, or whose trunk somebody has deleted. Their ports ask for slots anew.
    pub fn prune_branches(&mut self, proxy: &Proxy) {
        let is_useless = |branch: &mut Branch| branch.links().is_empty() || !branch.is_connected();
        let mut orphans = SortedSet::<PortId>::new();
        for branch in self.branches.extract_if(.., is_useless) {
            orphans.extend(branch.links().iter().filter_map(|index| self.ports.get(index)));
            branch.remove(&mut self.root);
        }
        if !orphans.is_empty() {
            self.rewrite_routes(proxy, |port| orphans.contains(&port));
        }
    }

    /// Frees the inherited slots of links that are no longer configured, and their rules.
    pub fn free_unclaimed_slots(&mut self) {
        for index in self.root.links() {
            let is_trunk = self.branches.iter().any(|branch| branch.root_end == index);
            if !is_trunk && !self.ports.contains_key(&index) {
                self.root.remove_link(index);
            }
        }
        if self.branches.is_empty() {
            return;
        }
        let mut wanted_rules = SortedSet::new();
        for branch in &mut self.branches {
            for index in branch.links() {
                match self.ports.get(&index) {
                    Some(port) => {
                        wanted_rules.insert((branch.number(), self.members[port].name.as_str()));
                    }
                    None => branch.table.remove_link(index),
                }
            }
        }
        branch::remove_leftovers(self.id.family, |number, name| {
            branch::is_trunk(name) || wanted_rules.contains(&(number, name))
        });
    }
}
