//! The proxy's decisions, each a function of its interfaces' present state.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::Upstream;
use serde::{Deserialize, Serialize};

use super::{Channel, Port, PortId, Route};
use crate::membership::{Filter, FilterMode};
use crate::wire::ip::is_ipv6_link_local;

pub(super) type Ports = BTreeMap<PortId, Port>;

/// Why a flow goes nowhere, whoever joins it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Barrier {
    Boundary,
    SourceNotAccepted,
    NoUpstreamServesIt,
}

/// The upstreams that are up and serve the group, best first.
fn candidates(ports: &Ports, group: IpAddr) -> Vec<(PortId, &Upstream)> {
    let ranked = |(&id, port): (&PortId, &'_ Port)| {
        let upstream = port.upstream().filter(|_| port.link.is_some() && port.carries(group))?;
        let matching = upstream.groups.iter().filter(|prefix| prefix.contains(&group));
        let longest = matching.map(|prefix| prefix.prefix_len()).max().or(upstream.groups.is_empty().then_some(0))?;
        // Routers discard MLD from ::, so a link that has just come up is no use until its address is valid.
        let mute = port.link.as_ref().is_some_and(|link| link.address.is_ipv6() && link.address.is_unspecified());
        Some(((mute, upstream.priority), Reverse(longest), upstream.sources.is_empty(), id))
    };
    let mut ranks: Vec<_> = ports.iter().filter_map(ranked).collect();
    // Names break ties, since they do not depend on the order of reloads.
    ranks.sort_by_key(|&(priority, length, general, id)| (priority, length, general, ports[&id].name()));
    ranks.into_iter().filter_map(|(.., id)| Some((id, ports[&id].upstream()?))).collect()
}

fn serving(candidates: &[(PortId, &Upstream)], source: IpAddr) -> Option<PortId> {
    let serves = |upstream: &Upstream| {
        upstream.sources.is_empty() || upstream.sources.iter().any(|prefix| prefix.contains(&source))
    };
    candidates.iter().find(|(_, upstream)| serves(upstream)).map(|&(id, _)| id)
}

/// The merge of RFC 4605 section 4.1, divided among the upstreams. One that is left out is to want nothing.
pub(super) fn subscriptions(ports: &Ports, group: IpAddr) -> Vec<(PortId, Filter)> {
    let merged = ports.values().map(|port| port.subscription(group)).fold(Filter::default(), Filter::merged);
    let candidates = candidates(ports, group);
    // An unknown source may be any upstream's, up to the first that serves them all.
    let needed =
        candidates.iter().position(|(_, upstream)| upstream.sources.is_empty()).map_or(usize::MAX, |at| at + 1);
    let share = |&(id, _): &(PortId, &Upstream)| match merged.mode {
        FilterMode::Include => (id, Filter::include(merged.sources.filtered(|s| serving(&candidates, s) == Some(id)))),
        FilterMode::Exclude => (id, merged.clone()),
    };
    candidates.iter().take(needed).map(share).collect()
}

/// The route of a flow that was seen on `arrival`. A flow from any upstream is taken from the one that serves it.
pub(super) fn route(ports: &Ports, channel: Channel, arrival: PortId) -> Route {
    let Channel { source, group } = channel;
    let candidates = candidates(ports, group);
    let from_upstream = ports.get(&arrival).is_some_and(|port| port.upstream().is_some());
    let chosen = if from_upstream { serving(&candidates, source) } else { Some(arrival) };
    let input = chosen.unwrap_or(arrival);
    let barrier = match ports.get(&input) {
        Some(port) if !port.carries(group) => Some(Barrier::Boundary),
        Some(port) if !port.accepts_source(source) || is_ipv6_link_local(source) => Some(Barrier::SourceNotAccepted),
        _ => chosen.is_none().then_some(Barrier::NoUpstreamServesIt),
    };
    let mut outputs = Vec::new();
    if barrier.is_none() {
        outputs.extend(ports.iter().filter(|&(&id, port)| id != input && port.takes(source, group)).map(|(&id, _)| id));
        let from_lan = !from_upstream && ports.get(&arrival).is_none_or(|port| port.site().is_none());
        let towards_root = candidates.iter().find(|(_, upstream)| upstream.forward_lan_sources && from_lan);
        outputs.extend(towards_root.map(|&(id, _)| id));
    }
    Route { input, outputs, barrier }
}

/// How likely an interface is to be the true way to a source.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    Refused,
    Downstream,
    Upstream,
    SameSubnet,
}

pub(super) fn claim(port: &Port, channel: Channel) -> Claim {
    if !port.carries(channel.group) || !port.accepts_source(channel.source) {
        Claim::Refused
    } else if port.is_on_link(channel.source) {
        Claim::SameSubnet
    } else if port.upstream().is_some() || port.site().is_some() {
        Claim::Upstream
    } else {
        Claim::Downstream
    }
}
