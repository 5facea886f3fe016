//! The programs on the box itself as members of a LAN. The kernel says what they want, so they need no timers.

use std::net::IpAddr;

use super::admission::{self, Request};
use super::{Event, Router};
use crate::membership::{Filter, FilterMode, LocalMembership, LocalMemberships};
use crate::time::Time;

/// As much of a [`LocalMembership`] as policy admits.
#[derive(Clone, Debug)]
pub struct LocalGroup {
    pub(super) requested: LocalMembership,
    pub(super) admitted: LocalMembership,
    pub since: Time,
}

impl LocalGroup {
    pub fn filter(&self) -> &Filter {
        &self.admitted.filter
    }
}

impl Router {
    pub fn local(&self, group: IpAddr) -> Option<&LocalGroup> {
        self.local.get(&group).filter(|local| !local.filter().is_empty())
    }

    pub fn set_local_memberships(&mut self, now: Time, memberships: LocalMemberships) {
        for (group, _) in self.local.remove_if(|group, _| !memberships.contains_key(group)) {
            self.events.push(Event::Changed(group));
        }
        for (group, requested) in memberships {
            match self.local.get(&group) {
                Some(known) if known.requested == requested => {}
                Some(known) => self.admit_local(group, requested, known.since),
                None => self.admit_local(group, requested, now),
            }
        }
    }

    /// After a change of the policy.
    pub(super) fn review_local_memberships(&mut self) {
        for (group, LocalGroup { requested, since, .. }) in std::mem::take(&mut self.local) {
            self.admit_local(group, requested, since);
        }
    }

    fn admit_local(&mut self, group: IpAddr, requested: LocalMembership, since: Time) {
        let by_name = self.admitted_part(group, &Filter::include(requested.named.clone()));
        let mut admitted = LocalMembership {
            named: by_name.sources.clone(),
            filter: by_name,
        };
        if requested.filter.mode == FilterMode::Exclude {
            admitted.filter = admitted.filter.merged(self.admitted_part(group, &requested.filter));
        }
        self.local.insert(
            group,
            LocalGroup {
                requested,
                admitted,
                since,
            },
        );
        self.events.push(Event::Changed(group));
    }

    fn admitted_part(&mut self, group: IpAddr, filter: &Filter) -> Filter {
        let mut request = Request::from(filter.current_state(group));
        self.map_to_sources(&mut request);
        let verdict = admission::apply_policy(&self.settings.policy, &mut request);
        self.tell_of_refusal(verdict, self.own_address(), group);
        if verdict.is_refusal() {
            Filter::default()
        } else if request.kind.is_any_source() {
            Filter::exclude(request.sources)
        } else {
            Filter::include(request.sources)
        }
    }
}
