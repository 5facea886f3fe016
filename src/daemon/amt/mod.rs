//! The AMT relay and gateways, joined to their devices, sockets and threads.

mod gateway;
mod relay;

use std::io;
use std::task::Context;

use mcastd_config::{Boundary, Config};
use mcastd_netlink::Links;

use self::gateway::GatewayService;
use self::relay::RelayService;
use super::edge::Edge;
use crate::amt::relay::TunnelRow;
use crate::report::{AmtStatus, page};
use crate::time::{Time, earliest};

/// Events taken from one inbox before the others get their turn.
const BATCH: usize = 64;

#[derive(Default)]
pub struct Amt {
    relay: Option<RelayService>,
    gateways: Vec<GatewayService>,
}

/// getrandom(2) blocks until the kernel's generator is ready, and cannot fail after that.
fn entropy(bytes: &mut [u8]) {
    while getrandom::fill(bytes).is_err() {
        std::thread::yield_now();
    }
}

/// The boundaries of the upstreams on a device, or the default one where it is no upstream.
fn boundary_of(config: &Config, device: &str) -> Boundary {
    let upstreams = config.proxies.iter().flat_map(|instance| &instance.interfaces);
    let boundaries: Vec<_> =
        upstreams.filter(|it| it.enabled && it.name == device).map(|it| &it.port.boundary).collect();
    if boundaries.is_empty() {
        Boundary::site()
    } else {
        Boundary(boundaries.iter().flat_map(|it| it.0.clone()).collect())
    }
}

impl Amt {
    pub fn configure(&mut self, now: Time, config: &Config) {
        self.relay = config.amt.relay.clone().map(|settings| RelayService::new(now, settings));
        let gateway = |settings: &mcastd_config::Gateway| {
            GatewayService::new(now, settings.clone(), boundary_of(config, &settings.name))
        };
        self.gateways = config.amt.gateways.iter().map(gateway).collect();
    }

    /// Makes whatever device, socket or thread is missing. Returns the first failure.
    pub fn follow_links(&mut self, now: Time, links: &Links) -> io::Result<()> {
        let relay = self.relay.as_mut().map_or(Ok(()), |relay| relay.follow_links(links));
        self.gateways.iter_mut().map(|gateway| gateway.follow_links(now, links)).fold(relay, Result::and)
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let relay = self.relay.as_mut().is_some_and(|relay| relay.poll(context, now));
        self.gateways.iter_mut().fold(relay, |busy, gateway| gateway.poll(context, now) | busy)
    }

    pub fn advance(&mut self, now: Time, edge: &mut Edge) {
        self.relay.iter_mut().for_each(|relay| relay.advance(now, edge));
        self.gateways.iter_mut().for_each(|gateway| gateway.advance(now));
    }

    pub fn deadline(&self) -> Option<Time> {
        let relay = self.relay.as_ref().map(|relay| relay.logic.deadline());
        earliest(self.gateways.iter().map(|gateway| gateway.logic.deadline()).chain(relay))
    }

    /// Stops serving, and leaves the relays. That goes on while [`Amt::is_closing`].
    pub fn withdraw(&mut self) {
        self.relay = None;
        self.gateways.iter_mut().for_each(|gateway| gateway.logic.stop());
    }

    pub fn is_closing(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.logic.is_closing())
    }

    pub fn status(&self, config: &Config, links: &Links) -> AmtStatus {
        AmtStatus {
            relay: self.relay.as_ref().map(|relay| relay.status(links)),
            gateways: self.gateways.iter().map(GatewayService::status).collect(),
            dns_records: config.amt.dns_records.clone(),
        }
    }

    pub fn tunnel_rows(&self, after: Option<std::net::SocketAddr>) -> Vec<TunnelRow> {
        let weight = |row: &TunnelRow| row.groups.iter().map(|(_, filter)| 1 + filter.sources.len()).sum();
        page(self.relay.iter().flat_map(|relay| relay.logic.tunnels_after(after)), weight)
    }
}
