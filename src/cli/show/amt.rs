//! AMT's state as tables.

use std::io::{self, Write};

use super::tables::sources;
use crate::amt::relay::TunnelRow;
use crate::cli::table::{optional, short_list, write_table};
use crate::cli::units::duration;
use crate::state::snapshot::Snapshot;
use crate::state::{GatewayStatus, RelayStatus, name_of};

pub fn tables(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let amt = &snapshot.status.amt;
    if let Some(status) = &amt.relay {
        relay(snapshot, status, output)?;
        writeln!(output)?;
        tunnels(snapshot, output)?;
    }
    match (&amt.relay, amt.gateways.is_empty()) {
        (None, true) => writeln!(output, "No AMT relay or gateway is configured."),
        (Some(_), true) => Ok(()),
        (relay, false) => {
            relay.iter().try_for_each(|_| writeln!(output))?;
            gateways(&amt.gateways, output)
        }
    }
}

fn relay(snapshot: &Snapshot, relay: &RelayStatus, output: &mut impl Write) -> io::Result<()> {
    let row = [
        relay.interface.clone(),
        short_list(&relay.local_addresses, 2),
        if relay.fault.is_some() { "failed" } else { "up" }.into(),
        duration(snapshot.age(relay.since)),
        relay.tunnels.to_string(),
        relay.channels.to_string(),
        relay.data.sent.to_string(),
        (relay.data.send_failures + relay.data.queue_drops + relay.data.too_big).to_string(),
        relay
            .statistics
            .refusals
            .values()
            .map(|refusals| refusals.count)
            .sum::<u64>()
            .to_string(),
    ];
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
    write_table(output, headings, [row])
}

fn tunnels(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let row = |tunnel: &TunnelRow| {
        [
            tunnel.gateway.to_string(),
            tunnel.mtu.to_string(),
            duration(snapshot.age(tunnel.since)),
            optional(tunnel.expires.map(|until| duration(snapshot.time_left(until)))),
            short_list(
                tunnel
                    .groups
                    .iter()
                    .map(|(group, filter)| format!("{group}({})", sources(filter))),
                3,
            ),
        ]
    };
    write_table(
        output,
        ["GATEWAY", ">MTU", ">AGE", ">EXPIRES", "GROUPS"],
        snapshot.tunnels.iter().map(row),
    )
}

fn gateways(gateways: &[GatewayStatus], output: &mut impl Write) -> io::Result<()> {
    let mut rows = Vec::new();
    for gateway in gateways {
        rows.extend(gateway.paths.iter().map(|path| {
            [
                gateway.name.clone(),
                path.source.map_or("*".into(), |source| source.to_string()),
                optional(path.peer),
                name_of(path.state),
                optional(path.mapping),
                path.groups.to_string(),
                path.packets.to_string(),
                optional(path.fault.map(name_of)),
            ]
        }));
        let idle = [gateway.name.as_str(), "", "", "initial", "", "0", "0", ""].map(String::from);
        rows.extend(gateway.paths.is_empty().then_some(idle));
    }
    write_table(
        output,
        [
            "INTERFACE",
            "SOURCE",
            "RELAY",
            "STATE",
            "SEEN-AS",
            ">GROUPS",
            ">PACKETS",
            "FAULT",
        ],
        rows,
    )
}
