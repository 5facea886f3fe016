//! Warnings about parts that are each valid, and together cannot do what their author wanted.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::{
    Config, Diagnostic, Downstream, Family, StaticGroup, Upstream, Version, is_pattern, is_source_specific,
    name_matches,
};

pub(super) fn runs_nothing(config: &Config) -> bool {
    let has_downstream = Family::BOTH
        .into_iter()
        .any(|family| downstreams(config, family).next().is_some());
    let routes = config.bgp.is_some() || !config.pim.is_empty() || !config.statics.is_empty();
    !has_downstream && config.devices().next().is_none() && !routes
}

/// `places` has a warning without a message for each upstream.
pub(super) fn examine(config: &Config, places: &BTreeMap<(String, Family), Diagnostic>) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    for family in Family::BOTH {
        let has_viewers = has_viewers(config, family);
        let named_by_lans = sources_for_old_upstreams(config, family);
        for upstream in upstreams(config, family) {
            // A gateway has a warning of its own, and serves local programs.
            if config.amt.gateways.iter().any(|gateway| gateway.name == upstream.name) {
                continue;
            }
            let message = if has_viewers {
                unknown_downstream(config, upstream, family)
                    .or_else(|| no_backup(config, upstream, family))
                    .or_else(|| lost_sources(upstream, family, named_by_lans.as_deref()))
            } else {
                Some(no_viewers(family))
            };
            if let Some(message) = message
                && let Some(place) = places.get(&(upstream.name.clone(), family))
            {
                warnings.push(Diagnostic {
                    message,
                    ..place.clone()
                });
            }
        }
    }
    warnings
}

fn has_viewers(config: &Config, family: Family) -> bool {
    let has_statics = !config.statics.names(family).is_empty();
    let has_pim = config.pim.iter().any(|pim| pim.family == family);
    let has_tunnels = config.amt.relay.is_some() || !config.vpns.is_empty();
    has_statics || has_pim || has_tunnels || downstreams(config, family).next().is_some()
}

fn unknown_downstream(config: &Config, upstream: &Upstream, family: Family) -> Option<String> {
    let is_known = |name: &str| {
        let overlaps = |other: &str| name_matches(name, other) || name_matches(other, name);
        downstreams(config, family).any(|lan| overlaps(&lan.name)) || config.devices().any(overlaps)
    };
    let name = upstream.dedicated_to.iter().find(|name| !is_known(name))?;
    Some(format!(
        "`dedicated-to` names `{name}`, which is no downstream for {family}"
    ))
}

fn no_backup(config: &Config, upstream: &Upstream, family: Family) -> Option<String> {
    let could_follow = |other: &Upstream| {
        let is_another = other.name != upstream.name || is_pattern(&other.name);
        is_another && other.dedicated_to.is_empty() && other.priority >= upstream.priority
    };
    let is_useless = upstream.silence_timeout.is_some() && !upstreams(config, family).any(could_follow);
    is_useless.then(|| "`silence-timeout` has no effect until another upstream has a higher `priority` number".into())
}

fn no_viewers(family: Family) -> String {
    let protocol = family.protocol().to_lowercase();
    format!("nothing is ever joined here; list the viewers' interfaces in an entry with `type: {protocol}`")
}

/// A setting by which a LAN asks for sources that only upstreams of an old version can serve.
fn sources_for_old_upstreams(config: &Config, family: Family) -> Option<String> {
    // Then nothing but an upstream's own settings can send a named source to an old one.
    if upstreams(config, family).any(|upstream| upstream.version == Version::V3) {
        return None;
    }
    downstreams(config, family).find_map(names_sources)
}

fn downstreams(config: &Config, family: Family) -> impl Iterator<Item = &Downstream> {
    let instances = config.queriers.iter().filter(move |querier| querier.family == family);
    instances
        .flat_map(|querier| &querier.interfaces)
        .filter(|downstream| downstream.enabled)
}

fn upstreams(config: &Config, family: Family) -> impl Iterator<Item = &Upstream> {
    let instances = config.proxies.iter().filter(move |proxy| proxy.family == family);
    instances
        .flat_map(|proxy| &proxy.interfaces)
        .filter(|upstream| upstream.enabled)
}

/// The setting by which a LAN asks for certain sources.
fn names_sources(lan: &Downstream) -> Option<String> {
    if !lan.policy.ssm_maps.is_empty() {
        return Some(format!("the `ssm-map` of {}", lan.name));
    }
    for StaticGroup { group, source } in &lan.static_groups {
        if let Some(source) = source {
            return Some(format!("the `static-group` ({source}, {group}) of {}", lan.name));
        }
    }
    None
}

fn is_all_source_specific(groups: &IpNet) -> bool {
    is_source_specific(&[], groups.network()) && is_source_specific(&[], groups.broadcast())
}

fn lost_sources(upstream: &Upstream, family: Family, named_by_lans: Option<&str>) -> Option<String> {
    if upstream.version == Version::V3 {
        return None;
    }
    let need = match upstream.groups.iter().find(|groups| is_all_source_specific(groups)) {
        Some(prefix) => format!("the source-specific groups {prefix}"),
        None if !upstream.sources.is_empty() => "`source-prefix`".into(),
        None => named_by_lans?.into(),
    };
    let version = upstream.version.label(family);
    let leaf = family.pick("igmp-version: 3", "mld-version: 2");
    Some(format!(
        "{version} cannot name sources to the provider, as is needed for {need}; set `{leaf}`"
    ))
}
