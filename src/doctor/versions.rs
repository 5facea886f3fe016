//! Findings about old versions of IGMP and MLD, which cannot name sources.

use std::net::IpAddr;

use mcastd_config::{Family, Version};

use super::{Finding, note, problem};
use crate::membership::router::OlderQuerier;
use crate::state::snapshot::Snapshot;
use crate::state::{LinkStatus, PortStatus};

fn sysctl_key(family: Family) -> &'static str {
    family.pick("force_igmp_version", "force_mld_version")
}

fn older_querier(snapshot: &Snapshot, lan: &PortStatus) -> Option<OlderQuerier> {
    lan.downstream()?
        .older_querier
        .filter(|querier| querier.until > snapshot.status.now && querier.version < lan.version)
}

fn querier_finding(lan: &PortStatus, querier: OlderQuerier, effect: &str) -> Finding {
    let (version, newest) = (querier.version.label(lan.family()), Version::V3.label(lan.family()));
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
    Some(querier_finding(lan, older_querier(snapshot, lan)?, "").if_serious(false))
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
    let (old, key) = (Version::V2.label(family), sysctl_key(family));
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
    let forced = link.forced_versions[family as usize].filter(|&forced| forced < upstream.version)?;
    let (wanted, used, number) = (
        forced.label(family),
        upstream.version.label(family),
        forced.number(family),
    );
    Some((
        format!(
            "{} asks for {wanted}, but does not apply to mcastd, which reports with {used}",
            sysctl_key(family)
        ),
        format!(
            "if the provider needs {wanted}, set `{}: {number}`",
            family.pick("igmp-version", "mld-version")
        ),
    ))
}

/// On links where programs on the box may ask for sources.
pub(super) fn forced_on_programs(snapshot: &Snapshot) -> Vec<Finding> {
    let status = &snapshot.status;
    let mut findings = Vec::new();
    for (link, family) in status
        .links
        .iter()
        .flat_map(|link| Family::BOTH.map(|family| (link, family)))
    {
        let Some(forced) = link.forced_versions[family as usize] else {
            continue;
        };
        let is_gateway = status.amt.gateways.iter().any(|gateway| gateway.name == link.name);
        let is_newer = |port: &PortStatus| port.name == link.name && port.family() == family && port.version > forced;
        if is_gateway
            || status
                .ports
                .iter()
                .any(|port| port.upstream().is_some() && is_newer(port))
        {
            let (key, family_name, name) = (sysctl_key(family), family.name(), &link.kernel_name);
            findings.push(note(
                format!(
                    "{}: {key} holds programs on this box to {}, so they can name no sources",
                    link.name,
                    forced.label(family)
                ),
                format!("run `sysctl -w net.{family_name}.conf.all.{key}=0 net/{family_name}/conf/{name}/{key}=0`"),
            ));
        }
    }
    findings
}
