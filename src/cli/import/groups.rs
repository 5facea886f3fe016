//! igmpproxy's group lists, in which the last match wins and any whitelist entry makes deny the default.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::{Ipv4Net, Ipv4Subnets};

use super::parse::Rule;

const FIRST_GROUP: u64 = 0xe000_0000;
const PAST_GROUPS: u64 = 0xf000_0000;

pub fn allows_by_default(rules: &[Rule]) -> bool {
    !rules.iter().any(|rule| rule.allow)
}

/// The fewest prefixes that cover the groups which the rules allow, or those which they deny.
pub fn prefixes(rules: &[Rule], allowed: bool) -> Vec<Ipv4Net> {
    // Each key starts a run of addresses with one verdict.
    let mut runs = BTreeMap::from([(FIRST_GROUP, allows_by_default(rules)), (PAST_GROUPS, !allowed)]);
    for rule in rules {
        let start = u64::from(rule.groups.network().to_bits()).clamp(FIRST_GROUP, PAST_GROUPS);
        let end = (u64::from(rule.groups.broadcast().to_bits()) + 1).clamp(FIRST_GROUP, PAST_GROUPS);
        let after = runs.range(..=end).next_back().is_some_and(|(_, &verdict)| verdict);
        runs.extract_if(start..end, |_, _| true).for_each(drop);
        runs.extend([(start, rule.allow), (end, after)]);
    }
    let mut runs = Vec::from_iter(runs);
    runs.dedup_by_key(|&mut (_, verdict)| verdict);
    let address = |number: u64| Ipv4Addr::from_bits(number as u32);
    let matching = runs.windows(2).filter(|pair| pair[0].1 == allowed);
    matching
        .flat_map(|pair| Ipv4Subnets::new(address(pair[0].0), address(pair[1].0 - 1), 0))
        .collect()
}
