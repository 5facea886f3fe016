//! Warnings about parts that are each valid, and together cannot do what their author wanted.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::{Config, Diagnostic, Downstream, Family, Upstream, Version, is_source_specific};

pub(super) fn runs_nothing(config: &Config) -> bool {
    Family::BOTH
        .into_iter()
        .all(|family| downstreams(config, family).next().is_none())
        && config.devices().next().is_none()
        && config.bgp.is_none()
}

/// `places` has a warning without a message for each upstream.
pub(super) fn examine<'a>(
    config: &'a Config,
    places: &'a BTreeMap<(String, Family), Diagnostic>,
) -> impl Iterator<Item = Diagnostic> + 'a {
    Family::BOTH.into_iter().flat_map(move |family| {
        let has_viewers =
            downstreams(config, family).next().is_some() || config.amt.relay.is_some() || !config.vpns.is_empty();
        // Then nothing but an upstream's own settings can send a named source to an old one.
        let has_newest = upstreams(config, family).any(|upstream| upstream.version == Version::V3);
        let named_by_lans = if has_newest {
            None
        } else {
            downstreams(config, family).find_map(names_sources)
        };
        // A gateway has a warning of its own, and serves local programs.
        let is_native = |upstream: &&Upstream| config.amt.gateways.iter().all(|it| it.name != upstream.name);
        upstreams(config, family).filter(is_native).filter_map(move |upstream| {
            let message = if has_viewers {
                lost_sources(upstream, family, named_by_lans.as_deref())?
            } else {
                let protocol = family.protocol().to_lowercase();
                format!("nothing is ever joined here; list the viewers' interfaces in an entry with `type: {protocol}`")
            };
            Some(Diagnostic {
                message,
                ..places.get(&(upstream.name.clone(), family))?.clone()
            })
        })
    })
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
    let channel = lan.static_groups.iter().find_map(|it| Some((it.source?, it.group)));
    channel.map(|(source, group): (IpAddr, IpAddr)| format!("the `static-group` ({source}, {group}) of {}", lan.name))
}

fn lost_sources(upstream: &Upstream, family: Family, named_by_lans: Option<&str>) -> Option<String> {
    if upstream.version == Version::V3 {
        return None;
    }
    let is_all_ssm = |prefix: &&IpNet| {
        [prefix.network(), prefix.broadcast()]
            .iter()
            .all(|&it| is_source_specific(&[], it))
    };
    let need = match upstream.groups.iter().find(is_all_ssm) {
        Some(prefix) => format!("the source-specific groups {prefix}"),
        None if !upstream.sources.is_empty() => "`source-prefix`".into(),
        None => named_by_lans?.into(),
    };
    let (version, leaf) = (
        upstream.version.label(family),
        family.pick("igmp-version: 3", "mld-version: 2"),
    );
    Some(format!(
        "{version} cannot name sources to the provider, as is needed for {need}; set `{leaf}`"
    ))
}
