//! The link between a PE and the PIM router in the same box: a veth pair.
//!
//! The PE sends and joins provider groups at one end, as it would on a core link. To the proxy, the other end is an
//! interface with a source and with members. So trees are rooted at any of our addresses, and use every link with PIM.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use mcastd_netlink::{Links, create_trunk, delete_trunk};

use crate::daemon::drivers::proxy::{HAIRPIN_ENDS, ProxyDriver};
use crate::daemon::kernel::routing::trunk_filter;
use crate::membership::Filter;
use crate::mvpn::CoreGroup;

pub(super) const HOST_END: &str = HAIRPIN_ENDS[0];
const ROUTER_END: &str = HAIRPIN_ENDS[1];

#[derive(Default)]
pub(super) struct Hairpin {
    /// The groups that the proxy has been told of, and its count of attachments then.
    told: BTreeSet<IpAddr>,
    attachments: Option<u64>,
}

/// Makes or deletes the pair. It outlasts a restart, since no descriptor holds it.
pub(super) fn provide(is_needed: bool, links: &Links) -> io::Result<()> {
    match (is_needed, links.named(HOST_END)) {
        (true, None) => match create_trunk(HAIRPIN_ENDS, trunk_filter()) {
            // Netlink has yet to tell of it.
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        },
        (false, Some(_)) => remove(),
        _ => Ok(()),
    }
}

pub(super) fn remove() -> io::Result<()> {
    match delete_trunk(HOST_END) {
        Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
        _ => Ok(()),
    }
}

impl Hairpin {
    pub fn mark_changed(&mut self) {
        self.attachments = None;
    }

    /// Tells the proxy what the PE has joined, if that has changed or the port may be new.
    pub fn tell(&mut self, joined: impl Iterator<Item = CoreGroup>, proxy: &mut ProxyDriver) {
        if self.attachments.replace(proxy.attachments()) == Some(proxy.attachments()) {
            return;
        }
        let mut sources: BTreeMap<_, Vec<_>> = self.told.iter().map(|&group| (group, Vec::new())).collect();
        self.told.clear();
        for (group, source) in joined {
            sources.entry(group).or_default().push(source);
            self.told.insert(group);
        }
        let filters = sources.into_iter().map(|(group, sources)| {
            let named: Option<_> = sources.into_iter().collect();
            (group, named.map_or_else(Filter::any_source, Filter::include))
        });
        proxy.set_memberships(ROUTER_END, filters.collect());
    }
}
