//! Which upstream serves a group, and each of its sources.

use std::cmp::Reverse;
use std::net::IpAddr;

use mcastd_config::Upstream;

use super::{Port, PortId, Ports};

/// The upstreams that are up and serve one group, best first.
pub(super) struct Candidates<'a>(Vec<Candidate<'a>>);

impl<'a> Candidates<'a> {
    pub fn new(ports: &'a Ports, group: IpAddr) -> Self {
        let mut candidates: Vec<_> = ports
            .iter()
            .filter_map(|(&id, port)| Candidate::new(id, port, group))
            .collect();
        candidates.sort_by_key(Candidate::rank);
        Self(candidates)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The best that covers the source. Of those that share a `source-prefix`, one that would accept the data comes
    /// first.
    pub fn serving(&self, source: IpAddr) -> Option<PortId> {
        let mut fallback = None;
        for candidate in &self.0 {
            if !covers(candidate.upstream, source) {
                continue;
            }
            if candidate.serves_every_source() || candidate.port.accepts_source(source) {
                return Some(candidate.id);
            }
            fallback.get_or_insert(candidate.id);
        }
        fallback
    }

    /// An unknown source may be any upstream's, up to the first that serves them all.
    pub fn needed(&self) -> impl Iterator<Item = PortId> {
        let needed = match self.0.iter().position(Candidate::serves_every_source) {
            Some(last) => &self.0[..=last],
            None => &self.0[..],
        };
        needed.iter().map(|candidate| candidate.id)
    }

    /// Where the flows of a LAN's own senders go.
    pub fn towards_root(&self) -> Option<PortId> {
        let best = self.0.iter().find(|candidate| candidate.upstream.forward_lan_sources)?;
        Some(best.id)
    }
}

struct Candidate<'a> {
    id: PortId,
    port: &'a Port,
    upstream: &'a Upstream,
    group_prefix_len: u8,
}

impl<'a> Candidate<'a> {
    fn new(id: PortId, port: &'a Port, group: IpAddr) -> Option<Self> {
        let upstream = port.upstream()?;
        if port.is_dedicated() || !serves(port, group) {
            return None;
        }
        Some(Self {
            id,
            port,
            upstream,
            group_prefix_len: longest_group_prefix(upstream, group)?,
        })
    }

    /// The lowest is the best.
    fn rank(&self) -> impl Ord + use<'a> {
        (
            self.lacks_address(),
            self.upstream.priority,
            Reverse(self.group_prefix_len),
            self.serves_every_source(),
            // Names break ties, since they do not depend on the order of reloads.
            self.port.name(),
        )
    }

    /// Routers discard MLD from ::, so a link that has just come up is no use until its address is valid.
    fn lacks_address(&self) -> bool {
        let Some(link) = &self.port.link else { return false };
        link.address.is_ipv6() && link.address.is_unspecified()
    }

    fn serves_every_source(&self) -> bool {
        self.upstream.sources.is_empty()
    }
}

/// Whether the port is an upstream that can be asked for the group.
pub(super) fn serves(port: &Port, group: IpAddr) -> bool {
    let has_prefix = port
        .upstream()
        .is_some_and(|upstream| longest_group_prefix(upstream, group).is_some());
    has_prefix && port.is_up() && !port.retiring && port.carries(group)
}

/// `None` if the upstream does not serve the group. One without prefixes serves every group.
fn longest_group_prefix(upstream: &Upstream, group: IpAddr) -> Option<u8> {
    if upstream.groups.is_empty() {
        return Some(0);
    }
    let matching = upstream.groups.iter().filter(|prefix| prefix.contains(&group));
    matching.map(|prefix| prefix.prefix_len()).max()
}

/// An upstream without prefixes covers every source.
pub(super) fn covers(upstream: &Upstream, source: IpAddr) -> bool {
    upstream.sources.is_empty() || has_source_prefix(upstream, source)
}

pub(super) fn has_source_prefix(upstream: &Upstream, source: IpAddr) -> bool {
    upstream.sources.iter().any(|prefix| prefix.contains(&source))
}
