//! What the kernel's own host stack has joined, as /proc/net lists it.

use std::fs;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::Family;
use mcastd_netlink::LOOPBACK_INDEX;

use super::joins::joined_socket;
use crate::membership::{Filter, LocalMembership, SourceSet};
use crate::sorted::SortedMap;

/// Linux joins it on every link on which it routes IPv6.
const SITE_ROUTERS: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 2));

/// The sockets that have joined one group on one link.
#[derive(Debug, Default, PartialEq)]
pub struct Members {
    sockets: u32,
    sources: Vec<SourceCount>,
}

#[derive(Debug, PartialEq)]
struct SourceCount {
    source: IpAddr,
    included_by: u32,
    excluded_by: u32,
}

/// By the link's index, and then by group.
pub type Listing = SortedMap<u32, SortedMap<IpAddr, Members>>;

impl Members {
    /// Leaves out the sockets that have joined this one source. `None` if there are no others.
    pub fn without(mut self, source: IpAddr) -> Option<Self> {
        for count in self.sources.extract_if(.., |count| count.source == source) {
            self.sockets = self.sockets.saturating_sub(count.included_by);
        }
        (self.sockets > 0).then_some(self)
    }

    /// The listing lacks the filter mode, and one socket with two sources counts as two sockets with one each do. So
    /// `reported_any_source` is what the kernel's last report said.
    pub fn membership(&self, reported_any_source: bool) -> LocalMembership {
        let named = self.sources_where(|count| count.included_by > 0);
        let filter = if self.has_any_source_member(reported_any_source) {
            Filter::exclude(self.sources_where(|count| count.excluded_by >= self.sockets))
        } else {
            Filter::include(named.clone())
        };
        LocalMembership { filter, named }
    }

    fn has_any_source_member(&self, reported_any_source: bool) -> bool {
        let counts = || self.sources.iter().map(|count| count.included_by);
        let most_naming_sockets = counts().fold(0, u32::saturating_add);
        let fewest_naming_sockets = counts().max();
        self.sockets > most_naming_sockets
            || self.sources.iter().any(|count| count.excluded_by > 0)
            || (reported_any_source && Some(self.sockets) > fewest_naming_sockets)
    }

    fn sources_where(&self, wanted: impl Fn(&SourceCount) -> bool) -> SourceSet {
        self.sources
            .iter()
            .filter(|count| wanted(count))
            .map(|count| count.source)
            .collect()
    }
}

/// The groups that could be routed, on the links that are `wanted`.
pub fn read(family: Family, wanted: impl Fn(u32) -> bool) -> io::Result<Listing> {
    let text = |name| fs::read(format!("/proc/net/{name}")).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let mut listing = parse_groups(family, &text(family.pick("igmp", "igmp6"))?);
    listing.retain(|&index, _| wanted(index));
    if !listing.is_empty() {
        // Linux starts this listing at the first link whose newest group has a source, and skips all before that.
        let (group, source) = family.pick(
            (Ipv4Addr::new(224, 0, 0, 254).into(), Ipv4Addr::LOCALHOST.into()),
            (
                Ipv6Addr::new(0xff01, 0, 0, 0, 0, 0, 0, 0x114).into(),
                Ipv6Addr::LOCALHOST.into(),
            ),
        );
        let _first_entry = joined_socket(LOOPBACK_INDEX, group, Some(source));
        add_sources(&mut listing, family, &text(family.pick("mcfilter", "mcfilter6"))?);
    }
    Ok(listing)
}

fn hexadecimal_address(family: Family, digits: &str) -> Option<IpAddr> {
    let digits = digits.trim_start_matches("0x");
    Some(match family {
        Family::Ipv4 => Ipv4Addr::from_bits(u32::from_str_radix(digits, 16).ok()?).into(),
        Family::Ipv6 => Ipv6Addr::from_bits(u128::from_str_radix(digits, 16).ok()?).into(),
    })
}

/// The address is printed as the number that its bytes make in memory.
fn address_in_memory(digits: &str) -> Option<IpAddr> {
    let number = u32::from_str_radix(digits, 16).ok()?;
    Some(number.to_ne_bytes().into())
}

fn parse_groups(family: Family, text: &str) -> Listing {
    let mut listing = Listing::new();
    let mut index = None;
    for line in text.lines() {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        if !line.starts_with('\t') {
            index = words.first().and_then(|word| word.parse().ok());
        }
        let (group, sockets) = match (family, &words[..]) {
            (Family::Ipv4, [group, sockets, ..]) if line.starts_with('\t') => (address_in_memory(group), sockets),
            (Family::Ipv6, [.., group, sockets, _flags, _timer]) => (hexadecimal_address(family, group), sockets),
            _ => continue,
        };
        let (Some(index), Some(group), Ok(sockets)) = (index, group, sockets.parse()) else {
            continue;
        };
        if group.is_multicast() && !Family::is_link_local_group(group) && group != SITE_ROUTERS {
            let members = Members {
                sockets,
                sources: Vec::new(),
            };
            listing.entry(index).or_default().insert(group, members);
        }
    }
    listing
}

fn parse_source(family: Family, line: &str) -> Option<(u32, IpAddr, SourceCount)> {
    let words: Vec<_> = line.split_ascii_whitespace().collect();
    let [index, .., group, source, included_by, excluded_by] = words[..] else {
        return None;
    };
    let count = SourceCount {
        source: hexadecimal_address(family, source)?,
        included_by: included_by.parse().ok()?,
        excluded_by: excluded_by.parse().ok()?,
    };
    Some((index.parse().ok()?, hexadecimal_address(family, group)?, count))
}

fn add_sources(listing: &mut Listing, family: Family, text: &str) {
    for (index, group, count) in text.lines().filter_map(|line| parse_source(family, line)) {
        if let Some(members) = listing.get_mut(&index).and_then(|groups| groups.get_mut(&group)) {
            members.sources.push(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{Plan, any_family, few_sources, seeded};

    /// The two files, for one group on link 7, as Linux prints them.
    fn files(group: IpAddr, members: &Members) -> [String; 2] {
        let digits = |address| match address {
            IpAddr::V4(address) => format!("0x{:08x}", address.to_bits()),
            IpAddr::V6(address) => format!("{:032x}", address.to_bits()),
        };
        let sockets = members.sockets;
        let groups = match group {
            IpAddr::V4(group) => format!(
                "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n7\tverylongname0:     2      V3\n\
                 \t\t\t\t{:08X} {sockets:5} 0:00000000\t\t0\n\t\t\t\t{:08X}     1 0:00000000\t\t0\n",
                u32::from_ne_bytes(group.octets()),
                u32::from_ne_bytes([224, 0, 0, 1]),
            ),
            IpAddr::V6(_) => [(group, sockets), (SITE_ROUTERS, 1)]
                .map(|(group, sockets)| format!("7    verylongname0   {} {sockets:5} 00000004 0\n", digits(group)))
                .concat(),
        };
        let mut sources = "Idx Device        MCA        SRC    INC    EXC\n".to_owned();
        for SourceCount {
            source,
            included_by,
            excluded_by,
        } in &members.sources
        {
            sources += &format!(
                "  7 verylo {} {} {included_by:6} {excluded_by:6}\n",
                digits(group),
                digits(*source)
            );
        }
        [groups, sources]
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn what_is_read_covers_every_socket_and_has_their_mode(
            family in any_family(),
            sockets in prop::collection::vec((any::<bool>(), few_sources()), 1..4),
        ) {
            let plan = Plan(family);
            let filter = |(excludes, sources): &(bool, Vec<u32>)| {
                if *excludes || sources.is_empty() { plan.exclude(sources) } else { plan.include(sources) }
            };
            let filters: Vec<_> = sockets.iter().map(filter).collect();
            let count = |source| {
                let listing = || filters.iter().filter(move |filter| filter.sources.contains(source));
                let included_by = listing().filter(|filter| filter.admits(source)).count() as u32;
                SourceCount { source, included_by, excluded_by: listing().count() as u32 - included_by }
            };
            let members = Members { sockets: filters.len() as u32, sources: (1..=4).map(|n| count(plan.source(n))).collect() };
            let [groups, sources] = files(plan.group(1), &members);
            let mut listing = parse_groups(family, &groups);
            add_sources(&mut listing, family, &sources);
            prop_assert_eq!(Vec::from_iter(&listing[&7]), [(&plan.group(1), &members)]);

            let merged = filters.iter().cloned().fold(Filter::default(), Filter::merged);
            let read = members.membership(merged.admits(plan.source(9))).filter;
            prop_assert_eq!(read.mode, merged.mode);
            prop_assert_eq!(read.clone().merged(merged), read);
        }

        #[test]
        fn any_text_yields_only_groups(family in any_family(), text in "[0-9A-F \t\nx]{0,200}") {
            let mut listing = parse_groups(family, &text);
            add_sources(&mut listing, family, &text);
            prop_assert!(listing.values().flat_map(SortedMap::keys).all(IpAddr::is_multicast));
        }
    }
}
