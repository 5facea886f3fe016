//! From igmpproxy's interfaces, which are the labels of IPv4 addresses, to links with one role each.

use mcastd_config::Position;

use super::Remark;
use super::parse::{File, Phyint, Role};
use crate::sorted::{SortedMap, SortedSet};

const LOOPBACK: &str = "lo";

pub struct Links {
    /// The preferred one first.
    pub upstreams: Vec<Phyint>,
    pub downstreams: Vec<Phyint>,
}

/// Empty if they cannot be read.
pub fn labels_of_this_machine() -> Vec<String> {
    let Ok(entries) = nix::ifaddrs::getifaddrs() else {
        return Vec::new();
    };
    entries
        .filter(|entry| entry.address.is_some_and(|address| address.as_sockaddr_in().is_some()))
        .map(|entry| entry.interface_name)
        .collect()
}

/// `eth0:1` is an address of `eth0`.
fn link_of(label: &str) -> &str {
    match label.split_once(':') {
        Some((link, _)) if !link.is_empty() => link,
        _ => label,
    }
}

/// Takes the file's interfaces, and adds to its remarks.
pub fn assign(file: &mut File, labels: &[String]) -> Links {
    let mut phyints = first_of_each_name(file);
    let is_here = |phyint: &Phyint| labels.contains(&phyint.name);
    let upstreams = || phyints.iter().filter(|phyint| phyint.role == Role::Upstream);
    let is_for_this_machine = upstreams().any(is_here);
    let knows_order = upstreams().all(is_here);
    if let Some(position) = file.default_down {
        let found = if is_for_this_machine { labels } else { &[] };
        add_unlisted(&mut phyints, found, position, &mut file.remarks);
    }
    let mut taken = SortedMap::new();
    let mut upstreams = merge_labels(&phyints, Role::Upstream, &mut taken, &mut file.remarks);
    let downstreams = merge_labels(&phyints, Role::Downstream, &mut taken, &mut file.remarks);
    if knows_order {
        upstreams.sort_by_key(|upstream| labels.iter().position(|label| link_of(label) == upstream.name));
    } else if let [first, second, ..] = &upstreams[..] {
        let text = format!(
            "where several upstreams deliver a source, igmpproxy took the first in `ip address`, and mcastd takes {}; \
             change `priority` if that is another",
            first.name
        );
        file.remarks.push(Remark::difference(second.position, text));
    }
    Links { upstreams, downstreams }
}

fn first_of_each_name(file: &mut File) -> Vec<Phyint> {
    let mut names = SortedSet::new();
    let mut phyints = Vec::new();
    for phyint in std::mem::take(&mut file.interfaces) {
        let name = &phyint.name;
        let mut comment = |text| file.remarks.push(Remark::comment(phyint.position, text));
        let is_first = names.insert(name.clone());
        if !is_first {
            comment(format!(
                "phyint {name} is listed again; only the first counts, as before"
            ));
        } else if link_of(name) == LOOPBACK {
            comment(format!("phyint {name} is left out, as igmpproxy ignores the loopback"));
        } else {
            if phyint.role == Role::Disabled {
                comment(format!("phyint {name} disabled: mcastd uses only what is listed"));
            }
            phyints.push(phyint);
        }
    }
    phyints
}

fn add_unlisted(phyints: &mut Vec<Phyint>, labels: &[String], position: Position, remarks: &mut Vec<Remark>) {
    let mut added = Vec::new();
    for label in labels.iter().filter(|label| link_of(label) != LOOPBACK) {
        if phyints.iter().all(|phyint| phyint.name != *label) {
            phyints.push(Phyint::new(label, Role::Downstream, position));
            added.push(label.as_str());
        }
    }
    let found = if labels.is_empty() {
        "this machine lacks the upstream, so none was added".to_owned()
    } else if added.is_empty() {
        "this machine has no others".to_owned()
    } else {
        format!("this machine's others were added ({})", added.join(", "))
    };
    let text = format!("defaultdown: mcastd serves only listed interfaces, and {found}; list every further LAN");
    remarks.push(Remark::difference(position, text));
}

/// One entry for each link that has a label in this role. `taken` has each link's role and place.
fn merge_labels(
    phyints: &[Phyint],
    role: Role,
    taken: &mut SortedMap<String, (Role, usize)>,
    remarks: &mut Vec<Remark>,
) -> Vec<Phyint> {
    let mut links = Vec::<Phyint>::new();
    for phyint in phyints.iter().filter(|phyint| phyint.role == role) {
        let label = &phyint.name;
        let link = link_of(label);
        let mut differs = |text| remarks.push(Remark::difference(phyint.position, text));
        match taken.get(link) {
            Some(&(other, _)) if other != role => {
                differs(format!(
                    "phyint {label} is left out, as {link} is an upstream; give the LAN a VLAN of its own"
                ));
            }
            Some(&(_, place)) => {
                differs(format!(
                    "phyint {label} is merged into {link}, as mcastd serves whole links; only its altnet counts"
                ));
                links[place].altnets.extend(&phyint.altnets);
            }
            None => {
                if label != link {
                    differs(format!(
                        "phyint {label} names one address, and mcastd uses the link {link} with all of them"
                    ));
                }
                taken.insert(link.to_owned(), (role, links.len()));
                links.push(Phyint {
                    name: link.to_owned(),
                    ..phyint.clone()
                });
            }
        }
    }
    links
}
