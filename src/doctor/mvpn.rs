//! Findings about the VPNs.

use std::collections::BTreeSet;

use mcastd_config::{Boundary, Family, TunnelType};

use super::{Finding, SHOWN_OF_A_KIND, bgp, losses, mpls, note, problem, problem_from};
use crate::built;
use crate::membership::FilterMode;
use crate::mvpn::{FlowRow, Role, TunnelRow};
use crate::state::snapshot::{Snapshot, VpnInstance};
use crate::state::{CoreCounters, MvpnStatus, TableId, VpnStatus};
use crate::text::short_list;

/// `later` was read a moment after `earlier`, to see which counters move.
pub(super) fn examine(earlier: &Snapshot, later: &Snapshot) -> Vec<Finding> {
    let (Some(before), Some(after)) = (&earlier.status.mvpn, &later.status.mvpn) else {
        return Vec::new();
    };
    let mut findings: Vec<_> = after.faults.iter().map(|fault| problem_from("", fault)).collect();
    findings.extend(bgp::examine(after));
    // A socket or a link that is lacking explains the protocols' troubles, and those explain the trees'.
    let mut are_trees_explained = !after.faults.is_empty();
    if built::MPLS && after.faults.is_empty() {
        let of_protocols = mpls::examine(&before.mpls, &after.mpls);
        are_trees_explained = of_protocols.iter().any(|finding| finding.is_problem);
        findings.extend(of_protocols);
    }
    if drops_strangers(before.dropped, after.dropped) {
        findings.push(problem(
            "tunnel packets arrive with an unknown label or group, or from an unknown PE or a VRF, and are dropped",
            "check that route targets match in both directions, and that no NAT lies between the PEs",
        ));
    }
    for vpn in &after.vpns {
        findings.extend(examine_vpn(before, vpn));
    }
    for instance in later.instances() {
        findings.extend(examine_instance(earlier, instance));
        if !are_trees_explained {
            let broken_tunnels = instance
                .rows
                .tunnels
                .iter()
                .filter_map(|tunnel| broken(instance.vpn, tunnel));
            findings.extend(broken_tunnels.take(SHOWN_OF_A_KIND));
        }
    }
    findings
}

fn drops_strangers(old: CoreCounters, new: CoreCounters) -> bool {
    new.unknown_tunnel > old.unknown_tunnel || new.unknown_pe > old.unknown_pe
}

fn examine_vpn(before: &MvpnStatus, vpn: &VpnStatus) -> Vec<Finding> {
    let name = &vpn.name;
    let mut findings = Vec::new();
    if let Some(fault) = &vpn.fault {
        findings.push(problem_from(&format!("VPN {name}: "), fault));
    }
    if vpn.reaches_core {
        findings.push(note(
            format!("VPN {name}: its customers' unicast is routed into the core, where they could play a PE"),
            format!("run `ip route add unreachable default metric 4278198272 vrf {name}`, and the same with `-6`"),
        ));
    }
    if let Some(old) = before.vpns.iter().find(|old| old.id == vpn.id) {
        let context = format!("VPN {name}: packets to other PEs are dropped: ");
        findings.extend(losses(&context, old.data, vpn.data));
    }
    findings
}

fn examine_instance(earlier: &Snapshot, instance: VpnInstance<'_>) -> Vec<Finding> {
    let VpnInstance { vpn, status, rows } = instance;
    let name = &vpn.name;
    let family = status.family;
    if vpn.table.is_none() && vpn.fault.is_none() {
        return vec![problem(
            format!("VPN {name}: there is no VRF device of this name"),
            format!("run `ip link add {name} up type vrf table NUMBER`, and move the site's interfaces into it"),
        )];
    }

    let mut findings = Vec::new();
    let blocked_flows = rows.flows.iter().filter_map(|flow| blocked(vpn, flow));
    findings.extend(blocked_flows.take(SHOWN_OF_A_KIND));

    if let Some(old_rows) = earlier.vpns.get(&(vpn.id, family)) {
        let broken_tunnels = rows.tunnels.iter().filter(|tunnel| tunnel.fault.is_some());
        let cut_off: BTreeSet<_> = broken_tunnels.map(|tunnel| Some(tunnel.key.root)).collect();
        let unexplained = rows.flows.iter().filter(|flow| !cut_off.contains(&flow.upstream));
        let silent_flows = unexplained.filter_map(|flow| silent(vpn, &old_rows.flows, flow));
        findings.extend(silent_flows.take(SHOWN_OF_A_KIND));
    }

    let device = earlier.status.link(&vpn.interface);
    if family == Family::Ipv4 && device.is_some_and(|link| link.rp_filter != 0) {
        findings.push(problem(
            format!("VPN {name}: rp_filter drops the other sites' streams, unless the VRF has unicast routes to them"),
            "run `sysctl -w net.ipv4.conf.all.rp_filter=0`, and filter on single interfaces instead",
        ));
    }
    if status.is_attached && status.members == 0 && !status.is_open {
        findings.push(note(
            format!(
                "VPN {name}: no other PE is known for {family}{}",
                foreign_targets(earlier)
            ),
            "check the route targets on both sides",
        ));
    }
    if status.waiting_tunnels > 0 {
        findings.push(note(
            format!("VPN {name}: {} selective tunnels are held back", status.waiting_tunnels),
            "raise `tunnel-limit` or `per-item-tunnel-limit`, or enlarge the group pool",
        ));
    }
    if let Some(finding) = sourceless(earlier, instance) {
        findings.push(finding);
    }
    findings
}

/// One of them may be what the VPN was meant to import.
fn foreign_targets(snapshot: &Snapshot) -> String {
    let neighbors = snapshot.status.mvpn.iter().flat_map(|mvpn| &mvpn.neighbors);
    let targets: BTreeSet<_> = neighbors.flat_map(|neighbor| &neighbor.foreign_targets).collect();
    if targets.is_empty() {
        return String::new();
    }
    let targets = short_list(targets, SHOWN_OF_A_KIND);
    format!(", and no VPN imports the routes that came with {targets}")
}

fn describe(vpn: &VpnStatus, flow: &FlowRow) -> String {
    format!("VPN {}: {} from {}", vpn.name, flow.channel.group, flow.channel.source)
}

fn blocked(vpn: &VpnStatus, flow: &FlowRow) -> Option<Finding> {
    let fault = flow.fault?;
    let asker = match flow.role {
        Role::Root => "another PE",
        Role::Leaf => "the site",
    };
    let context = format!("{} is joined by {asker}, but ", describe(vpn, flow));
    Some(problem_from(&context, fault.explanation()))
}

fn broken(vpn: &VpnStatus, tunnel: &TunnelRow) -> Option<Finding> {
    let fault = tunnel.fault?;
    let context = format!("VPN {}: the tree {} is incomplete: ", vpn.name, tunnel.tree()?);
    Some(problem_from(&context, fault.explanation()))
}

/// A flow that is joined at another PE, and whose counter stands still. `old_flows` are in the order of their keys.
fn silent(vpn: &VpnStatus, old_flows: &[FlowRow], flow: &FlowRow) -> Option<Finding> {
    let upstream_pe = flow.upstream?;
    let key = |flow: &FlowRow| (flow.role, flow.channel);
    let position = old_flows.binary_search_by_key(&key(flow), key).ok()?;
    if flow.fault.is_some() || flow.packets != old_flows[position].packets {
        return None;
    }
    let remedy = match flow.tunnel {
        Some((TunnelType::MldpP2mp | TunnelType::MldpMp2mp | TunnelType::RsvpTeP2mp | TunnelType::Bier, _)) => {
            "run doctor on that PE, and check that each router in the core switches labels, with an MTU to match"
        }
        _ => "run doctor on that PE, and check that the core passes UDP port 6635, or GRE to groups",
    };
    Some(problem(
        format!(
            "{} is joined at {upstream_pe}, but no data arrives",
            describe(vpn, flow)
        ),
        remedy,
    ))
}

/// Any-source groups for which neither the site nor another PE has a source.
fn sourceless(snapshot: &Snapshot, instance: VpnInstance<'_>) -> Option<Finding> {
    let table = TableId {
        family: instance.status.family,
        vrf: Some(instance.vpn.table?),
    };
    let mut with_source: BTreeSet<_> = instance.rows.flows.iter().map(|flow| flow.channel.group).collect();
    for (route_table, route) in &snapshot.routes.rows {
        if *route_table == table {
            with_source.insert(route.channel.group);
        }
    }

    let site = Boundary::site();
    let ports = snapshot.status.ports.iter().filter(|port| port.table == table);
    let groups: BTreeSet<_> = ports
        .flat_map(|port| snapshot.groups_of(port.id))
        .filter(|row| row.filter().mode == FilterMode::Exclude)
        .map(|row| row.group)
        .filter(|&group| !with_source.contains(&group) && !site.stops(group))
        .collect();
    if groups.is_empty() {
        return None;
    }
    let groups = short_list(groups, SHOWN_OF_A_KIND);
    if instance.status.has_shared_trees {
        return Some(note(
            format!(
                "VPN {}: nothing comes down the shared tree of {groups}",
                instance.vpn.name
            ),
            "check that the source is sending, that `show pim` has an RP, and that a sender site has a route to that",
        ));
    }
    Some(note(
        format!(
            "VPN {}: no PE announces an active source of {groups}",
            instance.vpn.name
        ),
        "check that the source is sending, and that its PE has `is-sender-site` and a route to it",
    ))
}
