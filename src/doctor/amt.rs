//! Findings about the AMT relay and gateways.

use mcastd_config::{Boundary, Family};

use super::interfaces::RECENT;
use super::{Finding, SHOWN_OF_A_KIND, losses, note, problem, problem_from};
use crate::amt::gateway::{PathStatus, TunnelState};
use crate::cli::units::duration;
use crate::state::snapshot::Snapshot;
use crate::state::{AmtStatus, GatewayStatus, LocalJoin, PortStatus, RelayStatus, Sighting, name_of};

/// `later` was read a moment after the snapshot, to see which counters move.
pub(super) fn examine(snapshot: &Snapshot, later: &AmtStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some((before, after)) = snapshot.status.amt.relay.as_ref().zip(later.relay.as_ref()) {
        findings.extend(relay(snapshot, before, after));
    }
    for after in &later.gateways {
        findings.extend(
            after
                .fault
                .iter()
                .map(|fault| problem_from(&format!("{}: ", after.name), fault)),
        );
        findings.extend(
            after
                .paths
                .iter()
                .filter_map(|path| stuck(after, path))
                .take(SHOWN_OF_A_KIND),
        );
    }
    findings
}

/// Local programs that get nothing where they have joined, and from where no gateway is asked.
pub(super) fn misplaced_players(snapshot: &Snapshot, joins: &[LocalJoin], sightings: &[Sighting]) -> Vec<Finding> {
    let status = &snapshot.status;
    let Some(gateway) = status.amt.gateways.first().map(|gateway| &gateway.name) else {
        return Vec::new();
    };
    let site = Boundary::site();
    let is_misplaced = |LocalJoin { index, group, .. }: &&LocalJoin| {
        let has_data = sightings
            .iter()
            .any(|seen| (seen.index, seen.channel.group) == (*index, *group));
        let is_this_lan = |port: &PortStatus| {
            port.downstream().is_some() && status.link(&port.name).is_some_and(|link| link.index == *index)
        };
        let is_proxied = status
            .ports
            .iter()
            .any(|port| port.family() == Family::of(*group) && is_this_lan(port));
        !has_data && !is_proxied && !site.stops(*group)
    };
    let finding = |LocalJoin { link, group, .. }: &LocalJoin| {
        let route = Family::of(*group).pick(
            format!("ip route add {group} dev {gateway}"),
            format!("ip -6 route add multicast {group} dev {gateway} table local"),
        );
        problem(
            format!(
                "a program on this box has joined {group} on {link}, where nothing arrives, and not on {gateway}: \
                 a player that names no interface gets the default route's"
            ),
            format!("have it name the interface {gateway}, or run `{route}` and start it again"),
        )
    };
    joins
        .iter()
        .filter(is_misplaced)
        .take(SHOWN_OF_A_KIND)
        .map(finding)
        .collect()
}

fn relay(snapshot: &Snapshot, before: &RelayStatus, after: &RelayStatus) -> Vec<Finding> {
    let mut findings = Vec::from_iter(after.fault.as_ref().map(|fault| problem_from("", fault)));
    findings.extend(after.missing_addresses.iter().map(|address| {
        problem(
            format!("the AMT relay's `local-address` {address} is on no interface"),
            "add it to one; behind NAT, the public address belongs in `advertised-address`",
        )
    }));
    let is_current = |at| snapshot.age(at) <= RECENT && Some(at) >= snapshot.status.relay_changed_at;
    for (reason, refusals) in after
        .statistics
        .refusals
        .iter()
        .filter(|(_, it)| is_current(it.last_at))
    {
        let what = refusals.last_group.map_or("service".into(), |group| group.to_string());
        let (gateway, age) = (refusals.last_gateway, duration(snapshot.age(refusals.last_at)));
        let context = format!(
            "the AMT relay refused {what} to {gateway} {age} ago ({} so far): ",
            refusals.count
        );
        findings.extend(
            reason
                .explanation()
                .map(|explanation| problem_from(&context, explanation)),
        );
    }
    findings.extend(losses("the AMT relay drops packets: ", before.data, after.data));
    findings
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
