//! The state of the PIM models. They have room for one table, so the VRFs' trees and RPs are in ours.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use mcastd_config::Family;
use serde_json::{Value, json};

use super::lists::LongLists;
use super::{counter, date_and_time, entries, merge, up_or_down};
use crate::pim::{Interface, LinkStatus, NeighborStatus, Output, RpMapping, Statistics, TreeRow, Way};
use crate::state::snapshot::Snapshot;
use crate::state::{PimTableStatus, name_of};
use crate::text::address_or_wildcard;
use crate::time::Time;
use crate::wire::pim::Kind;

fn identity(family: Family) -> String {
    format!("ietf-routing:{}", family.name())
}

/// In hundredths of a second.
fn up_time(snapshot: &Snapshot, since: Time) -> String {
    (snapshot.age(since).as_millis() / 10).to_string()
}

fn expiration(snapshot: &Snapshot, timer: Option<Time>) -> Value {
    let Some(timer) = timer else { return "not-set".into() };
    match u16::try_from(snapshot.time_left(timer).as_secs().max(1)) {
        Ok(seconds) => seconds.into(),
        Err(_) => "infinity".into(),
    }
}

pub(super) fn add_pim<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, pim: &mut Value) {
    for interface in entries(pim, "/interfaces/interface") {
        let name = interface["name"].clone();
        for entry in entries(interface, "/address-family") {
            add_interface(snapshot, &name, entry);
        }
    }
    for family in Family::BOTH {
        let of_family = |table: &&PimTableStatus| table.id.family == family;
        let tables: Vec<_> = snapshot.status.pim.tables.iter().filter(of_family).collect();
        if !tables.is_empty() {
            merge(family_entry(pim, family), family_state(snapshot, lists, &tables));
        }
    }
}

/// The file need not have one.
fn family_entry(pim: &mut Value, family: Family) -> &mut Value {
    let mut list = pim["address-family"]
        .as_array_mut()
        .map(std::mem::take)
        .unwrap_or_default();
    let place = list
        .iter()
        .position(|entry| entry["address-family"] == identity(family));
    let place = place.unwrap_or_else(|| {
        list.push(json!({"address-family": identity(family)}));
        list.len() - 1
    });
    pim["address-family"] = list.into();
    &mut pim["address-family"][place]
}

fn add_interface(snapshot: &Snapshot, name: &Value, entry: &mut Value) {
    let tables = snapshot.status.pim.tables.iter();
    let running = tables
        .filter(|table| entry["address-family"] == identity(table.id.family))
        .flat_map(|table| &table.router.links)
        .find(|link| *name == link.name && (link.is_passive || !link.address.is_unspecified()));
    entry["oper-status"] = up_or_down(running.is_some()).into();
    if let Some(link) = running {
        merge(entry, link_state(snapshot, link));
    }
}

fn link_state(snapshot: &Snapshot, link: &LinkStatus) -> Value {
    let family = Family::of(link.address);
    let primary = (!link.address.is_unspecified()).then_some(link.address);
    let addresses: Vec<_> = primary.iter().chain(&link.secondary_addresses).collect();
    let neighbors = link.neighbors.iter().map(|neighbor| neighbor_state(snapshot, neighbor));
    json!({
        "gen-id": link.generation_id,
        "hello-expiration": expiration(snapshot, link.next_hello),
        family.name(): {"address": addresses, "dr-address": link.other_dr.or(primary)},
        "neighbors": {family.pick("ipv4-neighbor", "ipv6-neighbor"): neighbors.collect::<Value>()},
    })
}

fn neighbor_state(snapshot: &Snapshot, neighbor: &NeighborStatus) -> Value {
    let delay = neighbor.hello.lan_prune_delay;
    json!({
        "address": neighbor.address,
        "expiration": expiration(snapshot, Some(neighbor.expiry)),
        "dr-priority": neighbor.hello.dr_priority,
        "gen-id": neighbor.hello.generation_id,
        "ietf-pim-bidir:bidir-capable": neighbor.hello.is_bidir_capable,
        "lan-prune-delay": {
            "present": delay.is_some(),
            "override-interval": delay.map(|delay| delay.override_interval),
            "propagation-delay": delay.map(|delay| delay.propagation_delay),
            "t-bit": delay.map(|delay| delay.tracking_support),
        },
        "up-time": up_time(snapshot, neighbor.since),
    })
}

fn family_state<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, tables: &[&'a PimTableStatus]) -> Value {
    let own_tables = tables.iter().map(|table| table_state(snapshot, lists, table));
    let mut state = json!({
        "statistics": statistics(snapshot, tables),
        "mcastd:table": own_tables.collect::<Value>(),
    });
    if let Some(table) = tables.iter().find(|table| table.vrf.is_none()) {
        let list = table.id.family.pick("ipv4-route", "ipv6-route");
        state["topology-tree-info"] = json!({list: routes(snapshot, lists, table)});
        state["ietf-pim-rp:rp"] = rp_state(snapshot, table);
    }
    state
}

fn statistics(snapshot: &Snapshot, tables: &[&PimTableStatus]) -> Value {
    let total =
        |of: &dyn Fn(&Statistics) -> u64| counter(tables.iter().map(|table| of(&table.router.statistics)).sum());
    let by_kind = |of: fn(&Statistics) -> &BTreeMap<Kind, u64>| -> Value {
        let count = |kind| total(&|statistics| of(statistics).get(&kind).copied().unwrap_or(0));
        Kind::ALL.into_iter().map(|kind| (name_of(kind), count(kind))).collect()
    };
    let mut errors = by_kind(|statistics| &statistics.errors);
    errors["checksum"] = total(&|statistics| statistics.checksum_errors).into();
    errors["format"] = total(&|statistics| statistics.format_errors).into();
    json!({
        "discontinuity-time": date_and_time(snapshot, snapshot.status.started),
        "error": errors,
        "received": by_kind(|statistics| &statistics.received),
        "sent": by_kind(|statistics| &statistics.sent),
    })
}

fn table_state<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, table: &'a PimTableStatus) -> Value {
    let refusals = table.router.statistics.refusals.iter().map(|(reason, refusals)| {
        json!({"reason": reason, "count": counter(refusals.count), "last-address": refusals.last_from})
    });
    let mut state = json!({
        "number": table.id.vrf.unwrap_or(0),
        "vrf": table.vrf,
        "register-device": table.register_device,
        "groups": table.router.groups,
        "sources": table.router.sources,
        "send-failures": counter(table.send_failures),
        "refusal": refusals.collect::<Value>(),
    });
    if table.vrf.is_some() {
        state["route"] = routes(snapshot, lists, table);
        state["rp-mapping"] = mappings(snapshot, table);
    }
    state
}

fn routes<'a>(snapshot: &'a Snapshot, lists: &LongLists<'a>, table: &'a PimTableStatus) -> Value {
    let rows = snapshot.trees_of(table.id).iter();
    lists.defer(rows.flat_map(move |row| {
        let on_shared_tree = (!row.rpt_prunes.is_empty() || row.is_pruned_from_rpt).then(|| rpt_route(row));
        std::iter::once(route(snapshot, table, row)).chain(on_shared_tree)
    }))
}

fn mode(row: &TreeRow) -> &'static str {
    if row.is_source_specific {
        "ietf-pim-base:pim-ssm"
    } else if row.is_bidirectional {
        "ietf-pim-base:pim-bidir"
    } else {
        "ietf-pim-base:pim-asm"
    }
}

fn route(snapshot: &Snapshot, table: &PimTableStatus, row: &TreeRow) -> Value {
    // The register tunnel may have no device, and the rest is in the multicast routes.
    let name = |interface: Interface| table.running_link(interface.link()?).map(|link| &link.name);
    let output = |output: &Output| {
        let state = match output.expiry {
            None => "no-info",
            Some(_) if output.is_prune_pending => "prune-pending",
            Some(_) => "join",
        };
        let expiration = expiration(snapshot, output.expiry);
        Some(json!({"name": name(output.interface)?, "expiration": expiration, "jp-state": state}))
    };
    let neighbor = match row.way {
        Way::Neighbor(_, neighbor) => Some(neighbor),
        _ => None,
    };
    json!({
        "group": row.group,
        "source-address": address_or_wildcard(row.source),
        "is-rpt": row.source.is_none(),
        "expiration": expiration(snapshot, row.keepalive),
        "incoming-interface": row.input.and_then(name),
        "is-spt": row.spt_bit,
        "mode": mode(row),
        "rp-address": row.rp,
        "rpf-neighbor": neighbor,
        "up-time": up_time(snapshot, row.since),
        "outgoing-interface": row.outputs.iter().filter_map(output).collect::<Value>(),
    })
}

/// (S,G,rpt).
fn rpt_route(row: &TreeRow) -> Value {
    json!({
        "group": row.group,
        "source-address": row.source,
        "is-rpt": true,
        "mode": mode(row),
        "rp-address": row.rp,
    })
}

fn lifetime(snapshot: &Snapshot, mapping: &RpMapping) -> Value {
    match &mapping.learnt {
        None => json!({"expiration": "infinity"}),
        Some(learnt) => json!({
            "up-time": up_time(snapshot, learnt.since),
            "expiration": expiration(snapshot, Some(learnt.expiry)),
        }),
    }
}

fn mappings(snapshot: &Snapshot, table: &PimTableStatus) -> Value {
    let by_key = table
        .router
        .mappings
        .iter()
        .map(|mapping| ((mapping.groups, mapping.rp), mapping));
    let entries = BTreeMap::from_iter(by_key).into_values().map(|mapping| {
        let mut entry = json!({"group-range": mapping.groups, "rp-address": mapping.rp});
        merge(&mut entry, lifetime(snapshot, mapping));
        entry
    });
    entries.collect()
}

fn rp_state(snapshot: &Snapshot, table: &PimTableStatus) -> Value {
    let router = &table.router;
    let rps: BTreeMap<IpAddr, _> = router.mappings.iter().map(|mapping| (mapping.rp, mapping)).collect();
    let rps = rps.into_values().map(|mapping| {
        let source = if mapping.learnt.is_some() {
            "bootstrap"
        } else {
            "static"
        };
        let mut entry = json!({
            "rp-address": mapping.rp,
            "mode": if mapping.is_bidirectional { "ietf-pim-bidir:rp-bidir" } else { "ietf-pim-sm:rp-sm" },
            "info-source-type": format!("ietf-pim-rp:{source}"),
            "info-source-address": mapping.learnt.as_ref().and_then(|learnt| learnt.bsr),
        });
        merge(&mut entry, lifetime(snapshot, mapping));
        entry
    });
    let global_zone = router.zones.iter().find(|zone| zone.scope.is_none());
    let bsr = global_zone.and_then(|zone| {
        let bsr = zone.bsr.as_ref()?;
        Some(json!({
            "address": bsr.address,
            "hash-mask-length": zone.hash_mask_len.min(128),
            "priority": bsr.priority,
            "up-time": up_time(snapshot, bsr.since),
        }))
    });
    let list = table.id.family.pick("ipv4-rp", "ipv6-rp");
    json!({
        "bsr": {"non-candidate-bsr-state": if bsr.is_some() { "accept" } else { "accept-any" }, "bsr": bsr},
        "rp-list": {list: rps.collect::<Value>()},
        "rp-mappings": {list: mappings(snapshot, table)},
        "ietf-pim-bidir:bidir": elections(table, list),
    })
}

fn elections(table: &PimTableStatus, list: &str) -> Value {
    let mut rpas = BTreeSet::new();
    let mut entries = Vec::new();
    for link in &table.router.links {
        for election in &link.elections {
            rpas.insert(election.rpa);
            entries.push(json!({
                "rp-address": election.rpa,
                "interface-name": link.name,
                "df-address": election.df.map(|df| df.address),
                "interface-state": format!("ietf-pim-bidir:df-state-{}", election.state),
                "winner-metric": election.df.map(|df| df.cost.metric),
                "winner-metric-preference": election.df.map(|df| df.cost.preference),
            }));
        }
    }
    let rpas: Value = rpas.into_iter().map(|rpa| json!({"rp-address": rpa})).collect();
    json!({"df-election": {list: rpas}, "interface-df-election": {list: entries}})
}
