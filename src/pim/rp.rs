//! The RP of a group (section 4.7).

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use mcastd_config::{Family, StaticRp};

use super::Router;
use crate::wire::ip::{is_link_local, is_sender};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rp {
    pub address: IpAddr,
    pub is_bidirectional: bool,
}

/// The RP that an IPv6 group's address names (RFC 3956 section 4).
pub(super) fn embedded_rp(group: IpAddr) -> Option<IpAddr> {
    let IpAddr::V6(group) = group else { return None };
    let [0xff, 0x70..=0x7f, reserved_and_riid, plen @ 1..=64, ..] = group.octets() else {
        return None;
    };
    let riid = reserved_and_riid & 0x0f;
    let prefix = (group.to_bits() << 32) & !(u128::MAX >> plen);
    let rp = Ipv6Addr::from_bits(prefix | u128::from(riid));
    (riid != 0 && rp.segments()[0] != 0 && could_be_rp(rp.into())).then_some(rp.into())
}

pub(super) fn could_be_rp(address: IpAddr) -> bool {
    is_sender(address) && !is_link_local(address) && !address.is_loopback()
}

fn digest(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => {
            let bits = address.to_bits();
            (bits ^ bits >> 32 ^ bits >> 64 ^ bits >> 96) as u32
        }
    }
}

/// Section 4.7.2. The highest wins.
pub(super) fn hash_rank(group: IpAddr, mask_len: u8, rp: IpAddr) -> (u32, IpAddr) {
    let scramble = |value: u32| value.wrapping_mul(1_103_515_245).wrapping_add(12_345);
    let masked = IpNet::new(group, mask_len).map_or(group, |range| range.network());
    (scramble(scramble(digest(masked)) ^ digest(rp)) & (u32::MAX >> 1), rp)
}

/// The length of the range in which the RP serves the group, if it does.
fn range_len(rp: &StaticRp, group: IpAddr) -> Option<u8> {
    let Some(policy) = &rp.groups else { return Some(0) };
    if !policy.permits_some_source(group) {
        return None;
    }
    let accepted = policy.entries.iter().filter(|entry| entry.accept);
    let ranges = accepted.filter_map(|entry| entry.destination);
    let lengths = ranges
        .filter(|range| range.contains(&group))
        .map(|range| range.prefix_len());
    Some(lengths.max().unwrap_or(0))
}

impl Router {
    fn static_rp(&self, group: IpAddr, overriding: bool) -> Option<Rp> {
        let default_mask_len = Family::of(group).pick(30, 126);
        let rps = self.settings.static_rps.iter().filter(|rp| rp.overrides == overriding);
        let ranks = rps.filter_map(|rp| {
            let hash = hash_rank(group, default_mask_len, rp.address);
            Some((range_len(rp, group)?, rp.is_bidirectional, hash))
        });
        let (_, is_bidirectional, (_, address)) = ranks.max()?;
        Some(Rp {
            address,
            is_bidirectional,
        })
    }

    /// RP(G), for a group that is not source-specific.
    pub(super) fn rp_of(&self, group: IpAddr) -> Option<Rp> {
        let sparse = |address| Rp {
            address,
            is_bidirectional: false,
        };
        if let Some(rp) = embedded_rp(group).map(sparse).or_else(|| self.static_rp(group, true)) {
            return Some(rp);
        }
        match self.rp_set.rp_of(group) {
            Some(Some(address)) => Some(sparse(address)),
            // The bootstrap router has the group as bidirectional, and only static RPAs have elections.
            Some(None) => self.static_rp(group, false).filter(|rp| rp.is_bidirectional),
            None => self.static_rp(group, false),
        }
    }
}
