//! Channels that a backup carries because their own upstream is silent.

use super::evidence::Evidence;
use super::{Finding, SHOWN_OF_A_KIND, note};
use crate::sorted::SortedMap;
use crate::text::short_list;

/// The viewers have their picture, so these are notes.
pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let status = &evidence.snapshot.status;
    let mut groups = SortedMap::<_, Vec<_>>::new();
    for route in evidence.routed.values() {
        for &silent in route.silent_upstreams.iter().filter(|&&silent| silent != route.input) {
            groups
                .entry((silent, route.input))
                .or_default()
                .push(route.channel.group);
        }
    }
    let mut findings = Vec::new();
    for ((silent, backup), groups) in groups {
        let [silent, backup] = [silent, backup].map(|id| status.port_name(id));
        let groups = short_list(groups, SHOWN_OF_A_KIND);
        findings.push(note(
            format!("{silent}: no steady data of {groups} within `silence-timeout`, so {backup} carries it"),
            format!("if {silent} should deliver it, check that link and its provider; it moves back by itself"),
        ));
    }
    findings
}
