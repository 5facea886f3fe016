//! PIM-SM, SSM and BIDIR for one routing table and family. Section numbers are those of RFC 7761.
//!
//! It makes no routes. It tells the proxy what each of its links wants of a group, as a querier would, and through which
//! interface each source is to come.

mod assert;
mod bidir;
mod bootstrap;
mod data;
mod downstream;
mod election;
mod join_prune;
mod link;
mod macros;
mod mrib;
mod neighbors;
mod outbox;
mod register;
mod registering;
mod report;
mod review;
mod rp;
mod saved;
mod state;
mod statistics;
mod status;
mod step;
#[cfg(test)]
mod tests;
mod upstream;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use mcastd_config::{Family, Pim};
use serde::{Deserialize, Serialize};

use self::bootstrap::RpSet;
use self::link::Link;
pub use self::link::MAX_NEIGHBORS;
pub use self::mrib::{Mrib, NextHop, UnicastRoute};
use self::outbox::Outbox;
pub use self::register::Register;
pub use self::saved::SavedRouter;
use self::state::Group;
pub use self::statistics::{Reason, Refusals, Statistics};
pub use self::status::*;
pub use self::step::{MAX_GROUPS, MAX_SOURCES, MAX_SOURCES_OF_GROUP};
use crate::proxy::{Channel, Demand};
use crate::time::{Deadlines, Time, earliest};
use crate::wire::DecodeError;
use crate::wire::pim::{FOREVER, Kind, Message, Packet, all_pim_routers};

const KEEPALIVE_PERIOD: Duration = Duration::from_secs(210);

/// The kernel's index of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Interface {
    Link(LinkId),
    /// The register tunnel, in both directions.
    Register,
    /// All of the table's interfaces without PIM, as one.
    Others,
}

impl Interface {
    pub fn link(self) -> Option<LinkId> {
        match self {
            Self::Link(link) => Some(link),
            Self::Register | Self::Others => None,
        }
    }
}

/// By its primary address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct NeighborId {
    link: LinkId,
    address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TreeId {
    pub group: IpAddr,
    /// `None` for the shared tree.
    pub source: Option<IpAddr>,
}

type Links = BTreeMap<LinkId, Link>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Send(LinkId, Packet),
    SendUnicast(Packet),
    /// A packet out of a Register, which is to arrive on the register tunnel.
    Decapsulated(Vec<u8>),
    /// The sources of a group that go to an interface, and those that are joined there by name.
    SetMembership(Interface, IpAddr, Demand),
    /// `None` while there is no state for the channel.
    SetInput {
        channel: Channel,
        former: Option<Interface>,
        input: Option<Interface>,
    },
    /// The channel has just been joined, and nothing depends on seeing its first packet.
    ExpectData(Channel),
    /// Whether Registers tell us, as the RP, that the source is active.
    SetRegistered(Channel, bool),
    /// A tree that a VPN may have to join for us, with its root, or with `None` no longer.
    SetJoined(TreeId, Option<IpAddr>),
    Tell(LinkId, Notice),
    /// Its Hellos lack the option for BIDIR, which runs on that link.
    LacksBidir(LinkId, IpAddr),
}

/// Something that the operator may want to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    NeighborUp(IpAddr),
    NeighborDown(IpAddr),
    /// Another router is now the DR, or with `None` we are again.
    Dr(Option<IpAddr>),
}

/// When a holdtime of so many seconds ends.
fn hold(now: Time, seconds: u16) -> Time {
    const TWENTY_YEARS: u64 = 20 * 365 * 24 * 3600;
    now + Duration::from_secs(if seconds == FOREVER {
        TWENTY_YEARS
    } else {
        seconds.into()
    })
}

/// Inputs only change state. [`Router::advance`] then says what follows from them.
#[derive(Debug)]
pub struct Router {
    /// With the static RPs of this table alone. Its interfaces come through [`Router::set_link`].
    settings: Pim,
    links: Links,
    rp_set: RpSet,
    groups: BTreeMap<IpAddr, Box<Group>>,
    source_count: usize,
    deadlines: Deadlines<IpAddr>,
    /// The groups to review.
    changed: BTreeSet<IpAddr>,
    everything_changed: bool,
    outbox: Outbox,
    random: Rng,
    revision: u64,
}

impl Router {
    pub fn new(now: Time, settings: Pim, seed: u64) -> Self {
        Self {
            settings,
            links: Links::new(),
            rp_set: RpSet::new(now),
            groups: BTreeMap::new(),
            source_count: 0,
            deadlines: Deadlines::default(),
            changed: BTreeSet::new(),
            everything_changed: false,
            outbox: Outbox::default(),
            random: Rng::with_seed(seed),
            revision: 0,
        }
    }

    pub fn family(&self) -> Family {
        self.settings.family
    }

    pub fn configure(&mut self, settings: Pim) {
        if self.settings == settings {
            return;
        }
        self.settings = settings;
        self.everything_changed = true;
        for refusals in self.outbox.statistics.refusals.values_mut() {
            refusals.is_overcome = true;
        }
    }

    /// The MRIB has changed for an address that it was asked for.
    pub fn on_route_change(&mut self) {
        self.everything_changed = true;
    }

    /// Tells what hosts want of a group, on each interface that has any.
    pub fn set_members(&mut self, now: Time, group: IpAddr, members: Vec<(Interface, Demand)>, mrib: &dyn Mrib) {
        let known = self.groups.get(&group).map(|group| &group.shared.members);
        let is_known = |(interface, demand): &(_, _)| known.and_then(|known| known.get(*interface)) == Some(demand);
        let known_count = known.map_or(0, |known| known.keys().count());
        if Family::is_link_local_group(group) || (known_count == members.len() && members.iter().all(is_known)) {
            return;
        }
        self.change_group(now, group, mrib, |_, group| {
            group.shared.members = state::Sparse::default();
            for (interface, demand) in members {
                group.shared.members.edit(interface, |old| *old = demand);
            }
        });
    }

    /// Takes what was read from a link, or with `None` from the socket for unicast.
    pub fn on_packet(&mut self, now: Time, link: Option<LinkId>, packet: Result<Packet, DecodeError>, mrib: &dyn Mrib) {
        let packet = match packet {
            Ok(packet) => packet,
            Err(error) => return self.outbox.statistics.count_damaged(error),
        };
        let kind = packet.message.kind();
        let sender = packet.source;
        let outcome = match link {
            Some(link)
                if self
                    .links
                    .get(&link)
                    .is_none_or(|link| !link.speaks() || link.is_own(sender)) =>
            {
                return;
            }
            Some(link) => self.on_link_packet(now, link, packet, mrib),
            None => self.on_unicast_packet(now, packet, mrib),
        };
        let statistics = &mut self.outbox.statistics;
        statistics.count_received(kind, outcome.is_ok());
        match (outcome, kind) {
            (Err(reason), _) => statistics.refuse(now, reason, sender),
            (Ok(()), Kind::Hello) => statistics.overcome(Reason::NotANeighbor, sender),
            (Ok(()), Kind::Register) => statistics.overcome(Reason::NotTheRp, sender),
            (Ok(()), Kind::Bootstrap) => statistics.overcome(Reason::NoWayToBsr, sender),
            (Ok(()), _) => {}
        }
    }

    fn on_link_packet(&mut self, now: Time, link: LinkId, packet: Packet, mrib: &dyn Mrib) -> Result<(), Reason> {
        if packet.destination != all_pim_routers(self.family()) || !crate::wire::ip::is_sender(packet.source) {
            return Err(Reason::WrongAddress);
        }
        let sender = NeighborId {
            link,
            address: packet.source,
        };
        let is_known = self.links[&link].neighbors.contains_key(&sender.address);
        match packet.message {
            Message::Hello(hello) => self.on_hello(now, sender, hello),
            Message::Register(_) | Message::RegisterStop(_) => Err(Reason::WrongAddress),
            _ if !is_known => Err(Reason::NotANeighbor),
            Message::JoinPrune(message) => self.on_join_prune(now, sender, message, mrib),
            Message::Assert(message) => {
                self.on_assert(now, sender, &message, mrib);
                Ok(())
            }
            Message::Bootstrap(message) => self.on_bootstrap(now, sender, message, mrib),
            Message::DfElection(message) => {
                self.on_df_election(now, sender, message);
                Ok(())
            }
        }
    }

    fn on_unicast_packet(&mut self, now: Time, packet: Packet, mrib: &dyn Mrib) -> Result<(), Reason> {
        match packet.message {
            _ if packet.destination.is_multicast() => Err(Reason::WrongAddress),
            Message::Register(register) => self.on_register(now, packet.source, packet.destination, register, mrib),
            Message::RegisterStop(stop) => self.on_register_stop(now, packet.source, stop),
            // The copy of a Bootstrap that older routers send to a new neighbour. The periodic one follows.
            Message::Bootstrap(_) => Ok(()),
            _ => Err(Reason::WrongAddress),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let of_links = earliest(self.links.values().map(Link::deadline));
        earliest([of_links, self.rp_set.deadline(), self.deadlines.next()])
    }

    /// Differs whenever something that [`Router::save`] keeps may have changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time, mrib: &dyn Mrib) -> Vec<Action> {
        self.advance_links(now);
        self.everything_changed |= self.rp_set.advance(now);
        if self.everything_changed {
            self.follow_rpas(now, mrib);
            self.everything_changed = false;
            self.revision += 1;
            self.changed.extend(self.groups.keys());
        }
        while let Some(group) = self.deadlines.pop_due(now) {
            self.changed.insert(group);
        }
        while let Some(group) = self.changed.pop_first() {
            self.review(now, group, mrib);
        }
        self.take_actions()
    }

    fn take_actions(&mut self) -> Vec<Action> {
        self.outbox.flush(&mut self.links);
        std::mem::take(&mut self.outbox.actions)
    }

    fn review(&mut self, now: Time, address: IpAddr, mrib: &dyn Mrib) {
        self.revision += 1;
        self.with_group(now, address, mrib, |step, group| step.review(group));
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let deadline = group.deadline();
        self.deadlines.reschedule(address, group.scheduled_at, deadline);
        group.scheduled_at = deadline;
        if group.is_idle() {
            self.groups.remove(&address);
        }
    }
}
