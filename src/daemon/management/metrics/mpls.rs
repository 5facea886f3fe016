//! The metrics of LDP, RSVP-TE and BIER.

use super::registry::{Labels, Registry};
use crate::mpls::{LdpNeighborStatus, LdpStatus, MplsStatus, RsvpStatus, State, SubDomainStatus};

pub(super) fn render(registry: &mut Registry, status: &MplsStatus) {
    if let Some(status) = &status.ldp {
        ldp(registry, status);
    }
    if let Some(status) = &status.rsvp {
        rsvp(registry, status);
    }
    if let Some(sub_domains) = &status.bier {
        bier(registry, sub_domains);
    }
}

fn ldp(registry: &mut Registry, status: &LdpStatus) {
    let none = &Labels::NONE;
    let sum = |count: fn(&LdpNeighborStatus) -> usize| status.neighbors.iter().map(count).sum::<usize>();
    let neighbors = registry.gauge("ldp_neighbors", "LSRs whose Hellos are heard");
    neighbors.set(none, status.neighbors.len());
    let sessions = registry.gauge("ldp_sessions", "Operational LDP sessions");
    sessions.set(none, sum(|neighbor| (neighbor.state == State::Operational).into()));
    let mappings = registry.gauge("ldp_mappings", "Trees that we have joined, and joins of ours");
    mappings.set(&none.with("role", "leaf"), sum(|neighbor| neighbor.upstream_trees));
    mappings.set(&none.with("role", "root"), sum(|neighbor| neighbor.downstream_trees));
    let errors = registry.counter("ldp_errors", "LDP messages and connections that were refused");
    errors.add_fields(none, "reason", status.counters);
}

fn rsvp(registry: &mut Registry, status: &RsvpStatus) {
    let none = &Labels::NONE;
    let sub_lsps = registry.gauge("rsvp_sub_lsps", "S2L sub-LSPs");
    sub_lsps.set(&none.with("role", "head"), status.head_sub_lsps);
    sub_lsps.set(&none.with("role", "tail"), status.tail_sub_lsps);
    let failed = registry.gauge(
        "rsvp_failed_sub_lsps",
        "Sub-LSPs of ours without a reservation, up to 1,024",
    );
    failed.set(none, status.failures.len());
    let errors = registry.counter(
        "rsvp_errors",
        "RSVP messages that were refused, or that tell of an error",
    );
    errors.add_fields(none, "reason", status.counters);
}

fn bier(registry: &mut Registry, sub_domains: &[SubDomainStatus]) {
    let unreachable = registry.gauge(
        "bier_unreachable_bfers",
        "BFERs that want a flow and that no label leads to, up to 1,024",
    );
    for sub_domain in sub_domains {
        unreachable.set(
            &Labels::NONE.with("sub_domain", sub_domain.id),
            sub_domain.unreachable.len(),
        );
    }
}
