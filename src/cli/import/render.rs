//! Writes what an igmpproxy.conf says as commented YAML.

use std::fmt::Display;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use mcastd_config::Escaped;

use super::groups;
use super::links::Links;
use super::parse::{File, NO_GROUP, Phyint, Rule};
use crate::cli::init::scalar;
use crate::sorted::SortedSet;

const ALL_GROUPS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4);

/// The indentation of an interface's entry.
const ENTRY: usize = 14;
/// That of its leaves.
const LEAF: usize = 16;

#[derive(Default)]
struct Yaml(String);

impl Yaml {
    fn line(&mut self, indent: usize, text: impl Display) {
        self.0 += &format!("{:indent$}{}\n", "", Escaped(&text.to_string()));
    }

    fn comment(&mut self, indent: usize, text: impl Display) {
        self.line(indent, format!("# {text}"));
    }

    fn leaf_list(&mut self, name: &str, prefixes: impl IntoIterator<Item = Ipv4Net>) {
        self.line(LEAF, format!("{name}:"));
        for prefix in prefixes {
            self.line(LEAF + 2, format!("- {prefix}"));
        }
    }
}

pub fn render(file: &File, links: &Links) -> String {
    let mut yaml = Yaml::default();
    preamble(&mut yaml, file, links);
    querier(&mut yaml, &links.downstreams, file.quickleave);
    proxy(&mut yaml, &links.upstreams);
    acls(&mut yaml, &links.downstreams);
    yaml.0
}

fn preamble(yaml: &mut Yaml, file: &File, links: &Links) {
    yaml.comment(
        0,
        "Converted from igmpproxy.conf. IPv4 only, as igmpproxy is; `mcastd init` shows how to add MLD.",
    );
    for remark in &file.remarks {
        yaml.comment(0, format!("{} (line {}).", remark.text, remark.position.line));
    }
    if links.upstreams.is_empty() {
        yaml.comment(0, "The file names no upstream interface: add one below.");
    }
    if links.downstreams.is_empty() {
        yaml.comment(0, "The file names no downstream interface: add one below.");
    }
}

fn querier(yaml: &mut Yaml, downstreams: &[Phyint], quickleave: bool) {
    yaml.0 += "routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          global:
            # igmpproxy takes any-source joins in 232.0.0.0/8 too. Remove this to refuse them.
            ssm-range: [232.0.0.0/32]
          interfaces:
            version: 3  # hosts of older versions are served too
            require-router-alert: false
            interface:\n";
    for (index, phyint) in downstreams.iter().enumerate() {
        downstream(yaml, phyint, index, quickleave);
    }
}

fn proxy(yaml: &mut Yaml, upstreams: &[Phyint]) {
    yaml.0 += "      - type: igmp-proxy
        name: provider
        igmp-proxy:
          interfaces:
            interface:\n";
    let mut priority: u8 = 100;
    for phyint in upstreams {
        upstream(yaml, phyint);
        if upstreams.len() > 1 {
            yaml.line(
                LEAF,
                "source-prefix: [0.0.0.0/0]  # joins here too, as igmpproxy does; remove it to make backups",
            );
            yaml.line(
                LEAF,
                format!("priority: {priority}  # of those that deliver a source, the lowest is used"),
            );
        }
        priority = priority.saturating_add(1);
    }
}

fn acls(yaml: &mut Yaml, downstreams: &[Phyint]) {
    if downstreams.iter().all(|phyint| phyint.rules.is_empty()) {
        return;
    }
    yaml.0 += "acls:\n  acl:\n";
    for (index, phyint) in downstreams.iter().enumerate() {
        if !phyint.rules.is_empty() {
            acl(yaml, phyint, index);
        }
    }
}

/// For the downstream at this index.
fn acl_name(index: usize) -> String {
    format!("downstream-{}", index + 1)
}

fn threshold(yaml: &mut Yaml, phyint: &Phyint) {
    if phyint.threshold > 1 {
        yaml.line(LEAF, format!("ttl-threshold: {}", phyint.threshold));
    }
}

fn downstream(yaml: &mut Yaml, phyint: &Phyint, index: usize, quickleave: bool) {
    yaml.line(ENTRY, format!("- interface-name: {}", scalar(&phyint.name)));
    yaml.line(LEAF, "forwarding: always  # igmpproxy ignores other queriers");
    if quickleave {
        yaml.line(
            LEAF,
            "explicit-tracking: true  # quickleave, without cutting a second viewer",
        );
        yaml.line(LEAF, "quick-leave: true  # the same for IGMPv2 boxes");
    }
    if !phyint.rules.is_empty() {
        yaml.line(LEAF, format!("group-policy: {}", acl_name(index)));
    }
    for altnet in &phyint.altnets {
        yaml.comment(
            LEAF,
            format!("altnet {altnet}: not needed, as reports are taken from every host on the link."),
        );
    }
    threshold(yaml, phyint);
}

fn upstream(yaml: &mut Yaml, phyint: &Phyint) {
    yaml.line(ENTRY, format!("- name: {}", scalar(&phyint.name)));
    yaml.line(
        LEAF,
        "igmp-version: 3  # falls back if the provider queries with an older one",
    );
    yaml.line(LEAF, "forward-lan-sources: false");
    yaml.line(
        LEAF,
        "default-boundary: false  # remove this to keep SSDP from the provider",
    );
    let sources = SortedSet::from_iter(phyint.altnets.iter().copied());
    if sources.is_empty() {
        yaml.comment(
            LEAF,
            "Without altnet, only sources on the interface's own subnets. Remove this to accept all.",
        );
        yaml.line(LEAF, "accepted-source: [0.0.0.0/32]");
    } else {
        yaml.leaf_list("accepted-source", sources);
    }
    let allowed = groups::prefixes(&phyint.rules, true);
    let denied = groups::prefixes(&phyint.rules, false);
    if !groups::allows_by_default(&phyint.rules) && !allowed.is_empty() {
        yaml.leaf_list("group-prefix", allowed);
    } else if !denied.is_empty() {
        yaml.leaf_list("boundary", denied);
    }
    threshold(yaml, phyint);
}

fn acl(yaml: &mut Yaml, phyint: &Phyint, index: usize) {
    yaml.comment(
        4,
        format!(
            "The lists of {}, in reverse, since the first match decides here.",
            phyint.name
        ),
    );
    yaml.0 += &format!(
        "    - name: {}\n      type: ipv4-acl-type\n      aces:\n        ace:\n",
        acl_name(index)
    );
    let mut rules = phyint.rules.clone();
    rules.retain(|rule| rule.groups != NO_GROUP);
    rules.reverse();
    if groups::allows_by_default(&phyint.rules) {
        rules.push(Rule {
            allow: true,
            groups: ALL_GROUPS,
        });
    }
    for (number, Rule { allow, groups }) in (1..).zip(rules) {
        let action = if allow { "accept" } else { "drop" };
        yaml.line(10, format!("- name: rule-{number}"));
        yaml.line(12, format!("matches: {{ipv4: {{destination-ipv4-network: {groups}}}}}"));
        yaml.line(12, format!("actions: {{forwarding: {action}}}"));
    }
}
