//! A PIM router that says what it is told to, with a codec of its own.

use std::net::IpAddr;

use crate::wire::{self, Packet, octets};
use crate::{Family, Link};

/// Whether it is a PIM message of this type.
pub fn is_pim(packet: &Packet, kind: u8) -> bool {
    let (protocol, header_length) = Family::of(packet.source).pick((9, 20), (6, 40));
    i32::from(packet.bytes[protocol]) == libc::IPPROTO_PIM && packet.bytes.get(header_length) == Some(&(0x20 | kind))
}

fn unicast(address: IpAddr) -> Vec<u8> {
    [vec![Family::of(address).pick(1, 2), 0], octets(address)].concat()
}

/// An Encoded-Group or Encoded-Source address.
fn masked(address: IpAddr, flags: u8, length: u8) -> Vec<u8> {
    [vec![Family::of(address).pick(1, 2), 0, flags, length], octets(address)].concat()
}

// The flags of an Encoded-Source address.
const SPARSE: u8 = 4;
const WILDCARD: u8 = 2;
const RP_TREE: u8 = 1;
// A group's numbers of joined and of pruned sources.
const ONE_JOIN: [u8; 4] = [0, 1, 0, 0];
const ONE_PRUNE: [u8; 4] = [0, 0, 0, 1];

type Injector = Box<dyn Fn(&[u8])>;

pub struct MockRouter {
    address: IpAddr,
    inject: Injector,
}

impl MockRouter {
    pub const REGISTER: u8 = 1;
    pub const REGISTER_STOP: u8 = 2;
    pub const JOIN_PRUNE: u8 = 3;
    pub const ASSERT: u8 = 5;
    pub const DF_ELECTION: u8 = 10;

    /// It says Hello at once, with the lowest DR priority and for ever.
    pub fn at(link: &Link, address: IpAddr) -> Self {
        let router = Self {
            address,
            inject: Box::new(link.injector()),
        };
        router.hello();
        router
    }

    pub fn hello(&self) {
        self.send(0, &[0, 1, 0, 2, 0xff, 0xff, 0, 19, 0, 4, 0, 0, 0, 0]);
    }

    pub fn send(&self, kind: u8, body: &[u8]) {
        (self.inject)(&wire::pim(self.address, [&[0x20 | kind, 0, 0, 0], body].concat()));
    }

    /// Joins the source's tree of each group, in one message.
    pub fn join(&self, upstream: IpAddr, source: IpAddr, groups: &[IpAddr]) {
        self.join_prune(upstream, groups, ONE_JOIN, (source, SPARSE));
    }

    pub fn join_shared_tree(&self, upstream: IpAddr, rp: IpAddr, group: IpAddr) {
        self.join_prune(upstream, &[group], ONE_JOIN, (rp, SPARSE | WILDCARD | RP_TREE));
    }

    pub fn prune(&self, upstream: IpAddr, source: IpAddr, group: IpAddr) {
        self.join_prune(upstream, &[group], ONE_PRUNE, (source, SPARSE));
    }

    fn join_prune(&self, upstream: IpAddr, groups: &[IpAddr], counts: [u8; 4], (source, flags): (IpAddr, u8)) {
        let full = Family::of(source).pick(32, 128);
        let mut body = [unicast(upstream), vec![0, groups.len() as u8, 0x0e, 0x10]].concat();
        for &group in groups {
            body.extend([masked(group, 0, full), counts.to_vec(), masked(source, flags, full)].concat());
        }
        self.send(Self::JOIN_PRUNE, &body);
    }

    /// Tells of one RP for all groups.
    pub fn bootstrap(&self, bsr: IpAddr, rp: IpAddr) {
        let family = Family::of(rp);
        let all_groups = masked(family.address("224.0.0.0", "ff00::"), 0, family.pick(4, 8));
        let head = [vec![0, 7, family.pick(30, 126), 64], unicast(bsr)].concat();
        self.send(
            4,
            &[head, all_groups, vec![1, 1, 0, 0], unicast(rp), vec![0, 150, 0, 0]].concat(),
        );
    }
}
