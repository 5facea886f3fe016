//! Findings about one interface and its IGMP or MLD.

use std::time::Duration;

use mcastd_config::Family;

use super::{Finding, note, problem, problem_from};
use crate::cli::snapshot::Snapshot;
use crate::cli::units::duration;
use crate::membership::{Reason, RefusalCount};
use crate::report::{Condition, DownstreamStatus, PortStatus, RoleStatus, UpstreamStatus};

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
        Condition::Down => problem(format!("{name}: the interface is down"), format!("run `ip link set {name} up`")),
        Condition::NoCarrier => {
            problem(format!("{name}: the link is down, as it has no carrier"), "check the cable and the far end")
        }
        Condition::Ipv6Disabled => note(
            format!("{name}: IPv6 is disabled, so MLD does not run"),
            format!("set net.ipv6.conf.{name}.disable_ipv6=0, or remove the interface from MLD"),
        ),
        Condition::Failed(fault) => problem_from(&format!("{name}: "), fault),
        Condition::Up => {
            let mut findings = refusals(snapshot, port);
            match &port.role {
                RoleStatus::Downstream(downstream) => findings.extend(lost_election(port, downstream)),
                RoleStatus::Upstream(upstream) => findings.extend(silent_provider(snapshot, port, upstream)),
                RoleStatus::Relay | RoleStatus::Vpn => {}
            }
            return findings;
        }
    };
    vec![unusable]
}

fn refusals(snapshot: &Snapshot, port: &PortStatus) -> Vec<Finding> {
    let recent = RECENT.max(port.downstream().map_or(RECENT, |downstream| downstream.query_interval * 2));
    let refusals = port.statistics.refusals.iter().filter(|(_, refusals)| snapshot.age(refusals.last_at) <= recent);
    let finding = |(reason, refusals): (&Reason, &RefusalCount)| {
        let what = refusals.last.group.map_or("a message".into(), |group| group.to_string());
        let (sender, age, count) = (refusals.last.sender, duration(snapshot.age(refusals.last_at)), refusals.count);
        problem_from(
            &format!("{}: refused {what} from {sender} {age} ago ({count} so far): ", port.name),
            reason.explanation(),
        )
    };
    refusals.map(finding).collect()
}

fn lost_election(port: &PortStatus, downstream: &DownstreamStatus) -> Option<Finding> {
    let querier = downstream.other_querier.filter(|_| downstream.held_back)?;
    if downstream.stands_by {
        return Some(note(
            format!("{}: another multicast router, {querier}, is the querier, and we stand by", port.name),
            "if the picture is black, run doctor there",
        ));
    }
    Some(problem(
        format!("{}: another querier, {querier}, has won the election, so we forward nothing here", port.name),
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
    let cause =
        format!("{}: no {} query heard upstream for {}", port.name, port.family().protocol(), duration(silence));
    let remedy = "check that this is the provider's multicast link or VLAN; \
                  if the provider never queries, set `refresh-interval: 60`";
    Some(match overdue && port.groups > 0 {
        true => problem(format!("{cause}, so the provider may expire our groups"), remedy),
        false if overdue => note(cause, remedy),
        false => note(format!("{cause}; one is usual every {}", duration(upstream.query_interval)), remedy),
    })
}
