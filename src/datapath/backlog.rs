//! How many packets make a batch.
//!
//! A write costs about as much as three datagrams in it. So while more is queued, reading goes on until the flows have
//! enough packets each to fill a write, however many flows there are. Nothing waits for packets that have not come.

use crate::proxy::Channel;
use crate::wire::ip::Datagram;

/// A full write at the usual size of IPTV packets.
const WANTED_OF_A_FLOW: usize = 48;
/// Keeps one batch from taking seconds where one flow has most packets and many peers.
const MOST_OF_A_FLOW: u8 = 192;
const LEAST_PACKETS: usize = 192;
pub(super) const MAX_PACKETS: usize = 8192;
const BUCKETS: usize = 1024;

/// The packets of each flow, by a hash. Flows that share one only make the batch end sooner.
pub(super) struct Backlog {
    counts: [u8; BUCKETS],
    flows: usize,
    packets: usize,
    has_full_flow: bool,
}

impl Backlog {
    pub fn new() -> Self {
        Self {
            counts: [0; BUCKETS],
            flows: 0,
            packets: 0,
            has_full_flow: false,
        }
    }

    pub fn add(&mut self, packet: &[u8]) {
        self.packets += 1;
        let Ok(datagram) = Datagram::peek(packet) else { return };
        let channel = Channel {
            group: datagram.destination,
            source: datagram.source,
        };
        let count = &mut self.counts[super::shard::flow_hash(channel) as usize % BUCKETS];
        self.flows += usize::from(*count == 0);
        *count = count.saturating_add(1);
        self.has_full_flow |= *count >= MOST_OF_A_FLOW;
    }

    pub fn is_deep_enough(&self) -> bool {
        let wanted = (self.flows * WANTED_OF_A_FLOW).clamp(LEAST_PACKETS, MAX_PACKETS);
        self.has_full_flow || self.packets >= wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::both;

    /// The length of a batch in which the flow of each packet is what `flow_of` makes of its number.
    fn depth(flow_of: impl Fn(u32) -> u32) -> [usize; 2] {
        both().map(|plan| {
            let mut backlog = Backlog::new();
            while !backlog.is_deep_enough() {
                backlog.add(&plan.datagram(plan.group(flow_of(backlog.packets as u32)), &[]));
            }
            backlog.packets
        })
    }

    #[test]
    fn a_batch_grows_with_its_flows_within_its_bounds() {
        assert_eq!(depth(|_| 1), [192; 2]);
        assert!(
            depth(|number| number % 100)
                .iter()
                .all(|depth| (4000..=4800).contains(depth))
        );
        assert_eq!(depth(|number| number), [MAX_PACKETS; 2]);
        let one_busy_flow = depth(|number| if number % 2 == 0 { 0 } else { number });
        assert!(
            one_busy_flow.iter().all(|depth| (350..=384).contains(depth)),
            "{one_busy_flow:?}"
        );
    }
}
