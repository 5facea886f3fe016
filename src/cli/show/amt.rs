//! AMT's state as tables.

use std::io::{self, Write};

use super::proxy::sources;
use crate::amt::gateway::PathStatus;
use crate::amt::relay::TunnelRow;
use crate::cli::table::{optional, write_table};
use crate::state::snapshot::Snapshot;
use crate::state::{GatewayStatus, RelayStatus, name_of};
use crate::text::{address_or_wildcard, duration, short_list};

const LISTED_ADDRESSES: usize = 2;
const LISTED_GROUPS: usize = 3;

pub fn tables(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let amt = &snapshot.status.amt;
    let has_gateways = !amt.gateways.is_empty();
    if amt.relay.is_none() && !has_gateways {
        return writeln!(output, "No AMT relay or gateway is configured.");
    }
    if let Some(status) = &amt.relay {
        relay(snapshot, status, output)?;
        writeln!(output)?;
        tunnels(snapshot, output)?;
        if has_gateways {
            writeln!(output)?;
        }
    }
    if has_gateways {
        gateways(&amt.gateways, output)?;
    }
    Ok(())
}

fn relay(snapshot: &Snapshot, relay: &RelayStatus, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "RELAY",
        "ADDRESS",
        "STATE",
        ">SINCE",
        ">TUNNELS",
        ">CHANNELS",
        ">SENT",
        ">DROPPED",
        ">REFUSED",
    ];
    let state = if relay.fault.is_some() { "failed" } else { "up" };
    let dropped = relay.data.send_failures + relay.data.queue_drops + relay.data.too_big;
    let refused: u64 = relay.statistics.refusals.values().map(|refusals| refusals.count).sum();
    let row = [
        relay.interface.clone(),
        short_list(&relay.local_addresses, LISTED_ADDRESSES),
        state.to_owned(),
        duration(snapshot.age(relay.since)),
        relay.tunnels.to_string(),
        relay.channels.to_string(),
        relay.data.sent.to_string(),
        dropped.to_string(),
        refused.to_string(),
    ];
    write_table(output, headings, [row])
}

fn tunnels(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let headings = ["GATEWAY", ">MTU", ">AGE", ">EXPIRES", "GROUPS"];
    let rows = snapshot.tunnels.iter().map(|tunnel| tunnel_row(snapshot, tunnel));
    write_table(output, headings, rows)
}

fn tunnel_row(snapshot: &Snapshot, tunnel: &TunnelRow) -> [String; 5] {
    let groups = tunnel
        .groups
        .iter()
        .map(|(group, filter)| format!("{group}({})", sources(filter)));
    [
        tunnel.gateway.to_string(),
        tunnel.mtu.to_string(),
        duration(snapshot.age(tunnel.since)),
        optional(tunnel.expires.map(|until| duration(snapshot.time_left(until)))),
        short_list(groups, LISTED_GROUPS),
    ]
}

fn gateways(gateways: &[GatewayStatus], output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "INTERFACE",
        "SOURCE",
        "RELAY",
        "STATE",
        "SEEN-AS",
        ">GROUPS",
        ">PACKETS",
        "FAULT",
    ];
    let mut rows = Vec::new();
    for gateway in gateways {
        for path in &gateway.paths {
            rows.push(path_row(gateway, path));
        }
        if gateway.paths.is_empty() {
            rows.push([gateway.name.as_str(), "", "", "initial", "", "0", "0", ""].map(String::from));
        }
    }
    write_table(output, headings, rows)
}

fn path_row(gateway: &GatewayStatus, path: &PathStatus) -> [String; 8] {
    [
        gateway.name.clone(),
        address_or_wildcard(path.source),
        optional(path.peer),
        name_of(path.state),
        optional(path.mapping),
        path.groups.to_string(),
        path.packets.to_string(),
        optional(path.fault.map(name_of)),
    ]
}
