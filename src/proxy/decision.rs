//! The route of a flow, as a function of the interfaces' present state.

use serde::{Deserialize, Serialize};

use super::candidates::{Candidates, has_source_prefix, serves};
use super::merge::{Shares, merge};
use super::pim::rpf_interface;
use super::statics::static_outputs;
use super::{Channel, PortId, Ports, Route};
use crate::wire::ip::is_link_local;

/// Why a flow goes nowhere, whoever joins it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Barrier {
    Boundary,
    SourceNotAccepted,
    NoUpstreamServesIt,
    NoStaticRoute,
    /// It arrives on a link with PIM, and the way to its source or RP is another.
    RpfCheck,
}

/// The route of a flow that was seen on `arrival`, and had the route `previous`.
pub(super) fn route(ports: &Ports, channel: Channel, arrival: PortId, previous: Option<&Route>) -> Route {
    let is_static = || {
        ports
            .get(&arrival)
            .is_some_and(|port| port.static_route(channel).is_some())
    };
    let arrival = match rpf_interface(ports, channel) {
        Some(rpf_interface) if !is_static() => rpf_interface,
        _ => arrival,
    };
    let input = choose_input(ports, channel, arrival, previous);
    let mut route = proxied_route(ports, channel, arrival, input, previous);
    if let Some(fixed_outputs) = static_outputs(ports, channel, route.input) {
        route.outputs.extend(fixed_outputs);
        route.outputs.sort_unstable();
        route.outputs.dedup();
        route.barrier = None;
    }
    route
}

/// `None` if the flow came from an upstream, and none serves it.
fn choose_input(ports: &Ports, channel: Channel, arrival: PortId, previous: Option<&Route>) -> Option<PortId> {
    match ports.get(&arrival) {
        Some(port) if port.static_route(channel).is_some() => Some(arrival),
        Some(port) if port.is_dedicated() && !port.retiring => serves(port, channel.group).then_some(arrival),
        Some(port) if port.is_upstream() => upstream_input(ports, channel, arrival, previous),
        _ => Some(arrival),
    }
}

/// The route that memberships call for.
fn proxied_route(
    ports: &Ports,
    channel: Channel,
    arrival: PortId,
    chosen_input: Option<PortId>,
    previous: Option<&Route>,
) -> Route {
    let input = chosen_input.unwrap_or(arrival);

    let barrier = match ports.get(&input) {
        Some(port) if !port.carries(channel.group) => Some(Barrier::Boundary),
        Some(port) if !port.accepts_source(channel.source) => Some(Barrier::SourceNotAccepted),
        Some(_) if is_link_local(channel.source) => Some(Barrier::SourceNotAccepted),
        Some(port) if port.is_static() => Some(Barrier::NoStaticRoute),
        Some(port) if port.runs_pim() && !port.is_rpf_interface(channel) => Some(Barrier::RpfCheck),
        _ if chosen_input.is_none() => Some(Barrier::NoUpstreamServesIt),
        _ => None,
    };
    if barrier.is_some() {
        return Route {
            input,
            outputs: Vec::new(),
            barrier,
        };
    }

    let mut outputs = Vec::new();
    for (&id, port) in ports {
        let is_output_already = previous.is_some_and(|route| route.outputs.contains(&id));
        let is_fed = || ports.get(&input).is_none_or(|input| input.feeds(port));
        if id != input && port.takes(channel, is_output_already) && is_fed() {
            outputs.push(id);
        }
    }
    let from_own_sender = ports
        .get(&arrival)
        .is_none_or(|port| !port.faces_upstream() && port.originates(channel.source));
    if from_own_sender {
        outputs.extend(ways_upstream(ports, channel, arrival));
    }
    Route {
        input,
        outputs,
        barrier: None,
    }
}

/// The upstreams that get the flows of a LAN's own senders.
fn ways_upstream(ports: &Ports, channel: Channel, lan: PortId) -> Vec<PortId> {
    let mut ways = Vec::from_iter(Candidates::new(ports, channel.group).towards_root());
    let Some(lan) = ports.get(&lan) else { return ways };
    for (&id, port) in ports {
        let takes_lan_sources = port.upstream().is_some_and(|upstream| upstream.forward_lan_sources);
        if takes_lan_sources && port.is_dedicated() && port.feeds(lan) && serves(port, channel.group) {
            ways.push(id);
        }
    }
    ways
}

/// A flow from any upstream is taken from the one that serves it, or from the one that did until data comes there.
fn upstream_input(ports: &Ports, channel: Channel, arrival: PortId, previous: Option<&Route>) -> Option<PortId> {
    let Channel { source, group } = channel;
    let candidates = Candidates::new(ports, group);
    let best = candidates.serving(source)?;
    if best == arrival || candidates.is_silent(arrival, source) {
        return Some(arrival);
    }

    let port = &ports[&arrival];
    let was_asked = port.reported(group).is_some_and(|filter| filter.admits(source));
    if !was_asked {
        return Some(best);
    }

    let is_input_already = previous.is_some_and(|route| route.input == arrival);
    let shares_prefix = port
        .upstream()
        .is_some_and(|upstream| has_source_prefix(upstream, source));
    let could_serve = shares_prefix && port.accepts_source(source);
    if is_input_already || could_serve {
        return Some(arrival);
    }

    // An any-source join that is meant for this upstream's own sources draws others too.
    let shares = Shares::divide(&candidates, &merge(ports, group));
    let is_asked_for_other_sources = shares.get(arrival).is_some_and(|share| share.admits(source));
    if is_asked_for_other_sources {
        Some(best)
    } else {
        Some(arrival)
    }
}

/// Whether this is the upstream that the channel should come from.
pub(super) fn is_best_upstream(ports: &Ports, channel: Channel, id: PortId) -> bool {
    Candidates::new(ports, channel.group).serving(channel.source) == Some(id)
}

/// How likely an interface is to be the true way to a source, from least to most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likelihood {
    Refused,
    Downstream,
    Upstream,
    SameSubnet,
    RpfInterface,
    StaticRoute,
}

pub(super) fn likelihood(ports: &Ports, channel: Channel, id: PortId) -> Likelihood {
    let Some(port) = ports.get(&id) else {
        return Likelihood::Refused;
    };
    if port.static_route(channel).is_some() {
        Likelihood::StaticRoute
    } else if port.is_static() || !port.carries(channel.group) || !port.accepts_source(channel.source) {
        Likelihood::Refused
    } else if port.is_rpf_interface(channel) {
        Likelihood::RpfInterface
    } else if port.runs_pim() {
        Likelihood::Refused
    } else if port.is_on_link(channel.source) {
        Likelihood::SameSubnet
    } else if port.faces_upstream() {
        Likelihood::Upstream
    } else {
        Likelihood::Downstream
    }
}
