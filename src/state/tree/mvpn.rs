//! The state of ietf-mvpn, and of our BGP speaker.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZero;

use mcastd_config::{Family, TunnelType};
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{ROUTING, counter, counters, date_and_time, entries, merge};
use crate::bgp::NeighborStatus;
use crate::mvpn::{FlowRow, Role, RouteRow, TunnelRow};
use crate::state::snapshot::{Snapshot, VpnInstance, VpnRows};
use crate::state::{MvpnStatus, RouteFields, VpnStatus, name_of};
use crate::text::address_or_wildcard;
use crate::wire::bgp::{AfiSafi, Destination, Selector, Tunnel};
use crate::wire::mpls::Lsp;

pub fn add_mvpn<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, status: &'a MvpnStatus, tree: &mut Value) {
    let bgp = &mut tree[ROUTING]["control-plane-protocols"]["mcastd:bgp"];
    add_bgp(snapshot, lists, status, bgp);
    for entry in entries(tree, "/ietf-network-instance:network-instances/network-instance") {
        if let Some(vpn) = status.vpns.iter().find(|vpn| entry["name"] == vpn.name) {
            add_vpn(snapshot, lists, vpn, &mut entry["ietf-bgp-l3vpn:l3vpn"]);
        }
    }
}

fn add_bgp<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, status: &'a MvpnStatus, bgp: &mut Value) {
    for entry in entries(bgp, "/neighbor") {
        let mut neighbors = status.neighbors.iter();
        if let Some(neighbor) = neighbors.find(|neighbor| entry["address"] == neighbor.address.to_string()) {
            entry["status"] = neighbor_status(snapshot, neighbor);
        }
    }
    bgp["status"] = json!({
        "fault": status.faults,
        "router-id-in-use": status.router_id,
        "core-link": status.core_link,
        "provider-groups": status.core_groups,
        "refused-connections": counter(status.refused_connections),
        "dropped": counters(status.dropped),
        "route": lists.defer(snapshot.bgp_routes.iter().map(|row| route(status, row))),
    });
}

fn neighbor_status(snapshot: &Snapshot, neighbor: &NeighborStatus) -> Value {
    let session = neighbor.session.as_ref();
    let families: Option<Vec<_>> = session.map(|session| session.families.iter().map(address_family).collect());
    let restart = session.and_then(|session| session.graceful_restart.as_ref());
    let mut status = json!({
        "session-state": neighbor.state,
        "changed": date_and_time(snapshot, neighbor.since),
        "last-error": neighbor.last_error,
        "remote-router-id": session.map(|session| session.router_id),
        "negotiated-hold-time": session.map(|session| session.hold_time),
        "address-family": families,
        "routes-received": neighbor.routes_received,
        "routes-advertised": neighbor.routes_advertised,
        "stale-routes": neighbor.stale_routes,
        "remote-restart-time": restart.map(|restart| restart.restart_time),
        "foreign-route-target": neighbor.foreign_targets.iter().map(ToString::to_string).collect::<BTreeSet<_>>(),
    });
    merge(&mut status, counters(neighbor.counters));
    status
}

fn address_family(&AfiSafi(family, safi): &AfiSafi) -> String {
    format!("{}-{}", family.name(), name_of(safi))
}

/// Adds `source` and `group`, with `*` for a wildcard.
fn with_selector(mut node: Value, selector: Option<Selector>) -> Value {
    if let Some(Selector { group, source }) = selector {
        let leaves = json!({"source": address_or_wildcard(source), "group": address_or_wildcard(group)});
        merge(&mut node, leaves);
    }
    node
}

fn route(status: &MvpnStatus, row: &RouteRow) -> Value {
    let Destination(family, nlri) = row.destination;
    let fields = RouteFields::of(nlri);
    let attributes = &row.attributes;
    let node = json!({
        "type": fields.kind,
        "family": family,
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
        "provider-group": fields.provider_group.or(attributes.pmsi.and_then(|pmsi| pmsi.tunnel.group())),
        "imported-by": row.imported_by.iter().map(|&id| status.vpn_name(id)).collect::<Vec<_>>(),
    });
    with_selector(node, fields.selector)
}

fn add_vpn<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, vpn: &'a VpnStatus, l3vpn: &mut Value) {
    l3vpn["mcastd:status"] = json!({
        "fault": vpn.fault,
        "device": vpn.interface,
        "table": vpn.table,
        "data": counters(vpn.data),
    });
    for instance in snapshot.instances_of(vpn) {
        if l3vpn["rd"] == "auto-assigned" {
            l3vpn["auto-rd"] = instance.status.rd.to_string().into();
        }
        let family = instance.status.family.name();
        add_instance(lists, instance, &mut l3vpn[family]["ietf-mvpn:multicast"]);
    }
}

fn add_instance<'a>(lists: &LongLists<'a>, instance: VpnInstance<'a>, multicast: &mut Value) {
    let VpnInstance { vpn, status, rows } = instance;
    let family = status.family.name();

    let inclusive = &mut multicast[format!("mvpn-ipmsi-tunnel-{family}")];
    merge(inclusive, pmsi_state(lists, status.family, rows, Pmsi::Inclusive));

    let selective = &mut multicast[format!("mvpn-spmsi-tunnels-{family}")][format!("mvpn-spmsi-tunnel-{family}")];
    add_selective_tunnels(lists, status.family, rows, selective);

    multicast["mcastd:status"] = json!({
        "condition": vpn.condition(status),
        "route-import": status.route_import.target().to_string(),
        "members": status.members,
        "prefixes": status.prefixes,
        "waiting-tunnels": status.waiting_tunnels,
        "tunnel": lists.defer(rows.tunnels.iter().map(tunnel)),
        "flow": lists.defer(rows.flows.iter().map(flow)),
    });
}

/// What has one entry in the model: the inclusive tunnels, or all selective tunnels of a type.
#[derive(Clone, Copy, PartialEq)]
enum Pmsi {
    Inclusive,
    Selective(TunnelType),
}

impl Pmsi {
    fn of_tunnel(tunnel: &TunnelRow) -> Self {
        if tunnel.key.is_selective {
            Self::Selective(tunnel.kind)
        } else {
            Self::Inclusive
        }
    }

    fn of_flow(flow: &FlowRow) -> Option<Self> {
        match flow.tunnel? {
            (kind, Some(_selector)) => Some(Self::Selective(kind)),
            (_, None) => Some(Self::Inclusive),
        }
    }
}

fn add_selective_tunnels(lists: &LongLists<'_>, family: Family, rows: &VpnRows, list: &mut Value) {
    let mut entries = match list.take() {
        Value::Array(configured) => configured,
        _ => Vec::new(),
    };
    for kind in TunnelType::ALL {
        let pmsi = Pmsi::Selective(kind);
        let name = name_of(kind);
        let is_configured = entries.iter().any(|entry| entry["tunnel-type"] == name);
        let is_in_use = rows.tunnels.iter().any(|tunnel| Pmsi::of_tunnel(tunnel) == pmsi);
        // A leaf has selective tunnels without configuring any.
        if is_in_use && !is_configured {
            entries.push(json!({"tunnel-type": kind}));
        }
        for entry in &mut entries {
            if entry["tunnel-type"] == name {
                merge(entry, pmsi_state(lists, family, rows, pmsi));
            }
        }
    }
    *list = entries.into();
}

/// The groupings `mvpn-pmsi-state` and `mvpn-pmsi-*-entry`. They have room for one tunnel, which is the first with a name.
fn pmsi_state(lists: &LongLists<'_>, family: Family, rows: &VpnRows, pmsi: Pmsi) -> Value {
    let tunnels: Vec<_> = rows
        .tunnels
        .iter()
        .filter(|tunnel| Pmsi::of_tunnel(tunnel) == pmsi)
        .collect();
    let named = tunnels
        .iter()
        .find(|tunnel| tunnel.group.is_some() || tunnel.labelled.is_some());

    let family = family.name();
    let source_leaf = format!("{family}-source-address");
    let group_leaf = format!("{family}-group-address");
    let flows = rows.flows.iter().filter(|flow| Pmsi::of_flow(flow) == Some(pmsi));
    let channels: BTreeSet<_> = flows.map(|flow| flow.channel).collect();
    let channels = channels
        .into_iter()
        .map(move |channel| json!({&source_leaf: channel.source, &group_leaf: channel.group}));

    // The container and its list have the same name.
    let name = format!("mvpn-pmsi-{family}-ref-sg-entries");
    let mut state = json!({
        "tunnel-role": tunnel_role(&tunnels),
        "upstream-vpn-label": named.and_then(|tunnel| tunnel.upstream_label()),
        &name: {&name: lists.defer(channels)},
    });
    if let Some(tunnel) = named {
        merge(&mut state, tunnel_attribute(tunnel));
    }
    state
}

/// The choice `pmsi-tunnel-state-attribute`. What does not fit its 16-bit leaves is left out.
fn tunnel_attribute(row: &TunnelRow) -> Value {
    match (row.kind, row.labelled.map(|pmsi| pmsi.tunnel)) {
        (TunnelType::PimSsm, _) => json!({"ssm-group-addr": row.group}),
        (TunnelType::PimSm, _) => json!({"sm-group-addr": row.group}),
        (TunnelType::BidirPim, _) => json!({"bidir-group-addr": row.group}),
        (TunnelType::MldpP2mp, Some(Tunnel::Lsp(Lsp::Mldp(fec)))) => {
            json!({"mldp-root-addr": fec.root, "mldp-lsp-id": fec.opaque.to_string()})
        }
        (_, Some(Tunnel::Lsp(Lsp::Rsvp(session)))) => {
            let extended = match session.extended_tunnel_id {
                IpAddr::V4(address) => u16::try_from(address.to_bits()).ok(),
                IpAddr::V6(_) => None,
            };
            json!({
                "p2mp-id": u16::try_from(session.p2mp_id).ok(),
                "tunnel-id": NonZero::new(session.tunnel_id),
                "extend-tunnel-id": extended.and_then(NonZero::new),
            })
        }
        (_, Some(Tunnel::Bier(bfir))) => {
            json!({"sub-domain-id": bfir.sub_domain, "bfir-id": bfir.id, "bitstring-length": row.bitstring_length})
        }
        _ => Value::Null,
    }
}

fn tunnel_role(tunnels: &[&TunnelRow]) -> &'static str {
    let is_root = tunnels.iter().any(|tunnel| tunnel.key.role == Role::Root);
    let is_leaf = tunnels.iter().any(|tunnel| tunnel.key.role == Role::Leaf);
    match (is_root, is_leaf) {
        (true, true) => "root-and-leaf",
        (true, false) => "root",
        (false, true) => "leaf",
        (false, false) => "none",
    }
}

fn tunnel(row: &TunnelRow) -> Value {
    let node = json!({
        "role": row.key.role,
        "root": row.key.root,
        "rd": row.key.rd.to_string(),
        "tunnel-type": row.kind,
        "provider-group": row.group,
        "tree": row.tree(),
        "upstream-label": row.upstream_label(),
        "fault": row.fault,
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
