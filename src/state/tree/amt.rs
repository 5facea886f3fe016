//! The state of ietf-amt.

use std::net::IpAddr;

use mcastd_config::AMT_PORT;
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{counter, counters, date_and_time, entries, merge};
use crate::amt::gateway::{Counters, PathStatus, TunnelState};
use crate::amt::relay::TunnelRow;
use crate::membership::{Filter, FilterMode};
use crate::state::snapshot::Snapshot;
use crate::state::{GatewayStatus, RelayStatus, name_of};
use crate::text::address_or_wildcard;
use crate::time::Time;

pub fn add_amt<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, amt: &mut Value) {
    let status = &snapshot.status.amt;
    if let Some(relay) = &status.relay {
        add_relay(snapshot, lists, &mut amt["relay"], relay);
    }
    for entry in entries(amt, "/gateway/pseudo-interfaces/interface") {
        if let Some(gateway) = status.gateways.iter().find(|gateway| entry["name"] == gateway.name) {
            add_gateway(snapshot, entry, gateway);
        }
    }
    // The sums change abruptly whenever a gateway comes.
    if let Some(since) = status.gateways.iter().map(|gateway| gateway.since).max() {
        amt["gateway"]["gateway-message-statistics"] = gateway_statistics(snapshot, &status.gateways, since);
    }
}

fn gateway_statistics(snapshot: &Snapshot, gateways: &[GatewayStatus], since: Time) -> Value {
    let total = |part: fn(Counters) -> u64| counter(gateways.iter().map(|gateway| part(gateway.counters)).sum());
    json!({
        "discontinuity-time": date_and_time(snapshot, since),
        "received": {
            "relay-advertisement": total(|counted| counted.advertisements),
            "membership-query": total(|counted| counted.queries),
        },
        "sent": {
            "relay-discovery": total(|counted| counted.discoveries),
            "request": total(|counted| counted.requests),
            "membership-update": total(|counted| counted.updates),
            "teardown": total(|counted| counted.teardowns),
        },
    })
}

fn add_relay<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, node: &mut Value, relay: &RelayStatus) {
    let statistics = &relay.statistics;
    let refusals = statistics.refusals.iter().map(|(reason, refusals)| {
        json!({
            "reason": reason,
            "count": counter(refusals.count),
            "last-gateway": refusals.last_gateway.ip(),
            "last-group": refusals.last_group,
            "last-time": date_and_time(snapshot, refusals.last_at),
        })
    });
    node["relay-message-statistics"] = json!({
        "received": counters(statistics.received),
        "sent": counters(statistics.sent),
        "error": counters(statistics.error),
        "discontinuity-time": date_and_time(snapshot, relay.since),
    });
    node["mcastd:status"] = json!({
        "fault": relay.fault,
        "threads-in-use": relay.threads,
        "tunnel-count": relay.tunnels,
        "channel-count": relay.channels,
        "data": counters(relay.data),
        "refusal": refusals.collect::<Value>(),
    });
    node["tunnels"]["tunnel"] = lists.defer(snapshot.tunnels.iter().map(|row| tunnel(snapshot, row)));
}

fn flows(groups: &[(IpAddr, Filter)]) -> Vec<Value> {
    let mut flows = Vec::new();
    for (group, filter) in groups {
        match filter.mode {
            FilterMode::Include => {
                for source in filter.sources.iter() {
                    flows.push(json!({"source-address": source, "group-address": group}));
                }
            }
            FilterMode::Exclude => flows.push(json!({
                "source-address": "*",
                "group-address": group,
                "mcastd:blocked-source": filter.sources,
            })),
        }
    }
    flows
}

fn tunnel(snapshot: &Snapshot, row: &TunnelRow) -> Value {
    json!({
        "gateway-address": row.gateway.ip(),
        "gateway-port": row.gateway.port(),
        "local-address": row.local,
        "local-port": AMT_PORT,
        "state": "ietf-amt:up",
        "multicast-flows": {"flow": flows(&row.groups)},
        "multicast-group-num": row.groups.len(),
        "request-message-count": counter(row.requests),
        "membership-query-message-count": counter(row.queries),
        "membership-update-message-count": counter(row.updates),
        "discontinuity-time": date_and_time(snapshot, row.since),
        "mcastd:tunnel-mtu": row.mtu,
    })
}

fn add_gateway(snapshot: &Snapshot, entry: &mut Value, gateway: &GatewayStatus) {
    let counted = gateway.counters;
    let state = json!({
        "local-address": gateway.local.map(|local| local.ip()),
        "local-port": gateway.local.map(|local| local.port()),
        "tunnel-state": identity(gateway.state()),
        "relay-discovery-message-count": counter(counted.discoveries),
        "relay-advertisement-message-count": counter(counted.advertisements),
        "request-message-count": counter(counted.requests),
        "membership-query-message-count": counter(counted.queries),
        "membership-update-message-count": counter(counted.updates),
        "discontinuity-time": date_and_time(snapshot, gateway.since),
        "mcastd:status": {
            "fault": gateway.fault,
            "ignored-messages": counter(counted.ignored),
            "data": counters(gateway.data),
            "path": gateway.paths.iter().map(path).collect::<Value>(),
        },
    });
    merge(entry, state);
}

fn path(path: &PathStatus) -> Value {
    json!({
        "source": address_or_wildcard(path.source),
        "peer": path.peer.map(|peer| peer.ip()),
        "progress": identity(path.state),
        "fault": path.fault,
        "mapped-address": path.mapping.map(|mapping| mapping.ip()),
        "mapped-port": path.mapping.map(|mapping| mapping.port()),
        "groups": path.groups,
        "packets": counter(path.packets),
    })
}

fn identity(state: TunnelState) -> String {
    format!("ietf-amt:{}", name_of(state))
}
