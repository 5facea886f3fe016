//! `mcastd doctor`. The daemon gathers the evidence, since it may live in another network namespace.

mod amt;
mod arrivals;
mod departures;
mod evidence;
mod host;
mod interfaces;
mod mvpn;
mod unserved;
mod versions;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use mcastd_config::Escaped;

use self::evidence::Evidence;
use crate::cli::client::{self, Client};
use crate::cli::{Error, units};
use crate::state::snapshot::Snapshot;
use crate::state::{DataCounters, Request, Sighting, Status};

/// Of one kind of finding, this many are spelt out.
const SHOWN_OF_A_KIND: usize = 10;

struct Finding {
    /// False for what may yet become one.
    is_problem: bool,
    cause: String,
    remedy: String,
}

fn problem(cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding {
        is_problem: true,
        cause: cause.into(),
        remedy: remedy.into(),
    }
}

fn note(cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding {
        is_problem: false,
        ..problem(cause, remedy)
    }
}

impl Finding {
    /// Makes it a note unless it is `serious`.
    fn if_serious(self, serious: bool) -> Self {
        Self {
            is_problem: self.is_problem && serious,
            ..self
        }
    }
}

/// Splits a sentence of the form "cause; remedy".
fn problem_from(context: &str, sentence: &str) -> Finding {
    let (cause, remedy) = sentence.split_once("; ").unwrap_or((sentence, "see the daemon's log"));
    problem(format!("{context}{cause}"), remedy)
}

/// What a tun device's data path has dropped between two readings.
fn losses(context: &str, old: DataCounters, new: DataCounters) -> Vec<Finding> {
    let losses = [
        (
            new.too_big > old.too_big,
            "they exceed a tunnel's MTU and may not be fragmented; have the sender use smaller ones, or clear DF",
        ),
        (
            new.queue_drops > old.queue_drops,
            "it cannot keep up; give it more cores, or fewer copies to make",
        ),
        (
            new.send_failures > old.send_failures,
            "the kernel refuses them; check the routes, the output chain and the links' load",
        ),
    ];
    losses
        .into_iter()
        .filter(|&(grows, _)| grows)
        .map(|(_, why)| problem_from(context, why))
        .collect()
}

pub fn examine(socket: &Path, output: &mut impl Write) -> Result<ExitCode, Error> {
    let mut findings = match Client::connect(socket) {
        Ok(mut client) => examine_daemon(&mut client)?,
        Err(client::Error::NotRunning(_)) => host::without_daemon(socket),
        Err(error) => return Err(error.into()),
    };
    findings.sort_by_key(|finding| !finding.is_problem);
    for Finding {
        is_problem,
        cause,
        remedy,
    } in &findings
    {
        let label = if *is_problem { "problem:" } else { "note:" };
        writeln!(output, "{label:8} {}\n remedy: {}\n", Escaped(cause), Escaped(remedy))?;
    }
    let problems = findings.iter().filter(|finding| finding.is_problem).count();
    if problems == 0 {
        writeln!(output, "No problem found.")?;
        return Ok(ExitCode::SUCCESS);
    }
    writeln!(output, "{} found.", units::count(problems, "problem"))?;
    Ok(ExitCode::FAILURE)
}

fn service(status: &Status) -> Vec<Finding> {
    let mut findings = Vec::from_iter(status.metrics_fault.as_ref().map(|fault| problem_from("", fault)));
    let dropped = status.events.dropped_log_lines;
    if dropped > 0 {
        findings.push(note(
            format!("{dropped} log lines were dropped"),
            "have the log read without pauses, or drop --verbose",
        ));
    }
    findings
}

fn examine_daemon(client: &mut Client) -> Result<Vec<Finding>, client::Error> {
    let mut snapshot = Snapshot::fetch(client)?;
    snapshot.fetch_groups(client)?;
    snapshot.fetch_routes(client)?;
    snapshot.fetch_vpns(client)?;
    let sightings: Vec<Sighting> = client.ask(&Request::Probe)?;
    let earlier = snapshot.fetch_routes(client)?;
    let mut findings: Vec<_> = snapshot
        .status
        .ports
        .iter()
        .flat_map(|port| interfaces::examine(&snapshot, port))
        .collect();
    let evidence = Evidence::new(&snapshot, &sightings, &earlier);
    findings.extend(arrivals::examine(&evidence));
    findings.extend(departures::examine(&evidence));
    findings.extend(unserved::examine(&evidence));
    findings.extend(versions::forced_on_programs(&snapshot));
    findings.extend(service(&snapshot.status));
    let mut later = Snapshot::fetch(client)?;
    later.fetch_vpns(client)?;
    findings.extend(amt::examine(&snapshot, &later.status.amt));
    if !snapshot.status.amt.gateways.is_empty() {
        let joins: Vec<_> = client.ask(&Request::LocalJoins)?;
        findings.extend(amt::misplaced_players(&snapshot, &joins, &sightings));
    }
    findings.extend(mvpn::examine(&snapshot, &later));
    // IGMP and MLD share a link, and so its faults.
    let mut said = std::collections::HashSet::new();
    findings.retain(|finding| said.insert(finding.cause.clone()));
    Ok(findings)
}
