//! Findings about one interface and its IGMP or MLD.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::Family;

use super::evidence::is_for_discovery;
use super::{Finding, note, problem, problem_from, versions};
use crate::cli::units::duration;
use crate::membership::{Reason, RefusalCount};
use crate::state::snapshot::Snapshot;
use crate::state::{Condition, DownstreamStatus, PortStatus, RoleStatus, UpstreamStatus};
use crate::time::Time;

/// A host that still wants what was refused asks again at each query.
pub(super) const RECENT: Duration = Duration::from_secs(300);

pub(super) fn examine(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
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
        Condition::Ipv6Disabled => note(
            format!("{name}: IPv6 is disabled, so MLD does not run"),
            format!("set net.ipv6.conf.{name}.disable_ipv6=0, or remove the interface from MLD"),
        ),
        Condition::Failed(fault) => problem_from(&format!("{name}: "), fault),
        Condition::Up => return running(snapshot, port),
    };
    vec![unusable]
}

fn running(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    if let Some(finding) = enslaved(snapshot, port) {
        return vec![finding];
    }
    let mut findings = refusals(snapshot, port);
    match &port.role {
        RoleStatus::Downstream(downstream) => {
            if findings.is_empty() {
                findings.extend(versions::held_down(snapshot, port));
            }
            findings.extend(lost_election(port, downstream));
            findings.extend(silent_lan(snapshot, port));
        }
        RoleStatus::Upstream(upstream) => findings.extend(silent_provider(snapshot, port, upstream)),
        RoleStatus::Relay | RoleStatus::Vpn => {}
    }
    findings
}

fn enslaved(snapshot: &Snapshot, port: &PortStatus) -> Option<Finding> {
    let (name, master) = (&port.name, snapshot.status.link(&port.name)?.master.as_ref()?);
    Some(problem(
        format!("{name}: the interface is a port of {master}, which takes all that arrives on it"),
        format!("list {master} in its place"),
    ))
}

fn refusals(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    let recent = RECENT.max(
        port.downstream()
            .map_or(RECENT, |downstream| downstream.query_interval * 2),
    );
    let mut findings = Vec::new();
    for (&reason, RefusalCount { count, last, last_at }) in &port.statistics.refusals {
        // A changed interface is queried at once, so what is still refused shows again.
        if snapshot.age(*last_at) > recent
            || Some(*last_at) < port.reconfigured_at
            || is_overcome(snapshot, port, last.group, *last_at)
        {
            continue;
        }
        let what = last.group.map_or("a message".into(), |group| group.to_string());
        let age = duration(snapshot.age(*last_at));
        let refusal = format!(
            "{}: refused {what} from {} {age} ago ({count} so far): ",
            port.name, last.sender
        );
        findings.push(match (reason, last.group) {
            (Reason::AnySourceInSsmRange, Some(group)) => {
                versions::join_without_source(snapshot, port, group, &refusal)
            }
            (_, Some(group)) => problem_from(&refusal, reason.explanation()).if_serious(!is_for_discovery(group)),
            // That is a switch's query, which costs no viewer anything.
            (_, None) => problem_from(&refusal, reason.explanation()).if_serious(!last.sender.is_unspecified()),
        });
    }
    findings
}

/// Whether the group has been joined since it was refused.
fn is_overcome(snapshot: &Snapshot, port: &PortStatus, group: Option<IpAddr>, refused_at: Time) -> bool {
    let mut rows = snapshot.groups.get(&port.id).into_iter().flatten();
    rows.any(|row| Some(row.group) == group && row.since() > refused_at)
}

fn silent_lan(snapshot: &Snapshot, port: &PortStatus) -> Option<Finding> {
    let has_igmp = |other: &PortStatus| other.name == port.name && other.family() == Family::Ipv4;
    // Many LANs have no IPv6 at all.
    let matters = port.family() == Family::Ipv4 || !snapshot.status.ports.iter().any(has_igmp);
    if !matters || port.statistics.received.report > 0 || port.groups > 0 {
        return None;
    }
    let (name, protocol, age) = (&port.name, port.family().protocol(), duration(snapshot.age(port.since)));
    Some(note(
        format!("{name}: no {protocol} report has ever arrived, in {age}"),
        format!(
            "if a viewer is waiting there, check that it is on {name}, and the snooping or multicast filter of each switch and access point on the way"
        ),
    ))
}

fn lost_election(port: &PortStatus, downstream: &DownstreamStatus) -> Option<Finding> {
    let querier = downstream.other_querier.filter(|_| downstream.held_back)?;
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
    let silence = snapshot.age(upstream.last_query.map_or(port.since, |(_, at)| at.max(port.since)));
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
    Some(match overdue && port.groups > 0 {
        true => problem(format!("{cause}, so the provider may expire our groups"), remedy),
        false if overdue => note(cause, remedy),
        false => note(
            format!("{cause}; one is usual every {}", duration(upstream.query_interval)),
            remedy,
        ),
    })
}
