//! The kernel's unicast routes, as PIM's MRIB.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_netlink::RouteLookup;

use crate::pim::{LinkId, MAX_GROUPS, MAX_SOURCES, Mrib, NextHop, UnicastRoute};

/// Answers stay until their routes change. Past this many, most are of sources that have gone, and all are dropped.
const MAX_ANSWERS: usize = 2 * (MAX_SOURCES + MAX_GROUPS);
/// More answers that are in doubt at once are dropped, so that only those still in use cost a lookup.
const MOST_ASKED_AGAIN: usize = 256;

pub(super) struct Routes {
    /// The index of the VRF's device.
    vrf: Option<u32>,
    answers: RefCell<BTreeMap<IpAddr, Option<UnicastRoute>>>,
    has_changed: Cell<bool>,
}

/// The kernel keeps no preference, so these are the usual administrative distances of the protocols that it knows.
fn preference(protocol: u8) -> u32 {
    const BGP: u8 = 186;
    const ISIS: u8 = 187;
    const OSPF: u8 = 188;
    const RIP: u8 = 189;
    const FRR_STATIC: u8 = 196;
    match protocol {
        libc::RTPROT_KERNEL => 0,
        libc::RTPROT_BOOT | libc::RTPROT_STATIC | FRR_STATIC => 1,
        BGP => 20,
        OSPF => 110,
        ISIS => 115,
        RIP => 120,
        _ => 101,
    }
}

impl Routes {
    pub fn new(vrf: Option<u32>) -> Self {
        Self {
            vrf,
            answers: RefCell::default(),
            has_changed: Cell::new(false),
        }
    }

    fn ask_kernel(&self, address: IpAddr) -> Option<UnicastRoute> {
        let route = RouteLookup::of(address, self.vrf)?;
        if route.is_local {
            return Some(UnicastRoute::Local);
        }
        Some(UnicastRoute::Via(NextHop {
            link: LinkId(route.link),
            gateway: route.gateway,
            local: route.source,
            preference: preference(route.protocol),
            metric: route.metric,
        }))
    }

    /// Asks again for the addresses in a prefix whose route has come or gone.
    pub fn doubt(&mut self, prefix: IpNet) {
        let addresses = prefix.network()..=prefix.broadcast();
        let mut answers = self.answers.borrow_mut();
        if answers.range(addresses.clone()).nth(MOST_ASKED_AGAIN).is_some() {
            answers.retain(|address, _| !addresses.contains(address));
            self.has_changed.set(true);
        }
        for (&address, answer) in answers.range_mut(addresses) {
            let new = self.ask_kernel(address);
            if std::mem::replace(answer, new) != new {
                self.has_changed.set(true);
            }
        }
    }

    /// Drops the answers, so that those still in use are asked for again.
    fn forget(&self) {
        self.answers.borrow_mut().clear();
        self.has_changed.set(true);
    }

    pub fn take_change(&mut self) -> bool {
        self.has_changed.take()
    }

    fn len(&self) -> usize {
        self.answers.borrow().len()
    }

    /// The indexes of the links that the answers lead out of.
    pub fn links(&self) -> BTreeSet<u32> {
        let answers = self.answers.borrow();
        let links = answers.values().filter_map(|answer| match answer {
            Some(UnicastRoute::Via(hop)) => Some(hop.link.0),
            _ => None,
        });
        links.collect()
    }
}

impl Mrib for Routes {
    fn route_to(&self, address: IpAddr) -> Option<UnicastRoute> {
        if self.len() >= MAX_ANSWERS {
            self.forget();
        }
        let mut answers = self.answers.borrow_mut();
        *answers.entry(address).or_insert_with(|| self.ask_kernel(address))
    }
}
