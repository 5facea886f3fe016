//! `mcastd doctor`: collects what [`crate::doctor`] examines, and prints the findings.

mod host;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use mcastd_config::{Escaped, Family};

use super::Error;
use super::client::{self, Client};
use crate::doctor::{self, Finding, Observations};
use crate::state::Request;
use crate::state::snapshot::{Ask, Snapshot};
use crate::{built, text};

pub(super) fn examine(socket: &Path, output: &mut impl Write) -> Result<ExitCode, Error> {
    let findings = match Client::connect(socket) {
        Ok(mut client) => doctor::examine(&observe(&mut client)?),
        Err(client::Error::NotRunning(_)) => {
            let tables = Family::BOTH.map(|family| (family, host::kernel_table(family)));
            doctor::without_daemon(socket, &tables)
        }
        Err(error) => return Err(error.into()),
    };
    for finding in &findings {
        write_finding(finding, output)?;
    }
    let problems = findings.iter().filter(|finding| finding.is_problem).count();
    if problems == 0 {
        writeln!(output, "No problem found.")?;
        return Ok(ExitCode::SUCCESS);
    }
    writeln!(output, "{} found.", text::count(problems, "problem"))?;
    Ok(ExitCode::FAILURE)
}

/// The daemon does the watching, since it may live in another network namespace.
fn observe(client: &mut Client) -> Result<Observations, client::Error> {
    let mut snapshot = Snapshot::fetch(client)?;
    snapshot.fetch_groups(client)?;
    snapshot.fetch_routes(client)?;
    snapshot.fetch_trees(client)?;
    snapshot.fetch_vpns(client)?;

    // This takes about a second, in which the counters move.
    let sightings = client.ask(&Request::Probe)?;

    let earlier_routes = snapshot.fetch_routes(client)?;
    let mut later = Snapshot::fetch(client)?;
    later.fetch_vpns(client)?;
    let local_joins = if !built::AMT || snapshot.status.amt.gateways.is_empty() {
        Vec::new()
    } else {
        client.ask(&Request::LocalJoins)?
    };
    Ok(Observations {
        snapshot,
        earlier_routes,
        sightings,
        later,
        local_joins,
    })
}

fn write_finding(finding: &Finding, output: &mut impl Write) -> io::Result<()> {
    let label = if finding.is_problem { "problem:" } else { "note:" };
    writeln!(output, "{label:8} {}", Escaped(&finding.cause))?;
    writeln!(output, " remedy: {}", Escaped(&finding.remedy))?;
    writeln!(output)
}
