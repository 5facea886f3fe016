//! Who may speak, what may be joined, and how much of it.

use std::net::IpAddr;

use mcastd_config::{Acl, Downstream, Policy, RouterAlert, Version};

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

    /// Returns the reason if any source was removed.
    fn keep_sources(&mut self, reason: Reason, keep: impl FnMut(IpAddr) -> bool) -> Option<Reason> {
        let before = self.sources.len();
        self.sources = self.sources.filtered(keep);
        (self.sources.len() < before).then_some(reason)
    }
}

/// A request is taken whole, in part, or not at all.
pub(super) enum Verdict {
    Take(Option<Reason>),
    Refuse(Reason),
}

/// Section 9.2, and RFC 9777 section 7.4.
pub(super) fn check_sender(settings: &Downstream, link: &Attachment, packet: &Packet) -> Result<(), Reason> {
    let header = &packet.header;
    let needs_alert = match settings.router_alert {
        RouterAlert::Optional => false,
        RouterAlert::RequiredAfterV1 => packet.message.version() > Version::V1,
        RouterAlert::Required => true,
    };
    let local = header.source.is_unspecified() || is_ipv6_link_local(header.source) || link.is_on_link(header.source);
    if settings.verify_source_subnet && !local {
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
            Some(source) => sources.extend(map.groups.permits(source, group).then_some(source)),
            None => sources.extend(map.groups.named_sources(group)),
        }
    }
    sources.into()
}

pub(super) fn apply_policy(policy: &Policy, request: &mut Request) -> Verdict {
    let group = request.group;
    let mut trimmed = request.keep_sources(Reason::InvalidAddress, is_sender);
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
            trimmed = request
                .keep_sources(reason, |source| acl.permits(source, group))
                .or(trimmed);
        }
    }
    Verdict::Take(trimmed)
}

/// How much is left under a limit, and the reason to give when it is used up.
fn room(limit: Option<u32>, reason: Reason, built_in: usize, used: usize) -> (usize, Reason) {
    let (limit, reason) = limit.map_or((built_in, Reason::BuiltInLimit), |limit| (limit as usize, reason));
    (limit.saturating_sub(used), reason)
}

/// Limits refuse only what is new, so that they never interrupt a viewer.
pub(super) fn apply_limits(policy: &Policy, groups: &Groups, request: &mut Request) -> Verdict {
    let (known, census) = (groups.get(request.group), groups.census());
    if known.is_none() {
        let (left, reason) = room(
            policy.max_groups,
            Reason::MaxGroups,
            BUILT_IN_MAX_GROUPS,
            groups.records().len(),
        );
        if left == 0 {
            return Verdict::Refuse(reason);
        }
        if policy
            .instance_max_groups
            .is_some_and(|max| census.groups() >= max as usize && !census.has(request.group))
        {
            return Verdict::Refuse(Reason::GlobalMaxGroups);
        }
    }
    let mut entries = match policy.instance_max_entries {
        Some(limit) => room(Some(limit), Reason::GlobalMaxEntries, 0, census.entries()),
        None => {
            let built_in = BUILT_IN_MAX_ENTRIES.max(policy.max_groups.unwrap_or_default() as usize);
            room(None, Reason::BuiltInLimit, built_in, groups.entries())
        }
    };
    let excluding = known.is_some_and(|group| group.timer.is_some());
    if request.kind.is_any_source() && !excluding {
        let Some(left) = entries.0.checked_sub(1) else {
            return Verdict::Refuse(entries.1);
        };
        entries.0 = left;
    }
    if request.kind == RecordKind::Block && !excluding {
        return Verdict::Take(None);
    }
    // An any-source report deletes source records, but their tracked viewers keep their places.
    let tracked = known
        .filter(|_| excluding && !request.sources.is_empty())
        .into_iter()
        .flat_map(|it| &it.listeners);
    let tracked = tracked
        .flat_map(|(_, listener)| listener.named())
        .map(|(source, _)| source);
    let held: SourceSet = known
        .iter()
        .flat_map(|it| &it.sources)
        .map(|source| source.address)
        .chain(tracked)
        .collect();
    let used = held.len();
    let sources = room(
        policy.max_group_sources,
        Reason::MaxGroupSources,
        BUILT_IN_MAX_GROUP_SOURCES,
        used,
    );
    let (left, reason) = sources.min(entries);
    let mut places = 0..left;
    Verdict::Take(request.keep_sources(reason, |source| held.contains(source) || places.next().is_some()))
}
