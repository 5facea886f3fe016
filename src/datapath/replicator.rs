//! From a tun device to every tunnel that wants each packet.
//!
//! One thread reads whatever is queued, and never waits for more. The peers are divided among it and its helpers, so
//! that even a single stream uses every core, and each peer's packets stay in order.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use mcastd_netlink::Tun;

use super::transmit::{Packet, Shard, Transmitter};
use super::worker::{Watched, Worker};
use super::{MAX_PACKET_LEN, Meters, Published, Sockets};
use crate::tunnel::Replication;

/// Four full calls for each peer at the usual size of IPTV packets, and still within a core's cache.
const BATCH: usize = 192;
const BATCH_BYTES: usize = BATCH * 1500;
const HELPER_QUEUE: usize = 4096;

/// Dropping it ends the threads, once they have sent what they have read.
pub struct Replicator {
    reader: Option<Worker>,
    helpers: Vec<JoinHandle<()>>,
}

impl Replicator {
    pub fn spawn(
        device: Arc<Tun>,
        sockets: &Sockets,
        table: &Published<Replication>,
        meters: &Meters,
        threads: usize,
    ) -> io::Result<Self> {
        let transmitter = |index| Transmitter::new(Shard { index, of: threads }, sockets.clone(), meters.clone());
        let mut this = Self {
            reader: None,
            helpers: Vec::new(),
        };
        let mut queues = Vec::new();
        for index in 1..threads {
            let (queue, packets) = sync_channel::<Arc<[u8]>>(HELPER_QUEUE);
            let (mut transmitter, table) = (transmitter(index), Arc::clone(table));
            this.helpers.push(
                thread::Builder::new()
                    .name(format!("replicate-{index}"))
                    .spawn(move || {
                        while let Ok(first) = packets.recv() {
                            let batch: Vec<_> = [first].into_iter().chain(packets.try_iter().take(BATCH - 1)).collect();
                            transmitter.transmit(&table.load_full(), &by_flow(batch.iter().map(AsRef::as_ref)));
                        }
                    })?,
            );
            queues.push(queue);
        }
        let (mut transmitter, table, meters) = (transmitter(0), Arc::clone(table), meters.clone());
        let mut buffer = vec![0; BATCH_BYTES + MAX_PACKET_LEN];
        this.reader = Some(Watched::new([device.as_fd()])?.spawn("replicate-0", move |_| {
            let (packets, more) = read_batch(&device, &mut buffer);
            let (packets, table) = (by_flow(packets), table.load_full());
            meters.from_device.add(packets.len() as u64);
            share(&packets, &table, &queues, &meters);
            transmitter.transmit(&table, &packets);
            more
        })?);
        Ok(this)
    }
}

impl Drop for Replicator {
    fn drop(&mut self) {
        self.reader = None;
        self.helpers.drain(..).for_each(|helper| drop(helper.join()));
    }
}

/// Also returns whether more may be queued.
fn read_batch<'a>(device: &Tun, mut buffer: &'a mut [u8]) -> (Vec<&'a [u8]>, bool) {
    let mut packets = Vec::with_capacity(BATCH);
    while packets.len() < BATCH && buffer.len() >= MAX_PACKET_LEN {
        let Ok(length) = device.read(buffer) else {
            return (packets, false);
        };
        packets.extend(buffer.split_off_mut(..length).map(|packet| &*packet));
    }
    (packets, true)
}

/// The multicast data, with each flow's packets together and in their order.
pub(super) fn by_flow<'a>(packets: impl IntoIterator<Item = &'a [u8]>) -> Vec<Packet<'a>> {
    let mut packets: Vec<_> = packets.into_iter().filter_map(Packet::new).collect();
    packets.sort_by_key(|packet| packet.channel);
    packets
}

/// Gives each helper the flows that one of its peers wants.
fn share(packets: &[Packet<'_>], table: &Replication, queues: &[SyncSender<Arc<[u8]>>], meters: &Meters) {
    let shards = queues.len() + 1;
    let all_helpers = (u64::MAX >> (64 - shards)) & !1;
    for flow in packets
        .chunk_by(|a, b| a.channel == b.channel)
        .filter(|_| !queues.is_empty())
    {
        let mut wanted = 0;
        for (peer, _) in table.targets(flow[0].channel) {
            wanted |= (1 << Shard::index_of(peer, shards)) & all_helpers;
            if wanted == all_helpers {
                break;
            }
        }
        for packet in flow
            .iter()
            .filter(|_| wanted != 0)
            .map(|packet| Arc::<[u8]>::from(packet.bytes))
        {
            let queues = queues.iter().zip(1..).filter(|(_, index)| wanted >> index & 1 == 1);
            meters.queue_drops.add(
                queues
                    .filter(|(queue, _)| queue.try_send(Arc::clone(&packet)).is_err())
                    .count() as u64,
            );
        }
    }
}
