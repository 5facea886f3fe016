//! The proxy's state as tables.

use std::io::{self, Write};
use std::iter;

use crate::cli::table::{optional, write_table};
use crate::membership::{Filter, FilterMode};
use crate::state::snapshot::{Rates, Snapshot};
use crate::state::{GroupRow, PortStatus, RoleStatus, RouteRow, SubscriptionRow, name_of};
use crate::text::{duration, scaled, short_list};

const LISTED: usize = 4;
/// Stands for the programs on the box.
const LOCAL: &str = "local";
/// Stands for the configuration.
const STATIC: &str = "static";

pub fn interfaces(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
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
    let rows = snapshot.status.ports.iter().map(|port| interface_row(snapshot, port));
    write_table(output, headings, rows)
}

fn interface_row(snapshot: &Snapshot, port: &PortStatus) -> [String; 9] {
    let protocol = match port.role {
        RoleStatus::Vpn | RoleStatus::Pim | RoleStatus::Register => port.family().to_string(),
        _ => port.version.label(port.family()),
    };
    let querier = match port.downstream() {
        Some(downstream) if downstream.other_querier.is_none() && port.address.is_some() => "self".to_owned(),
        _ => optional(port.querier()),
    };
    let refused: u64 = port.statistics.refusals.values().map(|refusals| refusals.count).sum();
    [
        port.name.clone(),
        port.role.name().to_owned(),
        protocol,
        port.condition.name().to_owned(),
        duration(snapshot.age(port.since)),
        optional(port.address),
        querier,
        port.groups.to_string(),
        refused.to_string(),
    ]
}

pub fn groups(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "INTERFACE",
        "GROUP",
        "SOURCES",
        "PROTOCOL",
        ">AGE",
        ">EXPIRES",
        "WANTED-BY",
    ];
    let mut rows = Vec::new();
    for port in &snapshot.status.ports {
        for subscription in snapshot.subscriptions_of(port.id) {
            rows.push(subscription_row(snapshot, port, subscription));
        }
        for group in snapshot.groups_of(port.id) {
            rows.push(group_row(snapshot, port, group));
        }
    }
    write_table(output, headings, rows)
}

fn subscription_row(snapshot: &Snapshot, port: &PortStatus, row: &SubscriptionRow) -> [String; 7] {
    let mut members: Vec<_> = row
        .members
        .iter()
        .map(|&(id, _)| snapshot.status.port_name(id))
        .collect();
    if row.has_local_member {
        members.push(LOCAL);
    }
    if row.is_static {
        members.push(STATIC);
    }
    [
        port.name.clone(),
        row.group.to_string(),
        sources(&row.filter),
        port.version.label(port.family()),
        duration(snapshot.age(row.since)),
        String::new(),
        short_list(members, LISTED),
    ]
}

fn group_row(snapshot: &Snapshot, port: &PortStatus, row: &GroupRow) -> [String; 7] {
    let version = row.learnt.as_ref().map(|group| group.compatibility().min(port.version));
    let expires = match row.expires() {
        Some(until) => duration(snapshot.time_left(until)),
        None => "never".to_owned(),
    };
    [
        port.name.clone(),
        row.group.to_string(),
        sources(&row.filter()),
        optional(version.map(|version| version.label(port.family()))),
        duration(snapshot.age(row.since())),
        expires,
        viewers(row),
    ]
}

/// `*` for every source, with `!` before each exception.
pub fn sources(filter: &Filter) -> String {
    match filter.mode {
        FilterMode::Include => short_list(filter.sources.iter(), LISTED),
        FilterMode::Exclude => {
            let exceptions = filter.sources.iter().map(|source| format!("!{source}"));
            short_list(iter::once("*".to_owned()).chain(exceptions), LISTED)
        }
    }
}

fn viewers(row: &GroupRow) -> String {
    let mut viewers = Vec::new();
    if row.configured.is_some() {
        viewers.push(STATIC.to_owned());
    }
    if row.local.is_some() {
        viewers.push(LOCAL.to_owned());
    }
    match &row.learnt {
        Some(group) if group.listeners.is_empty() => viewers.push(group.last_reporter.to_string()),
        Some(group) => viewers.extend(group.listeners.iter().map(|(host, _)| host.to_string())),
        None => {}
    }
    short_list(viewers, LISTED)
}

pub fn routes(snapshot: &Snapshot, rates: &Rates, output: &mut impl Write) -> io::Result<()> {
    let headings = [
        "SOURCE",
        "GROUP",
        "FROM",
        "TO",
        ">BIT/S",
        ">PACKETS/S",
        ">PACKETS",
        ">AGE",
    ];
    let rows = snapshot
        .routes
        .rows
        .iter()
        .map(|(_, route)| route_row(snapshot, rates, route));
    write_table(output, headings, rows)
}

fn route_row(snapshot: &Snapshot, rates: &Rates, route: &RouteRow) -> [String; 8] {
    let status = &snapshot.status;
    let outputs = match route.barrier {
        Some(barrier) => format!("({})", name_of(barrier)),
        None => short_list(route.outputs.iter().map(|&id| status.port_name(id)), usize::MAX),
    };
    let mut input = status.port_name(route.input).to_owned();
    if !route.silent_upstreams.is_empty() {
        let silent = route.silent_upstreams.iter().map(|&id| status.port_name(id));
        input += &format!("(silent:{})", short_list(silent, LISTED));
    }
    let rate = rates.get(&(route.input, route.channel));
    [
        route.channel.source.to_string(),
        route.channel.group.to_string(),
        input,
        outputs,
        optional(rate.map(|rate| scaled(rate.bits))),
        optional(rate.map(|rate| scaled(rate.packets))),
        route.packets.to_string(),
        duration(snapshot.age(route.since)),
    ]
}
