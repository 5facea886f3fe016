//! The root and the leaves of labelled trees: mLDP, RSVP-TE and BIER. It is never a transit router.
//!
//! Its user says which trees it wants to receive and to send on, and gets the data path's two tables.

mod bier;
mod branches;
mod labels;
mod ldp;
mod rsvp;
mod status;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use mcastd_config as config;
use serde::{Deserialize, Serialize};

pub use self::bier::Bier;
use self::branches::Impositions;
pub use self::labels::LOWEST_LABEL;
use self::labels::Labels;
pub use self::ldp::{ConnectionId, Ldp, State};
pub use self::rsvp::{Rsvp, SavedRsvp, SubLsp};
pub use self::status::*;
use crate::time::{Time, earliest};
use crate::tunnel::{Branches, Dispositions, Imposition};
use crate::wire::ldp::LdpId;
use crate::wire::mpls::Lsp;

/// A neighbour on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NextHop {
    pub link: u32,
    pub address: IpAddr,
}

/// What the kernel knows. [`Mpls::on_underlay_change`] has to be called when an answer changes.
pub trait Underlay {
    /// The equal paths, in order. For an address on a link, that is the address itself.
    fn next_hops(&self, destination: IpAddr) -> Vec<NextHop>;
    fn hardware_address(&self, neighbor: NextHop) -> Option<[u8; 6]>;
}

/// An Ethernet link outside every VRF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreLink {
    pub index: u32,
    /// Without a carrier, its neighbours and their labels are kept until they time out, since they may not notice.
    pub is_running: bool,
    pub mtu: u16,
    /// Of the core's family, and link-local ones last.
    pub addresses: Vec<IpAddr>,
}

/// By the names that the configuration has.
pub type CoreLinks = BTreeMap<String, CoreLink>;

#[derive(Debug)]
pub enum Action {
    /// An LDP PDU for all routers on a link.
    Hello(u32, Vec<u8>),
    /// To a transport address. To be answered with [`Ldp::on_connected`] or [`Ldp::on_closed`].
    Connect(ConnectionId, IpAddr),
    /// With the last bytes to write.
    Close(ConnectionId, Vec<u8>),
    /// An LDP session has begun, or ended for this reason.
    Tell(LdpId, Option<String>),
    /// An IP packet.
    Rsvp(NextHop, Vec<u8>),
    SetBranches(Branches),
    SetDispositions(Dispositions),
}

/// What the protocols act on.
struct Effects<'a> {
    now: Time,
    underlay: &'a dyn Underlay,
    labels: &'a mut Labels,
    /// The LSPs whose branches may have changed.
    changed: BTreeSet<Lsp>,
    actions: Vec<Action>,
}

/// The protocols only note their input. All that follows from it comes with [`Mpls::advance`].
pub struct Mpls {
    settings: config::Mpls,
    address: IpAddr,
    links: CoreLinks,
    pub ldp: Ldp,
    pub rsvp: Rsvp,
    pub bier: Bier,
    labels: Labels,
    impositions: Impositions,
}

impl Mpls {
    pub fn new(address: IpAddr, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            settings: config::Mpls::default(),
            address,
            links: CoreLinks::new(),
            ldp: Ldp::new(address),
            bier: Bier::default(),
            labels: Labels::new(&mut random),
            rsvp: Rsvp::new(address, random),
            impositions: Impositions::default(),
        }
    }

    pub fn settings(&self) -> &config::Mpls {
        &self.settings
    }

    /// `address` is the PE's own, which is the root of its trees.
    pub fn configure(&mut self, now: Time, address: IpAddr, settings: &config::Mpls) {
        if self.address != address || self.settings != *settings {
            self.address = address;
            self.settings.clone_from(settings);
            self.apply_settings(now);
        }
    }

    pub fn set_links(&mut self, now: Time, links: CoreLinks) {
        if self.links != links {
            self.links = links;
            self.apply_settings(now);
        }
    }

    fn apply_settings(&mut self, now: Time) {
        let config::Mpls { ldp, rsvp, bier } = &self.settings;
        self.ldp.configure(now, self.address, ldp.as_ref(), &self.links);
        self.rsvp.configure(now, self.address, rsvp.as_ref(), &self.links);
        self.bier.configure(bier.as_ref(), &self.links);
        self.labels.set_bier(self.bier.dispositions());
        self.on_underlay_change();
    }

    pub fn on_underlay_change(&mut self) {
        self.ldp.on_underlay_change();
        self.rsvp.on_underlay_change();
        self.impositions.mark_all();
    }

    /// Until each call has had its [`Mpls::leave`], the tree's packets come. An RSVP-TE tunnel is up to its head.
    pub fn join(&mut self, lsp: Lsp) {
        if let Lsp::Mldp(fec) = lsp {
            self.ldp.join(fec);
        }
    }

    pub fn leave(&mut self, lsp: Lsp) {
        if let Lsp::Mldp(fec) = lsp {
            self.ldp.leave(fec);
        }
    }

    /// Until each call has had its [`Mpls::release`], the imposition has its branches.
    pub fn acquire(&mut self, imposition: &Imposition) {
        self.impositions.acquire(imposition);
    }

    pub fn release(&mut self, imposition: &Imposition) {
        self.impositions.release(imposition);
    }

    pub fn resume(&mut self, now: Time, saved: SavedRsvp) {
        self.rsvp.resume(now, saved, &mut self.labels);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.ldp.deadline(), self.rsvp.deadline()])
    }

    pub fn advance(&mut self, now: Time, underlay: &dyn Underlay) -> Vec<Action> {
        let mut effects = Effects {
            now,
            underlay,
            labels: &mut self.labels,
            changed: BTreeSet::new(),
            actions: Vec::new(),
        };
        self.ldp.advance(&mut effects);
        self.rsvp.advance(&mut effects);
        let Effects { changed, actions, .. } = effects;

        for lsp in changed {
            self.impositions.mark(lsp);
        }
        if self.bier.take_change() {
            self.impositions.mark_all();
        }
        // The tables come first, so that the packets which a message draws are taken.
        let mut all = Vec::new();
        if let Some(dispositions) = self.labels.take_changed() {
            all.push(Action::SetDispositions(dispositions));
        }
        if let Some(branches) = self.update_branches(underlay) {
            all.push(Action::SetBranches(branches));
        }
        all.extend(actions);
        all
    }
}

/// Those of the links that a protocol runs on, by their indexes.
fn links_named(names: &[String], links: &CoreLinks) -> BTreeMap<u32, CoreLink> {
    let named = names.iter().filter_map(|name| links.get(name));
    named.map(|link| (link.index, link.clone())).collect()
}
