//! The provider edge's state as tables.

use std::io::{self, Write};
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::RouteDistinguisher;

use crate::bgp::{NeighborStatus, State};
use crate::cli::table::{optional, short_list, write_table};
use crate::cli::units::duration;
use crate::mvpn::{Role, RouteRow};
use crate::state::snapshot::Snapshot;
use crate::state::{MvpnStatus, name_of};
use crate::wire::bgp::{Join, Nlri, SelectiveRoute, Selector};

const LISTED: usize = 3;

pub fn tables(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let Some(status) = &snapshot.status.mvpn else {
        return writeln!(output, "No BGP speaker or multicast VPN is configured.");
    };
    neighbors(snapshot, status, output)?;
    for table in [vpns, tunnels, flows] {
        writeln!(output)?;
        table(snapshot, output)?;
    }
    writeln!(output)?;
    routes(snapshot, status, output)
}

fn neighbors(snapshot: &Snapshot, status: &MvpnStatus, output: &mut impl Write) -> io::Result<()> {
    let row = |neighbor: &NeighborStatus| {
        [
            neighbor.address.to_string(),
            name_of(neighbor.state),
            duration(snapshot.age(neighbor.since)),
            neighbor.routes_received.to_string(),
            neighbor.routes_advertised.to_string(),
            optional(
                neighbor
                    .last_error
                    .as_ref()
                    .filter(|_| neighbor.state != State::Established),
            ),
        ]
    };
    write_table(
        output,
        ["NEIGHBOR", "STATE", ">SINCE", ">RECEIVED", ">ADVERTISED", "ERROR"],
        status.neighbors.iter().map(row),
    )
}

fn vpns<W: Write>(snapshot: &Snapshot, output: &mut W) -> io::Result<()> {
    let rows = snapshot.instances().map(|(vpn, instance, _)| {
        [
            vpn.name.clone(),
            instance.family.name().into(),
            vpn.condition(instance).into(),
            vpn.interface.clone(),
            instance.rd.to_string(),
            instance.route_import.target().to_string(),
            instance.members.to_string(),
            instance.prefixes.to_string(),
        ]
    });
    write_table(
        output,
        [
            "VPN",
            "FAMILY",
            "STATE",
            "INTERFACE",
            "RD",
            "ROUTE-IMPORT",
            ">MEMBERS",
            ">PREFIXES",
        ],
        rows,
    )
}

fn tunnel_name(selector: Option<Selector>) -> String {
    selector.map_or("inclusive".into(), |selector| selector.to_string())
}

fn tunnels<W: Write>(snapshot: &Snapshot, output: &mut W) -> io::Result<()> {
    let rows = snapshot.instances().flat_map(|(vpn, instance, rows)| {
        rows.tunnels.iter().map(|tunnel| {
            [
                vpn.name.clone(),
                instance.family.name().into(),
                tunnel_name(tunnel.key.is_selective.then_some(tunnel.key.selector)),
                name_of(tunnel.kind),
                if tunnel.key.role == Role::Root {
                    "self".into()
                } else {
                    tunnel.key.root.to_string()
                },
                optional(tunnel.group),
                if tunnel.is_pending { "pending" } else { "up" }.into(),
                short_list(&tunnel.leaves, LISTED),
            ]
        })
    });
    write_table(
        output,
        ["VPN", "FAMILY", "TUNNEL", "TYPE", "ROOT", "P-GROUP", "STATE", "LEAVES"],
        rows,
    )
}

fn flows<W: Write>(snapshot: &Snapshot, output: &mut W) -> io::Result<()> {
    let rows = snapshot.instances().flat_map(|(vpn, _, rows)| {
        rows.flows.iter().map(|flow| {
            [
                vpn.name.clone(),
                flow.channel.source.to_string(),
                flow.channel.group.to_string(),
                if flow.role == Role::Root {
                    "self".into()
                } else {
                    optional(flow.upstream)
                },
                optional(flow.tunnel.map(|(_, selector)| tunnel_name(selector))),
                optional(flow.packets),
                optional(flow.fault.map(name_of)),
            ]
        })
    });
    write_table(
        output,
        ["VPN", "SOURCE", "GROUP", "FROM-PE", "TUNNEL", ">RECEIVED", "FAULT"],
        rows,
    )
}

/// The fields that the types of route have between them.
#[derive(Default)]
pub struct RouteFields {
    /// Its name in yang/mcastd.yang.
    pub kind: &'static str,
    pub rd: RouteDistinguisher,
    pub selector: Option<Selector>,
    pub prefix: Option<IpNet>,
    pub source_as: Option<u32>,
    pub origin: Option<IpAddr>,
    pub root: Option<IpAddr>,
}

impl RouteFields {
    pub fn of(nlri: Nlri) -> Self {
        let base = |kind, rd| Self {
            kind,
            rd,
            ..Self::default()
        };
        let join = |kind,
                    Join {
                        group,
                        source,
                        rd,
                        source_as,
                    }| Self {
            selector: Some(Selector::exactly(source, group)),
            source_as: Some(source_as),
            ..base(kind, rd)
        };
        match nlri {
            Nlri::Inclusive { origin, rd } => Self {
                origin: Some(origin),
                ..base("intra-as-i-pmsi", rd)
            },
            Nlri::Selective(SelectiveRoute { root, selector, rd }) => Self {
                selector: Some(selector),
                origin: Some(root),
                ..base("s-pmsi", rd)
            },
            Nlri::Leaf { key, origin } => Self {
                selector: Some(key.selector),
                origin: Some(origin),
                root: Some(key.root),
                ..base("leaf", key.rd)
            },
            Nlri::SourceActive { group, source, rd } => Self {
                selector: Some(Selector::exactly(source, group)),
                ..base("source-active", rd)
            },
            Nlri::SharedTreeJoin(it) => join("shared-tree-join", it),
            Nlri::SourceTreeJoin(it) => join("source-tree-join", it),
            Nlri::Prefix { prefix, rd, labelled } => Self {
                prefix: Some(prefix),
                ..base(if labelled { "vpn-unicast" } else { "vpn-multicast" }, rd)
            },
        }
    }
}

fn routes(snapshot: &Snapshot, status: &MvpnStatus, output: &mut impl Write) -> io::Result<()> {
    let row = |route: &RouteRow| {
        let (fields, attributes) = (RouteFields::of(route.destination.1), &route.attributes);
        [
            fields.kind.into(),
            route.destination.0.name().into(),
            fields.rd.to_string(),
            optional(
                fields
                    .selector
                    .map(|it| it.to_string())
                    .or(fields.prefix.map(|it| it.to_string())),
            ),
            fields
                .origin
                .or(attributes.route_import.map(|import| import.pe))
                .unwrap_or(attributes.next_hop)
                .to_string(),
            route.neighbor.map_or("self".into(), |neighbor| neighbor.to_string()),
            short_list(&attributes.targets, LISTED),
            short_list(route.imported_by.iter().map(|&id| status.vpn_name(id)), LISTED),
        ]
    };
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
    write_table(output, headings, snapshot.bgp_routes.iter().map(row))
}
