//! Programs that copy one stream to many receivers.

pub mod amt;
pub mod mvpn;

use std::any::Any;
use std::net::UdpSocket;

use mcastd_vm_tests::{Link, processor_time};

use crate::bed::Bed;
use crate::lineup::Lineup;

pub struct Replicator {
    pub name: &'static str,
    /// Where its receivers listen, or 0 for any port.
    pub port: u16,
    /// Starts it on the measured core, and returns once every receiver has asked for the stream.
    pub start: fn(&Bed, &[UdpSocket], &Lineup) -> Running,
    pub delivered: fn(&Bed) -> u64,
}

pub struct Running {
    /// The link that the stream is to be sent out of.
    pub input: Link,
    pub process_id: u32,
    /// Ends the program when it is dropped.
    pub _program: Box<dyn Any>,
}

impl Running {
    pub fn processor_nanoseconds(&self) -> u64 {
        processor_time(self.process_id).as_nanos() as u64
    }
}

impl Replicator {
    pub fn receivers(&self, bed: &Bed, count: u32) -> Vec<UdpSocket> {
        (0..count).map(|number| bed.receiver(number, self.port)).collect()
    }
}

pub fn relays() -> Vec<Replicator> {
    let mut relays = vec![amt::MCASTD];
    match amt::amtrelayd() {
        Some(peer) => relays.push(peer),
        None => println!("  amtrelayd is not on PATH, and is left out"),
    }
    relays
}
