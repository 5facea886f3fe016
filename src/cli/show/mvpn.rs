//! The provider edge's state as tables.

use std::io::{self, Write};

use crate::bgp::{NeighborStatus, State};
use crate::cli::table::{optional, write_table};
use crate::mvpn::{FlowRow, Role, RouteRow, TunnelRow};
use crate::state::snapshot::{Snapshot, VpnInstance};
use crate::state::{MvpnStatus, RouteFields, VpnStatus, name_of};
use crate::text::{duration, short_list};
use crate::wire::bgp::{Destination, Selector};

const LISTED: usize = 3;

pub fn tables(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let Some(status) = &snapshot.status.mvpn else {
        return writeln!(output, "No BGP speaker or multicast VPN is configured.");
    };
    neighbors(snapshot, status, output)?;
    writeln!(output)?;
    vpns(snapshot, output)?;
    writeln!(output)?;
    tunnels(snapshot, output)?;
    super::mpls::tables(snapshot, &status.mpls, output)?;
    writeln!(output)?;
    flows(snapshot, output)?;
    writeln!(output)?;
    routes(snapshot, status, output)
}

fn neighbors(snapshot: &Snapshot, status: &MvpnStatus, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "NEIGHBOR",
        "STATE",
        ">SINCE",
        ">RECEIVED",
        ">ADVERTISED",
        ">STALE",
        "ERROR",
    ];
    let rows = status.neighbors.iter().map(|neighbor| neighbor_row(snapshot, neighbor));
    write_table(output, headings, rows)
}

fn neighbor_row(snapshot: &Snapshot, neighbor: &NeighborStatus) -> [String; 7] {
    let error = match neighbor.state {
        State::Established => None,
        _ => neighbor.last_error.as_ref(),
    };
    [
        neighbor.address.to_string(),
        name_of(neighbor.state),
        duration(snapshot.age(neighbor.since)),
        neighbor.routes_received.to_string(),
        neighbor.routes_advertised.to_string(),
        neighbor.stale_routes.to_string(),
        optional(error),
    ]
}

fn vpns(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "VPN",
        "FAMILY",
        "STATE",
        "INTERFACE",
        "RD",
        "ROUTE-IMPORT",
        ">MEMBERS",
        ">PREFIXES",
    ];
    write_table(output, headings, snapshot.instances().map(vpn_row))
}

fn vpn_row(instance: VpnInstance<'_>) -> [String; 8] {
    let VpnInstance { vpn, status, .. } = instance;
    [
        vpn.name.clone(),
        status.family.name().to_owned(),
        vpn.condition(status).to_owned(),
        vpn.interface.clone(),
        status.rd.to_string(),
        status.route_import.target().to_string(),
        status.members.to_string(),
        status.prefixes.to_string(),
    ]
}

pub(super) fn tunnel_name(selector: Option<Selector>) -> String {
    selector.map_or("inclusive".into(), |selector| selector.to_string())
}

fn tunnels(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let headings = ["VPN", "FAMILY", "TUNNEL", "TYPE", "ROOT", "P-GROUP", "STATE", "LEAVES"];
    let mut rows = Vec::new();
    for instance in snapshot.instances() {
        for tunnel in &instance.rows.tunnels {
            rows.push(tunnel_row(instance, tunnel));
        }
    }
    write_table(output, headings, rows)
}

fn tunnel_row(instance: VpnInstance<'_>, tunnel: &TunnelRow) -> [String; 8] {
    let root = match tunnel.key.role {
        Role::Root => "self".to_owned(),
        Role::Leaf => tunnel.key.root.to_string(),
    };
    let state = match tunnel.fault {
        Some(fault) => name_of(fault),
        None if tunnel.is_pending => "pending".to_owned(),
        None => "up".to_owned(),
    };
    [
        instance.vpn.name.clone(),
        instance.status.family.name().to_owned(),
        tunnel_name(tunnel.key.is_selective.then_some(tunnel.key.selector)),
        name_of(tunnel.kind),
        root,
        optional(tunnel.group),
        state,
        short_list(&tunnel.leaves, LISTED),
    ]
}

fn flows(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let headings = ["VPN", "SOURCE", "GROUP", "FROM-PE", "TUNNEL", ">RECEIVED", "FAULT"];
    let mut rows = Vec::new();
    for instance in snapshot.instances() {
        for flow in &instance.rows.flows {
            rows.push(flow_row(instance.vpn, flow));
        }
    }
    write_table(output, headings, rows)
}

fn flow_row(vpn: &VpnStatus, flow: &FlowRow) -> [String; 7] {
    let upstream_pe = match flow.role {
        Role::Root => "self".to_owned(),
        Role::Leaf => optional(flow.upstream),
    };
    [
        vpn.name.clone(),
        flow.channel.source.to_string(),
        flow.channel.group.to_string(),
        upstream_pe,
        optional(flow.tunnel.map(|(_, selector)| tunnel_name(selector))),
        optional(flow.packets),
        optional(flow.fault.map(name_of)),
    ]
}

fn routes(snapshot: &Snapshot, status: &MvpnStatus, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "ROUTE",
        "FAMILY",
        "RD",
        "FOR",
        "PE",
        "NEIGHBOR",
        "TARGETS",
        "IMPORTED-BY",
    ];
    let rows = snapshot.bgp_routes.iter().map(|route| route_row(status, route));
    write_table(output, headings, rows)
}

fn route_row(status: &MvpnStatus, route: &RouteRow) -> [String; 8] {
    let Destination(family, nlri) = route.destination;
    let fields = RouteFields::of(nlri);
    let attributes = &route.attributes;
    let subject = match fields.selector {
        Some(selector) => selector.to_string(),
        None => optional(fields.prefix),
    };
    let upstream_pe = attributes.route_import.map(|import| import.pe);
    let pe = fields.origin.or(upstream_pe).unwrap_or(attributes.next_hop);
    [
        fields.kind.to_owned(),
        family.name().to_owned(),
        fields.rd.to_string(),
        subject,
        pe.to_string(),
        route.neighbor.map_or("self".into(), |neighbor| neighbor.to_string()),
        short_list(&attributes.targets, LISTED),
        short_list(route.imported_by.iter().map(|&id| status.vpn_name(id)), LISTED),
    ]
}
