//! Follows each routed stream from the kernel's route to the wire.

use super::evidence::{ENOUGH_PACKETS, Evidence, is_for_discovery};
use super::{Finding, SHOWN_OF_A_KIND, problem};
use crate::proxy::{Channel, PortId};
use crate::state::RouteRow;

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let outputs = evidence
        .steady
        .iter()
        .flat_map(|&route| route.outputs.iter().map(move |&output| (route, output)));
    outputs
        .filter_map(|(route, output)| leaving(evidence, route, output))
        .take(SHOWN_OF_A_KIND)
        .collect()
}

fn leaving(evidence: &Evidence<'_>, route: &RouteRow, output: PortId) -> Option<Finding> {
    let status = &evidence.snapshot.status;
    let (input, output) = (status.port(route.input)?, status.port(output)?);
    // LANs are full of discovery traffic that is not meant to go anywhere.
    if output.upstream().is_some() || !evidence.routed.contains_key(&route.channel) {
        return None;
    }
    let (name, link, Channel { source, group }) = (&output.name, status.link(&output.name)?, route.channel);
    let arrived = evidence
        .arrivals_on(input, group)
        .find(|sighting| sighting.channel == route.channel)?;
    // The TTL on the wire says nothing once a rule has raised it.
    let has_departed = evidence.has_departed(link.index, route.channel);
    let cause = format!(
        "{group} from {source} arrives on {}, but does not leave on {name}",
        input.name
    );
    let finding = if !has_departed && arrived.hop_limit <= output.ttl_threshold {
        let (ttl, threshold) = (arrived.hop_limit, output.ttl_threshold);
        let remedy = match threshold {
            1 => "raise the TTL at the sender, or in the firewall's prerouting chain",
            _ => "raise the TTL at the sender, or lower `ttl-threshold`",
        };
        problem(
            format!("{cause}: its TTL is {ttl}, and must be above {threshold}"),
            remedy,
        )
    } else if arrived.unfragmentable_length > link.mtu as usize {
        let (length, mtu) = (arrived.unfragmentable_length, link.mtu);
        problem(
            format!("{cause}: its packets of {length} bytes may not be fragmented, and the MTU is {mtu}"),
            format!("raise the MTU of {name} to {length}, or have the sender use smaller packets"),
        )
    } else if !has_departed && arrived.packets >= ENOUGH_PACKETS {
        problem(
            format!("{cause}: it is routed, and then dropped, most likely by the firewall's forward chain"),
            format!(
                "accept {group} from {} to {name} in the forward chain (see `nft list ruleset`)",
                input.name
            ),
        )
    } else {
        return None;
    };
    // Devices that both send and listen are looking for each other, and may well be kept to their own LAN.
    let mut groups_at_input = evidence.snapshot.groups.get(&input.id).into_iter().flatten();
    let senders_listen = groups_at_input.any(|row| {
        row.learnt
            .as_ref()
            .is_some_and(|it| row.group == group && it.last_reporter == source)
    });
    Some(finding.if_serious(!is_for_discovery(group) && !senders_listen))
}
