//! What any work on one group needs at hand.

use std::collections::btree_map::Entry;
use std::net::IpAddr;

use fastrand::Rng;
use mcastd_config::Pim;

use super::bidir::rpa_rpf;
use super::macros::{Setting, SharedView};
use super::mrib::{Mrib, Rpf};
use super::outbox::Outbox;
use super::review::Subject;
use super::state::{Flow, Group, Shared, Source};
use super::{Interface, Reason, Router};
use crate::time::Time;

/// Of one table and family.
pub const MAX_GROUPS: usize = 1 << 17;
pub const MAX_SOURCES: usize = 1 << 17;
/// A change to a group takes time for each of its sources.
pub const MAX_SOURCES_OF_GROUP: usize = 1 << 14;

pub(super) struct Step<'a> {
    pub now: Time,
    pub group: IpAddr,
    pub setting: Setting<'a>,
    pub settings: &'a Pim,
    pub mrib: &'a dyn Mrib,
    pub outbox: &'a mut Outbox,
    pub random: &'a mut Rng,
    /// How many more sources the table takes.
    pub room: usize,
}

impl<'a> Step<'a> {
    pub fn view<'b>(&self, state: &'b Shared) -> SharedView<'b>
    where
        'a: 'b,
    {
        SharedView {
            setting: self.setting,
            state,
        }
    }

    pub fn subject<'b>(&self, shared: SharedView<'b>, address: IpAddr, state: &'b mut Source) -> Subject<'b> {
        Subject {
            shared,
            address,
            rpf: source_rpf(&self.setting, self.mrib, address, state),
            state,
        }
    }

    /// Makes state for the source unless there is some, or no room.
    pub fn provide_source<'b>(&mut self, group: &'b mut Group, address: IpAddr) -> Option<Subject<'b>>
    where
        'a: 'b,
    {
        if !group.sources.contains_key(&address) {
            if self.room == 0 || group.sources.len() >= MAX_SOURCES_OF_GROUP {
                self.outbox.statistics.refuse(self.now, Reason::StateLimit, address);
                return None;
            }
            self.room -= 1;
            group.sources.insert(address, Box::new(Source::new(self.now)));
        }
        let state = group.sources.get_mut(&address)?;
        Some(self.subject(self.view(&group.shared), address, state))
    }
}

pub(super) fn source_rpf(setting: &Setting<'_>, mrib: &dyn Mrib, address: IpAddr, state: &Source) -> Rpf {
    match state.flow {
        Flow::FromVpn => Rpf::without_pim(mrib.route_to(address)),
        Flow::Own(link) if setting.links.contains_key(&link) => Rpf {
            interface: Interface::Link(link),
            is_connected: true,
            ..Rpf::without_pim(mrib.route_to(address))
        },
        _ => Rpf::towards(address, mrib, setting.links),
    }
}

impl Router {
    pub(super) fn setting(&self, group: IpAddr, mrib: &dyn Mrib) -> Setting<'_> {
        let is_source_specific = self.settings.ssm_range.contains(group);
        let rp = if is_source_specific { None } else { self.rp_of(group) };
        let is_bidirectional = rp.is_some_and(|rp| rp.is_bidirectional);
        let rp = rp.map(|rp| rp.address);
        let rp_rpf = rp.map(|rp| {
            if is_bidirectional {
                return rpa_rpf(rp, mrib, &self.links);
            }
            let mut rpf = Rpf::towards(rp, mrib, &self.links);
            if rpf.is_local() {
                rpf.interface = Interface::Register;
            }
            rpf
        });
        Setting {
            links: &self.links,
            is_source_specific,
            is_bidirectional,
            rp,
            rp_rpf,
        }
    }

    /// Works on a group that has state, or is given some. `None` if there is no room for it.
    pub(super) fn with_group<T>(
        &mut self,
        now: Time,
        address: IpAddr,
        mrib: &dyn Mrib,
        work: impl FnOnce(&mut Step<'_>, &mut Group) -> T,
    ) -> Option<T> {
        let Setting {
            is_source_specific,
            is_bidirectional,
            rp,
            rp_rpf,
            ..
        } = self.setting(address, mrib);
        let has_room = self.groups.len() < MAX_GROUPS;
        let group = match self.groups.entry(address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) if has_room => {
                let group = vacant.insert(Box::new(Group::new(now)));
                group.shared.rp = rp;
                self.changed.insert(address);
                group
            }
            Entry::Vacant(_) => {
                self.outbox.statistics.refuse(now, Reason::StateLimit, address);
                return None;
            }
        };
        let mut step = Step {
            now,
            group: address,
            setting: Setting {
                links: &self.links,
                is_source_specific,
                is_bidirectional,
                rp,
                rp_rpf,
            },
            settings: &self.settings,
            mrib,
            outbox: &mut self.outbox,
            random: &mut self.random,
            room: MAX_SOURCES.saturating_sub(self.source_count),
        };
        let of_other_groups = self.source_count - group.sources.len();
        let outcome = work(&mut step, group);
        self.source_count = of_other_groups + group.sources.len();
        Some(outcome)
    }

    /// Likewise, and has the group reviewed.
    pub(super) fn change_group(
        &mut self,
        now: Time,
        address: IpAddr,
        mrib: &dyn Mrib,
        work: impl FnOnce(&mut Step<'_>, &mut Group),
    ) {
        if self.with_group(now, address, mrib, work).is_some() {
            self.changed.insert(address);
        }
    }
}
