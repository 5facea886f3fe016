//! Links and neighbours that come and go, and what that means for the trees.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::PimInterface;

use super::assert::Assert;
use super::downstream::{Downstream, RptDownstream};
use super::link::{Greeting, Link};
use super::{Action, Interface, LinkId, NeighborId, Notice, Reason, Router, upstream};
use crate::membership::Attachment;
use crate::proxy::Demand;
use crate::time::Time;
use crate::wire::pim::{Entry, Hello, Message};

const FIRST_GREETING_INTERVAL: Duration = Duration::from_millis(500);

impl Router {
    /// Has PIM run on a link, or go on with these settings and addresses.
    pub fn set_link(&mut self, now: Time, id: LinkId, settings: &PimInterface, attachment: &Attachment) {
        let Some(link) = self.links.get_mut(&id) else {
            let link = Link::new(now, settings.clone(), attachment.clone(), &mut self.random);
            self.links.insert(id, link);
            self.everything_changed = true;
            return;
        };
        if link.settings == *settings && link.attachment == *attachment {
            return;
        }
        let has_new_address = link.address() != attachment.address;
        if link.speaks() && (has_new_address || settings.passive) {
            self.outbox.send(id, link.address(), Message::Hello(link.hello(0)));
        }
        // The neighbours may have forgotten us, and another GenID has them join again.
        let starts_over = has_new_address || link.attachment.run != attachment.run;
        if starts_over {
            link.generation_id = self.random.u32(..);
        }
        let has_new_period = link.settings.join_prune != settings.join_prune;
        link.settings.clone_from(settings);
        link.attachment.clone_from(attachment);
        link.trigger_hello(now, &mut self.random);
        let neighbors = Vec::from_iter(link.neighbors.keys().copied());
        if !link.speaks() {
            link.neighbors.clear();
        }
        for address in neighbors {
            let neighbor = NeighborId { link: id, address };
            if !self.links[&id].speaks() {
                self.lose_neighbor(now, neighbor);
            } else if starts_over || has_new_period {
                self.hasten_joins(neighbor, now);
            }
        }
        self.elect(id);
    }

    /// The proxy has forgotten what it was told of the interface.
    pub fn republish(&mut self, interface: Interface) {
        for group in self.groups.values_mut() {
            group.outputs.edit(interface, |demand| *demand = Demand::default());
            for source in group.sources.values_mut() {
                source.input.take_if(|input| *input == interface);
            }
        }
        self.everything_changed = true;
    }

    /// A VPN has a new PE. The provider trees take a while to reach it, so Hellos and Joins are repeated for a time.
    pub fn greet(&mut self, now: Time, id: LinkId) {
        if let Some(link) = self.links.get_mut(&id) {
            link.greeting_interval = Some(FIRST_GREETING_INTERVAL);
            link.trigger_hello(now, &mut self.random);
        }
    }

    pub fn link_ids(&self) -> Vec<LinkId> {
        self.links.keys().copied().collect()
    }

    /// Prunes what we have joined there, and says goodbye. Returns what is to be sent while the link can still be used.
    pub fn remove_link(&mut self, id: LinkId) -> Vec<Action> {
        self.prune_everything_on(id);
        self.outbox.flush(&mut self.links);
        let Some(link) = self.links.remove(&id) else {
            return Vec::new();
        };
        if link.speaks() {
            self.outbox.send(id, link.address(), Message::Hello(link.hello(0)));
        }
        for &address in link.neighbors.keys() {
            self.outbox
                .actions
                .push(Action::Tell(id, Notice::NeighborDown(address)));
        }
        for group in self.groups.values_mut() {
            group
                .shared
                .members
                .edit(Interface::Link(id), |members| *members = Demand::default());
            for tree in group.trees_mut() {
                tree.downstream.edit(id, |state| *state = Downstream::NoInfo);
                tree.asserts.edit(id, |state| *state = Assert::NoInfo);
            }
            for source in group.sources.values_mut() {
                source.rpt_downstream.edit(id, |state| *state = RptDownstream::NoInfo);
            }
        }
        self.republish(Interface::Link(id));
        self.take_actions()
    }

    fn prune_everything_on(&mut self, id: LinkId) {
        let on_link = |neighbor: Option<NeighborId>| neighbor.filter(|neighbor| neighbor.link == id);
        for (&address, group) in &self.groups {
            if let (Some(neighbor), Some(rp)) = (on_link(group.shared.tree.upstream.neighbor()), group.shared.rp) {
                self.outbox.prune(neighbor, address, Entry::Shared(rp));
            }
            for (&source, state) in &group.sources {
                if let Some(neighbor) = on_link(state.tree.upstream.neighbor()) {
                    self.outbox.prune(neighbor, address, Entry::Source(source));
                }
            }
        }
    }

    pub(super) fn on_hello(&mut self, now: Time, sender: NeighborId, hello: Hello) -> Result<(), Reason> {
        let Some(link) = self.links.get_mut(&sender.link) else {
            return Ok(());
        };
        let lacks_bidir = !link.elections.is_empty() && !hello.is_bidir_capable;
        let greeting = link.on_hello(now, sender.address, hello)?;
        if lacks_bidir {
            self.outbox
                .actions
                .push(Action::LacksBidir(sender.link, sender.address));
        }
        if matches!(greeting, Greeting::New | Greeting::Restarted) {
            link.trigger_hello(now, &mut self.random);
            // RFC 5059 section 3.5.
            link.owes_bootstrap |= link.better_dr(Some(sender.address)).is_none();
        }
        match greeting {
            Greeting::Refresh => return Ok(()),
            Greeting::Changed => {}
            Greeting::New => {
                let notice = Notice::NeighborUp(sender.address);
                self.outbox.actions.push(Action::Tell(sender.link, notice));
            }
            Greeting::Restarted => {
                // Nobody else could be about to send the same Joins.
                let t_override = match link.sole_neighbor() {
                    Some(_) => now,
                    None => link.t_override(now, &mut self.random),
                };
                self.hasten_joins(sender, t_override);
                self.forget_asserts_of(sender);
                self.doubt_df(now, sender);
            }
            Greeting::Goodbye => self.lose_neighbor(now, sender),
        }
        if lacks_bidir {
            self.doubt_df(now, sender);
        }
        self.repeat_elections(now, sender.link);
        self.elect(sender.link);
        Ok(())
    }

    fn hasten_joins(&mut self, neighbor: NeighborId, t_override: Time) {
        self.hasten_joins_if(|other| other == neighbor, t_override);
    }

    fn hasten_joins_if(&mut self, is_concerned: impl Fn(NeighborId) -> bool, t_override: Time) {
        self.everything_changed = true;
        for tree in self.groups.values_mut().flat_map(|group| group.trees_mut()) {
            if tree.upstream.neighbor().is_some_and(&is_concerned) {
                tree.upstream.on(upstream::Event::GenIdChanges { t_override });
            }
        }
    }

    fn forget_asserts_of(&mut self, neighbor: NeighborId) {
        for tree in self.groups.values_mut().flat_map(|group| group.trees_mut()) {
            let winner = tree.asserts.of(neighbor.link).lost_to();
            if winner.is_some_and(|winner| winner.address == neighbor.address) {
                tree.asserts.edit(neighbor.link, Assert::forget_winner);
                // The Joins that went to it are now due elsewhere, and not after an override interval.
                tree.mrib_neighbor = None;
            }
        }
    }

    fn lose_neighbor(&mut self, now: Time, neighbor: NeighborId) {
        self.doubt_df(now, neighbor);
        self.forget_asserts_of(neighbor);
        let notice = Notice::NeighborDown(neighbor.address);
        self.outbox.actions.push(Action::Tell(neighbor.link, notice));
    }

    /// After any change of the link or its neighbours, which may also be a change of RPF neighbours.
    pub(super) fn elect(&mut self, id: LinkId) {
        self.everything_changed = true;
        let Some(link) = self.links.get_mut(&id) else { return };
        let dr: Option<IpAddr> = link.better_dr(None);
        if std::mem::replace(&mut link.other_dr, dr) != dr {
            self.outbox.actions.push(Action::Tell(id, Notice::Dr(dr)));
        }
    }

    pub(super) fn advance_links(&mut self, now: Time) {
        let is_due = |link: &Link| link.deadline().is_some_and(|deadline| deadline <= now);
        let due = self.links.iter().filter(|(_, link)| is_due(link)).map(|(&id, _)| id);
        for id in Vec::from_iter(due) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            let expired = link.expire(now);
            let mut is_greeting = false;
            if link.speaks() && link.hello_at <= now {
                is_greeting = link.schedule_hello(now);
                link.owes_hello = false;
                let hello = link.hello(link.settings.hello.holdtime);
                self.outbox.send(id, link.address(), Message::Hello(hello));
                if std::mem::take(&mut link.owes_bootstrap) {
                    for fragment in self.rp_set.stored_messages(true) {
                        self.outbox.queue(id, Message::Bootstrap(fragment));
                    }
                }
            }
            for &address in &expired {
                self.lose_neighbor(now, NeighborId { link: id, address });
            }
            if is_greeting {
                self.hasten_joins_if(|neighbor| neighbor.link == id, now);
            }
            self.run_election_timers(now, id);
            if !expired.is_empty() {
                self.elect(id);
            }
        }
    }
}
