//! The operational tree in RFC 7951 form: the running configuration, with state added to it.

mod amt;
pub mod lists;
mod membership;
mod mpls;
mod mvpn;
mod pim;

use mcastd_config::Family;
use serde::ser::Error as _;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use self::lists::{Expanded, LongLists};
use crate::built;
use crate::sorted::SortedSet;
use crate::state::snapshot::Snapshot;
use crate::state::{LinkStatus, RestconfStatus, RouteRow, TableId, fields_of};
use crate::time::Time;

const ROUTING: &str = "ietf-routing:routing";
const RESTCONF: &str = "mcastd:restconf";
const NACM: &str = "ietf-netconf-acm:nacm";

// JSON pointers.
const INTERFACES: &str = "/ietf-interfaces:interfaces/interface";
const PROTOCOLS: &str = "/ietf-routing:routing/control-plane-protocols/control-plane-protocol";
const STATICS: &str = "/ietf-routing:routing/control-plane-protocols/mcastd:static-multicast";
const PIM: &str = "/ietf-routing:routing/control-plane-protocols/ietf-pim-base:pim";
const AMT: &str = "/ietf-routing:routing/control-plane-protocols/ietf-amt:amt";

/// The tree of a snapshot. It is made while it is serialised, so that no long list is ever held whole.
pub struct Operational<'a>(pub &'a Snapshot);

impl Serialize for Operational<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(snapshot) = self;
        let mut tree: Value = serde_json::from_str(&snapshot.status.configuration).map_err(S::Error::custom)?;
        let lists = LongLists::default();
        add_state(snapshot, &lists, &mut tree);
        let expanded = Expanded {
            node: &tree,
            lists: &lists,
        };
        expanded.serialize(serializer)
    }
}

/// `tree` is the running configuration.
pub fn add_state<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, tree: &mut Value) {
    add_unlisted_interfaces(snapshot, tree);
    for entry in entries(tree, INTERFACES) {
        let link = snapshot.status.links.iter().find(|link| entry["name"] == link.name);
        add_link(entry, link);
    }
    for entry in entries(tree, PROTOCOLS) {
        membership::add_protocol(snapshot, lists, entry);
    }
    if let Some(statics) = tree.pointer_mut(STATICS) {
        statics["status"] = static_status(snapshot);
    }
    if built::AMT
        && let Some(amt) = tree.pointer_mut(AMT)
    {
        amt::add_amt(snapshot, lists, amt);
    }
    if built::PIM
        && let Some(pim) = tree.pointer_mut(PIM)
    {
        pim::add_pim(snapshot, lists, pim);
    }
    if built::MVPN
        && let Some(status) = &snapshot.status.mvpn
    {
        mvpn::add_mvpn(snapshot, lists, status, tree);
        if built::MPLS {
            mpls::add_mpls(snapshot, &status.mpls, &mut tree[ROUTING]["control-plane-protocols"]);
        }
    }
    if built::RESTCONF {
        add_restconf(&snapshot.status.restconf, tree);
    }
    add_routing(snapshot, lists, &mut tree[ROUTING]);
}

fn add_restconf(status: &RestconfStatus, tree: &mut Value) {
    if let Some(restconf) = tree.get_mut(RESTCONF) {
        restconf["status"] = json!({
            "fault": status.fault,
            "edits": status.edits,
            "disagreement": status.disagreements,
            "refused-connections": counter(status.refused_connections),
        });
    }
    if tree.get(RESTCONF).is_some() || tree.get(NACM).is_some() {
        merge(&mut tree[NACM], json!(status.denials));
    }
}

/// Those that a pattern has matched, and upstreams that a reload has removed and routes may still name.
fn add_unlisted_interfaces(snapshot: &Snapshot, tree: &mut Value) {
    let Some(Value::Array(listed)) = tree.pointer_mut(INTERFACES) else {
        return;
    };
    for port in &snapshot.status.ports {
        let place = listed.iter().position(|entry| entry["name"] == port.name);
        let place = place.unwrap_or_else(|| {
            listed.push(json!({"name": port.name, "type": "iana-if-type:other"}));
            listed.len() - 1
        });
        let ip = format!("ietf-ip:{}", port.family().name());
        if port.pattern.is_some() && listed[place].get(&ip).is_none() {
            listed[place][ip] = json!({});
        }
    }
}

fn static_status(snapshot: &Snapshot) -> Value {
    let ports = snapshot.status.ports.iter().filter(|port| port.is_static());
    let entries = ports.map(|port| {
        json!({
            "name": port.name,
            "address-family": port.family().name(),
            "condition": port.condition.name(),
            "fault": port.condition.fault(),
        })
    });
    json!({"interface": entries.collect::<Value>()})
}

/// Those of the list at a JSON pointer; none if it is absent.
fn entries<'a>(tree: &'a mut Value, pointer: &str) -> &'a mut [Value] {
    match tree.pointer_mut(pointer) {
        Some(Value::Array(entries)) => entries,
        _ => &mut [],
    }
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
    let wall_clock = snapshot.status.wall_clock.checked_sub(snapshot.age(time))?;
    let timestamp = jiff::Timestamp::try_from(wall_clock).ok()?;
    Some(format!("{timestamp:.0}"))
}

fn up_or_down(is_up: bool) -> &'static str {
    if is_up { "up" } else { "down" }
}

fn add_link(entry: &mut Value, link: Option<&LinkStatus>) {
    let state = json!({
        "admin-status": up_or_down(link.is_some_and(|link| link.enabled)),
        "oper-status": link.map_or("not-present", |link| up_or_down(link.running)),
        "if-index": link.map(|link| link.index),
        "phys-address": link.and_then(physical_address),
    });
    merge(entry, state);
    for family in Family::BOTH {
        if let Some(ip) = entry.get_mut(format!("ietf-ip:{}", family.name())) {
            ip["address"] = json!(link.map(|link| addresses(link, family)));
        }
    }
}

fn physical_address(link: &LinkStatus) -> Option<String> {
    if link.hardware_address.is_empty() {
        return None;
    }
    let octets: Vec<_> = link.hardware_address.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(octets.join(":"))
}

fn addresses(link: &LinkStatus, family: Family) -> Value {
    let mut addresses = link.addresses.clone();
    addresses.retain(|address| Family::of(address.addr()) == family);
    // The address alone is the list's key.
    addresses.sort_by_key(|address| address.addr());
    addresses.dedup_by_key(|address| address.addr());
    addresses
        .iter()
        .map(|address| json!({"ip": address.addr(), "prefix-length": address.prefix_len()}))
        .collect()
}

fn add_routing<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, routing: &mut Value) {
    let interfaces: SortedSet<_> = snapshot.status.ports.iter().map(|port| &port.name).collect();
    let routes = snapshot
        .routes
        .rows
        .iter()
        .map(|(table, row)| route(snapshot, *table, row));
    let state = json!({
        "interfaces": {"interface": Vec::from_iter(interfaces)},
        "mcastd:multicast-routes": {"route": lists.defer(routes)},
    });
    merge(routing, state);
}

fn route(snapshot: &Snapshot, table: TableId, row: &RouteRow) -> Value {
    let status = &snapshot.status;
    let outputs: Vec<_> = row.outputs.iter().map(|&output| status.port_name(output)).collect();
    let silent: Vec<_> = row
        .silent_upstreams
        .iter()
        .map(|&upstream| status.port_name(upstream))
        .collect();
    json!({
        "table": table.vrf.unwrap_or(0),
        "source-address": row.channel.source,
        "group-address": row.channel.group,
        "incoming-interface": status.port_name(row.input),
        "silent-upstream": silent,
        "outgoing-interface": outputs,
        "barrier": row.barrier,
        "up-time": snapshot.age(row.since).as_secs(),
        "packets": counter(row.packets),
        "octets": counter(row.bytes),
        "wrong-interface-packets": counter(row.wrong_interface),
    })
}
