//! A further table for the links that the default one has no slot for, and the trunk that joins the two.
//!
//! The trunk is a veth pair with a slot in each table. Rules send what arrives on the branch's links to its table.

use std::io;
use std::ops::RangeInclusive;

use mcastd_config::Family;
use mcastd_mroute::{MAX_SLOTS, OpenError};
use mcastd_netlink::{MulticastRule, create_trunk, delete_trunk, link_index};

use super::table::{Memory, Table, stored_name};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::sysctl;

pub const NUMBERS: RangeInclusive<u32> = 1..=MAX_SLOTS as u32;
/// A branch's table is this plus its number, far from those that people give VRFs.
const TABLE_BASE: u32 = 2_240_000;

#[derive(Debug, thiserror::Error)]
pub enum BranchError {
    #[error(transparent)]
    Table(#[from] OpenError),
    #[error("cannot make a veth pair ({0}); load the veth module")]
    Trunk(io::Error),
    #[error("IPv6 is disabled on new devices; set net.ipv6.conf.default.disable_ipv6=0")]
    Ipv6Disabled,
    #[error(transparent)]
    Refused(#[from] io::Error),
}

pub struct Branch {
    pub table: Table,
    /// The index of the trunk's end that has a slot in the default table.
    pub root_end: u32,
    /// That of the end that has one here.
    pub own_end: u32,
    family: Family,
    number: u32,
}

fn prefix(family: Family) -> &'static str {
    family.pick("mcastd4-", "mcastd6-")
}

pub fn is_trunk(name: &str) -> bool {
    Family::BOTH.into_iter().any(|family| name.starts_with(prefix(family)))
}

/// The `rp_filter` that lets every source with a route cross a veth pair of ours.
pub fn trunk_filter() -> u32 {
    const LOOSE: u32 = 2;
    let filters_everywhere = sysctl(Family::Ipv4, "all", "rp_filter").is_some_and(|mode| mode > 0);
    if filters_everywhere { LOOSE } else { 0 }
}

/// The end in the default table, and that in the branch.
fn trunk_names(family: Family, number: u32) -> [String; 2] {
    ["a", "b"].map(|end| format!("{}{number}{end}", prefix(family)))
}

fn rule(family: Family, number: u32, input: &str) -> MulticastRule {
    MulticastRule {
        ipv6: family == Family::Ipv6,
        input: input.to_owned(),
        table: TABLE_BASE + number,
    }
}

/// Removes each rule for a branch that `is_wanted` does not want, by the branch's number and the link's name, and the
/// trunk that it names. Unlike sockets, these outlast a process that is killed.
pub fn remove_leftovers(family: Family, is_wanted: impl Fn(u32, &str) -> bool) {
    // A kernel without rules has none left over.
    for rule in MulticastRule::list(family == Family::Ipv6).unwrap_or_default() {
        let number = rule.table.wrapping_sub(TABLE_BASE);
        if !NUMBERS.contains(&number) || is_wanted(number, &rule.input) {
            continue;
        }
        // Somebody else may have been quicker.
        let _ = rule.remove();
        if is_trunk(&rule.input) {
            let _ = delete_trunk(&rule.input);
        }
    }
}

impl Branch {
    /// The last process's, if it is whole.
    pub fn inherit(family: Family, number: u32, root: &Table, store: &mut Store) -> Option<Self> {
        let table_number = Some(TABLE_BASE + number);
        if !store.has_inherited(&stored_name(family, table_number)) {
            return None;
        }
        let table = Table::open(family, table_number, Memory::All, store).ok()?;
        let ends = trunk_names(family, number).map(|name| link_index(&name));
        if let [Ok(root_end), Ok(own_end)] = ends
            && root.slot_of(root_end).is_some()
            && table.slot_of(own_end).is_some()
        {
            return Some(Self {
                table,
                root_end,
                own_end,
                family,
                number,
            });
        }
        table.release();
        None
    }

    /// `root` needs a free slot.
    pub fn create(family: Family, number: u32, root: &mut Table, store: &mut Store) -> Result<Self, BranchError> {
        if family == Family::Ipv6 && sysctl(family, "default", "disable_ipv6") == Some(1) {
            return Err(BranchError::Ipv6Disabled);
        }
        let table = Table::open(family, Some(TABLE_BASE + number), Memory::All, store)?;
        let mut branch = Self {
            table,
            root_end: 0,
            own_end: 0,
            family,
            number,
        };
        match branch.connect(root) {
            Ok(()) => Ok(branch),
            Err(error) => {
                branch.remove(root);
                Err(error)
            }
        }
    }

    fn connect(&mut self, root: &mut Table) -> Result<(), BranchError> {
        let [root_name, own_name] = trunk_names(self.family, self.number);
        let rp_filter = trunk_filter();
        // It is there only if a process was killed.
        let _ = delete_trunk(&root_name);
        [self.root_end, self.own_end] = create_trunk([&root_name, &own_name], rp_filter).map_err(BranchError::Trunk)?;
        self.add_link(self.own_end, &own_name)?;
        Ok(root.add_link(self.root_end)?)
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    /// What the names of both ends start with.
    pub fn trunk_name(&self) -> String {
        format!("{}{}", prefix(self.family), self.number)
    }

    /// False once somebody has deleted the trunk.
    pub fn is_connected(&self) -> bool {
        self.table.link_counters(self.own_end).is_some()
    }

    /// The indexes of its links, without the trunk.
    pub fn links(&self) -> Vec<u32> {
        let mut links = self.table.links();
        links.retain(|&index| index != self.own_end);
        links
    }

    pub fn add_link(&mut self, index: u32, name: &str) -> io::Result<()> {
        self.table.add_link(index)?;
        let outcome = rule(self.family, self.number, name).add();
        if outcome.is_err() {
            self.table.remove_link(index);
        }
        outcome
    }

    pub fn remove_link(&mut self, index: u32, name: &str) {
        // Somebody else may have removed it.
        let _ = rule(self.family, self.number, name).remove();
        self.table.remove_link(index);
    }

    pub fn remove(self, root: &mut Table) {
        root.remove_link(self.root_end);
        self.table.release();
        let [root_name, _] = trunk_names(self.family, self.number);
        // It may be gone, or never have been made.
        let _ = delete_trunk(&root_name);
        remove_leftovers(self.family, |number, _| number != self.number);
    }
}
