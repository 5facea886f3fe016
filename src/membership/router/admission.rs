//! Who may speak, what may be joined, and how much of it.

use std::net::IpAddr;

use mcastd_config::{Acl, Downstream, Policy, RouterAlert, Version};

use super::group::Group;
use super::groups::Groups;
use crate::membership::{Attachment, Reason, SourceSet};
use crate::wire::gmp::{Packet, Record, RecordKind};
use crate::wire::ip::{is_ipv6_link_local, is_sender};

// These apply where no limit is configured. They are for each interface, so that one cannot starve another.
pub const BUILT_IN_MAX_GROUPS: usize = 1 << 17;
pub const BUILT_IN_MAX_ENTRIES: usize = 1 << 18;
pub const BUILT_IN_MAX_GROUP_SOURCES: usize = 1 << 10;
// Tracked hosts and their sources. Past these, leaves are handled by queries and nobody is refused.
pub(super) const MAX_TRACKED_IN_GROUP: usize = 1 << 12;
pub(super) const MAX_TRACKED: usize = 1 << 18;

/// A group record with its sources as a set.
#[derive(Clone, Debug)]
pub(super) struct Request {
    pub group: IpAddr,
    pub kind: RecordKind,
    pub sources: SourceSet,
}

impl From<Record> for Request {
    fn from(Record { kind, group, sources }: Record) -> Self {
        Self {
            group,
            kind,
            sources: sources.into(),
        }
    }
}

impl Request {
    pub fn joins(&self) -> bool {
        self.kind.is_any_source() || (self.kind.requests_sources() && !self.sources.is_empty())
    }

    /// Returns whether any source was removed.
    fn retain_sources(&mut self, keep: impl FnMut(IpAddr) -> bool) -> bool {
        let before = self.sources.len();
        self.sources = self.sources.filtered(keep);
        self.sources.len() < before
    }
}

/// How much of a request is taken.
#[derive(Clone, Copy)]
pub(super) enum Verdict {
    Take,
    /// Some of its sources have been removed.
    TakePart(Reason),
    Refuse(Reason),
}

impl Verdict {
    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Refuse(_))
    }
}

/// Section 9.2, and RFC 9777 section 7.4.
pub(super) fn check_sender(settings: &Downstream, link: &Attachment, packet: &Packet) -> Result<(), Reason> {
    let header = &packet.header;
    let needs_alert = match settings.router_alert {
        RouterAlert::Optional => false,
        RouterAlert::RequiredAfterV1 => packet.message.version() > Version::V1,
        RouterAlert::Required => true,
    };
    let is_local =
        header.source.is_unspecified() || is_ipv6_link_local(header.source) || link.is_on_link(header.source);
    if settings.verify_source_subnet && !is_local {
        Err(Reason::SourceSubnet)
    } else if !link.could_be_from_here(header) {
        Err(Reason::NotFromThisLink)
    } else if needs_alert && !header.router_alert {
        Err(Reason::NoRouterAlert)
    } else {
        Ok(())
    }
}

fn acls(policy: &Policy) -> impl Iterator<Item = (&Acl, Reason)> {
    [
        (&policy.group_policy, Reason::GroupPolicy),
        (&policy.source_policy, Reason::SourcePolicy),
    ]
    .into_iter()
    .filter_map(|(acl, reason)| Some((acl.as_deref()?, reason)))
}

/// Asked again for each flow, because an any-source membership names no source to refuse.
pub(super) fn permits(policy: &Policy, source: IpAddr, group: IpAddr) -> bool {
    acls(policy).all(|(acl, _)| acl.permits(source, group))
}

/// The sources that stand in for an any-source join of the group.
pub(super) fn mapped_sources(policy: &Policy, group: IpAddr) -> SourceSet {
    let mut sources = Vec::new();
    for map in &policy.ssm_maps {
        match map.source {
            Some(source) if map.groups.permits(source, group) => sources.push(source),
            Some(_) => {}
            None => sources.extend(map.groups.named_sources(group)),
        }
    }
    sources.into()
}

pub(super) fn apply_policy(policy: &Policy, request: &mut Request) -> Verdict {
    let group = request.group;
    let mut verdict = Verdict::Take;
    if request.retain_sources(is_sender) {
        verdict = Verdict::TakePart(Reason::InvalidAddress);
    }
    if request.kind.is_any_source() {
        // RFC 4604 sections 3.1 and 3.5.
        if policy.is_source_specific(group) {
            return Verdict::Refuse(Reason::AnySourceInSsmRange);
        }
        if let Some((_, reason)) = acls(policy).find(|(acl, _)| !acl.permits_some_source(group)) {
            return Verdict::Refuse(reason);
        }
    } else if request.kind.requests_sources() {
        for (acl, reason) in acls(policy) {
            if request.retain_sources(|source| acl.permits(source, group)) {
                verdict = Verdict::TakePart(reason);
            }
        }
    }
    verdict
}

/// How much is left under a limit, and the reason to give when it is used up. The lesser of two is the one that binds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Room {
    left: usize,
    reason: Reason,
}

impl Room {
    fn new(limit: usize, used: usize, reason: Reason) -> Self {
        Self {
            left: limit.saturating_sub(used),
            reason,
        }
    }

    fn for_groups(policy: &Policy, groups: &Groups) -> Self {
        let used = groups.records().len();
        match policy.max_groups {
            Some(limit) => Self::new(limit as usize, used, Reason::MaxGroups),
            None => Self::new(BUILT_IN_MAX_GROUPS, used, Reason::BuiltInLimit),
        }
    }

    fn for_entries(policy: &Policy, groups: &Groups) -> Self {
        if let Some(limit) = policy.instance_max_entries {
            return Self::new(limit as usize, groups.census().entries(), Reason::GlobalMaxEntries);
        }
        let limit = BUILT_IN_MAX_ENTRIES.max(policy.max_groups.unwrap_or_default() as usize);
        Self::new(limit, groups.entries(), Reason::BuiltInLimit)
    }

    fn for_sources(policy: &Policy, used: usize) -> Self {
        match policy.max_group_sources {
            Some(limit) => Self::new(limit as usize, used, Reason::MaxGroupSources),
            None => Self::new(BUILT_IN_MAX_GROUP_SOURCES, used, Reason::BuiltInLimit),
        }
    }

    /// Returns whether there was a place to take.
    fn take_one(&mut self) -> bool {
        if self.left == 0 {
            return false;
        }
        self.left -= 1;
        true
    }
}

/// Limits refuse only what is new, so that they never interrupt a viewer.
pub(super) fn apply_limits(policy: &Policy, groups: &Groups, request: &mut Request) -> Verdict {
    let known = groups.get(request.group);
    if known.is_none()
        && let Err(reason) = check_new_group(policy, groups, request.group)
    {
        return Verdict::Refuse(reason);
    }
    let mut entry_room = Room::for_entries(policy, groups);
    if !known.is_some_and(Group::is_excluding) {
        if request.kind == RecordKind::Block {
            // In INCLUDE mode it makes no source record.
            return Verdict::Take;
        }
        // The (*,G) is an entry too.
        if request.kind.is_any_source() && !entry_room.take_one() {
            return Verdict::Refuse(entry_room.reason);
        }
    }
    if request.sources.is_empty() {
        return Verdict::Take;
    }

    let held = known.map(held_sources).unwrap_or_default();
    let mut room = Room::for_sources(policy, held.len()).min(entry_room);
    if request.retain_sources(|source| held.contains(source) || room.take_one()) {
        Verdict::TakePart(room.reason)
    } else {
        Verdict::Take
    }
}

fn check_new_group(policy: &Policy, groups: &Groups, group: IpAddr) -> Result<(), Reason> {
    let room = Room::for_groups(policy, groups);
    if room.left == 0 {
        return Err(room.reason);
    }
    let census = groups.census();
    if let Some(limit) = policy.instance_max_groups
        && census.groups() >= limit as usize
        && !census.has(group)
    {
        return Err(Reason::GlobalMaxGroups);
    }
    Ok(())
}

/// The sources that have a place under the limits already.
fn held_sources(group: &Group) -> SourceSet {
    let mut held: Vec<_> = group.sources.iter().map(|source| source.address).collect();
    // An any-source report deletes source records, but their tracked viewers keep their places.
    if group.is_excluding() {
        for (_, listener) in &group.listeners {
            held.extend(listener.named().map(|(source, _)| source));
        }
    }
    held.into()
}
