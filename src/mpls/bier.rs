//! A BFIR and BFER (RFC 8279). Its forwarding table follows from the kernel's routes, and from labels that are
//! configured or learnt by BGP (RFC 9793).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use mcastd_config::{self as config, BitStringLength, Encapsulation, SubDomain};

use super::{BfrPrefix, CoreLinks, LOWEST_LABEL, NextHop, Underlay, links_named};
use crate::tunnel::{BierImposition, Disposition};
use crate::wire::bgp::{Bfr, BierTlv};
use crate::wire::bier::{Header, Position};

/// That we have labels for, with each length in each sub-domain.
const SETS: u8 = 32;

#[derive(Default)]
pub struct Bier {
    sub_domains: Vec<SubDomain>,
    links: BTreeSet<u32>,
    /// By BFR-prefix, and by the BGP neighbour that announced it.
    learnt: BTreeMap<IpAddr, BTreeMap<IpAddr, Vec<BierTlv>>>,
    /// The BFR-ids that two BFR-prefixes have, each with its sub-domain.
    duplicates: BTreeSet<(u8, u16)>,
    has_changed: bool,
}

/// They follow from a formula, so that a neighbour can be configured with them. A length is left out if our BFR-id
/// lies past its sets.
pub(super) fn own_encapsulations(sub_domain: &SubDomain) -> impl Iterator<Item = (Encapsulation, Position)> {
    BitStringLength::all().filter_map(|length| {
        let position = Position::of(sub_domain.bfr_id, length).filter(|position| position.set < SETS.into())?;
        let block = 8 * u32::from(sub_domain.id) + u32::from(length.code());
        let encapsulation = Encapsulation {
            length,
            first_label: LOWEST_LABEL + block * u32::from(SETS),
            max_set: SETS - 1,
        };
        Some((encapsulation, position))
    })
}

impl Bier {
    pub(super) fn configure(&mut self, settings: Option<&config::Bier>, links: &CoreLinks) {
        let (sub_domains, names) = match settings {
            Some(settings) => (settings.sub_domains.clone(), &settings.interfaces[..]),
            None => (Vec::new(), &[][..]),
        };
        self.sub_domains = sub_domains;
        self.links = links_named(names, links).into_keys().collect();
        self.has_changed = true;
    }

    pub(super) fn dispositions(&self) -> Vec<(u32, Disposition)> {
        let mut dispositions = Vec::new();
        for sub_domain in &self.sub_domains {
            for (encapsulation, Position { set, bit }) in own_encapsulations(sub_domain) {
                let disposition = Disposition::Bier {
                    sub_domain: sub_domain.id,
                    length: encapsulation.length,
                    bit,
                };
                if let Some(label) = encapsulation.label_of(set) {
                    dispositions.push((label, disposition));
                }
            }
        }
        dispositions
    }

    /// The BIER attribute of our BFR-prefix.
    pub fn own_tlvs(&self) -> Vec<BierTlv> {
        let tlv = |sub_domain: &SubDomain| {
            let is_announced = |length| sub_domain.legacy_length.is_none_or(|only| only == length);
            let announced = own_encapsulations(sub_domain).filter(|(own, _)| is_announced(own.length));
            BierTlv {
                sub_domain: sub_domain.id,
                bfr_id: sub_domain.bfr_id,
                encapsulations: announced.map(|(own, _)| (own, None)).collect(),
                is_legacy: sub_domain.legacy_length.is_some(),
            }
        };
        self.sub_domains.iter().map(tlv).collect()
    }

    /// A BGP neighbour has announced a BFR-prefix, or with `None` withdrawn it.
    pub fn set_prefix(&mut self, prefix: IpAddr, neighbor: IpAddr, tlvs: Option<Vec<BierTlv>>) {
        let paths = self.learnt.entry(prefix).or_default();
        match tlvs {
            Some(tlvs) => paths.insert(neighbor, tlvs),
            None => paths.remove(&neighbor),
        };
        if paths.is_empty() {
            self.learnt.remove(&prefix);
        }
        self.has_changed = true;
    }

    /// Whether the forwarding table may have changed since the last call.
    pub(super) fn take_change(&mut self) -> bool {
        if !std::mem::take(&mut self.has_changed) {
            return false;
        }
        let mut owners = BTreeMap::new();
        for sub_domain in &self.sub_domains {
            owners.insert((sub_domain.id, sub_domain.bfr_id), None);
        }
        self.duplicates.clear();
        for (&prefix, paths) in &self.learnt {
            for tlv in paths.values().flatten().filter(|tlv| tlv.bfr_id != 0) {
                let id = (tlv.sub_domain, tlv.bfr_id);
                if *owners.entry(id).or_insert(Some(prefix)) != Some(prefix) {
                    self.duplicates.insert(id);
                }
            }
        }
        true
    }

    /// Each with the BGP neighbour that announced it.
    fn tlvs_of(&self, bfer: Bfr) -> impl Iterator<Item = (IpAddr, &BierTlv)> {
        let paths = self.learnt.get(&bfer.prefix).into_iter().flatten();
        paths.filter_map(move |(&neighbor, tlvs)| {
            let tlv = tlvs.iter().find(|tlv| tlv.sub_domain == bfer.sub_domain)?;
            Some((neighbor, tlv))
        })
    }

    pub(super) fn prefixes(&self, sub_domain: u8) -> impl Iterator<Item = BfrPrefix> {
        self.learnt.keys().filter_map(move |&prefix| {
            let id = 0;
            let (_, tlv) = self.tlvs_of(Bfr { sub_domain, id, prefix }).next()?;
            Some(BfrPrefix {
                prefix,
                bfr_id: tlv.bfr_id,
                is_duplicate: self.duplicates.contains(&(sub_domain, tlv.bfr_id)),
            })
        })
    }

    /// The BFR-NBRs that lead to a BFER, with their labels. Configured ones are preferred.
    fn neighbors(&self, bfer: Bfr, length: BitStringLength, underlay: &dyn Underlay) -> Vec<(NextHop, Encapsulation)> {
        let Some(sub_domain) = self.sub_domains.iter().find(|own| own.id == bfer.sub_domain) else {
            return Vec::new();
        };
        let next_hops = |address| {
            underlay
                .next_hops(address)
                .into_iter()
                .filter(|hop| self.links.contains(&hop.link))
        };

        let mut neighbors = Vec::new();
        for hop in next_hops(bfer.prefix) {
            let configured = sub_domain
                .neighbors
                .iter()
                .filter(|neighbor| neighbor.address == hop.address);
            let mut encapsulations = configured.flat_map(|neighbor| &neighbor.encapsulations);
            if let Some(&given) = encapsulations.find(|given| given.length == length) {
                neighbors.push((hop, given));
            }
        }
        if !neighbors.is_empty() {
            return neighbors;
        }
        for (speaker, tlv) in self.tlvs_of(bfer) {
            for &(given, next_hop) in tlv.encapsulations.iter().filter(|(given, _)| given.length == length) {
                let owner = next_hop.unwrap_or(bfer.prefix);
                // A router in between would take the labels for its own, and we have no tunnel past it.
                let adjacent = next_hops(owner).filter(|hop| hop.address == owner || hop.address == speaker);
                neighbors.extend(adjacent.map(|hop| (hop, given)));
            }
        }
        neighbors
    }

    /// The neighbour and its label, and the BFER's bit. The entropy alone picks among equal paths (section 6.7.2).
    fn look_up(&self, bfer: Bfr, imposition: &BierImposition, underlay: &dyn Underlay) -> Option<(NextHop, u32, u16)> {
        let id = match bfer.id {
            0 => self.tlvs_of(bfer).next()?.1.bfr_id,
            id => id,
        };
        if id == imposition.bfir.id || self.duplicates.contains(&(bfer.sub_domain, id)) {
            return None;
        }
        let Position { set, bit } = Position::of(id, imposition.length)?;
        let neighbors = self.neighbors(bfer, imposition.length, underlay).into_iter();
        let paths: Vec<_> = neighbors
            .filter_map(|(hop, given)| Some((hop, given.label_of(set)?, bit)))
            .collect();
        let place = (imposition.entropy as usize).checked_rem(paths.len())?;
        Some(paths[place])
    }

    /// One header for each neighbour and set (section 6.5). The BFERs that none leads to are added to `missed`.
    pub(super) fn copies(
        &self,
        imposition: &BierImposition,
        underlay: &dyn Underlay,
        missed: &mut Vec<Bfr>,
    ) -> Vec<(NextHop, Vec<u8>)> {
        let mut bit_strings: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &bfer in imposition.bfers.iter() {
            match self.look_up(bfer, imposition, underlay) {
                Some((hop, label, bit)) => bit_strings.entry((hop, label)).or_default().push(bit),
                None => missed.push(bfer),
            }
        }
        let header = |label, bits: &[u16]| {
            let header = Header {
                label,
                length: imposition.length,
                entropy: imposition.entropy,
                bfir_id: imposition.bfir.id,
                bits,
                upstream_label: imposition.upstream_label,
            };
            header.encode()
        };
        let copies = bit_strings.iter();
        copies.map(|(&(hop, label), bits)| (hop, header(label, bits))).collect()
    }
}
