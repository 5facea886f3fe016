//! Findings about LDP, RSVP-TE and BIER.

use super::{Finding, SHOWN_OF_A_KIND, note, problem};
use crate::mpls::{LdpNeighborStatus, LdpStatus, MplsStatus, RsvpStatus, State, SubDomainStatus};
use crate::text::short_list;

const NO_TRANSIT: &str =
    "mcastd is only the root or a leaf of a tree; change the core's routes so that none passes through this PE";

pub(super) fn examine(before: &MplsStatus, after: &MplsStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let (Some(before), Some(after)) = (&before.ldp, &after.ldp) {
        findings.extend(ldp(before, after));
    }
    if let (Some(before), Some(after)) = (&before.rsvp, &after.rsvp) {
        findings.extend(rsvp(before, after));
    }
    for sub_domain in after.bier.as_deref().unwrap_or_default() {
        findings.extend(bier(sub_domain));
    }
    findings
}

fn ldp(before: &LdpStatus, after: &LdpStatus) -> Vec<Finding> {
    let down = after
        .neighbors
        .iter()
        .filter(|neighbor| neighbor.state != State::Operational);
    let mut findings: Vec<_> = down.take(SHOWN_OF_A_KIND).map(without_session).collect();
    if !after.lonely_links.is_empty() {
        let links = short_list(&after.lonely_links, SHOWN_OF_A_KIND);
        let remedy = if after.counters.refused_hellos > 0 {
            "some Hellos were refused; check `neighbor`, and that LSR ids differ and transport addresses are of one family"
        } else {
            "enable LDP on the router there, and let UDP port 646 pass"
        };
        findings.push(problem(format!("LDP has no neighbour on {links}"), remedy));
    }
    if after.counters.over_limit > before.counters.over_limit {
        findings.push(problem(
            "LDP refuses neighbours or trees at a built-in limit",
            "use fewer selective tunnels, or list each `neighbor`",
        ));
    }
    if after.counters.transit_requests > 0 {
        findings.push(note(
            "LDP neighbours have asked us for trees of other roots",
            NO_TRANSIT,
        ));
    }
    findings
}

fn without_session(neighbor: &LdpNeighborStatus) -> Finding {
    let mut cause = format!("no LDP session with {} at {}", neighbor.id, neighbor.transport_address);
    if let Some(error) = &neighbor.last_error {
        cause += &format!(": {error}");
    }
    problem(
        cause,
        "check the routes between the transport addresses, TCP port 646, and that `password` is the same on both",
    )
}

fn rsvp(before: &RsvpStatus, after: &RsvpStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    for failure in after.failures.iter().take(SHOWN_OF_A_KIND) {
        let session = failure.session;
        let leaf = failure.leaf;
        findings.push(problem(
            format!(
                "the RSVP-TE tunnel {session} does not reach {leaf}: {}",
                failure.reason()
            ),
            "check the template's path and bandwidth, and that RSVP-TE runs on each link up to that PE",
        ));
    }
    if after.counters.over_limit > before.counters.over_limit {
        findings.push(problem(
            "RSVP-TE refuses tunnels at a built-in limit",
            "use fewer selective tunnels on the other PEs",
        ));
    }
    if after.counters.transit_requests > 0 {
        findings.push(note("RSVP-TE Paths have come for other PEs", NO_TRANSIT));
    }
    findings
}

fn bier(sub_domain: &SubDomainStatus) -> Vec<Finding> {
    let id = sub_domain.id;
    let mut findings = Vec::new();
    for learnt in sub_domain
        .prefixes
        .iter()
        .filter(|learnt| learnt.is_duplicate)
        .take(SHOWN_OF_A_KIND)
    {
        findings.push(problem(
            format!(
                "BIER sub-domain {id}: {} has the BFR-id {} of another router",
                learnt.prefix, learnt.bfr_id
            ),
            "give each router a `bfr-id` of its own",
        ));
    }
    if !sub_domain.unreachable.is_empty() {
        let bfers = short_list(sub_domain.unreachable.iter().map(|bfer| bfer.prefix), SHOWN_OF_A_KIND);
        findings.push(problem(
            format!("BIER sub-domain {id}: no label leads to {bfers}"),
            "check that its `bfr-id` is its own, and that the next hop there is a `neighbor` with labels for that length and set, or a BGP neighbour with `bier: true`",
        ));
    }
    findings
}
