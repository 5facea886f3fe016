//! The proxy's decisions, each a function of its interfaces' present state.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::Upstream;
use serde::{Deserialize, Serialize};

use super::flows::Flows;
use super::{Channel, Port, PortId, Route};
use crate::membership::{Filter, FilterMode};
use crate::wire::ip::is_link_local;

pub(super) type Ports = BTreeMap<PortId, Port>;

/// Why a flow goes nowhere, whoever joins it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Barrier {
    Boundary,
    SourceNotAccepted,
    NoUpstreamServesIt,
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    id: PortId,
    port: &'a Port,
    upstream: &'a Upstream,
}

/// The upstreams that are up and serve the group, best first.
fn candidates(ports: &Ports, group: IpAddr) -> Vec<Candidate<'_>> {
    let ranked = |(&id, port): (&PortId, &'_ Port)| {
        let upstream = port
            .upstream()
            .filter(|_| port.link.is_some() && !port.retiring && port.carries(group))?;
        let matching = upstream.groups.iter().filter(|prefix| prefix.contains(&group));
        let longest = matching
            .map(|prefix| prefix.prefix_len())
            .max()
            .or(upstream.groups.is_empty().then_some(0))?;
        // Routers discard MLD from ::, so a link that has just come up is no use until its address is valid.
        let mute = port
            .link
            .as_ref()
            .is_some_and(|link| link.address.is_ipv6() && link.address.is_unspecified());
        Some((
            (mute, upstream.priority),
            Reverse(longest),
            upstream.sources.is_empty(),
            id,
        ))
    };
    let mut ranks: Vec<_> = ports.iter().filter_map(ranked).collect();
    // Names break ties, since they do not depend on the order of reloads.
    ranks.sort_by_key(|&(priority, length, general, id)| (priority, length, general, ports[&id].name()));
    ranks
        .into_iter()
        .filter_map(|(.., id)| {
            Some(Candidate {
                id,
                port: &ports[&id],
                upstream: ports[&id].upstream()?,
            })
        })
        .collect()
}

fn covers(upstream: &Upstream, source: IpAddr) -> bool {
    upstream.sources.is_empty() || upstream.sources.iter().any(|prefix| prefix.contains(&source))
}

/// The best that covers the source. Of those that share a `source-prefix`, one that would accept the data comes first.
fn serving(candidates: &[Candidate<'_>], source: IpAddr) -> Option<PortId> {
    let covering = || candidates.iter().filter(|candidate| covers(candidate.upstream, source));
    let is_fit = |it: &&Candidate<'_>| it.upstream.sources.is_empty() || it.port.accepts_source(source);
    covering().find(is_fit).or(covering().next()).map(|it| it.id)
}

/// Whether this is the upstream that the channel should come from.
pub(super) fn is_best_upstream(ports: &Ports, channel: Channel, id: PortId) -> bool {
    serving(&candidates(ports, channel.group), channel.source) == Some(id)
}

/// The merge of RFC 4605 section 4.1.
fn merge(ports: &Ports, group: IpAddr) -> Filter {
    ports
        .values()
        .map(|port| port.subscription(group))
        .fold(Filter::default(), Filter::merged)
}

fn divide(candidates: &[Candidate<'_>], merged: &Filter) -> Vec<(PortId, Filter)> {
    // An unknown source may be any upstream's, up to the first that serves them all.
    let needed = candidates.iter().position(|it| it.upstream.sources.is_empty());
    let share = |&Candidate { id, .. }: &Candidate<'_>| {
        let is_served = |source| !is_link_local(source) && serving(candidates, source) == Some(id);
        match merged.mode {
            FilterMode::Include => (id, Filter::include(merged.sources.filtered(is_served))),
            FilterMode::Exclude => (id, merged.clone()),
        }
    };
    candidates
        .iter()
        .take(needed.map_or(usize::MAX, |last| last + 1))
        .map(share)
        .collect()
}

/// The merge, divided among the upstreams. One that is left out is to want nothing.
///
/// An upstream that has lost a channel to another keeps it until data has come on that one.
pub(super) fn subscriptions(ports: &Ports, flows: &Flows, group: IpAddr) -> Vec<(PortId, Filter)> {
    let (merged, candidates) = (merge(ports, group), candidates(ports, group));
    let mut shares = divide(&candidates, &merged);
    for &id in ports.keys() {
        let place = shares.iter().position(|&(upstream, _)| upstream == id);
        if place.is_some_and(|place| shares[place].1 == merged) {
            continue;
        }
        let change = UpstreamChange {
            ports,
            flows,
            candidates: &candidates,
            group,
            old: id,
        };
        match (change.pending(&merged), place) {
            (None, _) => {}
            (Some(pending), None) => shares.push((id, pending)),
            (Some(pending), Some(place)) => shares[place].1 = std::mem::take(&mut shares[place].1).merged(pending),
        }
    }
    shares
}

/// One group's move away from an upstream.
struct UpstreamChange<'a> {
    ports: &'a Ports,
    flows: &'a Flows,
    candidates: &'a [Candidate<'a>],
    group: IpAddr,
    old: PortId,
}

impl UpstreamChange<'_> {
    /// The part of what is `wanted` that the old upstream was asked for and no new one delivers yet.
    fn pending(&self, wanted: &Filter) -> Option<Filter> {
        let reported = self.ports[&self.old].reported(self.group)?;
        let named = match (wanted.mode, reported.mode) {
            (FilterMode::Include, _) => &wanted.sources,
            (FilterMode::Exclude, FilterMode::Include) => &reported.sources,
            (FilterMode::Exclude, FilterMode::Exclude) => {
                return self.any_source_is_pending(wanted).then(|| wanted.clone());
            }
        };
        let is_pending = |source| wanted.admits(source) && reported.admits(source) && self.source_is_pending(source);
        Some(Filter::include(named.filtered(is_pending)))
    }

    fn source_is_pending(&self, source: IpAddr) -> bool {
        let comes_from_old = match self.flows.get(Channel {
            group: self.group,
            source,
        }) {
            Some(flow) => flow.route.input == self.old,
            None => self.ports[&self.old]
                .upstream()
                .is_some_and(|upstream| covers(upstream, source)),
        };
        comes_from_old && serving(self.candidates, source).is_some()
    }

    fn any_source_is_pending(&self, wanted: &Filter) -> bool {
        let mut has_come_on_new = false;
        for Channel { source, group } in self.flows.of_group(self.group) {
            let input = self.flows.get(Channel { group, source }).map(|flow| flow.route.input);
            let Some(new) = serving(self.candidates, source).filter(|_| wanted.admits(source)) else {
                continue;
            };
            if input == Some(self.old) {
                return true;
            }
            has_come_on_new |= input == Some(new);
        }
        !has_come_on_new && !self.candidates.is_empty()
    }
}

/// A flow from any upstream is taken from the one that serves it, or from the one that did until data comes there.
fn upstream_input(ports: &Ports, channel: Channel, arrival: PortId, is_its_input: bool) -> Option<PortId> {
    let Channel { source, group } = channel;
    let candidates = candidates(ports, group);
    let best = serving(&candidates, source)?;
    if best == arrival
        || !ports[&arrival]
            .reported(group)
            .is_some_and(|filter| filter.admits(source))
    {
        return Some(best);
    }
    let port = &ports[&arrival];
    let shares_prefix = port
        .upstream()
        .is_some_and(|it| !it.sources.is_empty() && covers(it, source));
    let could_serve = shares_prefix && port.accepts_source(source);
    let is_asked_for_other_sources = || {
        let shares = divide(&candidates, &merge(ports, group));
        !could_serve && shares.iter().any(|(id, share)| *id == arrival && share.admits(source))
    };
    Some(if is_its_input || !is_asked_for_other_sources() {
        arrival
    } else {
        best
    })
}

/// The route of a flow that was seen on `arrival`, and had the route `previous`.
pub(super) fn route(ports: &Ports, channel: Channel, arrival: PortId, previous: Option<&Route>) -> Route {
    let Channel { source, group } = channel;
    let from_upstream = ports.get(&arrival).is_some_and(|port| port.upstream().is_some());
    let is_its_input = previous.is_some_and(|route| route.input == arrival);
    let chosen = if from_upstream {
        upstream_input(ports, channel, arrival, is_its_input)
    } else {
        Some(arrival)
    };
    let input = chosen.unwrap_or(arrival);
    let barrier = match ports.get(&input) {
        Some(port) if !port.carries(group) => Some(Barrier::Boundary),
        Some(port) if !port.accepts_source(source) || is_link_local(source) => Some(Barrier::SourceNotAccepted),
        _ => chosen.is_none().then_some(Barrier::NoUpstreamServesIt),
    };
    if barrier.is_some() {
        return Route {
            input,
            outputs: Vec::new(),
            barrier,
        };
    }
    let goes_to = |id| previous.is_some_and(|route| route.outputs.contains(&id));
    let takers = ports
        .iter()
        .filter(|&(&id, port)| id != input && port.takes(source, group, goes_to(id)));
    let mut outputs: Vec<_> = takers.map(|(&id, _)| id).collect();
    if !from_upstream
        && ports
            .get(&arrival)
            .is_none_or(|port| port.transit().is_none() && port.originates(source))
    {
        let towards_root = candidates(ports, group)
            .into_iter()
            .find(|it| it.upstream.forward_lan_sources);
        outputs.extend(towards_root.map(|it| it.id));
    }
    Route {
        input,
        outputs,
        barrier,
    }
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
    } else if port.upstream().is_some() || port.transit().is_some() {
        Claim::Upstream
    } else {
        Claim::Downstream
    }
}
