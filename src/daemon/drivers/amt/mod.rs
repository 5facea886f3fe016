//! The AMT relay and gateways, joined to their devices, sockets and threads.

mod dns;
mod gateway;
mod relay;

use std::io;
use std::net::SocketAddr;
use std::task::Context;

use mcastd_config::{Boundary, Config, DnsRecord, Gateway};
use mcastd_netlink::Links;
use tracing::error;

use self::gateway::GatewayService;
use self::relay::RelayService;
use super::proxy::ProxyDriver;
use crate::amt::relay::TunnelRow;
use crate::daemon::Failure;
use crate::daemon::drivers::{Driver, Ending, Fault};
use crate::daemon::kernel::store::Store;
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::life_cycle::service::Summary;
use crate::daemon::management::control::Reply;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::state::{AmtStatus, Request, Status, page};
use crate::time::{Time, earliest};

/// Events taken from one inbox before the others get their turn.
const BATCH: usize = 64;

#[derive(Default)]
pub struct AmtDriver {
    relay: Option<RelayService>,
    relay_changed_at: Option<Time>,
    gateways: Vec<GatewayService>,
    dns_records: Vec<DnsRecord>,
    log: RateLimit,
}

/// getrandom(2) blocks until the kernel's generator is ready, and cannot fail after that.
fn entropy(bytes: &mut [u8]) {
    while getrandom::fill(bytes).is_err() {
        std::thread::yield_now();
    }
}

/// The boundaries of the upstreams on a device, or the default one where it is no upstream.
fn boundary_of(config: &Config, device: &str) -> Boundary {
    let mut merged: Option<Boundary> = None;
    for upstream in config.proxies.iter().flat_map(|instance| &instance.interfaces) {
        if upstream.enabled && upstream.name == device {
            let Boundary(prefixes) = merged.get_or_insert_default();
            prefixes.extend(&upstream.port.boundary.0);
        }
    }
    merged.unwrap_or_else(Boundary::site)
}

impl AmtDriver {
    fn configure_relay(&mut self, now: Time, config: &Config) {
        match (&mut self.relay, config.amt.relay.clone()) {
            (Some(relay), Some(settings)) => {
                if *relay.logic.settings() != settings {
                    self.relay_changed_at = Some(now);
                }
                relay.reconfigure(now, settings);
            }
            (None, Some(settings)) => self.relay = Some(RelayService::new(now, settings)),
            (Some(relay), None) => {
                relay.publish_end();
                self.relay = None;
            }
            (None, None) => {}
        }
    }

    fn configure_gateways(&mut self, now: Time, config: &Config) {
        let mut old = std::mem::take(&mut self.gateways);
        for settings in &config.amt.gateways {
            let boundary = boundary_of(config, &settings.name);
            let gateway = match take_gateway(&mut old, settings) {
                Some(mut gateway) => {
                    gateway.reconfigure(now, settings.clone(), boundary);
                    gateway
                }
                None => GatewayService::new(now, settings.clone(), boundary),
            };
            self.gateways.push(gateway);
        }
        for removed in old {
            removed.close(now);
        }
    }

    /// Goes on past a failure, and returns the first.
    fn provide(&mut self, now: Time, links: &Links, store: &mut Store) -> io::Result<()> {
        let mut outcome = Ok(());
        if let Some(relay) = &mut self.relay {
            outcome = relay.follow_links(links, store);
        }
        for gateway in &mut self.gateways {
            let provided = gateway.follow_links(now, links, store);
            outcome = outcome.and(provided);
        }
        outcome
    }

    fn tunnel_rows(&self, after: Option<SocketAddr>) -> Vec<TunnelRow> {
        let Some(relay) = &self.relay else { return Vec::new() };
        let weight = |row: &TunnelRow| row.groups.iter().map(|(_, filter)| 1 + filter.sources.len()).sum();
        page(relay.logic.tunnels_after(after), weight)
    }
}

fn take_gateway(gateways: &mut Vec<GatewayService>, settings: &Gateway) -> Option<GatewayService> {
    let place = gateways.iter().position(|gateway| gateway.name() == settings.name)?;
    Some(gateways.remove(place))
}

impl Driver for AmtDriver {
    fn configure(&mut self, now: Time, config: &Config) {
        self.configure_relay(now, config);
        self.configure_gateways(now, config);
        self.dns_records.clone_from(&config.amt.dns_records);
    }

    fn restore(&mut self, now: Time, saved: &mut RestartState, _: bool) {
        if let Some(relay) = &mut self.relay
            && let Some(saved_relay) = saved.relay.take()
        {
            relay.logic.restore(now, saved_relay);
            relay.anycast_prefixes = std::mem::take(&mut saved.anycast_prefixes);
        }
        for gateway in &mut self.gateways {
            if let Some(saved_gateway) = saved.gateways.remove(gateway.name()) {
                gateway.restore(now, saved_gateway);
            }
        }
    }

    fn claim(&mut self, now: Time, links: &Links, store: &mut Store) -> Result<(), Failure> {
        self.provide(now, links, store).map_err(Failure::Service)
    }

    fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        let Err(error) = self.provide(now, links, store) else {
            return Vec::new();
        };
        if self.log.allows(now, Topic::Device) {
            error!("{error}");
        }
        vec![Fault::new(error)]
    }

    fn poll(&mut self, context: &mut Context<'_>, now: Time, _: &mut [u8]) -> bool {
        let mut busy = false;
        if let Some(relay) = &mut self.relay {
            busy |= relay.poll(context, now);
        }
        for gateway in &mut self.gateways {
            busy |= gateway.poll(context, now);
        }
        busy
    }

    fn advance(&mut self, now: Time, _: &Links, proxy: &mut ProxyDriver, _: &mut Store) {
        if let Some(relay) = &mut self.relay {
            relay.advance(now, proxy);
        }
        for gateway in &mut self.gateways {
            gateway.advance(now);
        }
    }

    fn deadline(&self) -> Option<Time> {
        let relay = self.relay.as_ref().and_then(|relay| relay.logic.deadline());
        let gateways = earliest(self.gateways.iter().map(|gateway| gateway.logic.deadline()));
        earliest([relay, gateways])
    }

    fn inspect(&self, links: &Links, status: &mut Status) {
        status.relay_changed_at = self.relay_changed_at;
        status.amt = AmtStatus {
            relay: self.relay.as_ref().map(|relay| relay.status(links)),
            gateways: self.gateways.iter().map(GatewayService::status).collect(),
            dns_records: self.dns_records.clone(),
        };
    }

    fn summarise(&self, summary: &mut Summary) {
        if let Some(relay) = &self.relay {
            summary.tunnels = relay.logic.tunnel_count() as usize;
        }
    }

    fn answer(&mut self, _: Time, request: &Request, reply: Reply) -> Option<Reply> {
        let Request::Tunnels { after } = *request else {
            return Some(reply);
        };
        reply.send(Ok(self.tunnel_rows(after)));
        None
    }

    fn revision(&self) -> u64 {
        let gateways: u64 = self.gateways.iter().map(|gateway| gateway.revision).sum();
        gateways + self.relay.as_ref().map_or(0, |relay| relay.logic.revision())
    }

    fn save(&self, state: &mut RestartState) {
        if let Some(relay) = &self.relay {
            state.relay = Some(relay.logic.save());
            state.anycast_prefixes.clone_from(&relay.anycast_prefixes);
        }
        for gateway in &self.gateways {
            state.gateways.insert(gateway.name().to_owned(), gateway.logic.save());
        }
    }

    fn stop(&mut self, _: Time, ending: Ending) {
        if ending == Ending::HandOver {
            return;
        }
        self.relay = None;
        for gateway in &mut self.gateways {
            gateway.logic.stop();
        }
    }

    fn is_leaving(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.logic.is_closing())
    }
}
