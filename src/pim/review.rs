//! Brings one group's state machines in line with their macros and timers, and tells the proxy what follows.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::assert::{self, Stance};
use super::downstream;
use super::macros::{Setting, SharedView, SourceView};
use super::mrib::Rpf;
use super::register::{self, Register};
use super::state::{Flow, Group, Shared, Source, Sparse, Tree};
use super::step::Step;
use super::upstream::{self, RptEvent, RptSend, RptUpstream, Send, Target};
use super::{Action, Interface, KEEPALIVE_PERIOD, LinkId, NeighborId, TreeId};
use crate::membership::Filter;
use crate::proxy::{Channel, Demand};
use crate::wire::pim::{self, Entry};

/// One source under review.
pub(super) struct Subject<'a> {
    pub shared: SharedView<'a>,
    pub address: IpAddr,
    pub rpf: Rpf,
    pub state: &'a mut Source,
}

impl Subject<'_> {
    pub fn view(&self) -> SourceView<'_> {
        SourceView {
            shared: self.shared,
            address: self.address,
            rpf: self.rpf,
            state: self.state,
        }
    }
}

/// What a change of (*,G) means for each source.
#[derive(Clone, Copy)]
struct SharedOutcome {
    has_new_rp: bool,
    /// To whom a Join(*,G) goes now.
    joined_at: Option<NeighborId>,
}

/// The macros that a tree's upstream state machine follows.
#[derive(Clone, Copy)]
struct UpstreamInputs {
    join_desired: bool,
    /// RPF', which is the Assert winner if there is one.
    rpf_neighbor: Option<NeighborId>,
    mrib_neighbor: Option<NeighborId>,
}

/// The sources by which an interface's membership differs from that of (*,G).
#[derive(Default)]
struct Exceptions {
    differing: Vec<IpAddr>,
    named: Vec<IpAddr>,
}

impl Step<'_> {
    pub fn review(&mut self, group: &mut Group) {
        // Those that we do not serve are forgotten again, and may be ours after the next election.
        let members = group.shared.members.iter();
        for source in Vec::from_iter(members.flat_map(|(_, members)| members.named.iter())) {
            if !group.sources.contains_key(&source) {
                self.provide_source(group, source);
            }
        }
        let former_rp_interface = group.shared.tree.rpf_interface;
        let outcome = self.review_shared(&mut group.shared);
        if self.setting.is_bidirectional {
            return self.review_bidir(group, former_rp_interface);
        }
        let shared = self.view(&group.shared);
        let mut exceptions = BTreeMap::new();
        for (&address, state) in group.sources.iter_mut() {
            let mut subject = self.subject(shared, address, state);
            self.review_source(&mut subject, outcome);
            note_exceptions(&subject.view(), &mut exceptions);
            let input = (!subject.state.is_idle()).then(|| subject.view().input());
            let is_beyond_pim = subject.view().is_beyond_pim();
            self.publish_tree(Some(address), &mut subject.state.tree, is_beyond_pim.then_some(address));
            self.publish_source(address, subject.state, input);
        }
        group.sources.retain(|_, source| !source.is_idle());
        self.publish_outputs(shared, exceptions, &mut group.outputs);
    }

    fn review_shared(&mut self, shared: &mut Shared) -> SharedOutcome {
        let Setting { rp, rp_rpf, .. } = self.setting;
        let old_rp = std::mem::replace(&mut shared.rp, rp);
        let has_new_rp = old_rp != rp;
        if let Some(old_rp) = old_rp
            && has_new_rp
        {
            let send = shared.tree.upstream.on(upstream::Event::JoinNotDesired);
            self.outbox.join_and_prune(send, self.group, Entry::Shared(old_rp));
        }
        if shared.tree.is_idle() {
            shared.tree.since = self.now;
        }
        self.run_downstream_timers(&mut shared.tree, rp.map(Entry::Shared));
        forget_winner_on_former_rpf_interface(&mut shared.tree, self.setting.rp_interface());
        for link in Vec::from_iter(shared.tree.asserts.keys()) {
            let stance = self.view(shared).stance(link);
            self.step_assert(&mut shared.tree, link, assert::Event::Review, stance, None);
        }

        let view = self.view(shared);
        let inputs = UpstreamInputs {
            join_desired: view.join_desired(),
            rpf_neighbor: view.rpf_neighbor(),
            mrib_neighbor: rp_rpf.and_then(|rpf| rpf.neighbor),
        };
        let send = self.follow_upstream(&mut shared.tree, inputs);
        if let Some(rp) = rp {
            self.outbox.join_and_prune(send, self.group, Entry::Shared(rp));
        }
        let remote_rp = if self.setting.i_am_rp() { None } else { rp };
        self.publish_tree(None, &mut shared.tree, remote_rp);
        SharedOutcome {
            has_new_rp,
            joined_at: send.join,
        }
    }

    fn review_source(&mut self, subject: &mut Subject<'_>, outcome: SharedOutcome) {
        let entry = Entry::Source(subject.address);
        let state = &mut *subject.state;
        self.run_downstream_timers(&mut state.tree, Some(entry));
        state
            .rpt_downstream
            .edit_all(|_, prune| prune.on(downstream::RptEvent::Timers(self.now)));
        if crate::time::fired(&mut state.keepalive, self.now) || outcome.has_new_rp {
            state.is_register_stopped = None;
        }
        forget_winner_on_former_rpf_interface(&mut state.tree, Some(subject.rpf.interface));

        // The kernel tells nothing of the packets that come through a route's input.
        if let Some(input) = subject.state.arrives_on
            && input == subject.view().input()
        {
            let keepalive = subject.state.keepalive;
            self.receive_data(subject, input);
            subject.state.keepalive = keepalive.or(subject.state.keepalive);
        }
        self.review_source_asserts(subject);

        let view = subject.view();
        let inputs = UpstreamInputs {
            join_desired: view.join_desired(),
            rpf_neighbor: view.rpf_neighbor(),
            mrib_neighbor: view.mrib_neighbor(),
        };
        let was_joined = subject.state.tree.upstream.neighbor().is_some();
        let send = self.follow_upstream(&mut subject.state.tree, inputs);
        self.outbox.join_and_prune(send, self.group, entry);
        if send.join.is_some() && !was_joined {
            self.expect_data(subject);
        }
        if !inputs.join_desired && std::mem::take(&mut subject.state.spt_bit) {
            self.review_source_asserts(subject);
        }
        self.review_register(subject, outcome.has_new_rp);
        self.review_rpt(subject, outcome.joined_at);
    }

    /// Outside the SSM range, the first packet decides between the trees.
    fn expect_data(&mut self, subject: &Subject<'_>) {
        if self.setting.is_source_specific && subject.state.flow == Flow::None {
            self.outbox.actions.push(Action::ExpectData(Channel {
                group: self.group,
                source: subject.address,
            }));
        }
    }

    /// The Keepalive Timer and the SPTbit, by the rules of section 4.2.
    pub fn receive_data(&mut self, subject: &mut Subject<'_>, arrival: Interface) {
        let view = subject.view();
        let is_on_spt = arrival == view.rpf.interface;
        let is_on_rpt = Some(arrival) == self.setting.rp_interface() && !view.state.spt_bit;
        let is_forwarded = view.state.tree.upstream.is_joined() && !view.is_inherited_olist_empty();
        let switches =
            is_on_rpt && view.has_local_receivers() && self.settings.switches_to_spt(view.address, self.group);
        // No shared tree leads to a source that has no RP to register with, and we are that of one which comes to us.
        let is_only_tree = view.input() == arrival && !view.is_rpt_olist_empty() && !is_on_rpt;
        if (is_on_spt && (view.is_directly_connected() || is_forwarded || is_only_tree)) || switches {
            subject.state.keepalive = Some(self.now + KEEPALIVE_PERIOD);
        }
        if is_on_spt && subject.view().data_sets_spt_bit() {
            subject.state.spt_bit = true;
        }
    }

    /// `echo` names the tree in a PruneEcho.
    fn run_downstream_timers(&mut self, tree: &mut Tree, echo: Option<Entry>) {
        tree.downstream.edit_all(|id, state| {
            let is_pruned = state.on(downstream::Event::Timers(self.now)).is_some();
            if let (true, Some(entry), Some(link)) = (is_pruned, echo, self.setting.links.get(&id))
                && link.neighbors.len() > 1
            {
                let ourselves = NeighborId {
                    link: id,
                    address: link.address(),
                };
                self.outbox.prune(ourselves, self.group, entry);
            }
        });
    }

    fn review_source_asserts(&mut self, subject: &mut Subject<'_>) {
        for link in Vec::from_iter(subject.state.tree.asserts.keys()) {
            let stance = subject.view().stance(link);
            let source = Some(subject.address);
            self.step_assert(&mut subject.state.tree, link, assert::Event::Review, stance, source);
        }
    }

    /// `source` is for the message.
    pub fn step_assert(
        &mut self,
        tree: &mut Tree,
        link: LinkId,
        event: assert::Event,
        stance: Option<Stance>,
        source: Option<IpAddr>,
    ) {
        let Some(stance) = stance else { return };
        if let Some(send) = tree.asserts.edit(link, |state| state.on(self.now, event, stance)) {
            self.outbox.assert(send, stance, link, self.group, source);
        }
    }

    fn follow_upstream(&mut self, tree: &mut Tree, inputs: UpstreamInputs) -> Send {
        let has_same_route = std::mem::replace(&mut tree.mrib_neighbor, inputs.mrib_neighbor) == inputs.mrib_neighbor;
        if !inputs.join_desired {
            return tree.upstream.on(upstream::Event::JoinNotDesired);
        }
        let link = inputs
            .rpf_neighbor
            .and_then(|neighbor| self.setting.links.get(&neighbor.link));
        let (Some(neighbor), Some(link)) = (inputs.rpf_neighbor, link) else {
            return tree.upstream.on(upstream::Event::JoinDesired(None));
        };
        let t_periodic = link.t_periodic(self.now);
        let event = match tree.upstream.neighbor() {
            Some(old) if old != neighbor && old.link == neighbor.link && has_same_route => {
                let join_at = link.t_override(self.now, self.random);
                upstream::Event::AssertChangesRpf(Target { neighbor, join_at })
            }
            Some(old) if old == neighbor && tree.upstream.deadline() <= Some(self.now) => {
                upstream::Event::TimerExpires { t_periodic }
            }
            _ => upstream::Event::JoinDesired(Some(Target {
                neighbor,
                join_at: t_periodic,
            })),
        };
        tree.upstream.on(event)
    }

    fn review_register(&mut self, subject: &mut Subject<'_>, has_new_rp: bool) {
        let has_other_rp = !self.setting.i_am_rp() || self.has_anycast_peers();
        let could_register = subject.view().could_register() && has_other_rp;
        let state = &mut subject.state.register;
        state.on(register::Event::CouldRegister(could_register));
        if has_new_rp {
            state.on(register::Event::RpChanged);
        }
        if state.on(register::Event::Timers(self.now)).is_some() {
            self.send_register(pim::Register {
                source: subject.address,
                group: self.group,
                data: None,
            });
        }
    }

    /// Sections 4.5.6 and 4.5.7.
    fn review_rpt(&mut self, subject: &mut Subject<'_>, shared_joined_at: Option<NeighborId>) {
        let view = subject.view();
        let entry = Entry::SourceOnShared(subject.address);
        let neighbor = view.shared.rpf_neighbor();
        let is_diverted = view.rpt_neighbor() != neighbor;
        let is_pruned_periodically = view.is_pruned_periodically();
        let event = match view.shared.state.tree.upstream.is_joined() {
            true if view.prune_desired() => RptEvent::PruneDesired,
            true => RptEvent::PruneNotDesired,
            false => RptEvent::RptJoinNotDesired,
        };

        let state = &mut *subject.state;
        if state.rpt_upstream == RptUpstream::RptNotJoined {
            // Until it had state, the source came with the rest of the shared tree.
            state.rpt_upstream.on(RptEvent::PruneNotDesired);
        }
        let mut send = state.rpt_upstream.on(event);
        let was_diverted = std::mem::replace(&mut state.was_diverted, is_diverted);
        let Some(neighbor) = neighbor else {
            state.rpt_upstream.on(RptEvent::SeeJoin);
            return;
        };
        if let (true, Some(link)) = (was_diverted && !is_diverted, self.setting.links.get(&neighbor.link)) {
            let t_override = link.t_override(self.now, self.random);
            state.rpt_upstream.on(RptEvent::RpfReturns { t_override });
        }
        let overriding_join = state.rpt_upstream.on(RptEvent::Timers(self.now));
        if !is_diverted {
            send = send.or(overriding_join);
        }
        // A Join(*,G) takes back every Prune that does not come with it.
        if shared_joined_at.is_some() {
            send = is_pruned_periodically.then_some(RptSend::Prune);
        }
        match send {
            Some(RptSend::Join) => self.outbox.join(neighbor, self.group, entry),
            Some(RptSend::Prune) => self.outbox.prune(neighbor, self.group, entry),
            None => {}
        }
    }

    pub fn publish_tree(&mut self, source: Option<IpAddr>, tree: &mut Tree, root: Option<IpAddr>) {
        let root = if tree.upstream.is_joined() { root } else { None };
        if std::mem::replace(&mut tree.told_root, root) != root {
            let group = self.group;
            self.outbox
                .actions
                .push(Action::SetJoined(TreeId { group, source }, root));
        }
    }

    pub fn publish_source(&mut self, source: IpAddr, state: &mut Source, input: Option<Interface>) {
        let group = self.group;
        let channel = Channel { group, source };
        if state.input != input {
            let former = std::mem::replace(&mut state.input, input);
            self.outbox.actions.push(Action::SetInput { channel, former, input });
        }
        let is_registered = state.is_register_stopped.is_some() && state.keepalive.is_some();
        if std::mem::replace(&mut state.is_announced, is_registered) != is_registered {
            self.outbox.actions.push(Action::SetRegistered(channel, is_registered));
        }
    }

    fn publish_outputs(
        &mut self,
        shared: SharedView<'_>,
        mut exceptions: BTreeMap<Interface, Exceptions>,
        published: &mut Sparse<Interface, Demand>,
    ) {
        for interface in shared.interfaces().chain(published.keys()) {
            exceptions.entry(interface).or_default();
        }
        for (interface, Exceptions { differing, named }) in exceptions {
            let filter = if shared.immediate_olist(interface) {
                Filter::exclude(differing.into())
            } else {
                Filter::include(differing.into())
            };
            let demand = Demand {
                filter,
                named: named.into(),
            };
            self.publish_output(interface, demand, published);
        }
    }

    pub fn publish_output(&mut self, interface: Interface, demand: Demand, published: &mut Sparse<Interface, Demand>) {
        // The proxy serves their members itself.
        if interface == Interface::Others {
            return;
        }
        published.edit(interface, |old| {
            if *old != demand {
                old.clone_from(&demand);
                self.outbox
                    .actions
                    .push(Action::SetMembership(interface, self.group, demand));
            }
        });
    }
}

fn forget_winner_on_former_rpf_interface(tree: &mut Tree, rpf_interface: Option<Interface>) {
    let former = std::mem::replace(&mut tree.rpf_interface, rpf_interface);
    if let Some(Interface::Link(link)) = former
        && former != rpf_interface
    {
        tree.asserts.edit(link, assert::Assert::forget_winner);
    }
}

fn note_exceptions(view: &SourceView<'_>, exceptions: &mut BTreeMap<Interface, Exceptions>) {
    let is_on_spt = view.forwards_on_spt();
    for interface in view.interfaces() {
        let is_output = if is_on_spt {
            view.inherited_olist(interface)
        } else {
            view.rpt_olist(interface)
        };
        if is_output != view.shared.immediate_olist(interface) {
            exceptions.entry(interface).or_default().differing.push(view.address);
        }
        if view.immediate_olist(interface) {
            exceptions.entry(interface).or_default().named.push(view.address);
        }
    }
    if view.state.register == Register::Join {
        let tunnel = exceptions.entry(Interface::Register).or_default();
        tunnel.differing.push(view.address);
    }
}
