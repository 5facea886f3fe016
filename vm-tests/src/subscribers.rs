//! Many LANs on one router. One host has the far end of them all.

use std::net::IpAddr;
use std::ops::Range;

use crate::stream::HELD_BY_KERNEL;
use crate::{Host, Link, Stream, Viewer, eventually, expect_consecutive};

pub struct Subscribers {
    pub links: Vec<Link>,
}

impl Subscribers {
    /// Both ends of each LAN are named `sub` and its number. The host's end is the second address of its subnets.
    pub fn plug(router: &Host, numbers: Range<u32>) -> Self {
        let homes = Host::create();
        let links: Vec<_> = numbers
            .clone()
            .map(|number| homes.link(&format!("sub{number}")))
            .collect();
        router.cable(&Vec::from_iter(links.iter().map(|link| (link.name.as_str(), link))));
        for (host, last) in [(&homes, 2), (router, 1)] {
            let script = |number: u32| {
                let [_, _, high, low] = number.to_be_bytes();
                format!(
                    "address add 10.{high}.{low}.{last}/24 dev sub{number}
                     address add fe80::{last}/64 dev sub{number}
                     address add 2001:db8:f:{number:x}::{last}/64 dev sub{number}
                     link set dev sub{number} up\n"
                )
            };
            host.ip(&numbers.clone().map(script).collect::<String>());
        }
        Self { links }
    }

    /// The host's, on the LAN of this number.
    pub fn ipv4_address(number: u32) -> IpAddr {
        let [_, _, high, low] = number.to_be_bytes();
        [10, high, low, 2].into()
    }

    pub fn join(&self, group: IpAddr) -> Vec<Viewer> {
        self.links.iter().map(|link| link.join(group)).collect()
    }
}

/// Every viewer gets the stream, and has got each datagram exactly once since the stream got its route.
#[track_caller]
pub fn expect_whole_for_all(viewers: &[Viewer], stream: &Stream) {
    let fresh = stream.sent();
    eventually(&format!("all get {stream}"), || {
        viewers
            .iter()
            .all(|viewer| viewer.numbers(stream).last() > Some(&fresh))
    });
    for (place, viewer) in viewers.iter().enumerate() {
        // Each table holds the first that reach it, and drops those that follow until it has a route.
        expect_consecutive(&format!("{stream} for viewer {place}"), || {
            let mut numbers = viewer.numbers(stream);
            numbers.sort_unstable();
            numbers.into_iter().skip(HELD_BY_KERNEL as usize).collect()
        });
    }
}
