//! What joins one multicast routing table to another: a veth pair, and rules that pick a table by the incoming link.
//!
//! rtnetlink's builders would link the encoders of every kind of device, which a small box has no room for.
#![forbid(unsafe_code)]

use std::io;
use std::thread;
use std::time::Duration;

use netlink_packet_core::{Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{LinkFlags, LinkHeader};

use crate::link::{LINK_HEADER_LEN, text};
use crate::route::{RTNL_FAMILY_IP6MR, RTNL_FAMILY_IPMR};
use crate::setup::{Body, IFLA_INET_CONF, IPV4_DEVCONF_RP_FILTER, add_dummy_address, change, nested, string};
use crate::socket::{self, attribute, number};

const VETH_INFO_PEER: u16 = 1;
const LARGEST_MTU: u32 = 65535;
const IPV4_DEVCONF_ACCEPT_LOCAL: u16 = 23;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

const RULE_HEADER_LEN: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_TABLE: u16 = 15;
/// After the rule for VRFs, and before that for the default table.
const RULE_PRIORITY: u32 = 32000;

/// The kernel notices the carrier in a task of its own, usually within a millisecond.
const CARRIER_POLLS: u32 = 200;
const CARRIER_POLL_INTERVAL: Duration = Duration::from_millis(1);

fn word(kind: u16, value: u32) -> Vec<u8> {
    nested(kind, value.to_ne_bytes().to_vec())
}

fn link_body(name: &str, flags: LinkFlags, attributes: &[Vec<u8>]) -> Body {
    let header = LinkHeader {
        flags,
        change_mask: flags,
        ..LinkHeader::default()
    };
    let mut bytes = vec![0; LINK_HEADER_LEN];
    header.emit(&mut bytes);
    Body([bytes, string(libc::IFLA_IFNAME, name), attributes.concat()].concat())
}

/// Makes a veth pair that carries packets of any size and source, and returns the indexes of its ends once they do.
///
/// `rp_filter` is for both ends. The kernel takes the higher of it and that of `all`, so 2 lifts a strict one.
pub fn create_trunk(names: [&str; 2], rp_filter: u32) -> io::Result<[u32; 2]> {
    let [near, far] = names;
    let mtu = word(libc::IFLA_MTU, LARGEST_MTU);
    let Body(peer) = link_body(far, LinkFlags::empty(), std::slice::from_ref(&mtu));
    let kind = string(libc::IFLA_INFO_KIND, "veth");
    let data = nested(libc::IFLA_INFO_DATA, nested(VETH_INFO_PEER, peer));
    let pair = link_body(
        near,
        LinkFlags::empty(),
        &[mtu, nested(libc::IFLA_LINKINFO, [kind, data].concat())],
    );
    socket::request(libc::RTM_NEWLINK, &pair, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL, |_| {})?;
    for name in names {
        set_up_end(name, rp_filter)?;
    }
    let indexes = [wait_for_carrier(near)?, wait_for_carrier(far)?];
    for index in indexes {
        add_dummy_address(index)?;
    }
    Ok(indexes)
}

fn set_up_end(name: &str, rp_filter: u32) -> io::Result<()> {
    let of_family = |family: i32, settings| nested(libc::IFLA_AF_SPEC, nested(family as u16, settings));
    let no_address = of_family(
        libc::AF_INET6,
        nested(IFLA_INET6_ADDR_GEN_MODE, vec![IN6_ADDR_GEN_MODE_NONE]),
    );
    // A kernel without IPv6 refuses this, and makes no address either.
    let _ = change(
        libc::RTM_SETLINK,
        &link_body(name, LinkFlags::empty(), &[no_address]),
        0,
    );

    let settings = [
        word(IPV4_DEVCONF_RP_FILTER, rp_filter),
        word(IPV4_DEVCONF_ACCEPT_LOCAL, 1),
    ];
    let any_source = of_family(libc::AF_INET, nested(IFLA_INET_CONF, settings.concat()));
    change(libc::RTM_SETLINK, &link_body(name, LinkFlags::Up, &[any_source]), 0)
}

fn link_header(name: &str) -> io::Result<LinkHeader> {
    let mut header = None;
    socket::request(
        libc::RTM_GETLINK,
        &link_body(name, LinkFlags::empty(), &[]),
        NLM_F_ACK,
        |answer| {
            header = LinkHeader::parse(answer.payload).ok();
        },
    )?;
    header.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// The index of the link of this name.
pub fn link_index(name: &str) -> io::Result<u32> {
    Ok(link_header(name)?.index)
}

fn wait_for_carrier(name: &str) -> io::Result<u32> {
    for _ in 0..CARRIER_POLLS {
        if link_header(name)?.flags.contains(LinkFlags::Running) {
            break;
        }
        thread::sleep(CARRIER_POLL_INTERVAL);
    }
    link_index(name)
}

/// Deletes both ends.
pub fn delete_trunk(name: &str) -> io::Result<()> {
    change(libc::RTM_DELLINK, &link_body(name, LinkFlags::empty(), &[]), 0)
}

/// `ip mrule iif INPUT lookup TABLE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MulticastRule {
    pub ipv6: bool,
    pub input: String,
    pub table: u32,
}

/// The kernel's `struct fib_rule_hdr`.
fn rule_header(ipv6: bool, action: u8) -> Vec<u8> {
    let mut header = vec![0; RULE_HEADER_LEN];
    header[0] = if ipv6 { RTNL_FAMILY_IP6MR } else { RTNL_FAMILY_IPMR };
    header[7] = action;
    header
}

impl MulticastRule {
    /// Those that name an incoming link.
    pub fn list(ipv6: bool) -> io::Result<Vec<Self>> {
        let request = Body(rule_header(ipv6, 0));
        let mut rules = Vec::new();
        socket::dump(libc::RTM_GETRULE, &request, |message| {
            // A kernel that lacks the family answers with all the others.
            if message.payload.first() == request.0.first()
                && let Some(rule) = Self::parse(ipv6, message.payload)
            {
                rules.push(rule);
            }
        })?;
        Ok(rules)
    }

    fn parse(ipv6: bool, payload: &[u8]) -> Option<Self> {
        let attributes = payload.get(RULE_HEADER_LEN..)?;
        Some(Self {
            ipv6,
            input: text(attribute(attributes, FRA_IIFNAME)?),
            table: number(attribute(attributes, FRA_TABLE)?)?,
        })
    }

    fn body(&self) -> Body {
        let parts = [
            rule_header(self.ipv6, FR_ACT_TO_TBL),
            string(FRA_IIFNAME, &self.input),
            word(FRA_PRIORITY, RULE_PRIORITY),
            word(FRA_TABLE, self.table),
        ];
        Body(parts.concat())
    }

    /// Does nothing if it is there.
    pub fn add(&self) -> io::Result<()> {
        change(libc::RTM_NEWRULE, &self.body(), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn remove(&self) -> io::Result<()> {
        change(libc::RTM_DELRULE, &self.body(), 0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_rule_is_read_as_it_was_written_and_not_when_cut(ipv6: bool, input in "[a-z0-9.]{1,15}", table: u32, cut in 1..12usize) {
            let rule = MulticastRule { ipv6, input, table };
            let Body(bytes) = rule.body();
            prop_assert_eq!(MulticastRule::parse(ipv6, &bytes[..bytes.len() - cut]), None);
            prop_assert_eq!(MulticastRule::parse(ipv6, &bytes), Some(rule));
        }
    }
}
