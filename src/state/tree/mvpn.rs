//! The state of ietf-mvpn, and of our BGP speaker.

use std::collections::BTreeSet;

use mcastd_config::TunnelType;
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{counter, counters, date_and_time, entries, merge};
use crate::cli::show::mvpn::RouteFields;
use crate::mvpn::{FlowRow, InstanceStatus, Role, RouteRow, TunnelRow};
use crate::state::snapshot::{Snapshot, VpnRows};
use crate::state::{MvpnStatus, VpnStatus, name_of};
use crate::wire::bgp::Selector;

pub fn add_mvpn<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, status: &'a MvpnStatus, tree: &mut Value) {
    add_bgp(
        snapshot,
        lists,
        status,
        &mut tree[super::ROUTING]["control-plane-protocols"]["mcastd:bgp"],
    );
    for entry in entries(tree, "/ietf-network-instance:network-instances/network-instance") {
        let Some(vpn) = status.vpns.iter().find(|vpn| entry["name"] == vpn.name) else {
            continue;
        };
        let l3vpn = &mut entry["ietf-bgp-l3vpn:l3vpn"];
        l3vpn["mcastd:status"] =
            json!({"fault": vpn.fault, "device": vpn.interface, "table": vpn.table, "data": counters(vpn.data)});
        for (_, instance, rows) in snapshot.instances().filter(|(it, ..)| it.id == vpn.id) {
            l3vpn["auto-rd"] = json!((l3vpn["rd"] == "auto-assigned").then(|| instance.rd.to_string()));
            add_instance(
                lists,
                vpn,
                instance,
                rows,
                &mut l3vpn[instance.family.name()]["ietf-mvpn:multicast"],
            );
        }
    }
}

fn add_bgp<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, status: &'a MvpnStatus, bgp: &mut Value) {
    for entry in entries(bgp, "/neighbor") {
        let Some(neighbor) = status
            .neighbors
            .iter()
            .find(|it| entry["address"] == it.address.to_string())
        else {
            continue;
        };
        let session = neighbor.session.as_ref();
        let families = session
            .iter()
            .flat_map(|it| &it.families)
            .map(|it| format!("{}-{}", it.0.name(), name_of(it.1)));
        entry["status"] = json!({
            "session-state": neighbor.state,
            "changed": date_and_time(snapshot, neighbor.since),
            "last-error": neighbor.last_error,
            "remote-router-id": session.map(|session| session.router_id),
            "negotiated-hold-time": session.map(|session| session.hold_time),
            "address-family": families.collect::<Vec<_>>(),
            "routes-received": neighbor.routes_received,
            "routes-advertised": neighbor.routes_advertised,
        });
        merge(&mut entry["status"], counters(neighbor.counters));
    }
    bgp["status"] = json!({
        "fault": status.faults,
        "router-id-in-use": status.router_id,
        "core-link": status.core_link,
        "provider-groups": status.core_groups,
        "refused-connections": counter(status.refused_connections),
        "dropped": counters(status.dropped),
        "route": lists.defer(snapshot.bgp_routes.iter().map(|it| route(status, it))),
    });
}

/// Adds `source` and `group`, with `*` for a wildcard.
fn with_selector(mut node: Value, selector: Option<Selector>) -> Value {
    if let Some(Selector { group, source }) = selector {
        let [source, group] = [source, group].map(|it| it.map_or("*".into(), |address| address.to_string()));
        merge(&mut node, json!({"source": source, "group": group}));
    }
    node
}

fn route(status: &MvpnStatus, row: &RouteRow) -> Value {
    let (fields, attributes) = (RouteFields::of(row.destination.1), &row.attributes);
    let node = json!({
        "type": fields.kind,
        "family": row.destination.0,
        "rd": fields.rd.to_string(),
        "prefix": fields.prefix,
        "originator": fields.origin,
        "root": fields.root,
        "source-as": fields.source_as.or(attributes.source_as),
        "learnt-from": row.neighbor,
        "next-hop": attributes.next_hop,
        "route-target": attributes.targets.iter().map(ToString::to_string).collect::<BTreeSet<_>>(),
        "route-import": attributes.route_import.map(|import| import.target().to_string()),
        "tunnel-type": attributes.pmsi.and_then(|pmsi| pmsi.tunnel.kind()),
        "label": attributes.pmsi.map(|pmsi| pmsi.label).filter(|&label| label != 0),
        "provider-group": attributes.pmsi.and_then(|pmsi| pmsi.tunnel.group()),
        "imported-by": row.imported_by.iter().map(|&id| status.vpn_name(id)).collect::<Vec<_>>(),
    });
    with_selector(node, fields.selector)
}

fn add_instance<'a>(
    lists: &LongLists<'a>,
    vpn: &VpnStatus,
    instance: &InstanceStatus,
    rows: &'a VpnRows,
    multicast: &mut Value,
) {
    let family = instance.family.name();
    let state = |kind: Option<TunnelType>| {
        let tunnels = rows
            .tunnels
            .iter()
            .filter(|it| it.key.is_selective.then_some(it.kind) == kind);
        let flows = rows
            .flows
            .iter()
            .filter(|it| it.tunnel.is_some_and(|(its, selector)| selector.and(Some(its)) == kind));
        pmsi_state(lists, family, &tunnels.collect::<Vec<_>>(), flows)
    };
    merge(&mut multicast[format!("mvpn-ipmsi-tunnel-{family}")], state(None));
    // The model has one entry for all selective tunnels of a type. A leaf has them without configuring any.
    let list = &mut multicast[format!("mvpn-spmsi-tunnels-{family}")][format!("mvpn-spmsi-tunnel-{family}")];
    let mut items = list.as_array_mut().map(std::mem::take).unwrap_or_default();
    for kind in [TunnelType::IngressReplication, TunnelType::PimSsm, TunnelType::PimSm] {
        let is_it = |item: &Value| item["tunnel-type"] == name_of(kind);
        if !items.iter().any(is_it) && rows.tunnels.iter().any(|it| it.key.is_selective && it.kind == kind) {
            items.push(json!({"tunnel-type": kind}));
        }
        items
            .iter_mut()
            .filter(|item| is_it(item))
            .for_each(|item| merge(item, state(Some(kind))));
    }
    *list = items.into();
    multicast["mcastd:status"] = json!({
        "condition": vpn.condition(instance),
        "route-import": instance.route_import.target().to_string(),
        "members": instance.members,
        "prefixes": instance.prefixes,
        "waiting-tunnels": instance.waiting_tunnels,
        "tunnel": lists.defer(rows.tunnels.iter().map(tunnel)),
        "flow": lists.defer(rows.flows.iter().map(flow)),
    });
}

/// The groupings `mvpn-pmsi-state` and `mvpn-pmsi-*-entry`. They have room for one group, which is that of the first.
fn pmsi_state<'a>(
    lists: &LongLists<'_>,
    family: &str,
    tunnels: &[&TunnelRow],
    flows: impl Iterator<Item = &'a FlowRow>,
) -> Value {
    let role = match [Role::Root, Role::Leaf].map(|role| tunnels.iter().any(|tunnel| tunnel.key.role == role)) {
        [true, true] => "root-and-leaf",
        [true, false] => "root",
        [false, true] => "leaf",
        [false, false] => "none",
    };
    let group = |kind| {
        tunnels
            .iter()
            .find(|it| it.group.is_some())
            .filter(|it| it.kind == kind)
            .and_then(|it| it.group)
    };
    let [source_leaf, group_leaf] = ["source", "group"].map(|part| format!("{family}-{part}-address"));
    let channels: BTreeSet<_> = flows.map(|flow| flow.channel).collect();
    let channels = channels
        .into_iter()
        .map(move |it| json!({&source_leaf: it.source, &group_leaf: it.group}));
    let name = format!("mvpn-pmsi-{family}-ref-sg-entries");
    json!({
        "ssm-group-addr": group(TunnelType::PimSsm),
        "sm-group-addr": group(TunnelType::PimSm),
        "tunnel-role": role,
        &name: {&name: lists.defer(channels)},
    })
}

fn tunnel(row: &TunnelRow) -> Value {
    let node = json!({
        "role": row.key.role,
        "root": row.key.root,
        "rd": row.key.rd.to_string(),
        "tunnel-type": row.kind,
        "provider-group": row.group,
        "pending": row.is_pending,
        "leaf": row.leaves,
    });
    with_selector(node, row.key.is_selective.then_some(row.key.selector))
}

fn flow(row: &FlowRow) -> Value {
    json!({
        "role": row.role,
        "group-address": row.channel.group,
        "source-address": row.channel.source,
        "upstream-pe": row.upstream,
        "tunnel-type": row.tunnel.map(|(kind, _)| kind),
        "selective-tunnel": row.tunnel.and_then(|(_, selector)| selector).map(|selector| selector.to_string()),
        "fault": row.fault,
        "packets": row.packets.map(counter),
    })
}
