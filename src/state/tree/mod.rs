//! The operational tree in RFC 7951 form: the running configuration, with state added to it.

mod amt;
mod lists;
mod membership;
mod mvpn;

use std::io::{self, Write};

use mcastd_config::Family;
use serde::Serialize;
use serde_json::{Value, json};

use self::lists::{Expanded, LongLists};
use crate::state::snapshot::Snapshot;
use crate::state::{LinkStatus, fields_of};
use crate::time::Time;

const ROUTING: &str = "ietf-routing:routing";

pub fn write(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let lists = LongLists::default();
    crate::cli::write_json(
        &Expanded {
            node: &operational(snapshot, &lists)?,
            lists: &lists,
        },
        output,
    )
}

fn operational<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>) -> io::Result<Value> {
    let mut tree: Value = serde_json::from_str(&snapshot.status.configuration)?;
    add_retiring_interfaces(snapshot, &mut tree);
    for entry in entries(&mut tree, "/ietf-interfaces:interfaces/interface") {
        let link = snapshot.status.links.iter().find(|link| entry["name"] == link.name);
        add_link(entry, link);
    }
    for entry in entries(
        &mut tree,
        "/ietf-routing:routing/control-plane-protocols/control-plane-protocol",
    ) {
        membership::add_protocol(snapshot, lists, entry);
    }
    if let Some(amt) = tree.pointer_mut("/ietf-routing:routing/control-plane-protocols/ietf-amt:amt") {
        amt::add_amt(snapshot, lists, amt);
    }
    snapshot
        .status
        .mvpn
        .iter()
        .for_each(|status| mvpn::add_mvpn(snapshot, lists, status, &mut tree));
    let mut used: Vec<_> = snapshot.status.ports.iter().map(|port| &port.name).collect();
    used.sort();
    used.dedup();
    merge(
        &mut tree[ROUTING],
        json!({"interfaces": {"interface": used}, "mcastd:multicast-routes": routes(snapshot, lists)}),
    );
    Ok(tree)
}

/// Routes may still name an upstream that a reload has removed.
fn add_retiring_interfaces(snapshot: &Snapshot, tree: &mut Value) {
    let Some(listed) = tree
        .pointer_mut("/ietf-interfaces:interfaces/interface")
        .and_then(Value::as_array_mut)
    else {
        return;
    };
    for port in &snapshot.status.ports {
        if listed.iter().all(|entry| entry["name"] != port.name) {
            listed.push(json!({"name": port.name, "type": "iana-if-type:other"}));
        }
    }
}

fn entries<'a>(tree: &'a mut Value, pointer: &str) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    tree.pointer_mut(pointer)
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
}

/// Adds the members of `addition` to a container, which need not exist yet.
fn merge(container: &mut Value, addition: Value) {
    let Value::Object(members) = addition else { return };
    for (name, value) in members {
        if value.is_object() {
            merge(&mut container[name], value);
        } else {
            container[name] = value;
        }
    }
}

/// RFC 7951 writes 64-bit numbers as strings.
fn counter(value: u64) -> String {
    value.to_string()
}

/// A container whose leaves are the fields of a structure of counters.
fn counters(fields: impl Serialize) -> Value {
    fields_of(fields)
        .into_iter()
        .map(|(name, value)| (name, counter(value)))
        .collect()
}

fn date_and_time(snapshot: &Snapshot, time: Time) -> Option<String> {
    let timestamp = jiff::Timestamp::try_from(snapshot.status.wall_clock.checked_sub(snapshot.age(time))?).ok()?;
    Some(format!("{timestamp:.0}"))
}

fn add_link(entry: &mut Value, link: Option<&LinkStatus>) {
    let status = |up| if up { "up" } else { "down" };
    let hardware = link.filter(|link| !link.hardware_address.is_empty()).map(|link| {
        link.hardware_address
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<Vec<_>>()
            .join(":")
    });
    let state = json!({
        "admin-status": status(link.is_some_and(|link| link.enabled)),
        "oper-status": link.map_or("not-present", |link| status(link.running)),
        "if-index": link.map(|link| link.index),
        "phys-address": hardware,
    });
    merge(entry, state);
    for family in Family::BOTH {
        let Some(ip) = entry.get_mut(format!("ietf-ip:{}", family.name())) else {
            continue;
        };
        let mut addresses: Vec<_> = link.iter().flat_map(|link| &link.addresses).collect();
        addresses.sort_by_key(|address| address.addr());
        addresses.dedup_by_key(|address| address.addr());
        let in_use = addresses
            .into_iter()
            .filter(|address| Family::of(address.addr()) == family);
        ip["address"] = in_use
            .map(|it| json!({"ip": it.addr(), "prefix-length": it.prefix_len()}))
            .collect();
    }
}

fn routes<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>) -> Value {
    let routes = snapshot.routes.rows.iter().map(|(table, row)| {
        let name = |&id| snapshot.status.port_name(id);
        json!({
            "table": table.vrf.unwrap_or(0),
            "source-address": row.channel.source,
            "group-address": row.channel.group,
            "incoming-interface": name(&row.input),
            "outgoing-interface": row.outputs.iter().map(name).collect::<Vec<_>>(),
            "barrier": row.barrier,
            "up-time": snapshot.age(row.since).as_secs(),
            "packets": counter(row.packets),
            "octets": counter(row.bytes),
            "wrong-interface-packets": counter(row.wrong_interface),
        })
    });
    json!({"route": lists.defer(routes)})
}
