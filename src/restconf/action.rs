//! The action `clear-groups` of ietf-igmp-mld.

use std::net::IpAddr;

use mcastd_config::Family;
use serde::Deserialize;

use super::{Error, Path, Problem, body};
use crate::state::Request;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "ietf-igmp-mld:input", alias = "input")]
    input: Input,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Input {
    interface_name: Option<String>,
    all_interfaces: Option<[(); 1]>,
    group_address: String,
    source_address: String,
}

pub fn clear_groups(action: &Path, bytes: &[u8]) -> Result<Request, Error> {
    request(action, body::parse(bytes)?).map_err(|problem| problem.at(action))
}

fn request(action: &Path, body: serde_json::Value) -> Result<Request, Problem> {
    let [.., instance, protocol, _] = &action.0[..] else {
        return Err(Problem::NoResource);
    };
    let family = if protocol.node.bare_name() == "igmp" {
        Family::Ipv4
    } else {
        Family::Ipv6
    };
    let Document { input } = serde_json::from_value(body)?;
    if input.interface_name.is_some() == input.all_interfaces.is_some() {
        return Err(Problem::WrongShape("either `interface-name` or `all-interfaces`"));
    }
    let group = selector(&input.group_address, family, true);
    let source = selector(&input.source_address, family, false);
    Ok(Request::ClearGroups {
        instance: instance.keys.last().map(|name| (family, name.clone())),
        interface: input.interface_name,
        group: group.ok_or(Problem::BadValue(
            "group-address",
            "a group of the protocol's family, or *",
        ))?,
        source: source.ok_or(Problem::BadValue(
            "source-address",
            "a source of the protocol's family, or *",
        ))?,
    })
}

/// `Some(None)` is `*`.
fn selector(text: &str, family: Family, is_group: bool) -> Option<Option<IpAddr>> {
    if text == "*" {
        return Some(None);
    }
    let address: IpAddr = text.parse().ok()?;
    (Family::of(address) == family && address.is_multicast() == is_group).then_some(Some(address))
}
