//! Findings about one interface and its IGMP or MLD.

use std::time::Duration;

use mcastd_config::Family;

use super::evidence::is_for_discovery;
use super::{Finding, SHOWN_OF_A_KIND, note, problem, problem_from, versions};
use crate::membership::{Reason, RefusalCount};
use crate::state::snapshot::Snapshot;
use crate::state::{Condition, DownstreamStatus, PortStatus, RoleStatus, UpstreamStatus};
use crate::text::duration;

/// A host that still wants what was refused asks again at each query.
pub(super) const RECENT: Duration = Duration::from_secs(300);

pub(super) fn examine(snapshot: &Snapshot) -> Vec<Finding> {
    let mut findings = Vec::new();
    for pattern in &snapshot.status.unmatched_patterns {
        findings.push(note(
            format!("{pattern}: no interface matches the pattern"),
            "if one should, compare it with `ip -br link`; a port of a bridge or bond never matches",
        ));
    }
    let mut of_matches = Vec::new();
    for port in &snapshot.status.ports {
        match &port.pattern {
            None => findings.extend(examine_port(snapshot, port)),
            Some(_) => of_matches.extend(examine_port(snapshot, port).into_iter().map(|finding| {
                // Of the many links that a pattern takes, some are always switched off.
                finding.if_serious(!matches!(port.condition, Condition::Down | Condition::NoCarrier))
            })),
        }
    }
    let (problems, notes): (Vec<_>, Vec<_>) = of_matches.into_iter().partition(|finding| finding.is_problem);
    findings.extend(problems);
    findings.extend(notes.into_iter().take(SHOWN_OF_A_KIND));
    findings
}

fn examine_port(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    let name = &port.name;
    let unusable = match &port.condition {
        // The findings about its VPN say why.
        Condition::Absent if matches!(port.role, RoleStatus::Vpn) => return Vec::new(),
        Condition::Absent => problem(
            format!("{name}: the interface is absent"),
            "create it, or correct its name in the configuration (`ip -br link` lists them)",
        ),
        Condition::Down => problem(
            format!("{name}: the interface is down"),
            format!("run `ip link set {name} up`"),
        ),
        Condition::NoCarrier => problem(
            format!("{name}: the link is down, as it has no carrier"),
            "check the cable and the far end",
        ),
        Condition::Ipv6Disabled if matches!(port.role, RoleStatus::Register) => return Vec::new(),
        Condition::Ipv6Disabled => without_ipv6(snapshot, name),
        Condition::Failed(fault) => problem_from(&format!("{name}: "), fault),
        Condition::Up => return running(snapshot, port),
    };
    vec![unusable]
}

fn without_ipv6(snapshot: &Snapshot, name: &str) -> Finding {
    // sysctl knows no alternative names, and takes a dot in a name for a separator unless the key has slashes.
    let kernel_name = snapshot.status.link(name).map_or(name, |link| &link.kernel_name);
    note(
        format!("{name}: IPv6 is disabled, so MLD does not run"),
        format!("run `sysctl -w net/ipv6/conf/{kernel_name}/disable_ipv6=0`, or remove the interface from MLD"),
    )
}

fn running(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    if let Some(finding) = enslaved(snapshot, port) {
        return vec![finding];
    }
    let mut findings = refusals(snapshot, port);
    match &port.role {
        RoleStatus::Downstream(downstream) => {
            if findings.is_empty()
                && let Some(finding) = versions::held_down(snapshot, port)
            {
                findings.push(finding);
            }
            if let Some(finding) = lost_election(port, downstream) {
                findings.push(finding);
            }
            if let Some(finding) = silent_lan(snapshot, port) {
                findings.push(finding);
            }
        }
        RoleStatus::Upstream(upstream) => {
            if let Some(finding) = silent_provider(snapshot, port, upstream) {
                findings.push(finding);
            }
        }
        RoleStatus::Static | RoleStatus::Relay | RoleStatus::Vpn | RoleStatus::Pim | RoleStatus::Register => {}
    }
    findings
}

fn enslaved(snapshot: &Snapshot, port: &PortStatus) -> Option<Finding> {
    let name = &port.name;
    let master = snapshot.status.link(name)?.master.as_ref()?;
    Some(problem(
        format!("{name}: the interface is a port of {master}, which takes all that arrives on it"),
        format!("list {master} in its place"),
    ))
}

fn refusals(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (&reason, refusals) in &port.statistics.refusals {
        if is_current(snapshot, port, refusals) && !is_overcome(snapshot, port, refusals) {
            findings.push(refused(snapshot, port, reason, refusals));
        }
    }
    findings
}

/// Whether the last of them is recent, and came under the interface's present settings.
fn is_current(snapshot: &Snapshot, port: &PortStatus, refusals: &RefusalCount) -> bool {
    let recent = match port.downstream() {
        Some(downstream) => RECENT.max(downstream.query_interval * 2),
        None => RECENT,
    };
    // A changed interface is queried at once, so what is still refused shows again.
    let is_outdated = port
        .reconfigured_at
        .is_some_and(|changed_at| refusals.last_at < changed_at);
    snapshot.age(refusals.last_at) <= recent && !is_outdated
}

/// Whether the group has been joined since it was refused.
fn is_overcome(snapshot: &Snapshot, port: &PortStatus, refusals: &RefusalCount) -> bool {
    let mut rows = snapshot.groups_of(port.id).iter();
    rows.any(|row| Some(row.group) == refusals.last.group && row.since() > refusals.last_at)
}

fn refused(snapshot: &Snapshot, port: &PortStatus, reason: Reason, refusals: &RefusalCount) -> Finding {
    let RefusalCount { count, last, last_at } = *refusals;
    let what = last.group.map_or("a message".into(), |group| group.to_string());
    let age = duration(snapshot.age(last_at));
    let refusal = format!(
        "{}: refused {what} from {} {age} ago ({count} so far): ",
        port.name, last.sender
    );
    match (reason, last.group) {
        (Reason::AnySourceInSsmRange, Some(group)) => versions::join_without_source(snapshot, port, group, &refusal),
        (_, Some(group)) => problem_from(&refusal, reason.explanation()).if_serious(!is_for_discovery(group)),
        // From the unspecified address, it is a switch's query, which costs no viewer anything.
        (_, None) => problem_from(&refusal, reason.explanation()).if_serious(!last.sender.is_unspecified()),
    }
}

fn silent_lan(snapshot: &Snapshot, port: &PortStatus) -> Option<Finding> {
    let has_igmp = |other: &PortStatus| other.name == port.name && other.family() == Family::Ipv4;
    // Many LANs have no IPv6 at all.
    let matters = port.family() == Family::Ipv4 || !snapshot.status.ports.iter().any(has_igmp);
    if !matters || port.statistics.received.report > 0 || port.groups > 0 {
        return None;
    }
    let name = &port.name;
    let protocol = port.family().protocol();
    let age = duration(snapshot.age(port.since));
    Some(note(
        format!("{name}: no {protocol} report has ever arrived, in {age}"),
        format!(
            "if a viewer is waiting there, check that it is on {name}, and the snooping or multicast filter of each switch and access point on the way"
        ),
    ))
}

fn lost_election(port: &PortStatus, downstream: &DownstreamStatus) -> Option<Finding> {
    if !downstream.held_back {
        return None;
    }
    let querier = downstream.other_querier?;
    if downstream.stands_by {
        return Some(note(
            format!(
                "{}: another multicast router, {querier}, is the querier, and we stand by",
                port.name
            ),
            "if the picture is black, run doctor there",
        ));
    }
    Some(problem(
        format!(
            "{}: another querier, {querier}, has won the election, so we forward nothing here",
            port.name
        ),
        "switch that querier off, give this interface the lower address, or set `forwarding: always`",
    ))
}

fn silent_provider(snapshot: &Snapshot, port: &PortStatus, upstream: &UpstreamStatus) -> Option<Finding> {
    let silent_since = match upstream.last_query {
        Some((_, heard_at)) => heard_at.max(port.since),
        None => port.since,
    };
    let silence = snapshot.age(silent_since);
    let overdue = silence > upstream.query_interval * 2;
    // Many providers have no IPv6 multicast at all.
    let matters = port.groups > 0 || port.family() == Family::Ipv4;
    if upstream.refreshes || !matters || (upstream.last_query.is_some() && !overdue) {
        return None;
    }
    let cause = format!(
        "{}: no {} query heard upstream for {}",
        port.name,
        port.family().protocol(),
        duration(silence)
    );
    let remedy = "check that this is the provider's multicast link or VLAN; \
                  if the provider never queries, set `refresh-interval: 60`";
    let finding = if !overdue {
        let interval = duration(upstream.query_interval);
        note(format!("{cause}; one is usual every {interval}"), remedy)
    } else if port.groups > 0 {
        problem(format!("{cause}, so the provider may expire our groups"), remedy)
    } else {
        note(cause, remedy)
    };
    Some(finding)
}
