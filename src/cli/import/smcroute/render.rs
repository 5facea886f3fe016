//! Writes smcroute's rules as a configuration.

use ipnet::IpNet;
use mcastd_config::{Escaped, Family, StaticRoute, name_matches};

use super::parse::Rules;
use crate::cli::init::scalar;

pub(super) fn render(rules: &Rules) -> String {
    let mut yaml =
        String::from("# Converted from smcroute.conf. After a change: mcastd check FILE, then mcastd reload.\n");
    for (file, difference) in &rules.differences {
        yaml += &format!("# {}\n", Escaped(&difference.in_file(file)));
    }
    let disabled = rules
        .disabled
        .iter()
        .map(|name| format!("name: {}, enabled: false", scalar(name)));
    yaml += &list("interfaces:\n  interface:", 4, disabled.collect());
    yaml += "routing:\n  control-plane-protocols:\n    static-multicast:\n";
    yaml += &list("      route:  # the first that matches decides", 8, routes(rules));
    yaml += &list("      join:", 8, joins(rules));
    yaml += &list("      interface:", 8, thresholds(rules));
    yaml
}

fn list(heading: &str, indent: usize, entries: Vec<String>) -> String {
    if entries.is_empty() {
        return String::new();
    }
    let mut text = format!("{heading}\n");
    for entry in entries {
        text += &format!("{:indent$}- {{{entry}}}\n", "");
    }
    text
}

fn is_single(prefix: IpNet) -> bool {
    prefix.prefix_len() == prefix.max_prefix_len()
}

fn prefixes(sources: Option<IpNet>, groups: IpNet) -> String {
    let text = |prefix: IpNet| {
        let text = if is_single(prefix) {
            prefix.addr().to_string()
        } else {
            prefix.to_string()
        };
        if prefix.addr().is_ipv4() {
            text
        } else {
            format!("\"{text}\"")
        }
    };
    match sources {
        Some(sources) => format!("source: {}, group: {}", text(sources), text(groups)),
        None => format!("group: {}", text(groups)),
    }
}

/// smcroute adds up the lines for the same flows, also where one has a pattern for the other's input.
fn narrower_first(routes: &[StaticRoute]) -> Vec<StaticRoute> {
    let includes = |wide: &StaticRoute, narrow: &StaticRoute| {
        wide.groups == narrow.groups && wide.sources == narrow.sources && name_matches(&wide.from, &narrow.from)
    };
    let mut ordered = Vec::new();
    for route in routes {
        let mut merged = route.clone();
        for output in routes
            .iter()
            .filter(|wide| includes(wide, route))
            .flat_map(|wide| &wide.to)
        {
            if !merged.to.contains(output) {
                merged.to.push(output.clone());
            }
        }
        let place = ordered.iter().position(|wide| includes(wide, route));
        ordered.insert(place.unwrap_or(ordered.len()), merged);
    }
    ordered
}

fn routes(rules: &Rules) -> Vec<String> {
    // smcroute installs these at once, so they win wherever they stand.
    let is_one_channel = |route: &StaticRoute| is_single(route.groups) && route.sources.is_some_and(is_single);
    let mut routes = narrower_first(&rules.routes);
    routes.sort_by_key(|route| !is_one_channel(route));
    let mut entries = Vec::new();
    for (number, route) in (1..).zip(routes) {
        let outputs: Vec<_> = route.to.iter().map(|name| scalar(name)).collect();
        entries.push(format!(
            "name: route-{number}, from: {}, {}, to: [{}]",
            scalar(&route.from),
            prefixes(route.sources, route.groups),
            outputs.join(", ")
        ));
    }
    entries
}

fn joins(rules: &Rules) -> Vec<String> {
    let mut entries = Vec::new();
    for (number, join) in (1..).zip(&rules.joins) {
        let prefixes = prefixes(join.sources, join.groups);
        entries.push(format!(
            "name: join-{number}, interface: {}, {prefixes}",
            scalar(&join.interface)
        ));
    }
    entries
}

/// A threshold matters only where IPv4 leaves.
fn thresholds(rules: &Rules) -> Vec<String> {
    let is_output = |name: &str| {
        let routes = rules.routes.iter().filter(|route| route.family() == Family::Ipv4);
        routes
            .flat_map(|route| &route.to)
            .any(|output| name_matches(output, name) || name_matches(name, output))
    };
    let thresholds = rules.thresholds.iter().filter(|(name, _)| is_output(name));
    thresholds
        .map(|(name, threshold)| format!("name: {}, ttl-threshold: {threshold}", scalar(name)))
        .collect()
}
