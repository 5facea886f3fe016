//! Why a stream does not flow: findings, as a function of the daemon's state and of what it saw on the links.

mod amt;
mod arrivals;
mod bgp;
mod departures;
mod evidence;
mod fallback;
mod finding;
mod host;
mod interfaces;
mod mpls;
mod mvpn;
mod pim;
mod unserved;
mod versions;

use self::evidence::Evidence;
pub use self::finding::Finding;
use self::finding::{note, problem, problem_from};
pub use self::host::{KernelTable, Process, without_daemon};
use crate::built;
use crate::sorted::SortedSet;
use crate::state::snapshot::{Routes, Snapshot};
use crate::state::{DataCounters, LocalJoin, Sighting, Status};

/// Of one kind of finding, this many are spelt out.
const SHOWN_OF_A_KIND: usize = 10;

/// A probe of the links, and the daemon's state on either side of it.
pub struct Observations {
    /// With groups and VPNs from before the probe, and routes from after it.
    pub snapshot: Snapshot,
    /// From before the probe.
    pub earlier_routes: Routes,
    pub sightings: Vec<Sighting>,
    /// With VPNs, from after the probe.
    pub later: Snapshot,
    /// They matter only where there is an AMT gateway.
    pub local_joins: Vec<LocalJoin>,
}

/// Problems come before notes.
pub fn examine(observations: &Observations) -> Vec<Finding> {
    let Observations {
        snapshot,
        earlier_routes,
        sightings,
        later,
        local_joins,
    } = observations;
    let evidence = Evidence::new(snapshot, sightings, earlier_routes);

    let mut findings = interfaces::examine(snapshot);
    findings.extend(arrivals::examine(&evidence));
    findings.extend(fallback::examine(&evidence));
    findings.extend(departures::examine(&evidence));
    findings.extend(unserved::examine(&evidence));
    findings.extend(versions::forced_on_programs(&snapshot.status));
    findings.extend(service(&snapshot.status));
    if built::PIM {
        findings.extend(pim::examine(&evidence));
    }
    if built::AMT {
        findings.extend(amt::examine(snapshot, &later.status.amt));
        findings.extend(amt::misplaced_players(&snapshot.status, local_joins, sightings));
    }
    if built::MVPN {
        findings.extend(mvpn::examine(snapshot, later));
    }

    let mut findings = without_repeats(findings);
    findings.sort_by_key(|finding| !finding.is_problem);
    findings
}

/// IGMP and MLD share a link, and so its faults.
fn without_repeats(findings: Vec<Finding>) -> Vec<Finding> {
    let mut causes = SortedSet::new();
    let mut distinct = Vec::new();
    for finding in findings {
        let is_new = causes.insert(finding.cause.clone());
        if is_new {
            distinct.push(finding);
        }
    }
    distinct
}

fn service(status: &Status) -> Vec<Finding> {
    let mut findings = Vec::new();
    let restconf = &status.restconf;
    for fault in status
        .metrics_fault
        .iter()
        .chain(&restconf.fault)
        .chain(&restconf.disagreements)
    {
        findings.push(problem_from("", fault));
    }
    let dropped = status.events.dropped_log_lines;
    if dropped > 0 {
        findings.push(note(
            format!("{dropped} log lines were dropped"),
            "have the log read without pauses, or drop --verbose",
        ));
    }
    findings
}

/// What a tun device's data path has dropped between two readings.
fn losses(context: &str, old: DataCounters, new: DataCounters) -> Vec<Finding> {
    let mut findings = Vec::new();
    if new.too_big > old.too_big {
        findings.push(problem(
            format!("{context}they exceed a tunnel's MTU and may not be fragmented"),
            "have the sender use smaller ones, or clear DF",
        ));
    }
    if new.queue_drops > old.queue_drops {
        findings.push(problem(
            format!("{context}it cannot keep up"),
            "give it more cores, or fewer copies to make",
        ));
    }
    if new.send_failures > old.send_failures {
        findings.push(problem(
            format!("{context}the kernel refuses them"),
            "check the routes, the output chain and the links' load",
        ));
    }
    findings
}
