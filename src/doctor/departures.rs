//! Follows each routed stream from the kernel's route to the wire.

use super::evidence::{ENOUGH_PACKETS, Evidence, is_for_discovery};
use super::{Finding, SHOWN_OF_A_KIND, problem};
use crate::proxy::{Channel, PortId};
use crate::state::snapshot::Snapshot;
use crate::state::{PortStatus, RouteRow};

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in &evidence.steady {
        for &output in &route.outputs {
            if let Some(finding) = leaving(evidence, route, output) {
                findings.push(finding);
            }
            if findings.len() == SHOWN_OF_A_KIND {
                return findings;
            }
        }
    }
    findings
}

fn leaving(evidence: &Evidence<'_>, route: &RouteRow, output: PortId) -> Option<Finding> {
    let status = &evidence.snapshot.status;
    let input = status.port(route.input)?;
    let output = status.port(output)?;
    // LANs are full of discovery traffic that is not meant to go anywhere.
    let is_static = input
        .static_routes
        .iter()
        .any(|(_, groups)| groups.contains(&route.channel.group));
    if (output.is_upstream() && !is_static) || !evidence.routed.contains_key(&route.channel) {
        return None;
    }
    let finding = obstacle(evidence, route.channel, input, output)?;
    // Devices that both send and listen are looking for each other, and may well be kept to their own LAN.
    let is_discovery = is_for_discovery(route.channel.group) || sender_listens(evidence.snapshot, route);
    Some(finding.if_serious(is_static || !is_discovery))
}

fn obstacle(evidence: &Evidence<'_>, channel: Channel, input: &PortStatus, output: &PortStatus) -> Option<Finding> {
    let Channel { source, group } = channel;
    let from = &input.name;
    let to = &output.name;
    let link = evidence.snapshot.status.link(to)?;
    let arrived = evidence.arrival_of(channel, input)?;
    let has_departed = evidence.has_departed(link.index, channel);
    let cause = format!("{group} from {source} arrives on {from}, but does not leave on {to}");

    let ttl = arrived.hop_limit;
    // Each link between the kernel's tables is a hop.
    let mut trunks: Vec<_> = [&input.trunk, &output.trunk].into_iter().flatten().collect();
    if input.trunk == output.trunk {
        trunks.clear();
    }
    let threshold = output.ttl_threshold.max(1 + trunks.len() as u8);
    // The TTL on the wire says nothing once a rule has raised it.
    if !has_departed && ttl <= threshold {
        let remedy = match output.ttl_threshold {
            1 => "raise the TTL at the sender, or in the firewall's prerouting chain",
            _ => "raise the TTL at the sender, or lower `ttl-threshold`",
        };
        return Some(problem(
            format!("{cause}: its TTL is {ttl}, and must be above {threshold}"),
            remedy,
        ));
    }

    let length = arrived.unfragmentable_length;
    let mtu = link.mtu;
    if length > mtu as usize {
        return Some(problem(
            format!("{cause}: its packets of {length} bytes may not be fragmented, and the MTU is {mtu}"),
            format!("raise the MTU of {to} to {length}, or have the sender use smaller packets"),
        ));
    }

    if !has_departed && arrived.packets >= ENOUGH_PACKETS {
        let way = match trunks.first() {
            Some(trunk) => format!("from {from} to {to}, and into and out of {trunk}*,"),
            None => format!("from {from} to {to}"),
        };
        return Some(problem(
            format!("{cause}: it is routed, and then dropped, most likely by the firewall's forward chain"),
            format!("accept {group} {way} in the forward chain (see `nft list ruleset`)"),
        ));
    }
    None
}

/// Whether the route's source has joined the group that it sends to.
fn sender_listens(snapshot: &Snapshot, route: &RouteRow) -> bool {
    snapshot
        .groups_of(route.input)
        .iter()
        .filter(|row| row.group == route.channel.group)
        .filter_map(|row| row.learnt.as_ref())
        .any(|group| group.last_reporter == route.channel.source)
}
