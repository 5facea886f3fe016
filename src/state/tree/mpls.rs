//! The state of LDP, RSVP-TE and BIER.

use serde_json::{Value, json};

use super::{counters, date_and_time, entries, merge};
use crate::mpls::{LdpNeighborStatus, LdpStatus, MplsStatus, RsvpStatus, SubDomainStatus, SubLspFailure};
use crate::state::snapshot::Snapshot;

pub(super) fn add_mpls(snapshot: &Snapshot, status: &MplsStatus, protocols: &mut Value) {
    if let Some(ldp) = &status.ldp {
        protocols["mcastd:ldp"]["status"] = ldp_status(snapshot, ldp);
    }
    if let Some(rsvp) = &status.rsvp {
        protocols["mcastd:rsvp-te"]["status"] = rsvp_status(rsvp);
    }
    for entry in entries(protocols, "/mcastd:bier/sub-domain") {
        let mut sub_domains = status.bier.as_deref().unwrap_or_default().iter();
        if let Some(sub_domain) = sub_domains.find(|sub_domain| entry["id"] == sub_domain.id) {
            entry["status"] = sub_domain_status(sub_domain);
        }
    }
}

fn ldp_status(snapshot: &Snapshot, ldp: &LdpStatus) -> Value {
    let peer = |neighbor: &LdpNeighborStatus| {
        json!({
            "ldp-id": neighbor.id.to_string(),
            "transport-address": neighbor.transport_address,
            "interface": neighbor.links,
            "session-state": neighbor.state,
            "changed": date_and_time(snapshot, neighbor.since),
            "last-error": neighbor.last_error,
            "p2mp": neighbor.capabilities.p2mp,
            "mp2mp": neighbor.capabilities.mp2mp,
            "upstream-trees": neighbor.upstream_trees,
            "downstream-trees": neighbor.downstream_trees,
        })
    };
    let mut status = json!({
        "ldp-id": ldp.id.to_string(),
        "interface-without-neighbor": ldp.lonely_links,
        "peer": ldp.neighbors.iter().map(peer).collect::<Value>(),
    });
    merge(&mut status, counters(ldp.counters));
    status
}

fn rsvp_status(rsvp: &RsvpStatus) -> Value {
    let failure = |failure: &SubLspFailure| json!({"session": failure.session.to_string(), "leaf": failure.leaf, "reason": failure.reason()});
    let mut status = json!({
        "head-sub-lsps": rsvp.head_sub_lsps,
        "tail-sub-lsps": rsvp.tail_sub_lsps,
        "failed-sub-lsp": rsvp.failures.iter().map(failure).collect::<Value>(),
    });
    merge(&mut status, counters(rsvp.counters));
    status
}

fn sub_domain_status(sub_domain: &SubDomainStatus) -> Value {
    let encapsulations = sub_domain.encapsulations.iter();
    let encapsulations = encapsulations
        .map(|own| json!({"bitstring-length": own.length.bits(), "label": own.first_label, "max-si": own.max_set}));
    let prefixes = sub_domain.prefixes.iter();
    let prefixes = prefixes
        .map(|learnt| json!({"address": learnt.prefix, "bfr-id": learnt.bfr_id, "duplicate": learnt.is_duplicate}));
    json!({
        "encapsulation": encapsulations.collect::<Value>(),
        "bfr-prefix": prefixes.collect::<Value>(),
        "unreachable-bfer": sub_domain.unreachable.iter().map(|bfer| json!(bfer.prefix)).collect::<Value>(),
    })
}
