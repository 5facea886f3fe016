//! Groups that viewers want, and that our own settings keep from them.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;

use mcastd_config::Boundary;

use super::evidence::{ENOUGH_PACKETS, Evidence};
use super::{Finding, SHOWN_OF_A_KIND, problem};
use crate::cli::table::short_list;
use crate::state::PortStatus;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle<'a> {
    /// On the interface of this name.
    Boundary(&'a str),
    DefaultBoundary(&'a str),
    NoUpstreamServesIt,
}

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let snapshot = evidence.snapshot;
    let asked: HashSet<IpAddr> = snapshot.subscriptions.values().flatten().map(|row| row.group).collect();
    let mut findings = Vec::new();
    for lan in evidence
        .running_ports()
        .filter(|port| port.downstream().is_some_and(|it| it.forwards && !it.held_back))
    {
        let upstreams: Vec<_> = evidence
            .running_ports()
            .filter(|it| it.table == lan.table && it.upstream().is_some())
            .collect();
        let mut stopped = BTreeMap::<_, Vec<_>>::new();
        for group in snapshot.groups.get(&lan.id).into_iter().flatten().map(|row| row.group) {
            let obstacle = if stops(lan, group) {
                Some(Obstacle::Boundary(&lan.name))
            } else {
                upstream_obstacle(&upstreams, group).filter(|_| !asked.contains(&group))
            };
            if let Some(obstacle) = obstacle.filter(|_| !evidence.is_local_talk(group)) {
                stopped.entry(obstacle).or_default().push(group);
            }
        }
        findings.extend(
            stopped
                .into_iter()
                .map(|(obstacle, groups)| finding(evidence, lan, &upstreams, obstacle, &groups)),
        );
    }
    findings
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
    Some(if has_default && site.stops(group) {
        Obstacle::DefaultBoundary(&upstream.name)
    } else {
        Obstacle::Boundary(&upstream.name)
    })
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
    let is_offered = |group: &IpAddr| {
        upstreams
            .iter()
            .flat_map(|it| evidence.arrivals_on(it, *group))
            .any(|it| it.packets >= ENOUGH_PACKETS)
    };
    // Beside a picture that works, it is more likely a device's own group than a channel.
    let is_a_channel = groups.iter().any(is_offered) || !upstreams.iter().any(|upstream| evidence.delivers(upstream));
    match obstacle {
        Obstacle::Boundary(name) => problem(
            format!("{wants}, but the boundary of {name} stops it"),
            format!("if it should pass, take it out of the `boundary` of {name}"),
        ),
        Obstacle::DefaultBoundary(name) => problem(
            format!("{wants}, but the default boundary of {name} keeps it at home"),
            format!("if it is a channel, set `default-boundary: false` for {name}"),
        )
        .if_serious(groups.iter().any(is_offered)),
        Obstacle::NoUpstreamServesIt => problem(
            format!("{wants}, but no upstream is asked for it"),
            "if one should be, add it to a `group-prefix`, or its source to a `source-prefix`",
        )
        .if_serious(is_a_channel),
    }
}
