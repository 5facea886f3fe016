//! Registers and Register-Stops on their way between a DR, the RP and its anycast peers (section 4.4, RFC 4610).

use std::net::IpAddr;

use mcastd_config::Family;

use super::link::random_delay;
use super::register::{self, REGISTER_PROBE_TIME, REGISTER_SUPPRESSION_TIME};
use super::state::Group;
use super::step::Step;
use super::{Action, KEEPALIVE_PERIOD, MAX_SOURCES, Mrib, Reason, Register, Router, UnicastRoute};
use crate::time::Time;
use crate::wire::ip::is_link_local;
use crate::wire::pim::{self, Message, RegisterStop};

/// What the RP does with a Register.
#[derive(Clone, Copy)]
struct Verdict {
    stops: bool,
    forwards: bool,
    /// False for one more of the same, so that a stream in Registers costs no review for each packet.
    is_news: bool,
}

impl Verdict {
    const REFUSAL: Self = Self {
        stops: true,
        forwards: false,
        is_news: false,
    };
}

impl Router {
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
        sender: IpAddr,
        destination: IpAddr,
        register: pim::Register,
        mrib: &dyn Mrib,
    ) -> Result<(), Reason> {
        let pim::Register { source, group, .. } = register;
        if Family::is_link_local_group(group) || is_link_local(source) {
            return Err(Reason::WrongAddress);
        }
        let setting = self.setting(group, mrib);
        let is_member = |address| anycast_set(&self.settings, setting.rp).any(|member| member == address);
        let is_from_peer = is_member(sender) && is_member(destination);
        let is_from_dr = setting.i_am_rp() && setting.rp == Some(destination);
        let mut verdict = None;
        if is_from_dr || is_from_peer {
            verdict = self.with_group(now, group, mrib, |step, group| {
                if is_from_dr {
                    step.copy_to_anycast_peers(&register);
                }
                step.on_register(group, source)
            });
        }

        let verdict = verdict.flatten().unwrap_or(Verdict::REFUSAL);
        if verdict.stops {
            let source = Some(source);
            let stop = Message::RegisterStop(RegisterStop { group, source });
            self.outbox.unicast(destination, sender, stop);
        }
        if verdict.is_news {
            self.changed.insert(group);
        }
        if let (true, Some(data)) = (verdict.forwards, register.data) {
            self.outbox.actions.push(Action::Decapsulated(data));
        }
        if !is_from_dr && !is_from_peer {
            return Err(Reason::NotTheRp);
        }
        Ok(())
    }

    /// Anybody could send one, so only the RP's counts.
    pub(super) fn on_register_stop(&mut self, now: Time, sender: IpAddr, stop: RegisterStop) -> Result<(), Reason> {
        let Some(group) = self.groups.get_mut(&stop.group) else {
            return Ok(());
        };
        let rp = group.shared.rp;
        if rp != Some(sender) && !anycast_set(&self.settings, rp).any(|member| member == sender) {
            return Err(Reason::StopNotFromRp);
        }
        let suppression = REGISTER_SUPPRESSION_TIME / 2 + random_delay(&mut self.random, REGISTER_SUPPRESSION_TIME);
        let probe_at = now + (suppression - REGISTER_PROBE_TIME);
        let sources = match stop.source {
            Some(source) => Vec::from_iter(group.sources.get_mut(&source)),
            None => group.sources.values_mut().collect(),
        };
        for source in sources {
            let before = source.register;
            source.register.on(register::Event::RegisterStop { probe_at });
            if source.register != before {
                self.changed.insert(stop.group);
            }
        }
        Ok(())
    }
}

/// The own addresses of the routers that share the RP's.
fn anycast_set(settings: &mcastd_config::Pim, rp: Option<IpAddr>) -> impl Iterator<Item = IpAddr> + Clone {
    let members = settings.anycast_rps.iter();
    members
        .filter(move |member| Some(member.anycast_address) == rp)
        .map(|member| member.rp_address)
}

impl Step<'_> {
    /// A DR that is the RP tells only its anycast peers.
    pub fn send_register(&mut self, register: pim::Register) {
        if self.setting.i_am_rp() {
            return self.copy_to_anycast_peers(&register);
        }
        let local = self.setting.rp_rpf.and_then(|rpf| rpf.local_address());
        if let (Some(local), Some(rp)) = (local, self.setting.rp) {
            self.outbox.unicast(local, rp, Message::Register(register));
        }
    }

    fn is_own(&self, address: IpAddr) -> bool {
        self.mrib.route_to(address) == Some(UnicastRoute::Local)
    }

    pub fn has_anycast_peers(&self) -> bool {
        anycast_set(self.settings, self.setting.rp).any(|member| !self.is_own(member))
    }

    fn copy_to_anycast_peers(&mut self, register: &pim::Register) {
        let members = anycast_set(self.settings, self.setting.rp);
        let (own, peers): (Vec<_>, Vec<_>) = members.partition(|&member| self.is_own(member));
        let Some(&own) = own.first() else { return };
        for peer in peers {
            self.outbox.unicast(own, peer, Message::Register(register.clone()));
        }
    }

    /// `None` if there is no room for the source. An RP always switches to the source's tree.
    fn on_register(&mut self, group: &mut Group, source: IpAddr) -> Option<Verdict> {
        // Registers can come from anywhere, and must leave room for what neighbours and hosts join.
        if self.room < MAX_SOURCES / 2 && !group.sources.contains_key(&source) {
            self.outbox.statistics.refuse(self.now, Reason::StateLimit, source);
            return None;
        }
        let i_am_rp = self.setting.i_am_rp();
        let subject = self.provide_source(group, source)?;
        let stops = subject.state.spt_bit || subject.view().is_inherited_olist_empty();
        let forwards = i_am_rp && !subject.state.spt_bit && !subject.view().is_rpt_olist_empty();
        // That is above RP_Keepalive_Period.
        let was_alive = subject.state.keepalive.replace(self.now + KEEPALIVE_PERIOD).is_some();
        let was_stopped = subject.state.is_register_stopped.replace(stops);
        Some(Verdict {
            stops,
            forwards,
            is_news: !was_alive || was_stopped != Some(stops),
        })
    }
}
