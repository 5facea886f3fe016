//! Findings about the AMT relay and gateways.

use mcastd_config::{Boundary, Family};

use super::interfaces::RECENT;
use super::{Finding, SHOWN_OF_A_KIND, losses, note, problem, problem_from};
use crate::amt::gateway::{PathStatus, TunnelState};
use crate::amt::relay::Refusals;
use crate::state::snapshot::Snapshot;
use crate::state::{AmtStatus, GatewayStatus, LocalJoin, RelayStatus, Sighting, Status, name_of};
use crate::text::duration;

/// `later` was read a moment after the snapshot, to see which counters move.
pub(super) fn examine(snapshot: &Snapshot, later: &AmtStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(before) = &snapshot.status.amt.relay
        && let Some(after) = &later.relay
    {
        findings.extend(relay(snapshot, before, after));
    }
    for gateway in &later.gateways {
        if let Some(fault) = &gateway.fault {
            findings.push(problem_from(&format!("{}: ", gateway.name), fault));
        }
        let stuck_paths = gateway.paths.iter().filter_map(|path| stuck(gateway, path));
        findings.extend(stuck_paths.take(SHOWN_OF_A_KIND));
    }
    findings
}

/// Local programs that get nothing where they have joined, and from where no gateway is asked.
pub(super) fn misplaced_players(status: &Status, joins: &[LocalJoin], sightings: &[Sighting]) -> Vec<Finding> {
    let Some(gateway) = status.amt.gateways.first() else {
        return Vec::new();
    };
    let site = Boundary::site();
    joins
        .iter()
        .filter(|join| !has_data(join, sightings) && !is_proxied(join, status) && !site.stops(join.group))
        .take(SHOWN_OF_A_KIND)
        .map(|join| misplaced_player(join, &gateway.name))
        .collect()
}

fn has_data(join: &LocalJoin, sightings: &[Sighting]) -> bool {
    sightings
        .iter()
        .any(|sighting| sighting.index == join.index && sighting.channel.group == join.group)
}

/// Whether it is on one of the proxy's LANs.
fn is_proxied(join: &LocalJoin, status: &Status) -> bool {
    status
        .ports
        .iter()
        .filter(|port| port.is_downstream() && port.family() == Family::of(join.group))
        .filter_map(|lan| status.link(&lan.name))
        .any(|link| link.index == join.index)
}

fn misplaced_player(join: &LocalJoin, gateway: &str) -> Finding {
    let LocalJoin { link, group, .. } = join;
    let route = match Family::of(*group) {
        Family::Ipv4 => format!("ip route add {group} dev {gateway}"),
        Family::Ipv6 => format!("ip -6 route add multicast {group} dev {gateway} table local"),
    };
    problem(
        format!(
            "a program on this box has joined {group} on {link}, where nothing arrives, and not on {gateway}: \
             a player that names no interface gets the default route's"
        ),
        format!("have it name the interface {gateway}, or run `{route}` and start it again"),
    )
}

fn relay(snapshot: &Snapshot, before: &RelayStatus, after: &RelayStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(fault) = &after.fault {
        findings.push(problem_from("", fault));
    }
    for address in &after.missing_addresses {
        findings.push(problem(
            format!("the AMT relay's `local-address` {address} is on no interface"),
            "add it to one; behind NAT, the public address belongs in `advertised-address`",
        ));
    }
    for (reason, refusals) in &after.statistics.refusals {
        if is_current(snapshot, refusals)
            && let Some(explanation) = reason.explanation()
        {
            findings.push(refused(snapshot, refusals, explanation));
        }
    }
    findings.extend(losses("the AMT relay drops packets: ", before.data, after.data));
    findings
}

/// Whether the last of them is recent, and came under the relay's present settings.
fn is_current(snapshot: &Snapshot, refusals: &Refusals) -> bool {
    let changed_at = snapshot.status.relay_changed_at;
    snapshot.age(refusals.last_at) <= RECENT && changed_at.is_none_or(|changed_at| refusals.last_at >= changed_at)
}

fn refused(snapshot: &Snapshot, refusals: &Refusals, explanation: &str) -> Finding {
    let what = refusals.last_group.map_or("service".into(), |group| group.to_string());
    let gateway = refusals.last_gateway;
    let age = duration(snapshot.age(refusals.last_at));
    let count = refusals.count;
    let context = format!("the AMT relay refused {what} to {gateway} {age} ago ({count} so far): ");
    problem_from(&context, explanation)
}

fn stuck(gateway: &GatewayStatus, path: &PathStatus) -> Option<Finding> {
    let source = path.source.map(|source| format!(" for {source}")).unwrap_or_default();
    let peer = path.peer.map(|peer| format!(" to {}", peer.ip())).unwrap_or_default();
    let tunnel = format!("{}: the AMT tunnel{source}{peer}", gateway.name);
    let state = name_of(path.state);
    match (path.fault, path.state) {
        (None, TunnelState::Up) => None,
        (Some(fault), TunnelState::Up) => Some(problem_from(&format!("{tunnel}: "), fault.explanation())),
        (Some(fault), _) => Some(problem_from(
            &format!("{tunnel} is stuck ({state}): "),
            fault.explanation(),
        )),
        (None, TunnelState::Initial) => Some(note(format!("{tunnel} waits for DNS"), "run doctor again in a moment")),
        (None, _) => Some(problem(
            format!("{tunnel} is stuck ({state}): no relay has answered yet"),
            "check the relay's address, the route to it, and that UDP port 2268 is open",
        )),
    }
}
