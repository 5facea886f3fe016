//! From a tun device to every tunnel that wants each packet.
//!
//! One thread reads whatever is queued, and waits for more only within `max-hold-time`. The peers are divided among it
//! and its helpers, so that even a single stream uses every core, and each peer's packets stay in order.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mcastd_netlink::Tun;

use super::backlog::{Backlog, MAX_PACKETS};
use super::packet::Batch;
use super::shard::{Shard, ShardSet};
use super::transmit::Transmitter;
use super::worker::{Watched, Worker};
use super::{MAX_PACKET_LEN, Meters, Published, Sockets};
use crate::proxy::Channel;
use crate::tunnel::Replication;

/// Only the pages that a backlog has filled take memory.
const BATCH_BYTES: usize = MAX_PACKETS * 1500;
/// Two batches, so that a helper can be at one while the next is shared out.
const HELPER_QUEUE: usize = 2 * MAX_PACKETS;
/// While so many are sent, more have most likely come.
const BUSY_PACKETS: usize = 32;
/// While packets are held, the device is emptied this often, so that its queue does not overflow.
const LONGEST_NAP: Duration = Duration::from_millis(10);

/// Dropping it ends the threads, once they have sent what they have read.
pub struct Replicator {
    reader: Option<Worker>,
    helper_threads: Vec<JoinHandle<()>>,
    is_ending: Arc<AtomicBool>,
}

impl Replicator {
    pub fn spawn(
        device: Arc<Tun>,
        sockets: &Sockets,
        table: &Published<Replication>,
        meters: &Meters,
        threads: usize,
    ) -> io::Result<Self> {
        let new_transmitter = |index| Transmitter::new(Shard { index, of: threads }, sockets.clone(), meters.clone());
        // After an error, `helpers` has to be dropped first: `replicator` waits for threads that end with their queues.
        let mut replicator = Self {
            reader: None,
            helper_threads: Vec::new(),
            is_ending: Arc::default(),
        };
        let mut helpers = Helpers::new();

        for shard in 1..threads {
            let (queue, packets) = sync_channel(HELPER_QUEUE);
            let transmitter = new_transmitter(shard);
            let table = Arc::clone(table);
            let thread = thread::Builder::new()
                .name(format!("replicate-{shard}"))
                .spawn(move || run_helper(&packets, &table, transmitter))?;
            replicator.helper_threads.push(thread);
            helpers.add(Helper { shard, queue });
        }

        let watched = Watched::new([device.as_fd()])?;
        let mut reader = Reader {
            device,
            buffer: vec![0; BATCH_BYTES + MAX_PACKET_LEN],
            table: Arc::clone(table),
            helpers,
            transmitter: new_transmitter(Shard::READER),
            meters: meters.clone(),
            emptied_at: None,
            is_ending: Arc::clone(&replicator.is_ending),
        };
        replicator.reader = Some(watched.spawn("replicate-0", move |_| reader.replicate_batch())?);
        Ok(replicator)
    }
}

impl Drop for Replicator {
    fn drop(&mut self) {
        self.is_ending.store(true, Ordering::Relaxed);
        // The helpers' queues go with the reader.
        self.reader = None;
        for thread in self.helper_threads.drain(..) {
            // A thread that has panicked has said so.
            let _ = thread.join();
        }
    }
}

/// The state of the thread that reads the device.
struct Reader {
    device: Arc<Tun>,
    buffer: Vec<u8>,
    table: Published<Replication>,
    helpers: Helpers,
    transmitter: Transmitter,
    meters: Meters,
    /// The oldest that a queued packet can be, unless the thread has since slept until one came.
    emptied_at: Option<Instant>,
    /// Control waits for the thread, so nothing is held any longer.
    is_ending: Arc<AtomicBool>,
}

impl Reader {
    /// Returns whether more may be queued.
    fn replicate_batch(&mut self) -> bool {
        let hold = self.table.load().max_hold_time;
        let mut reading = Reading::new(&mut self.buffer);
        let mut is_full = reading.read_from(&self.device);
        if reading.packets.is_empty() {
            self.emptied_at = None;
            return false;
        }
        if !hold.is_zero() {
            let oldest = self.emptied_at.unwrap_or_else(Instant::now);
            while !is_full
                && !self.is_ending.load(Ordering::Relaxed)
                && let Some(left) = (oldest + hold).checked_duration_since(Instant::now())
            {
                thread::sleep(left.min(LONGEST_NAP));
                is_full = reading.read_from(&self.device);
            }
            self.emptied_at = Some(if is_full { oldest } else { Instant::now() });
        }
        let is_busy = reading.packets.len() >= BUSY_PACKETS;
        let batch = Batch::new(reading.packets);
        let table = self.table.load_full();
        self.meters.from_device.add(batch.packet_count() as u64);
        self.helpers.share(&batch, &table, &self.meters);
        self.transmitter.transmit(&table, &batch);
        is_full || is_busy || !hold.is_zero()
    }
}

/// A batch while it is read.
struct Reading<'a> {
    room: &'a mut [u8],
    packets: Vec<&'a [u8]>,
    backlog: Backlog,
}

impl<'a> Reading<'a> {
    fn new(room: &'a mut [u8]) -> Self {
        Self {
            room,
            packets: Vec::new(),
            backlog: Backlog::new(),
        }
    }

    /// Returns true if the batch is full, and false if the device is empty.
    fn read_from(&mut self, device: &Tun) -> bool {
        while !self.backlog.is_deep_enough() && self.room.len() >= MAX_PACKET_LEN {
            let Ok(length) = device.read(self.room) else {
                return false;
            };
            if let Some(packet) = self.room.split_off_mut(..length) {
                self.backlog.add(packet);
                self.packets.push(packet);
            }
        }
        true
    }
}

/// The reader's ends of the helpers' queues.
struct Helpers {
    list: Vec<Helper>,
    shards: ShardSet,
}

struct Helper {
    shard: usize,
    queue: SyncSender<Arc<[u8]>>,
}

impl Helpers {
    fn new() -> Self {
        Self {
            list: Vec::new(),
            shards: ShardSet::EMPTY,
        }
    }

    fn add(&mut self, helper: Helper) {
        self.shards.insert(helper.shard);
        self.list.push(helper);
    }

    /// Gives each helper the flows that one of its peers wants.
    fn share(&self, batch: &Batch<'_>, table: &Replication, meters: &Meters) {
        if self.list.is_empty() {
            return;
        }
        for flow in batch.flows() {
            let serving = self.serving(flow[0].channel, table);
            if serving.is_empty() {
                continue;
            }
            for packet in flow {
                self.queue(packet.bytes, serving, meters);
            }
        }
    }

    /// The helpers that have a peer which wants the channel.
    fn serving(&self, channel: Channel, table: &Replication) -> ShardSet {
        let threads = self.list.len() + 1;
        let mut serving = ShardSet::EMPTY;
        for (peer, _) in table.targets(channel) {
            let shard = Shard::index_of(peer, threads);
            if shard != Shard::READER {
                serving.insert(shard);
            }
            if serving == self.shards {
                break;
            }
        }
        serving
    }

    /// The helpers share one copy of the packet.
    fn queue(&self, packet: &[u8], shards: ShardSet, meters: &Meters) {
        let packet = Arc::<[u8]>::from(packet);
        for helper in &self.list {
            if !shards.contains(helper.shard) {
                continue;
            }
            if helper.queue.try_send(Arc::clone(&packet)).is_err() {
                meters.queue_drops.add(1);
            }
        }
    }
}

/// Returns when the reader is gone and the queue is empty.
fn run_helper(queue: &Receiver<Arc<[u8]>>, table: &Published<Replication>, mut transmitter: Transmitter) {
    let mut packets = Vec::new();
    while let Ok(first) = queue.recv() {
        let mut backlog = Backlog::new();
        for packet in std::iter::once(first).chain(queue.try_iter()) {
            backlog.add(&packet);
            packets.push(packet);
            if backlog.is_deep_enough() {
                break;
            }
        }
        let table = table.load_full();
        transmitter.transmit(&table, &Batch::new(packets.iter().map(Arc::as_ref)));
        packets.clear();
    }
}
