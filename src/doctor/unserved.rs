//! Groups that viewers want, and that our own settings keep from them.

use std::net::IpAddr;

use mcastd_config::Boundary;

use super::evidence::{ENOUGH_PACKETS, Evidence};
use super::{Finding, SHOWN_OF_A_KIND, problem};
use crate::built;
use crate::pim::Interface;
use crate::sorted::{SortedMap, SortedSet};
use crate::state::PortStatus;
use crate::text::short_list;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle<'a> {
    /// On the interface of this name.
    Boundary(&'a str),
    DefaultBoundary(&'a str),
    NoUpstreamServesIt,
}

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let subscriptions = evidence.snapshot.subscriptions.values().flatten();
    let mut subscribed: SortedSet<IpAddr> = subscriptions.map(|row| row.group).collect();
    if built::PIM {
        let trees = evidence.snapshot.trees.iter().flat_map(|(_, trees)| trees);
        let in_domain = trees.filter(|tree| tree.input.and_then(Interface::link).is_some());
        subscribed.extend(in_domain.map(|tree| tree.group));
    }
    let mut findings = Vec::new();
    for port in evidence.running_ports() {
        if port.downstream().is_some_and(|lan| lan.forwards && !lan.held_back) {
            findings.extend(examine_lan(evidence, port, &subscribed));
        }
    }
    findings
}

/// `subscribed` has the groups that PIM brings, or any upstream is asked for.
fn examine_lan(evidence: &Evidence<'_>, lan: &PortStatus, subscribed: &SortedSet<IpAddr>) -> Vec<Finding> {
    let upstreams: Vec<_> = evidence
        .running_ports()
        .filter(|port| port.table == lan.table && port.is_upstream())
        .collect();
    let mut stopped = SortedMap::<Obstacle<'_>, Vec<IpAddr>>::new();
    for row in evidence.snapshot.groups_of(lan.id) {
        let group = row.group;
        let obstacle = if stops(lan, group) {
            Some(Obstacle::Boundary(&lan.name))
        } else if subscribed.contains(&group) {
            None
        } else {
            upstream_obstacle(&upstreams, group)
        };
        if let Some(obstacle) = obstacle
            && !evidence.is_local_talk(group)
        {
            stopped.entry(obstacle).or_default().push(group);
        }
    }
    stopped
        .into_iter()
        .map(|(obstacle, groups)| finding(evidence, lan, &upstreams, obstacle, &groups))
        .collect()
}

fn stops(port: &PortStatus, group: IpAddr) -> bool {
    port.boundary.iter().any(|prefix| prefix.contains(&group))
}

fn upstream_obstacle<'a>(upstreams: &[&'a PortStatus], group: IpAddr) -> Option<Obstacle<'a>> {
    if upstreams.is_empty() {
        return None;
    }
    let Some(upstream) = upstreams.iter().find(|upstream| stops(upstream, group)) else {
        return Some(Obstacle::NoUpstreamServesIt);
    };
    let site = Boundary::site();
    let has_default = site.0.iter().all(|prefix| upstream.boundary.contains(prefix));
    if has_default && site.stops(group) {
        Some(Obstacle::DefaultBoundary(&upstream.name))
    } else {
        Some(Obstacle::Boundary(&upstream.name))
    }
}

/// Whether a stream to the group arrives on one of the upstreams.
fn is_offered(evidence: &Evidence<'_>, upstreams: &[&PortStatus], group: IpAddr) -> bool {
    upstreams
        .iter()
        .flat_map(|upstream| evidence.arrivals_on(upstream, group))
        .any(|sighting| sighting.packets >= ENOUGH_PACKETS)
}

fn finding(
    evidence: &Evidence<'_>,
    lan: &PortStatus,
    upstreams: &[&PortStatus],
    obstacle: Obstacle<'_>,
    groups: &[IpAddr],
) -> Finding {
    let wants = format!(
        "{}: a viewer wants {}",
        lan.name,
        short_list(groups.iter(), SHOWN_OF_A_KIND)
    );
    let any_is_offered = groups.iter().any(|&group| is_offered(evidence, upstreams, group));
    // Beside a picture that works, it is more likely a device's own group than a channel.
    let is_a_channel = any_is_offered || !upstreams.iter().any(|upstream| evidence.delivers(upstream));
    match obstacle {
        Obstacle::Boundary(name) => problem(
            format!("{wants}, but the boundary of {name} stops it"),
            format!("if it should pass, take it out of the `boundary` of {name}"),
        ),
        Obstacle::DefaultBoundary(name) => problem(
            format!("{wants}, but the default boundary of {name} keeps it at home"),
            format!("if it is a channel, set `default-boundary: false` for {name}"),
        )
        .if_serious(any_is_offered),
        Obstacle::NoUpstreamServesIt => problem(
            format!("{wants}, but no upstream is asked for it"),
            "if one should be, add it to a `group-prefix`, or its source to a `source-prefix`",
        )
        .if_serious(is_a_channel),
    }
}
