//! igmpproxy's group lists, in which the last match wins and any whitelist entry makes deny the default.

use std::net::Ipv4Addr;
use std::ops::Range;

use ipnet::{Ipv4Net, Ipv4Subnets};

use super::parse::Rule;
use crate::sorted::SortedMap;

/// 224.0.0.0
const FIRST_GROUP: u32 = 0xe000_0000;
/// 240.0.0.0
const PAST_GROUPS: u32 = 0xf000_0000;

pub fn allows_by_default(rules: &[Rule]) -> bool {
    !rules.iter().any(|rule| rule.allow)
}

/// The fewest prefixes that cover the groups which the rules allow, or those which they deny.
pub fn prefixes(rules: &[Rule], allowed: bool) -> Vec<Ipv4Net> {
    // Each key starts a run of addresses with one verdict. The last one only ends the run before it.
    let mut runs = SortedMap::from_iter([(FIRST_GROUP, allows_by_default(rules)), (PAST_GROUPS, !allowed)]);
    for rule in rules {
        overwrite(&mut runs, groups_in(rule.groups), rule.allow);
    }

    let mut runs = Vec::from_iter(runs);
    runs.dedup_by_key(|&mut (_, verdict)| verdict);
    let mut prefixes = Vec::new();
    for (&(start, verdict), &(next_start, _)) in runs.iter().zip(&runs[1..]) {
        if verdict == allowed {
            let first = Ipv4Addr::from_bits(start);
            let last = Ipv4Addr::from_bits(next_start - 1);
            prefixes.extend(Ipv4Subnets::new(first, last, 0));
        }
    }
    prefixes
}

/// The multicast addresses of a prefix, as numbers.
fn groups_in(prefix: Ipv4Net) -> Range<u32> {
    let start = prefix.network().to_bits();
    let end = prefix.broadcast().to_bits().saturating_add(1);
    start.clamp(FIRST_GROUP, PAST_GROUPS)..end.clamp(FIRST_GROUP, PAST_GROUPS)
}

fn first_in(runs: &SortedMap<u32, bool>, groups: &Range<u32>) -> Option<u32> {
    runs.range(groups.clone()).next().map(|(&start, _)| start)
}

/// Gives `groups` one verdict, and leaves all other addresses theirs.
fn overwrite(runs: &mut SortedMap<u32, bool>, groups: Range<u32>, verdict: bool) {
    let run_after = runs.before(&(groups.end + 1)).next();
    let verdict_after = run_after.is_some_and(|(_, &verdict)| verdict);
    while let Some(covered) = first_in(runs, &groups) {
        runs.remove(&covered);
    }
    runs.insert(groups.start, verdict);
    runs.insert(groups.end, verdict_after);
}
