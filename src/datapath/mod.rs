//! The threads that move packets between tun devices and the network.
//!
//! They poll with mio and read the tables of [`crate::tunnel`] as control publishes them. What they cannot handle
//! goes to control through an [`Inbox`]. They share no lock with it.

mod backlog;
mod bounce;
mod control_data;
mod frames;
mod inbox;
mod ingress;
mod open;
mod outlet;
mod packet;
mod receiver;
mod replicator;
mod run;
mod shard;
mod sockets;
mod syscall;
#[cfg(test)]
mod tests;
mod transmit;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub use self::frames::open_frame_socket;
pub use self::inbox::{Event, Inbox};
pub use self::ingress::{CoreMeters, Ingress, VpnDevice};
pub use self::open::{CoreSockets, enlarge_buffers, open_gre_socket, open_mpls_socket, open_socket, route_to};
pub use self::receiver::{Receiver, deliver};
pub use self::replicator::Replicator;
pub use self::sockets::Sockets;
pub use self::syscall::{Incoming, set_option};
use crate::state::DataCounters;
use crate::tunnel::Meter;

pub type Published<T> = Arc<ArcSwap<T>>;

/// The largest IP packet or UDP datagram.
const MAX_PACKET_LEN: usize = 1 << 16;

/// The counters of one tun device's threads. [`DataCounters`] says what each counts.
#[derive(Clone, Debug, Default)]
pub struct Meters {
    pub from_device: Meter,
    pub sent: Meter,
    pub send_failures: Meter,
    pub queue_drops: Meter,
    pub too_big: Meter,
    pub fragmented: Meter,
    pub unsegmented: Meter,
    pub delivered: Meter,
    pub unwanted: Meter,
    pub wrong_peer: Meter,
    pub malformed: Meter,
    pub control_drops: Meter,
}

impl Meters {
    /// `device_drops` are the kernel's, of packets that no thread ever read.
    pub fn read(&self, device_drops: u64) -> DataCounters {
        DataCounters {
            from_device: self.from_device.read(),
            sent: self.sent.read(),
            send_failures: self.send_failures.read(),
            queue_drops: self.queue_drops.read() + device_drops,
            too_big: self.too_big.read(),
            fragmented: self.fragmented.read(),
            unsegmented: self.unsegmented.read(),
            delivered: self.delivered.read(),
            unwanted: self.unwanted.read(),
            wrong_peer: self.wrong_peer.read(),
            malformed: self.malformed.read(),
            control_drops: self.control_drops.read(),
        }
    }
}
