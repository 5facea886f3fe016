//! Join/Prune messages that arrive: those for us, and those that we overhear (section 4.5).

use mcastd_config::Family;

use super::assert::Assert;
use super::downstream::{Event, RptEvent};
use super::state::{Group, Tree};
use super::step::Step;
use super::{LinkId, Mrib, NeighborId, Reason, Router, hold, upstream};
use crate::time::Time;
use crate::wire::ip::is_link_local;
use crate::wire::pim::{Entry, GroupSet, JoinPrune};

/// The timer values that a message for us starts.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub link: LinkId,
    pub expiry: Time,
    pub prune_at: Time,
}

/// Likewise for one to another router. They are the same for all its entries, so that our answers share a message too.
#[derive(Clone, Copy)]
struct Overheard {
    target: NeighborId,
    t_joinsuppress: Time,
    t_override: Time,
}

impl Router {
    pub(super) fn on_join_prune(
        &mut self,
        now: Time,
        sender: NeighborId,
        message: JoinPrune,
        mrib: &dyn Mrib,
    ) -> Result<(), Reason> {
        let link = &self.links[&sender.link];
        let target = message.upstream_neighbor;
        let mut sets = message.groups;
        sets.retain(|set| !Family::is_link_local_group(set.group));
        if link.is_own(target) || (target.is_unspecified() && link.sole_neighbor().is_some()) {
            let request = Request {
                link: sender.link,
                expiry: hold(now, message.holdtime),
                prune_at: link.prune_at(now),
            };
            let mut joins = sets.iter().flat_map(|set| &set.joins);
            if joins.any(|entry| matches!(entry, Entry::Shared(_))) {
                self.outbox.statistics.overcome(Reason::OtherRp, sender.address);
            }
            let mut outcome = Ok(());
            for set in sets {
                self.change_group(now, set.group, mrib, |step, group| {
                    outcome = outcome.and(step.receive(group, &set, request));
                });
            }
            return outcome;
        }

        let overheard = Overheard {
            target: NeighborId {
                link: sender.link,
                address: link.neighbor_with(target).unwrap_or(target),
            },
            t_joinsuppress: link.t_joinsuppress(now, message.holdtime, &mut self.random),
            t_override: link.t_override(now, &mut self.random),
        };
        for set in sets {
            if self.groups.contains_key(&set.group) {
                self.change_group(now, set.group, mrib, |step, group| {
                    step.overhear(group, &set, overheard);
                });
            }
        }
        Ok(())
    }
}

impl Tree {
    fn receive_join(&mut self, Request { link, expiry, .. }: Request) {
        self.downstream
            .edit(link, |state| state.on(Event::ReceiveJoin { expiry }));
        self.asserts.edit(link, Assert::forget_winner);
    }

    fn receive_prune(&mut self, Request { link, prune_at, .. }: Request) {
        self.downstream
            .edit(link, |state| state.on(Event::ReceivePrune { prune_at }));
    }

    fn see(&mut self, event: upstream::Event, target: NeighborId) {
        if self.upstream.neighbor() == Some(target) {
            self.upstream.on(event);
        }
    }
}

fn tell_all_prunes(group: &mut Group, link: LinkId, event: RptEvent) {
    for source in group.sources.values_mut() {
        source.rpt_downstream.edit(link, |state| state.on(event));
    }
}

impl Step<'_> {
    /// An error means that a Join(*,G) was dropped.
    pub(super) fn receive(&mut self, group: &mut Group, set: &GroupSet, request: Request) -> Result<(), Reason> {
        let Request { link, expiry, prune_at } = request;
        let mut outcome = Ok(());
        let mut has_shared_join = false;
        for &entry in &set.joins {
            match entry {
                Entry::Shared(_) if self.setting.is_source_specific => outcome = Err(Reason::AnySourceInSsmRange),
                Entry::Shared(rp) if Some(rp) != self.setting.rp => outcome = Err(Reason::OtherRp),
                Entry::Shared(_) => {
                    group.shared.tree.receive_join(request);
                    has_shared_join = true;
                }
                Entry::SourceOnShared(source) => {
                    if let Some(source) = group.sources.get_mut(&source) {
                        source
                            .rpt_downstream
                            .edit(link, |state| state.on(RptEvent::ReceiveJoin));
                    }
                }
                Entry::Source(source) if is_link_local(source) => {}
                Entry::Source(source) => {
                    if let Some(subject) = self.provide_source(group, source) {
                        subject.state.tree.receive_join(request);
                    }
                }
            }
        }
        if has_shared_join {
            tell_all_prunes(group, link, RptEvent::ReceiveSharedJoin);
        }
        for &entry in &set.prunes {
            match entry {
                _ if self.setting.names_other_rpa(entry) => {}
                Entry::Shared(_) => group.shared.tree.receive_prune(request),
                Entry::SourceOnShared(_) if self.setting.is_source_specific => {}
                Entry::SourceOnShared(source) => {
                    if let Some(subject) = self.provide_source(group, source) {
                        let event = RptEvent::ReceivePrune { expiry, prune_at };
                        subject.state.rpt_downstream.edit(link, |state| state.on(event));
                    }
                }
                Entry::Source(source) => {
                    if let Some(source) = group.sources.get_mut(&source) {
                        source.tree.receive_prune(request);
                    }
                }
            }
        }
        if has_shared_join {
            tell_all_prunes(group, link, RptEvent::EndOfMessage);
        }
        outcome
    }

    fn overhear(&mut self, group: &mut Group, set: &GroupSet, overheard: Overheard) {
        let Overheard {
            target,
            t_joinsuppress,
            t_override,
        } = overheard;
        let see_join = upstream::Event::SeeJoin { t_joinsuppress };
        let see_prune = upstream::Event::SeePrune { t_override };
        let is_on_our_rpt = group.shared.tree.upstream.neighbor() == Some(target);
        for &entry in &set.joins {
            match entry {
                _ if self.setting.names_other_rpa(entry) => {}
                Entry::Shared(_) => group.shared.tree.see(see_join, target),
                Entry::Source(source) | Entry::SourceOnShared(source) => {
                    let Some(state) = group.sources.get_mut(&source) else {
                        continue;
                    };
                    if matches!(entry, Entry::Source(_)) {
                        state.tree.see(see_join, target);
                    } else if is_on_our_rpt {
                        state.rpt_upstream.on(upstream::RptEvent::SeeJoin);
                    }
                }
            }
        }
        if set.prunes.iter().any(|entry| matches!(entry, Entry::Shared(_))) {
            for tree in group.trees_mut() {
                tree.see(see_prune, target);
            }
        }
        for &entry in &set.prunes {
            let (Entry::Source(source) | Entry::SourceOnShared(source)) = entry else {
                continue;
            };
            if let Some(state) = group.sources.get_mut(&source) {
                state.tree.see(see_prune, target);
            }
            // A source without state comes down the shared tree too, and has to go on doing so.
            if is_on_our_rpt && let Some(subject) = self.provide_source(group, source) {
                let state = &mut subject.state.rpt_upstream;
                if *state == upstream::RptUpstream::RptNotJoined {
                    state.on(upstream::RptEvent::PruneNotDesired);
                }
                state.on(upstream::RptEvent::SeePrune { t_override });
            }
        }
    }
}
