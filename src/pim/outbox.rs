//! What is to be sent. Joins and Prunes are gathered for each neighbour, so that they share messages.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::assert::{self, Metric, Stance};
use super::statistics::Statistics;
use super::upstream::Send;
use super::{Action, LinkId, Links, NeighborId};
use crate::wire::pim::{Entry, GroupSet, JoinPrune, Message, Packet, all_pim_routers};

/// Each with whether it is joined, rather than pruned. The last word counts.
type Entries = BTreeMap<Entry, bool>;

#[derive(Debug, Default)]
pub(super) struct Outbox {
    join_prunes: BTreeMap<NeighborId, BTreeMap<IpAddr, Entries>>,
    on_links: Vec<(LinkId, Message)>,
    pub actions: Vec<Action>,
    pub statistics: Statistics,
}

impl Outbox {
    pub fn join(&mut self, neighbor: NeighborId, group: IpAddr, entry: Entry) {
        let entries = self.entries(neighbor, group);
        // A Prune(*,G) counts whatever RP it names, so that of a former RP would undo the Join.
        while let (Entry::Shared(_), Some((Entry::Shared(_), _))) = (entry, entries.first_key_value()) {
            entries.pop_first();
        }
        entries.insert(entry, true);
    }

    pub fn prune(&mut self, neighbor: NeighborId, group: IpAddr, entry: Entry) {
        self.entries(neighbor, group).insert(entry, false);
    }

    pub fn join_and_prune(&mut self, send: Send, group: IpAddr, entry: Entry) {
        if let Some(neighbor) = send.join {
            self.join(neighbor, group, entry);
        }
        if let Some(neighbor) = send.prune {
            self.prune(neighbor, group, entry);
        }
    }

    fn entries(&mut self, neighbor: NeighborId, group: IpAddr) -> &mut Entries {
        self.join_prunes.entry(neighbor).or_default().entry(group).or_default()
    }

    pub fn assert(&mut self, send: assert::Send, stance: Stance, link: LinkId, group: IpAddr, source: Option<IpAddr>) {
        let metric = match send {
            assert::Send::Assert => stance.my_metric,
            assert::Send::AssertCancel => Metric::infinite(stance.my_metric.address),
        };
        self.queue(link, Message::Assert(metric.message(group, source)));
    }

    /// It goes out with [`Outbox::flush`].
    pub fn queue(&mut self, link: LinkId, message: Message) {
        self.on_links.push((link, message));
    }

    pub fn send(&mut self, link: LinkId, source: IpAddr, message: Message) {
        self.statistics.count_sent(message.kind());
        let packet = Packet {
            source,
            destination: all_pim_routers(mcastd_config::Family::of(source)),
            message,
        };
        self.actions.push(Action::Send(link, packet));
    }

    pub fn unicast(&mut self, source: IpAddr, destination: IpAddr, message: Message) {
        self.statistics.count_sent(message.kind());
        self.actions.push(Action::SendUnicast(Packet {
            source,
            destination,
            message,
        }));
    }

    /// A Hello goes first wherever somebody may not know us (section 4.3.1).
    pub fn flush(&mut self, links: &mut Links) {
        for (neighbor, groups) in std::mem::take(&mut self.join_prunes) {
            let Some(link) = links.get(&neighbor.link) else {
                continue;
            };
            let message = JoinPrune {
                upstream_neighbor: neighbor.address,
                holdtime: link.settings.join_prune.holdtime,
                groups: groups.into_iter().map(group_set).collect(),
            };
            for part in message.pack(link.attachment.mtu as usize) {
                self.queue(neighbor.link, Message::JoinPrune(part));
            }
        }
        for (id, message) in std::mem::take(&mut self.on_links) {
            let Some(link) = links.get_mut(&id).filter(|link| link.speaks()) else {
                continue;
            };
            if std::mem::take(&mut link.owes_hello) {
                let hello = link.hello(link.settings.hello.holdtime);
                self.send(id, link.address(), Message::Hello(hello));
            }
            self.send(id, link.address(), message);
        }
    }
}

fn group_set((group, entries): (IpAddr, Entries)) -> GroupSet {
    let mut set = GroupSet::new(group);
    for (entry, is_join) in entries {
        if is_join {
            set.joins.push(entry);
        } else {
            set.prunes.push(entry);
        }
    }
    set
}
