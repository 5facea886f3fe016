//! The kernel's unicast routes, and in a VPN those to its other sites, as PIM's MRIB.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_netlink::RouteLookup;

use crate::daemon::drivers::exchange::PimEnd;
use crate::pim::{LinkId, MAX_GROUPS, MAX_SOURCES, Mrib, NextHop, UnicastRoute};

/// Answers stay until their routes change. Past this many, most are of sources that have gone, and all are dropped.
const MAX_ANSWERS: usize = 2 * (MAX_SOURCES + MAX_GROUPS);
/// More answers that are in doubt at once are dropped, so that only those still in use cost a lookup.
const MOST_ASKED_AGAIN: usize = 256;
const IBGP_PREFERENCE: u32 = 200;

pub(super) struct Routes {
    /// The index of the VRF's device.
    vrf: Option<u32>,
    pub vpn: Option<PimEnd>,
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
    pub fn new(vrf: Option<u32>, vpn: Option<PimEnd>) -> Self {
        Self {
            vrf,
            vpn,
            answers: RefCell::default(),
            has_changed: Cell::new(false),
        }
    }

    fn look_up(&self, address: IpAddr) -> Option<UnicastRoute> {
        let own = self.ask_kernel(address);
        let local = match own {
            Some(UnicastRoute::Local) => return own,
            Some(UnicastRoute::Via(hop)) => hop.local,
            None => None,
        };
        let Some((device, pe)) = self.vpn.as_ref().and_then(|vpn| vpn.way_to(address)) else {
            return own;
        };
        Some(UnicastRoute::Via(NextHop {
            link: LinkId(device),
            gateway: Some(pe),
            local,
            preference: IBGP_PREFERENCE,
            metric: 0,
        }))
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
            let new = self.look_up(address);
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
        for prefix in self.vpn.as_ref().map(PimEnd::take_changed_prefixes).unwrap_or_default() {
            self.doubt(prefix);
        }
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
        *answers.entry(address).or_insert_with(|| self.look_up(address))
    }
}
