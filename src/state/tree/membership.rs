//! The state of ietf-igmp-mld and ietf-igmp-mld-proxy.

use std::net::IpAddr;

use mcastd_config::{Family, Version, is_pattern};
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{counter, date_and_time, entries, merge, up_or_down};
use crate::membership::{Filter, FilterMode, MessageCounts, SourceSet};
use crate::proxy::PortId;
use crate::state::snapshot::Snapshot;
use crate::state::{Condition, GroupRow, PortStatus, SubscriptionRow};
use crate::text::address_or_wildcard;
use crate::time::Time;

/// The `expire` of what has no timer.
const NEVER: u64 = u32::MAX as u64;

/// Adds state to an entry of `control-plane-protocol`.
pub fn add_protocol<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, entry: &mut Value) {
    // Such as `ietf-igmp-mld:igmp`. It is also the name of the protocol's container.
    let kind = entry["type"].as_str().unwrap_or_default().to_owned();
    let family = if kind.contains(":igmp") {
        Family::Ipv4
    } else {
        Family::Ipv6
    };
    if kind.ends_with("-proxy") {
        add_matches(snapshot, family, &kind, "name", entry);
        add_proxy(snapshot, lists, family, &kind, entry);
    } else {
        add_matches(snapshot, family, &kind, "interface-name", entry);
        add_querier(snapshot, lists, family, &kind, entry);
    }
}

/// Gives each interface that a pattern has matched a copy of the pattern's entry.
fn add_matches(snapshot: &Snapshot, family: Family, kind: &str, key: &str, entry: &mut Value) {
    let Some(Value::Array(interfaces)) = entry.pointer_mut(&format!("/{kind}/interfaces/interface")) else {
        return;
    };
    let mut copies = Vec::new();
    for port in &snapshot.status.ports {
        let Some(pattern) = &port.pattern else { continue };
        let is_of_this_kind = if kind.ends_with("-proxy") {
            port.is_upstream()
        } else {
            port.is_downstream()
        };
        let template = interfaces
            .iter()
            .find(|interface| interface[key] == *pattern && is_enabled(interface));
        if let Some(template) = template
            && is_of_this_kind
            && port.family() == family
            && port.name != *pattern
        {
            let mut copy = template.clone();
            copy[key] = port.name.clone().into();
            copies.push(copy);
        }
    }
    interfaces.extend(copies);
}

fn interfaces<'a>(entry: &'a mut Value, kind: &str) -> &'a mut [Value] {
    entries(entry, &format!("/{kind}/interfaces/interface"))
}

fn is_enabled(node: &Value) -> bool {
    node["enabled"] != false
}

fn ports_named<'a>(snapshot: &'a Snapshot, family: Family, name: &Value) -> impl Iterator<Item = &'a PortStatus> {
    let ports = snapshot.status.ports.iter();
    ports.filter(move |port| port.family() == family && *name == port.name)
}

fn add_proxy<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, family: Family, kind: &str, entry: &mut Value) {
    for interface in interfaces(entry, kind) {
        let port = if is_enabled(interface) {
            ports_named(snapshot, family, &interface["name"]).find(|port| port.is_upstream())
        } else {
            None
        };
        add_upstream(snapshot, lists, interface, port);
    }
}

fn add_querier<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, family: Family, kind: &str, entry: &mut Value) {
    let is_running = is_enabled(&entry[kind]["global"]);
    let mut ports = Vec::new();
    for interface in interfaces(entry, kind) {
        let port = if is_running && is_enabled(interface) {
            ports_named(snapshot, family, &interface["interface-name"]).find(|port| port.is_downstream())
        } else {
            None
        };
        add_downstream(snapshot, lists, family, interface, port);
        if let Some(port) = port {
            ports.push(port);
        }
    }

    let mut instances = snapshot.status.instances.iter();
    let instance = instances.find(|instance| instance.family == family && entry["name"] == instance.name);
    let mut statistics = statistics(&ports);
    statistics["discontinuity-time"] = json!(date_and_time(snapshot, snapshot.status.started));
    let global = json!({
        "entries-count": instance.map_or(0, |instance| instance.entries),
        "groups-count": instance.map_or(0, |instance| instance.groups),
        "statistics": statistics,
    });
    merge(&mut entry[kind]["global"], global);
}

/// The sums over the ports.
fn statistics(ports: &[&PortStatus]) -> Value {
    let received = ports.iter().map(|port| port.statistics.received).sum();
    let sent = ports.iter().map(|port| port.statistics.sent).sum();
    let errors = ports.iter().map(|port| port.statistics.errors).sum();
    let checksum_errors = ports.iter().map(|port| port.statistics.checksum_errors).sum();
    let too_short = ports.iter().map(|port| port.statistics.too_short).sum();

    let mut error = message_counts(errors);
    error["checksum"] = counter(checksum_errors).into();
    error["too-short"] = counter(too_short).into();
    json!({"error": error, "received": message_counts(received), "sent": message_counts(sent)})
}

fn message_counts(counts: MessageCounts) -> Value {
    json!({
        "total": counter(counts.total),
        "query": counter(counts.query),
        "report": counter(counts.report),
        "leave": counter(counts.leave),
    })
}

/// Our own state, which both roles share. An entry without a port is disabled, or a pattern.
fn add_status(snapshot: &Snapshot, interface: &mut Value, port: Option<&PortStatus>) {
    let Some(port) = port else {
        let name = interface.get("name").or(interface.get("interface-name"));
        let is_template = is_enabled(interface) && name.and_then(Value::as_str).is_some_and(is_pattern);
        let condition = if is_template { "pattern" } else { "disabled" };
        merge(interface, json!({"mcastd:status": {"condition": condition}}));
        return;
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
        "fault": port.condition.fault(),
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
        "oper-status": up_or_down(port.is_some_and(|port| port.condition == Condition::Up)),
        "querier": port.and_then(PortStatus::querier).unwrap_or(family.unspecified()),
    });
    merge(interface, state);
    add_status(snapshot, interface, port);
    let Some(port) = port else { return };
    let Some(downstream) = port.downstream() else { return };
    // IGMPv1 has no leaves, and so no queries after them.
    let last_member = (port.version > Version::V1).then_some(downstream.last_member_query_interval.as_secs());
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
    let groups = snapshot.groups_of(port.id).iter();
    interface["group"] = lists.defer(groups.map(move |row| group(snapshot, family, row, tracks_hosts)));
}

/// A host that is tracked explicitly.
struct Host {
    address: IpAddr,
    filter: Filter,
}

impl Host {
    fn all_of(row: &GroupRow) -> Vec<Self> {
        let Some(learnt) = &row.learnt else {
            return Vec::new();
        };
        let hosts = learnt.listeners.iter().map(|(address, listener)| Self {
            address: *address,
            filter: listener.filter(),
        });
        hosts.collect()
    }

    fn entry(&self) -> Value {
        json!({"host-address": self.address, "host-filter-mode": self.filter.mode})
    }
}

/// Rounded up, so that only a stopped timer shows 0.
fn seconds_left(snapshot: &Snapshot, timer: Option<Time>) -> u64 {
    timer.map_or(0, |until| snapshot.time_left(until).as_millis().div_ceil(1000) as u64)
}

fn group(snapshot: &Snapshot, family: Family, row: &GroupRow, tracks_hosts: bool) -> Value {
    let learnt = row.learnt.as_ref();
    let hosts = Host::all_of(row);
    let expire = if row.lasting().is_empty() {
        seconds_left(snapshot, row.expires())
    } else {
        NEVER
    };
    json!({
        "group-address": row.group,
        "expire": expire,
        "filter-mode": row.filter().mode,
        "up-time": snapshot.age(row.since()).as_secs(),
        "last-reporter": learnt.map(|group| group.last_reporter),
        "source": sources(snapshot, row, &hosts, tracks_hosts),
        "mcastd:local-member": row.local.is_some().then_some(true),
        "mcastd:oldest-host-version": learnt.map(|group| group.compatibility().number(family)),
        "mcastd:member": hosts.iter().map(Host::entry).collect::<Value>(),
    })
}

/// Those that hosts have named, and those that are named without a timer.
fn sources(snapshot: &Snapshot, row: &GroupRow, hosts: &[Host], tracks_hosts: bool) -> Vec<Value> {
    let lasting = row.lasting();
    let reported: SourceSet = match &row.learnt {
        Some(group) => group.sources.iter().map(|source| source.address).collect(),
        None => SourceSet::default(),
    };
    let addresses = &reported + &lasting.sources;
    let mut entries = Vec::new();
    for address in addresses.iter() {
        let record = row.learnt.as_ref().and_then(|group| group.source(address));
        let (expire, since) = match record {
            _ if lasting.admits(address) => (NEVER, row.since()),
            Some(record) => (seconds_left(snapshot, record.timer), record.since),
            None => (0, row.since()),
        };
        let naming_hosts: Vec<_> = hosts
            .iter()
            .filter(|host| host.filter.sources.contains(address))
            .map(Host::entry)
            .collect();
        entries.push(json!({
            "source-address": address,
            "expire": expire,
            "up-time": snapshot.age(since).as_secs(),
            "last-reporter": record.map(|source| source.last_reporter),
            "host-count": tracks_hosts.then_some(naming_hosts.len()),
            "host": naming_hosts,
        }));
    }
    entries
}

fn add_upstream<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, interface: &mut Value, port: Option<&PortStatus>) {
    add_status(snapshot, interface, port);
    let Some(port) = port else { return };
    let Some(upstream) = port.upstream() else { return };
    let heard = json!({
        "version-in-use": port.version.number(port.family()),
        "silent-channels": upstream.silent_channels,
        "fallbacks": counter(upstream.fallbacks),
        "last-querier": port.querier(),
        "last-query-time": upstream.last_query.and_then(|(_, at)| date_and_time(snapshot, at)),
    });
    merge(&mut interface["mcastd:status"], heard);
    let rows = snapshot.subscriptions_of(port.id).iter();
    interface["group"] = lists.defer(rows.map(|row| subscription(snapshot, row)));
}

fn subscription(snapshot: &Snapshot, row: &SubscriptionRow) -> Value {
    let status = &snapshot.status;
    let mut sources = Vec::new();
    for (source, &since) in row.filter.sources.iter().zip(&row.source_since) {
        let downstreams = members_wanting(row, source).map(|member| json!({"name": status.port_name(member)}));
        sources.push(json!({
            "source-address": source,
            "up-time": snapshot.age(since).as_secs(),
            "downstream-interface": downstreams.collect::<Value>(),
        }));
    }
    let silences = row.silences.iter().map(|&(source, since)| {
        json!({"source-address": address_or_wildcard(source), "up-time": snapshot.age(since).as_secs()})
    });
    let members = row.members.iter().map(|&(member, _)| status.port_name(member));
    json!({
        "group-address": row.group,
        "up-time": snapshot.age(row.since).as_secs(),
        "filter-mode": row.filter.mode,
        "source": sources,
        "mcastd:local-member": row.has_local_member.then_some(true),
        "mcastd:wanted-by": members.collect::<Value>(),
        "mcastd:silence": silences.collect::<Value>(),
    })
}

/// For a source that the row's filter names. In EXCLUDE mode, nobody wants those.
fn members_wanting(row: &SubscriptionRow, source: IpAddr) -> impl Iterator<Item = PortId> {
    let is_included = row.filter.mode == FilterMode::Include;
    row.members
        .iter()
        .filter(move |(_, filter)| is_included && filter.admits(source))
        .map(|&(member, _)| member)
}
