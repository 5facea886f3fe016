//! Findings about the BGP speaker and the VPNs.

use std::collections::BTreeSet;

use mcastd_config::{Boundary, Family};

use super::{Finding, SHOWN_OF_A_KIND, losses, note, problem, problem_from};
use crate::bgp::{NeighborStatus, State};
use crate::cli::table::short_list;
use crate::membership::FilterMode;
use crate::mvpn::{FlowRow, InstanceStatus, Role};
use crate::state::snapshot::{Snapshot, VpnRows};
use crate::state::{MvpnStatus, TableId, VpnStatus, name_of};

/// `later` was read a moment after `earlier`, to see which counters move.
pub(super) fn examine(earlier: &Snapshot, later: &Snapshot) -> Vec<Finding> {
    let Some((before, after)) = earlier.status.mvpn.as_ref().zip(later.status.mvpn.as_ref()) else {
        return Vec::new();
    };
    let mut findings: Vec<_> = after.faults.iter().map(|fault| problem_from("", fault)).collect();
    findings.extend(after.neighbors.iter().filter_map(session).take(SHOWN_OF_A_KIND));
    findings.extend(strangers(before, after));
    for vpn in &after.vpns {
        let context = format!("VPN {}: ", vpn.name);
        findings.extend(vpn.fault.iter().map(|fault| problem_from(&context, fault)));
        findings.extend(vpn.reaches_core.then(|| open_core(vpn)));
        let Some(old) = before.vpns.iter().find(|old| old.id == vpn.id) else {
            continue;
        };
        findings.extend(losses(
            &format!("{context}packets to other PEs are dropped: "),
            old.data,
            vpn.data,
        ));
    }
    findings.extend(
        later
            .instances()
            .flat_map(|(vpn, instance, rows)| self::instance(earlier, vpn, instance, rows)),
    );
    findings
}

fn session(neighbor: &NeighborStatus) -> Option<Finding> {
    let error = neighbor
        .last_error
        .as_ref()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    let remedy = match neighbor.state {
        State::Established => return None,
        State::Idle => "raise `max-prefixes`, or filter what the neighbour sends",
        _ => "check that it lists us, the route to it, TCP port 179, and that `as` and `password` are the same on both",
    };
    Some(problem(
        format!(
            "no BGP session with {} ({}){error}",
            neighbor.address,
            name_of(neighbor.state)
        ),
        remedy,
    ))
}

fn open_core(VpnStatus { name, .. }: &VpnStatus) -> Finding {
    note(
        format!("VPN {name}: its customers' unicast is routed into the core, where they could play a PE"),
        format!("run `ip route add unreachable default metric 4278198272 vrf {name}`, and the same with `-6`"),
    )
}

fn strangers(before: &MvpnStatus, after: &MvpnStatus) -> Option<Finding> {
    let (old, new) = (before.dropped, after.dropped);
    (new.unknown_tunnel > old.unknown_tunnel || new.unknown_pe > old.unknown_pe).then(|| {
        problem(
            "tunnel packets arrive with an unknown label or group, or from an unknown PE or a VRF, and are dropped",
            "check that route targets match in both directions, and that no NAT lies between the PEs",
        )
    })
}

fn instance(earlier: &Snapshot, vpn: &VpnStatus, instance: &InstanceStatus, rows: &VpnRows) -> Vec<Finding> {
    let (name, family) = (&vpn.name, instance.family);
    if vpn.table.is_none() && vpn.fault.is_none() {
        let remedy =
            format!("run `ip link add {name} up type vrf table NUMBER`, and move the site's interfaces into it");
        return vec![problem(
            format!("VPN {name}: there is no VRF device of this name"),
            remedy,
        )];
    }
    let describe = |flow: &FlowRow| format!("VPN {name}: {} from {}", flow.channel.group, flow.channel.source);
    let hindered = rows.flows.iter().filter_map(|flow| {
        let asker = if flow.role == Role::Root {
            "another PE"
        } else {
            "the site"
        };
        Some(problem_from(
            &format!("{} is joined by {asker}, but ", describe(flow)),
            flow.fault?.explanation(),
        ))
    });
    let mut findings: Vec<_> = hindered.take(SHOWN_OF_A_KIND).collect();
    let old_flows = earlier.vpns.get(&(vpn.id, family)).map_or(&[][..], |rows| &rows.flows);
    let is_silent = |flow: &&FlowRow| {
        let old = old_flows.binary_search_by_key(&(flow.role, flow.channel), |old| (old.role, old.channel));
        flow.fault.is_none() && old.is_ok_and(|at| old_flows[at].packets == flow.packets)
    };
    let silent = rows.flows.iter().filter(is_silent).filter_map(|flow| {
        let cause = format!(
            "{} is joined at {}, but no data arrives",
            describe(flow),
            flow.upstream?
        );
        Some(problem(
            cause,
            "run doctor on that PE, and check that the core passes UDP port 6635, or GRE to groups",
        ))
    });
    findings.extend(silent.take(SHOWN_OF_A_KIND));
    if family == Family::Ipv4
        && earlier
            .status
            .link(&vpn.interface)
            .is_some_and(|link| link.rp_filter != 0)
    {
        findings.push(problem(
            format!("VPN {name}: rp_filter drops the other sites' streams, unless the VRF has unicast routes to them"),
            "run `sysctl -w net.ipv4.conf.all.rp_filter=0`, and filter on single interfaces instead",
        ));
    }
    if instance.is_attached && instance.members == 0 {
        findings.push(note(
            format!("VPN {name}: no other PE is known for {family}"),
            "check the route targets on both sides",
        ));
    }
    if instance.waiting_tunnels > 0 {
        let cause = format!(
            "VPN {name}: {} selective tunnels are held back",
            instance.waiting_tunnels
        );
        findings.push(note(
            cause,
            "raise `tunnel-limit` or `per-item-tunnel-limit`, or enlarge the group pool",
        ));
    }
    findings.extend(sourceless(earlier, vpn, family, rows));
    findings
}

/// Any-source groups for which neither the site nor another PE has a source.
fn sourceless(snapshot: &Snapshot, vpn: &VpnStatus, family: Family, rows: &VpnRows) -> Option<Finding> {
    let table = TableId {
        family,
        vrf: Some(vpn.table?),
    };
    let routed = snapshot
        .routes
        .rows
        .iter()
        .filter(|(its, _)| *its == table)
        .map(|(_, route)| route.channel.group);
    let fed: BTreeSet<_> = rows.flows.iter().map(|flow| flow.channel.group).chain(routed).collect();
    let wanted = snapshot
        .status
        .ports
        .iter()
        .filter(|port| port.table == table)
        .filter_map(|port| snapshot.groups.get(&port.id));
    let any_source = wanted
        .flatten()
        .filter(|row| row.filter().mode == FilterMode::Exclude)
        .map(|row| row.group);
    let groups: BTreeSet<_> = any_source
        .filter(|&group| !fed.contains(&group) && !Boundary::site().stops(group))
        .collect();
    (!groups.is_empty()).then(|| {
        note(
            format!(
                "VPN {}: no PE announces an active source of {}",
                vpn.name,
                short_list(groups, SHOWN_OF_A_KIND)
            ),
            "check that the source is sending, and that its PE has `is-sender-site` and a route to it",
        )
    })
}
