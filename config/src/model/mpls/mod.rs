//! The protocols that build labelled provider tunnels, which are our own augments.

mod bier;
mod ldp;
mod rsvp;

pub(super) use self::bier::Bits;
pub use self::bier::{Bier, BitStringLength, Encapsulation, StaticNeighbor, SubDomain};
pub use self::ldp::{Ldp, LdpNeighbor};
pub use self::rsvp::{ExplicitHop, ExplicitPath, Rsvp, Template};
use super::bgp::{Bgp, BgpIdentity};
use super::password::Surroundings;
use crate::load::name::InterfaceName;
use crate::load::reader::Reader;

pub(super) const LDP: &str = "mcastd:ldp";
pub(super) const RSVP: &str = "mcastd:rsvp-te";
pub(super) const BIER: &str = "mcastd:bier";
const MAX_INTERFACES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mpls {
    pub ldp: Option<Ldp>,
    pub rsvp: Option<Rsvp>,
    pub bier: Option<Bier>,
}

impl Mpls {
    /// The core links, some of them more than once.
    pub fn interfaces(&self) -> impl Iterator<Item = &String> {
        let of_ldp = self.ldp.iter().flat_map(|ldp| &ldp.interfaces);
        let of_rsvp = self.rsvp.iter().flat_map(|rsvp| &rsvp.interfaces);
        let of_bier = self.bier.iter().flat_map(|bier| &bier.interfaces);
        of_ldp.chain(of_rsvp).chain(of_bier)
    }

    pub(super) fn read(protocols: &mut Reader<'_>, bgp: Option<&Bgp>, surroundings: Surroundings) -> Self {
        let ldp = protocols.container(LDP, |ldp| {
            let identity = identity(ldp, bgp)?;
            Some(Ldp::read(ldp, identity, surroundings))
        });
        let rsvp = protocols.container(RSVP, |rsvp| {
            let identity = identity(rsvp, bgp)?;
            Some(Rsvp::read(rsvp, identity))
        });
        let bier = protocols.container(BIER, |bier| {
            let identity = identity(bier, bgp)?;
            Some(Bier::read(bier, identity))
        });
        if bier.is_none() && bgp.is_some_and(|bgp| bgp.neighbors.iter().any(|neighbor| neighbor.has_bier)) {
            protocols.conflict(
                super::bgp::NODE,
                "a neighbour with `bier: true` needs `bier` beside `bgp`",
            );
        }
        Self {
            ldp: ldp.flatten(),
            rsvp: rsvp.flatten(),
            bier: bier.flatten(),
        }
    }
}

/// What each of the protocols starts from. `None` if it cannot run.
fn identity(protocol: &mut Reader<'_>, bgp: Option<&Bgp>) -> Option<BgpIdentity> {
    if !cfg!(feature = "mpls") {
        protocol.not_built("mpls");
        return None;
    }
    if bgp.is_none() {
        protocol.refuse_whole("this builds the tunnels of VPNs, and needs `bgp` beside it");
    }
    Some(bgp?.identity)
}

fn read_interfaces(protocol: &mut Reader<'_>) -> Vec<String> {
    let names = protocol.list("interface", &["name"], |entry| entry.mandatory("name", InterfaceName));
    if names.is_empty() {
        protocol.warn("", "nothing runs here until there is an `interface`");
    }
    limit(protocol, "interface", names.len(), MAX_INTERFACES);
    names
}

fn limit(reader: &Reader<'_>, list: &'static str, entries: usize, most: usize) {
    if entries > most {
        reader.conflict(list, format!("at most {most} entries are allowed"));
    }
}
