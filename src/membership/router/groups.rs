//! An interface's group records, with their deadlines and the counts that limits apply to.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;

use super::group::Group;
use crate::membership::Filter;
use crate::sorted::SortedMap;
use crate::time::{Deadlines, Time};

/// What all interfaces of one IGMP or MLD instance have learnt. Clones share their counts.
#[derive(Clone, Debug, Default)]
pub struct Census(Rc<RefCell<Counts>>);

#[derive(Debug, Default)]
struct Counts {
    interfaces_by_group: HashMap<IpAddr, u16>,
    entries: usize,
}

impl Census {
    pub fn is(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    /// A group counts once, however many interfaces have it.
    pub fn groups(&self) -> usize {
        self.0.borrow().interfaces_by_group.len()
    }

    pub fn has(&self, group: IpAddr) -> bool {
        self.0.borrow().interfaces_by_group.contains_key(&group)
    }

    pub fn entries(&self) -> usize {
        self.0.borrow().entries
    }

    /// Notes that one interface's entries for the group went from `before` to `after`.
    fn update(&self, group: IpAddr, before: usize, after: usize) {
        let mut counts = self.0.borrow_mut();
        counts.entries = counts.entries + after - before;
        let interfaces_by_group = &mut counts.interfaces_by_group;
        if before == 0 && after > 0 {
            *interfaces_by_group.entry(group).or_default() += 1;
        } else if before > 0 && after == 0 {
            let interfaces = interfaces_by_group.entry(group).or_default();
            *interfaces -= 1;
            if *interfaces == 0 {
                interfaces_by_group.remove(&group);
            }
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Groups {
    /// Boxed, because the map's nodes are half empty.
    records: SortedMap<IpAddr, Box<Group>>,
    deadlines: Deadlines<IpAddr>,
    entries: usize,
    tracked_weight: usize,
    census: Census,
}

impl Groups {
    pub fn records(&self) -> &SortedMap<IpAddr, Box<Group>> {
        &self.records
    }

    pub fn get(&self, address: IpAddr) -> Option<&Group> {
        self.records.get(&address).map(Box::as_ref)
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn tracked_weight(&self) -> usize {
        self.tracked_weight
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn count_in(&mut self, census: Census) {
        for (&address, group) in &self.records {
            self.census.update(address, group.entries(), 0);
            census.update(address, 0, group.entries());
        }
        self.census = census;
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    pub fn pop_due(&mut self, now: Time) -> Option<IpAddr> {
        self.deadlines.pop_due(now)
    }

    /// The only way to change a record. One that does not exist starts empty, and one that ends empty is deleted.
    ///
    /// Returns the group's former filter if that has changed.
    pub fn edit(&mut self, now: Time, address: IpAddr, change: impl FnOnce(&mut Group)) -> Option<Filter> {
        let group = self
            .records
            .entry(address)
            .or_insert_with(|| Box::new(Group::new(now, address)));
        let old_filter = group.filter();
        let old_deadline = group.deadline();
        let old_entries = group.entries();
        let old_weight = group.tracked_weight();

        change(group);
        if group.entries() == 0 {
            group.listeners.clear();
        }

        self.deadlines.reschedule(address, old_deadline, group.deadline());
        self.census.update(address, old_entries, group.entries());
        self.entries = self.entries + group.entries() - old_entries;
        self.tracked_weight = self.tracked_weight + group.tracked_weight() - old_weight;
        let changed = group.filter() != old_filter || group.entries() != old_entries;
        if group.entries() == 0 {
            self.records.remove(&address);
        }
        changed.then_some(old_filter)
    }
}

impl Drop for Groups {
    fn drop(&mut self) {
        self.count_in(Census::default());
    }
}
