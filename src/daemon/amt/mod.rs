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
use super::restart_state::RestartState;
use super::store::Store;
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
    /// [`Amt::follow_links`] has to follow.
    pub fn configure(&mut self, now: Time, config: &Config) {
        match (&mut self.relay, config.amt.relay.clone()) {
            (Some(relay), Some(settings)) => relay.reconfigure(now, settings),
            (relay, settings) => *relay = settings.map(|settings| RelayService::new(now, settings)),
        }
        let mut old = std::mem::take(&mut self.gateways);
        for settings in config.amt.gateways.iter().cloned() {
            let boundary = boundary_of(config, &settings.name);
            let known = old.extract_if(.., |gateway| gateway.logic.settings().name == settings.name).next();
            self.gateways.push(match known {
                None => GatewayService::new(now, settings, boundary),
                Some(mut gateway) => {
                    gateway.reconfigure(now, settings, boundary);
                    gateway
                }
            });
        }
        for mut removed in old {
            removed.logic.stop();
            removed.advance(now);
            removed.logic.tear_down();
            removed.advance(now);
        }
    }

    /// Differs whenever something that [`Amt::save`] keeps has changed.
    pub fn revision(&self) -> u64 {
        self.gateways
            .iter()
            .map(|gateway| gateway.revision)
            .chain(self.relay.iter().map(|it| it.logic.revision()))
            .sum()
    }

    pub fn save(&self, state: &mut RestartState) {
        if let Some(relay) = &self.relay {
            (state.relay, state.anycast_prefixes) = (Some(relay.logic.save()), relay.anycast_prefixes.clone());
        }
        state.gateways = self.gateways.iter().map(|it| (it.logic.settings().name.clone(), it.logic.save())).collect();
    }

    pub fn restore(&mut self, now: Time, state: &mut RestartState) {
        if let Some((relay, saved)) = self.relay.as_mut().zip(state.relay.take()) {
            relay.logic.restore(now, saved);
            relay.anycast_prefixes = std::mem::take(&mut state.anycast_prefixes);
        }
        for gateway in &mut self.gateways {
            state
                .gateways
                .remove(&gateway.logic.settings().name)
                .into_iter()
                .for_each(|saved| gateway.restore(now, saved));
        }
    }

    pub fn tunnel_count(&self) -> usize {
        self.relay.as_ref().map_or(0, |relay| relay.logic.tunnel_count() as usize)
    }

    /// Makes whatever device, socket or thread is missing. Returns the first failure.
    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> io::Result<()> {
        let relay = self.relay.as_mut().map_or(Ok(()), |relay| relay.follow_links(links, store));
        self.gateways.iter_mut().map(|gateway| gateway.follow_links(now, links, store)).fold(relay, Result::and)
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
