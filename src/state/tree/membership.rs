//! The state of ietf-igmp-mld and ietf-igmp-mld-proxy.

use std::net::IpAddr;

use mcastd_config::{Family, Version};
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{counter, date_and_time, entries, merge};
use crate::membership::{Filter, FilterMode, MessageCounts, SourceSet, Statistics};
use crate::state::snapshot::Snapshot;
use crate::state::{Condition, GroupRow, PortStatus, SubscriptionRow};
use crate::time::Time;

/// The `expire` of what has no timer.
const NEVER: u64 = u32::MAX as u64;

pub fn add_protocol<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, entry: &mut Value) {
    let kind = entry["type"].as_str().unwrap_or_default().to_owned();
    let family = if kind.contains(":igmp") {
        Family::Ipv4
    } else {
        Family::Ipv6
    };
    let name = entry["name"].clone();
    let upstream = kind.ends_with("-proxy");
    let find = |interface: &Value| {
        let is_it = |port: &&PortStatus| port.family() == family && port.upstream().is_some() == upstream;
        let name = &interface[if upstream { "name" } else { "interface-name" }];
        snapshot
            .status
            .ports
            .iter()
            .filter(is_it)
            .find(|port| *name == port.name && interface["enabled"] != false)
    };
    if upstream {
        for interface in entries(entry, &format!("/{kind}/interfaces/interface")) {
            add_upstream(snapshot, lists, interface, find(interface));
        }
        return;
    }
    let enabled = entry[&kind]["global"]["enabled"] != false;
    let mut ports = Vec::new();
    for interface in entries(entry, &format!("/{kind}/interfaces/interface")) {
        let port = find(interface).filter(|_| enabled);
        add_downstream(snapshot, lists, family, interface, port);
        ports.extend(port);
    }
    let instance = snapshot
        .status
        .instances
        .iter()
        .find(|it| it.family == family && name == it.name);
    let mut statistics = statistics(&ports);
    statistics["discontinuity-time"] = json!(date_and_time(snapshot, snapshot.status.started));
    let global = json!({
        "entries-count": instance.map_or(0, |instance| instance.entries),
        "groups-count": instance.map_or(0, |instance| instance.groups),
        "statistics": statistics,
    });
    merge(&mut entry[&kind]["global"], global);
}

fn statistics(ports: &[&PortStatus]) -> Value {
    let all = || ports.iter().map(|port| &port.statistics);
    let counts = |part: fn(&Statistics) -> MessageCounts| {
        let MessageCounts {
            total,
            query,
            report,
            leave,
        } = all().map(part).sum();
        json!({"total": counter(total), "query": counter(query), "report": counter(report), "leave": counter(leave)})
    };
    let mut error = counts(|it| it.errors);
    error["checksum"] = counter(all().map(|it| it.checksum_errors).sum()).into();
    error["too-short"] = counter(all().map(|it| it.too_short).sum()).into();
    json!({"error": error, "received": counts(|it| it.received), "sent": counts(|it| it.sent)})
}

/// Our own state, which both roles share. An interface without a port is disabled.
fn add_status(snapshot: &Snapshot, interface: &mut Value, port: Option<&PortStatus>) {
    let Some(port) = port else {
        return merge(interface, json!({"mcastd:status": {"condition": "disabled"}}));
    };
    let refusals = port.statistics.refusals.iter().map(|(reason, refusals)| {
        json!({
            "reason": reason,
            "count": counter(refusals.count),
            "last-sender": refusals.last.sender,
            "last-group": refusals.last.group,
            "last-time": date_and_time(snapshot, refusals.last_at),
        })
    });
    let status = json!({
        "condition": port.condition.name(),
        "fault": if let Condition::Failed(fault) = &port.condition { Some(fault) } else { None },
        "changed": date_and_time(snapshot, port.since),
        "own-address": port.address,
        "messages-received": counter(port.statistics.received.total),
        "messages-dropped": counter(port.statistics.errors.total),
        "messages-sent": counter(port.statistics.sent.total),
        "send-failures": counter(port.send_failures),
        "refusal": refusals.collect::<Value>(),
    });
    interface["mcastd:status"] = status;
}

fn add_downstream<'a>(
    snapshot: &'a Snapshot,
    lists: &LongLists<'a>,
    family: Family,
    interface: &mut Value,
    port: Option<&PortStatus>,
) {
    let state = json!({
        "oper-status": if port.is_some_and(|port| port.condition == Condition::Up) { "up" } else { "down" },
        "querier": port.and_then(PortStatus::querier).unwrap_or(family.unspecified()),
    });
    merge(interface, state);
    add_status(snapshot, interface, port);
    let Some((port, downstream)) = port.and_then(|port| Some((port, port.downstream()?))) else {
        return;
    };
    let groups = snapshot.groups.get(&port.id).into_iter().flatten();
    let last_member = Some(downstream.last_member_query_interval.as_secs()).filter(|_| port.version > Version::V1);
    let in_use = json!({
        "version": port.version.number(family),
        "robustness-variable": downstream.robustness,
        "query-interval": downstream.query_interval.as_secs(),
        "query-max-response-time": downstream.query_response_interval.as_secs(),
        "last-member-query-interval": last_member,
        "require-router-alert": downstream.requires_router_alert,
        "joined-group": downstream.joined_groups,
    });
    merge(interface, in_use);
    let tracks_hosts = downstream.tracks_hosts;
    interface["group"] = lists.defer(groups.map(move |row| group(snapshot, family, row, tracks_hosts)));
}

fn host(address: IpAddr, filter: &Filter) -> Value {
    json!({"host-address": address, "host-filter-mode": filter.mode})
}

fn group(snapshot: &Snapshot, family: Family, row: &GroupRow, tracks_hosts: bool) -> Value {
    let expire =
        |until: Option<Time>| until.map_or(0, |until| snapshot.time_left(until).as_millis().div_ceil(1000) as u64);
    let learnt = row.learnt.as_ref();
    let hosts: Vec<_> = learnt
        .iter()
        .flat_map(|it| &it.listeners)
        .map(|(host, it)| (*host, it.filter()))
        .collect();
    let lasting = row.lasting();
    let listed: SourceSet = learnt
        .iter()
        .flat_map(|it| &it.sources)
        .map(|source| source.address)
        .collect();
    let sources = &listed + &lasting.sources;
    let sources = sources.iter().map(|address| {
        let record = learnt.and_then(|group| group.source(address));
        let fixed = lasting.admits(address);
        let naming = hosts.iter().filter(|(_, filter)| filter.sources.contains(address));
        let naming: Vec<_> = naming.map(|(address, filter)| host(*address, filter)).collect();
        json!({
            "source-address": address,
            "expire": if fixed { NEVER } else { expire(record.and_then(|source| source.timer)) },
            "up-time": snapshot.age(record.filter(|_| !fixed).map_or(row.since(), |it| it.since)).as_secs(),
            "last-reporter": record.map(|source| source.last_reporter),
            "host-count": tracks_hosts.then_some(naming.len()),
            "host": naming,
        })
    });
    json!({
        "group-address": row.group,
        "expire": if lasting.is_empty() { expire(row.expires()) } else { NEVER },
        "filter-mode": row.filter().mode,
        "up-time": snapshot.age(row.since()).as_secs(),
        "last-reporter": learnt.map(|group| group.last_reporter),
        "source": sources.collect::<Value>(),
        "mcastd:local-member": row.local.is_some().then_some(true),
        "mcastd:oldest-host-version": learnt.map(|group| group.compatibility().number(family)),
        "mcastd:member": hosts.iter().map(|(address, filter)| host(*address, filter)).collect::<Value>(),
    })
}

fn add_upstream<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, interface: &mut Value, port: Option<&PortStatus>) {
    add_status(snapshot, interface, port);
    let Some((port, upstream)) = port.and_then(|port| Some((port, port.upstream()?))) else {
        return;
    };
    let heard = json!({
        "version-in-use": port.version.number(port.family()),
        "last-querier": port.querier(),
        "last-query-time": upstream.last_query.and_then(|(_, at)| date_and_time(snapshot, at)),
    });
    merge(&mut interface["mcastd:status"], heard);
    let rows = snapshot.subscriptions.get(&port.id).into_iter().flatten();
    interface["group"] = lists.defer(rows.map(|row| subscription(snapshot, row)));
}

fn subscription(snapshot: &Snapshot, row: &SubscriptionRow) -> Value {
    let name = |&(id, _): &(_, Filter)| snapshot.status.port_name(id);
    let sources = row
        .filter
        .sources
        .iter()
        .zip(&row.source_since)
        .map(|(source, &since)| {
            let wanting = row
                .members
                .iter()
                .filter(|(_, it)| row.filter.mode == FilterMode::Include && it.admits(source));
            json!({
                "source-address": source,
                "up-time": snapshot.age(since).as_secs(),
                "downstream-interface": wanting.map(|member| json!({"name": name(member)})).collect::<Value>(),
            })
        });
    json!({
        "group-address": row.group,
        "up-time": snapshot.age(row.since).as_secs(),
        "filter-mode": row.filter.mode,
        "source": sources.collect::<Value>(),
        "mcastd:local-member": row.has_local_member.then_some(true),
        "mcastd:wanted-by": row.members.iter().map(name).collect::<Value>(),
    })
}
