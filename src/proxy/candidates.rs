//! Which upstream serves a group, and each of its sources.

use std::cmp::Reverse;
use std::net::IpAddr;

use mcastd_config::Upstream;

use super::{Port, PortId, Ports};

/// The upstreams that are up and serve one group, best first.
pub(super) struct Candidates<'a> {
    group: IpAddr,
    list: Vec<Candidate<'a>>,
}

impl<'a> Candidates<'a> {
    pub fn new(ports: &'a Ports, group: IpAddr) -> Self {
        let mut candidates: Vec<_> = ports
            .iter()
            .filter_map(|(&id, port)| Candidate::new(id, port, group))
            .collect();
        candidates.sort_by_key(Candidate::rank);
        Self {
            group,
            list: candidates,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// The best that covers the source, and is not passed over for its silence.
    pub fn serving(&self, source: IpAddr) -> Option<PortId> {
        let mut ladder = self.ladder(source);
        let best = ladder.clone().next()?;
        let working = ladder.find(|candidate| !candidate.port.silences.covers(self.group, Some(source)));
        Some(working.unwrap_or(best).id)
    }

    /// Those that cover the source, best first. Of those that share a `source-prefix`, one that would refuse the data
    /// comes last.
    fn ladder(&self, source: IpAddr) -> impl Iterator<Item = &Candidate<'a>> + Clone {
        let covering = self
            .list
            .iter()
            .filter(move |candidate| covers(candidate.upstream, source));
        let takes_it =
            move |candidate: &&Candidate<'_>| candidate.serves_every_source() || candidate.port.accepts_source(source);
        covering
            .clone()
            .filter(takes_it)
            .chain(covering.filter(move |candidate| !takes_it(candidate)))
    }

    /// Those that could serve one source or any, best first. A join of any source falls back from the first that
    /// serves them all, or from one with a timeout of its own.
    pub fn covering(&self, source: Option<IpAddr>) -> Vec<PortId> {
        match source {
            Some(source) => self.ladder(source).map(|candidate| candidate.id).collect(),
            None => {
                let counts = |candidate: &&Candidate<'_>| {
                    candidate.serves_every_source() || candidate.upstream.silence_timeout.is_some()
                };
                self.list.iter().filter(counts).map(|candidate| candidate.id).collect()
            }
        }
    }

    /// Whether the upstream stays joined although it is passed over.
    pub fn is_silent(&self, id: PortId, source: IpAddr) -> bool {
        self.list
            .iter()
            .any(|candidate| candidate.id == id && candidate.port.silences.covers(self.group, Some(source)))
    }

    /// An unknown source may be any upstream's, up to the first that serves them all and is silent for none.
    pub fn needed(&self) -> impl Iterator<Item = PortId> {
        let is_last = |candidate: &Candidate<'_>| {
            candidate.serves_every_source() && candidate.port.silences.of_group(self.group).next().is_none()
        };
        let needed = match self.list.iter().position(is_last) {
            Some(last) => &self.list[..=last],
            None => &self.list[..],
        };
        needed.iter().map(|candidate| candidate.id)
    }

    /// Where the flows of a LAN's own senders go.
    pub fn towards_root(&self) -> Option<PortId> {
        let best = self
            .list
            .iter()
            .find(|candidate| candidate.upstream.forward_lan_sources)?;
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
