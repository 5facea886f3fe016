//! What data sets off: the forwarding rules (section 4.2), Registers (4.4) and Asserts (4.6).

use std::net::IpAddr;

use mcastd_config::Family;

use super::assert::{self, Assert, Metric};
use super::link::random_delay;
use super::register::{self, REGISTER_PROBE_TIME, REGISTER_SUPPRESSION_TIME};
use super::state::{Flow, Group};
use super::step::Step;
use super::{Action, Interface, KEEPALIVE_PERIOD, Mrib, NeighborId, Reason, Register, Router};
use crate::proxy::Channel;
use crate::time::Time;
use crate::wire::ip::is_link_local;
use crate::wire::pim::{self, Message, RegisterStop};

impl Router {
    /// The kernel has got packets of the channel on this interface. It tells of the first, of those on another than
    /// the route's input, and about once a minute that there are more. `None` is for an interface that
    /// cannot be the way to their source, and `is_from_vpn` for a VPN's tunnels.
    pub fn on_data(
        &mut self,
        now: Time,
        channel: Channel,
        arrival: Option<Interface>,
        is_from_vpn: bool,
        mrib: &dyn Mrib,
    ) {
        if Family::is_link_local_group(channel.group) || is_link_local(channel.source) {
            return;
        }
        self.change_group(now, channel.group, mrib, |step, group| {
            step.on_data(group, channel.source, arrival, is_from_vpn);
        });
    }

    /// The kernel has no route for the channel any more.
    pub fn on_flow_end(&mut self, channel: Channel) {
        let group = self.groups.get_mut(&channel.group);
        if let Some(source) = group.and_then(|group| group.sources.get_mut(&channel.source)) {
            source.flow = Flow::None;
            self.changed.insert(channel.group);
        }
    }

    /// Every flow that is still there is about to be told of again.
    pub fn forget_flows(&mut self) {
        for source in self.groups.values_mut().flat_map(|group| group.sources.values_mut()) {
            source.flow = Flow::None;
        }
        self.everything_changed = true;
    }

    /// Takes a packet that the kernel has routed into the register tunnel.
    pub fn encapsulate(&mut self, now: Time, register: pim::Register, mrib: &dyn Mrib) {
        let group = self.groups.get(&register.group);
        let source = group.and_then(|group| group.sources.get(&register.source));
        if source.is_some_and(|source| source.register == Register::Join) {
            self.with_group(now, register.group, mrib, |step, _| step.send_register(register));
        }
    }

    /// Section 4.4.2.
    pub(super) fn on_register(
        &mut self,
        now: Time,
        dr: IpAddr,
        destination: IpAddr,
        register: pim::Register,
        mrib: &dyn Mrib,
    ) -> Result<(), Reason> {
        let pim::Register { source, group, data } = register;
        if Family::is_link_local_group(group) || is_link_local(source) {
            return Err(Reason::WrongAddress);
        }
        let setting = self.setting(group, mrib);
        let is_for_us = setting.i_am_rp() && setting.rp == Some(destination);
        let mut verdict = None;
        if is_for_us {
            verdict = self.with_group(now, group, mrib, |step, group| step.on_register(group, source));
        }
        let verdict = verdict.flatten();
        if verdict.is_none_or(|verdict| verdict.stops) {
            let source = Some(source);
            let stop = Message::RegisterStop(RegisterStop { group, source });
            self.outbox.unicast(destination, dr, stop);
        }
        if let Some(verdict) = verdict {
            if verdict.is_news {
                self.changed.insert(group);
            }
            if let (true, Some(data)) = (verdict.forwards, data) {
                self.outbox.actions.push(Action::Decapsulated(data));
            }
        }
        if is_for_us { Ok(()) } else { Err(Reason::NotTheRp) }
    }

    /// Anybody could send one, so only the RP's counts.
    pub(super) fn on_register_stop(&mut self, now: Time, sender: IpAddr, stop: RegisterStop) -> Result<(), Reason> {
        let Some(group) = self.groups.get_mut(&stop.group) else {
            return Ok(());
        };
        if group.shared.rp != Some(sender) {
            return Err(Reason::StopNotFromRp);
        }
        let suppression = REGISTER_SUPPRESSION_TIME / 2 + random_delay(&mut self.random, REGISTER_SUPPRESSION_TIME);
        let probe_at = now + (suppression - REGISTER_PROBE_TIME);
        let sources = match stop.source {
            Some(source) => group.sources.range_mut(source..=source),
            None => group.sources.range_mut(..),
        };
        for (_, source) in sources {
            source.register.on(register::Event::RegisterStop { probe_at });
        }
        self.changed.insert(stop.group);
        Ok(())
    }

    pub(super) fn on_assert(&mut self, now: Time, sender: NeighborId, message: &pim::Assert, mrib: &dyn Mrib) {
        if self.groups.contains_key(&message.group) {
            self.change_group(now, message.group, mrib, |step, group| {
                step.on_assert(group, sender, message)
            });
        }
    }
}

/// What the RP does with a Register.
#[derive(Clone, Copy)]
struct Verdict {
    stops: bool,
    forwards: bool,
    /// False for one more of the same, so that a stream in Registers costs no review for each packet.
    is_news: bool,
}

impl Step<'_> {
    fn on_data(&mut self, group: &mut Group, source: IpAddr, arrival: Option<Interface>, is_from_vpn: bool) {
        let Some(subject) = self.provide_source(group, source) else {
            return;
        };
        let flow = match arrival {
            _ if is_from_vpn => Flow::FromVpn,
            Some(Interface::Others) if subject.rpf.interface == Interface::Others => Flow::Attached,
            _ => Flow::InDomain,
        };
        subject.state.flow = flow.max(subject.state.flow);
        // The flow has a say in the RPF interface.
        let (Some(mut subject), Some(arrival)) = (self.provide_source(group, source), arrival) else {
            return;
        };
        self.receive_data(&mut subject, arrival);

        let Some(link) = arrival.link() else { return };
        let view = subject.view();
        let event = assert::Event::DataArrives;
        if view.state.spt_bit {
            let stance = view.stance(link);
            self.step_assert(&mut subject.state.tree, link, event, stance, Some(source));
        } else if view.rpt_olist(arrival) && view.input() != arrival {
            let stance = view.shared.stance(link);
            self.step_assert(&mut group.shared.tree, link, event, stance, Some(source));
        }
    }

    /// `None` if there is no room for the source. An RP always switches to the source's tree.
    fn on_register(&mut self, group: &mut Group, source: IpAddr) -> Option<Verdict> {
        let subject = self.provide_source(group, source)?;
        let stops = subject.state.spt_bit || subject.view().is_inherited_olist_empty();
        let forwards = !subject.state.spt_bit && !subject.view().is_rpt_olist_empty();
        // That is above RP_Keepalive_Period.
        let was_alive = subject.state.keepalive.replace(self.now + KEEPALIVE_PERIOD).is_some();
        let was_stopped = subject.state.is_register_stopped.replace(stops);
        Some(Verdict {
            stops,
            forwards,
            is_news: !was_alive || was_stopped != Some(stops),
        })
    }

    /// The (*,G) machine sees only what leaves that of (S,G) without information (section 4.6.2).
    fn on_assert(&mut self, group: &mut Group, sender: NeighborId, message: &pim::Assert) {
        let link = sender.link;
        let event = assert::Event::Receive(Metric::of(message, sender.address));
        if let Some(source) = message.source
            && let Some(subject) = self.provide_source(group, source)
        {
            let stance = subject.view().stance(link);
            let is_rpf_interface = subject.rpf.interface == Interface::Link(link);
            let state = subject.state;
            let before = state.tree.asserts.of(link);
            self.step_assert(&mut state.tree, link, event, stance, Some(source));
            let after = state.tree.asserts.of(link);
            // Action A6.
            let has_just_lost = before == Assert::NoInfo && after.lost_to().is_some();
            state.spt_bit |= has_just_lost && is_rpf_interface && state.tree.upstream.is_joined();
            if before != Assert::NoInfo || after != Assert::NoInfo {
                return;
            }
        }
        let stance = self.view(&group.shared).stance(link);
        self.step_assert(&mut group.shared.tree, link, event, stance, None);
    }
}
