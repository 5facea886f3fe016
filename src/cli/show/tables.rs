//! The proxy's state as tables.

use std::io::{self, Write};

use crate::cli::table::{optional, short_list, write_table};
use crate::cli::units::{duration, scaled};
use crate::membership::{Filter, FilterMode};
use crate::state::snapshot::{Rates, Snapshot};
use crate::state::{GroupRow, PortStatus, RoleStatus, name_of};

const LISTED: usize = 4;
/// Stands for the programs on the box.
const LOCAL: &str = "local";

pub fn interfaces(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let row = |port: &PortStatus| {
        let is_querier = port.downstream().is_some_and(|it| it.other_querier.is_none()) && port.address.is_some();
        let querier = if is_querier {
            "self".into()
        } else {
            optional(port.querier())
        };
        [
            port.name.clone(),
            port.role.name().into(),
            if matches!(port.role, RoleStatus::Vpn) {
                port.family().to_string()
            } else {
                port.version.label(port.family())
            },
            port.condition.name().into(),
            duration(snapshot.age(port.since)),
            optional(port.address),
            querier,
            port.groups.to_string(),
            port.statistics
                .refusals
                .values()
                .map(|refusals| refusals.count)
                .sum::<u64>()
                .to_string(),
        ]
    };
    let headings = [
        "INTERFACE",
        "ROLE",
        "PROTOCOL",
        "STATE",
        ">SINCE",
        "ADDRESS",
        "QUERIER",
        ">GROUPS",
        ">REFUSED",
    ];
    write_table(output, headings, snapshot.status.ports.iter().map(row))
}

/// `*` for every source, with `!` before each exception.
pub fn sources(filter: &Filter) -> String {
    match filter.mode {
        FilterMode::Include => short_list(filter.sources.iter(), LISTED),
        FilterMode::Exclude => short_list(
            ["*".into()]
                .into_iter()
                .chain(filter.sources.iter().map(|source| format!("!{source}"))),
            LISTED,
        ),
    }
}

fn viewers(row: &GroupRow) -> String {
    let mut viewers: Vec<_> = row.configured.iter().map(|_| "static".to_owned()).collect();
    viewers.extend(row.local.is_some().then(|| LOCAL.to_owned()));
    match &row.learnt {
        Some(group) if group.listeners.is_empty() => viewers.push(group.last_reporter.to_string()),
        Some(group) => viewers.extend(group.listeners.iter().map(|(host, _)| host.to_string())),
        None => {}
    }
    short_list(viewers, LISTED)
}

pub fn groups(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let mut rows = Vec::new();
    for port in &snapshot.status.ports {
        for row in snapshot.subscriptions.get(&port.id).into_iter().flatten() {
            let members = row.members.iter().map(|&(id, _)| snapshot.status.port_name(id));
            rows.push([
                port.name.clone(),
                row.group.to_string(),
                sources(&row.filter),
                port.version.label(port.family()),
                duration(snapshot.age(row.since)),
                String::new(),
                short_list(members.chain(row.has_local_member.then_some(LOCAL)), LISTED),
            ]);
        }
        for row in snapshot.groups.get(&port.id).into_iter().flatten() {
            let version = row.learnt.as_ref().map(|group| group.compatibility().min(port.version));
            rows.push([
                port.name.clone(),
                row.group.to_string(),
                sources(&row.filter()),
                optional(version.map(|version| version.label(port.family()))),
                duration(snapshot.age(row.since())),
                row.expires()
                    .map_or("never".into(), |until| duration(snapshot.time_left(until))),
                viewers(row),
            ]);
        }
    }
    write_table(
        output,
        [
            "INTERFACE",
            "GROUP",
            "SOURCES",
            "PROTOCOL",
            ">AGE",
            ">EXPIRES",
            "WANTED-BY",
        ],
        rows,
    )
}

pub fn routes(snapshot: &Snapshot, rates: &Rates, output: &mut impl Write) -> io::Result<()> {
    let rows = snapshot.routes.rows.iter().map(|(_, row)| {
        let rate = rates.get(&(row.input, row.channel));
        let outputs = short_list(row.outputs.iter().map(|&id| snapshot.status.port_name(id)), usize::MAX);
        [
            row.channel.source.to_string(),
            row.channel.group.to_string(),
            snapshot.status.port_name(row.input).into(),
            row.barrier.map_or(outputs, |barrier| format!("({})", name_of(barrier))),
            optional(rate.map(|rate| scaled(rate.bits))),
            optional(rate.map(|rate| scaled(rate.packets))),
            row.packets.to_string(),
            duration(snapshot.age(row.since)),
        ]
    });
    write_table(
        output,
        [
            "SOURCE",
            "GROUP",
            "FROM",
            "TO",
            ">BIT/S",
            ">PACKETS/S",
            ">PACKETS",
            ">AGE",
        ],
        rows,
    )
}
