//! Writes what an igmpproxy.conf says as commented YAML.

use std::collections::BTreeSet;
use std::fmt::Display;

use ipnet::Ipv4Net;
use mcastd_config::Escaped;

use super::groups;
use super::links::Links;
use super::parse::{File, NO_GROUP, Phyint};
use crate::cli::init::scalar;

const ENTRY: usize = 14;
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
        prefixes
            .into_iter()
            .for_each(|prefix| self.line(LEAF + 2, format!("- {prefix}")));
    }
}

pub fn render(file: &File, Links { upstreams, downstreams }: &Links) -> String {
    let mut yaml = Yaml::default();
    yaml.comment(
        0,
        "Converted from igmpproxy.conf. IPv4 only, as igmpproxy is; `mcastd init` shows how to add MLD.",
    );
    for remark in &file.remarks {
        yaml.comment(0, format!("{} (line {}).", remark.text, remark.position.line));
    }
    for (role, _) in [("upstream", &upstreams), ("downstream", &downstreams)]
        .iter()
        .filter(|(_, it)| it.is_empty())
    {
        yaml.comment(0, format!("The file names no {role} interface: add one below."));
    }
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
    downstreams
        .iter()
        .enumerate()
        .for_each(|(n, phyint)| downstream(&mut yaml, phyint, n, file.quickleave));
    yaml.0 += "      - type: igmp-proxy
        name: provider
        igmp-proxy:
          interfaces:
            interface:\n";
    for (priority, phyint) in (100..=u8::MAX).chain(std::iter::repeat(u8::MAX)).zip(upstreams) {
        upstream(&mut yaml, phyint);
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
    }
    let policies = downstreams
        .iter()
        .enumerate()
        .filter(|(_, phyint)| !phyint.rules.is_empty());
    for (position, (n, phyint)) in policies.enumerate() {
        if position == 0 {
            yaml.0 += "acls:\n  acl:\n";
        }
        acl(&mut yaml, phyint, n);
    }
    yaml.0
}

fn acl_name(n: usize) -> String {
    format!("downstream-{}", n + 1)
}

fn threshold(yaml: &mut Yaml, phyint: &Phyint) {
    if phyint.threshold > 1 {
        yaml.line(LEAF, format!("ttl-threshold: {}", phyint.threshold));
    }
}

fn downstream(yaml: &mut Yaml, phyint: &Phyint, n: usize, quickleave: bool) {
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
        yaml.line(LEAF, format!("group-policy: {}", acl_name(n)));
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
    let sources = BTreeSet::from_iter(phyint.altnets.iter().copied());
    if sources.is_empty() {
        yaml.comment(
            LEAF,
            "Without altnet, only sources on the interface's own subnets. Remove this to accept all.",
        );
        yaml.line(LEAF, "accepted-source: [0.0.0.0/32]");
    } else {
        yaml.leaf_list("accepted-source", sources);
    }
    let (allowed, denied) = (
        groups::prefixes(&phyint.rules, true),
        groups::prefixes(&phyint.rules, false),
    );
    if !groups::allows_by_default(&phyint.rules) && !allowed.is_empty() {
        yaml.leaf_list("group-prefix", allowed);
    } else if !denied.is_empty() {
        yaml.leaf_list("boundary", denied);
    }
    threshold(yaml, phyint);
}

fn acl(yaml: &mut Yaml, phyint: &Phyint, n: usize) {
    yaml.comment(
        4,
        format!(
            "The lists of {}, in reverse, since the first match decides here.",
            phyint.name
        ),
    );
    yaml.0 += &format!(
        "    - name: {}\n      type: ipv4-acl-type\n      aces:\n        ace:\n",
        acl_name(n)
    );
    let rules = phyint
        .rules
        .iter()
        .rev()
        .filter(|rule| rule.groups != NO_GROUP)
        .map(|rule| (rule.groups.to_string(), rule.allow));
    let rest = groups::allows_by_default(&phyint.rules).then(|| ("224.0.0.0/4".into(), true));
    for (number, (groups, allow)) in (1..).zip(rules.chain(rest)) {
        yaml.line(10, format!("- name: rule-{number}"));
        yaml.line(12, format!("matches: {{ipv4: {{destination-ipv4-network: {groups}}}}}"));
        yaml.line(
            12,
            format!("actions: {{forwarding: {}}}", if allow { "accept" } else { "drop" }),
        );
    }
}
