//! Findings about old versions of IGMP and MLD, which cannot name sources.

use std::net::IpAddr;

use mcastd_config::{Family, Version};

use super::{Finding, note, problem};
use crate::membership::router::OlderQuerier;
use crate::state::snapshot::Snapshot;
use crate::state::{LinkStatus, PortStatus, Status};

fn sysctl_key(family: Family) -> &'static str {
    family.pick("force_igmp_version", "force_mld_version")
}

fn older_querier(snapshot: &Snapshot, lan: &PortStatus) -> Option<OlderQuerier> {
    lan.downstream()?
        .older_querier
        .filter(|querier| querier.until > snapshot.status.now && querier.version < lan.version)
}

fn querier_finding(lan: &PortStatus, querier: OlderQuerier, effect: &str) -> Finding {
    let version = querier.version.label(lan.family());
    let newest = Version::V3.label(lan.family());
    let who = if querier.address.is_unspecified() {
        "a switch".into()
    } else {
        querier.address.to_string()
    };
    problem(
        format!(
            "{}: {who} queries with {version}, so viewers can name no sources{effect}",
            lan.name
        ),
        format!("switch its querier off, or set it to {newest}; viewers recover within five minutes"),
    )
}

pub(super) fn held_down(snapshot: &Snapshot, lan: &PortStatus) -> Option<Finding> {
    let querier = older_querier(snapshot, lan)?;
    Some(querier_finding(lan, querier, "").if_serious(false))
}

/// Why a viewer has joined a source-specific group without a source. `refusal` says that it did.
pub(super) fn join_without_source(snapshot: &Snapshot, lan: &PortStatus, group: IpAddr, refusal: &str) -> Finding {
    let family = lan.family();
    if let Some(querier) = older_querier(snapshot, lan) {
        return querier_finding(lan, querier, &format!(", and {group} needs one"));
    }
    let cause = format!("{refusal}it names no source in the SSM range");
    if lan.version < Version::V3 {
        return problem(
            format!("{cause}, and cannot while we query with {}", lan.version.label(family)),
            format!("set `version: {}`, or add an `ssm-map`", Version::V3.number(family)),
        );
    }
    let old = Version::V2.label(family);
    let key = sysctl_key(family);
    problem(
        cause,
        format!(
            "give the player the source, and undo what holds it to {old} ({key} on Linux); or add an `ssm-map`, or change `ssm-range`"
        ),
    )
}

/// Guides to other proxies set the provider's version by a sysctl, which governs only the kernel's own reports.
/// Returns the reason and the remedy.
pub(super) fn ignored_on_upstream(upstream: &PortStatus, link: &LinkStatus) -> Option<(String, String)> {
    let family = upstream.family();
    let forced = link.forced_version(family)?;
    if forced >= upstream.version {
        return None;
    }
    let key = sysctl_key(family);
    let wanted = forced.label(family);
    let used = upstream.version.label(family);
    let reason = format!("{key} asks for {wanted}, but does not apply to mcastd, which reports with {used}");

    let leaf = family.pick("igmp-version", "mld-version");
    let number = forced.number(family);
    let remedy = format!("if the provider needs {wanted}, set `{leaf}: {number}`");
    Some((reason, remedy))
}

/// On links where programs on the box may ask for sources.
pub(super) fn forced_on_programs(status: &Status) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in &status.links {
        for family in Family::BOTH {
            if let Some(forced) = link.forced_version(family)
                && offers_newer_version(status, link, family, forced)
            {
                findings.push(programs_held_down(link, family, forced));
            }
        }
    }
    findings
}

/// Whether the link is an AMT gateway's, or an upstream on which we use a newer version than `forced`.
fn offers_newer_version(status: &Status, link: &LinkStatus, family: Family, forced: Version) -> bool {
    let is_gateway = status.amt.gateways.iter().any(|gateway| gateway.name == link.name);
    let is_newer_upstream = status
        .ports
        .iter()
        .any(|port| port.is_upstream() && port.name == link.name && port.family() == family && port.version > forced);
    is_gateway || is_newer_upstream
}

fn programs_held_down(link: &LinkStatus, family: Family, forced: Version) -> Finding {
    let key = sysctl_key(family);
    let version = forced.label(family);
    let family = family.name();
    let LinkStatus { name, kernel_name, .. } = link;
    note(
        format!("{name}: {key} holds programs on this box to {version}, so they can name no sources"),
        format!("run `sysctl -w net.{family}.conf.all.{key}=0 net/{family}/conf/{kernel_name}/{key}=0`"),
    )
}
