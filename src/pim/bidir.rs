//! BIDIR-PIM: groups with one tree, which carries data both ways. Section numbers are those of RFC 5015.
//!
//! That tree has the state machines of (*,G). A source has state only since the kernel routes each by its own input.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::downstream::Downstream;
use super::election::{DfElection, Event, INFINITE, OFFER_PERIOD, State};
use super::link::random_delay;
use super::macros::Setting;
use super::mrib::Rpf;
use super::state::{Flow, Group, Source, Sparse};
use super::step::Step;
use super::{Interface, LinkId, Links, Mrib, NeighborId, Router};
use crate::membership::Filter;
use crate::time::Time;
use crate::wire::pim::{self, Candidate, Cost, Entry, Message, Subtype};

/// RPF_interface(RPA) with RPF_DF(RPA). It is connected if it is the Rendezvous Point Link.
pub(super) fn rpa_rpf(rpa: IpAddr, mrib: &dyn Mrib, links: &Links) -> Rpf {
    let mut rpf = Rpf::towards(rpa, mrib, links);
    if rpf.is_local()
        && let Some((&id, _)) = links.iter().find(|(_, link)| link.attachment.is_on_link(rpa))
    {
        rpf.interface = Interface::Link(id);
        rpf.is_connected = true;
    }
    rpf.neighbor = rpf.interface.link().and_then(|link| {
        let address = links.get(&link)?.elections.get(&rpa)?.other_df?.address;
        Some(NeighborId { link, address })
    });
    rpf
}

fn own_cost(rpf: Rpf, link: LinkId) -> Cost {
    if rpf.route.is_none() || rpf.interface == Interface::Link(link) {
        return INFINITE;
    }
    let (preference, metric) = rpf.cost();
    Cost { preference, metric }
}

impl Setting<'_> {
    /// Section 3.4.1. PIM-SM takes a Prune(*,G) whatever RP it names.
    pub fn names_other_rpa(&self, entry: Entry) -> bool {
        self.is_bidirectional && matches!(entry, Entry::Shared(rpa) if Some(rpa) != self.rp)
    }

    /// Where there is no PIM, nobody else could be.
    pub fn i_am_df(&self, interface: Interface) -> bool {
        let Some(link) = interface.link() else {
            return interface == Interface::Others;
        };
        let election = self.links.get(&link).zip(self.rp);
        election.is_some_and(|(link, rpa)| link.elections.get(&rpa).is_some_and(DfElection::i_am_df))
    }

    /// Section 3.3.
    fn accepts_from(&self, interface: Interface) -> bool {
        self.rp_interface() == Some(interface) || self.i_am_df(interface)
    }
}

impl Router {
    fn op_low(&mut self, now: Time) -> Time {
        now + OFFER_PERIOD / 2 + random_delay(&mut self.random, OFFER_PERIOD / 2)
    }

    /// Has an election for each RPA on each link but its RPL, with the costs of today.
    pub(super) fn follow_rpas(&mut self, now: Time, mrib: &dyn Mrib) {
        let bidirectional = self.settings.static_rps.iter().filter(|rp| rp.is_bidirectional);
        let rpas: BTreeSet<_> = bidirectional.map(|rp| rp.address).collect();
        let rpfs: BTreeMap<_, _> = rpas
            .into_iter()
            .map(|rpa| (rpa, rpa_rpf(rpa, mrib, &self.links)))
            .collect();
        for id in self.link_ids() {
            let op_low = self.op_low(now);
            let Some(link) = self.links.get_mut(&id) else { continue };
            let is_rpl = |rpf: &Rpf| rpf.is_connected && rpf.interface == Interface::Link(id);
            let runs_bidir = link.settings.runs_bidir;
            let due = || rpfs.iter().filter(|(_, rpf)| runs_bidir && !is_rpl(rpf));
            let ended = link
                .elections
                .extract_if(.., |rpa, _| due().all(|(other, _)| other != rpa));
            // Nothing else would make the others elect a successor.
            for (rpa, _) in ended.filter(|(_, election)| election.i_am_df()) {
                let resignation = pim::DfElection {
                    rpa,
                    sender_cost: INFINITE,
                    subtype: Subtype::Offer,
                };
                self.outbox.queue(id, Message::DfElection(resignation));
            }
            for (&rpa, &rpf) in due() {
                let Some(link) = self.links.get_mut(&id) else { continue };
                let own = Candidate {
                    address: link.address(),
                    cost: own_cost(rpf, id),
                };
                link.elections.entry(rpa).or_insert(DfElection::start(own, op_low));
                self.step_election(now, id, rpa, Event::Own(own));
            }
        }
    }

    pub(super) fn run_election_timers(&mut self, now: Time, id: LinkId) {
        for rpa in self.rpas_on(id) {
            self.step_election(now, id, rpa, Event::Timers);
        }
    }

    fn rpas_on(&self, id: LinkId) -> Vec<IpAddr> {
        let elections = self.links.get(&id).into_iter().flat_map(|link| link.elections.keys());
        elections.copied().collect()
    }

    /// The neighbour has gone or restarted.
    pub(super) fn doubt_df(&mut self, now: Time, neighbor: NeighborId) {
        for rpa in self.rpas_on(neighbor.link) {
            if self.links[&neighbor.link].elections[&rpa].df_address() == Some(neighbor.address) {
                self.step_election(now, neighbor.link, rpa, Event::DfFails);
            }
        }
    }

    /// A router that does not know us yet has ignored what we said, and its own Offers may be over by now.
    pub(super) fn repeat_elections(&mut self, now: Time, id: LinkId) {
        let op_low = self.op_low(now);
        let Some(link) = self.links.get_mut(&id) else { return };
        for election in link.elections.values_mut() {
            if election.state == State::Win {
                election.timer = Some(op_low);
                election.count = 0;
            }
        }
    }

    pub(super) fn on_df_election(&mut self, now: Time, sender: NeighborId, message: pim::DfElection) {
        let candidate = Candidate {
            address: sender.address,
            cost: message.sender_cost,
        };
        self.step_election(
            now,
            sender.link,
            message.rpa,
            Event::Receive(candidate, message.subtype),
        );
    }

    fn step_election(&mut self, now: Time, id: LinkId, rpa: IpAddr, event: Event) {
        let op_low = self.op_low(now);
        let Some(election) = self.links.get_mut(&id).and_then(|link| link.elections.get_mut(&rpa)) else {
            return;
        };
        let before = *election;
        if let Some(subtype) = election.on(now, op_low, event) {
            let message = pim::DfElection {
                rpa,
                sender_cost: election.own.cost,
                subtype,
            };
            self.outbox.queue(id, Message::DfElection(message));
        }
        self.everything_changed |= election.df_address() != before.df_address();
        // Figure 1, "Stop Being DF".
        if before.i_am_df() && !election.i_am_df() {
            for group in self.groups.values_mut().filter(|group| group.shared.rp == Some(rpa)) {
                group
                    .shared
                    .tree
                    .downstream
                    .edit(id, |state| *state = Downstream::NoInfo);
            }
        }
    }
}

impl Step<'_> {
    pub(super) fn on_bidir_data(&mut self, group: &mut Group, source: IpAddr, arrival: Option<Interface>) {
        let setting = self.setting;
        let Some(subject) = self.provide_source(group, source) else {
            return;
        };
        let is_beyond_pim = subject.rpf.interface == Interface::Others;
        let state = subject.state;
        state.flow = Flow::InDomain;
        let Some(arrival) = arrival else { return };
        let stays = match state.arrives_on {
            Some(Interface::Others) => is_beyond_pim || setting.rp_interface() != Some(arrival),
            Some(known) => setting.accepts_from(known) && !setting.accepts_from(arrival),
            None => false,
        };
        if !stays {
            state.arrives_on = Some(arrival);
        }
    }

    /// (*,G) has been reviewed, and had `former` as its RPF interface before.
    pub(super) fn review_bidir(&mut self, group: &mut Group, former: Option<Interface>) {
        let upstream = self
            .setting
            .rp_interface()
            .filter(|interface| interface.link().is_some());
        for (&address, state) in group.sources.iter_mut() {
            let has_moved = state.arrives_on == former && former.and_then(Interface::link).is_some();
            // What it had as a source of PIM-SM goes.
            self.publish_tree(Some(address), &mut state.tree, None);
            **state = Source {
                flow: state.flow,
                arrives_on: if has_moved { upstream } else { state.arrives_on },
                input: state.input,
                is_announced: state.is_announced,
                ..Source::new(state.tree.since)
            };
            let input = state.arrives_on.filter(|&arrival| self.setting.accepts_from(arrival));
            let input = if state.is_idle() { None } else { input };
            self.publish_source(address, state, input);
        }
        group.sources.retain(|_, source| !source.is_idle());

        let view = self.view(&group.shared);
        let mut olist = Sparse::default();
        for interface in view.interfaces().filter(|&interface| view.immediate_olist(interface)) {
            olist.edit(interface, |is_output| *is_output = true);
        }
        if let Some(upstream) = upstream
            && !group.is_idle()
        {
            olist.edit(upstream, |is_output| *is_output = true);
        }
        for interface in Vec::from_iter(olist.keys().chain(group.outputs.keys())) {
            let filter = if olist.of(interface) {
                Filter::any_source()
            } else {
                Filter::default()
            };
            self.publish_output(interface, filter.into(), &mut group.outputs);
        }
    }
}
