//! The relay's secret and tunnels across a restart or a change of its settings.
//!
//! Tunnels are replayed as Updates, so whatever the settings are by then applies to them as it would to new ones.

use std::net::{IpAddr, SocketAddr};

use mcastd_config::{self as config, Family};
use serde::{Deserialize, Serialize};

use super::tunnels::{Tunnel, TunnelChange, Tunnels};
use super::{Endpoints, Reason, Relay, Secret};
use crate::membership::Filter;
use crate::time::Time;
use crate::wire::amt::Proof;

/// Part of the restart state's format.
#[derive(Serialize, Deserialize)]
pub struct SavedRelay {
    secret: Secret,
    tunnels: Vec<SavedTunnel>,
}

#[derive(Serialize, Deserialize)]
struct SavedTunnel {
    gateway: SocketAddr,
    local: IpAddr,
    since: Time,
    proof: Proof,
    expires: Option<Time>,
    path_mtu: u16,
    /// Requests, Queries and Updates.
    messages: [u64; 3],
    groups: Vec<(IpAddr, Filter)>,
}

impl SavedRelay {
    pub fn tunnel_count(&self) -> usize {
        self.tunnels.len()
    }
}

impl Relay {
    pub fn save(&self) -> SavedRelay {
        let tunnels = self.tunnels.all().iter().map(|(&gateway, tunnel)| SavedTunnel {
            gateway,
            local: tunnel.local,
            since: tunnel.since,
            proof: tunnel.proof,
            expires: tunnel.expires(),
            path_mtu: tunnel.path_mtu,
            messages: [tunnel.requests, tunnel.queries, tunnel.updates],
            groups: tunnel.filters(),
        });
        SavedRelay {
            secret: self.secret.clone(),
            tunnels: tunnels.collect(),
        }
    }

    /// Each membership starts a new lifetime, as its last refresh may be later than the state.
    pub fn restore(&mut self, now: Time, mut saved: SavedRelay) {
        self.secret = saved.secret.no_younger_than(now);
        // It is the newest that a lower limit drops.
        saved.tunnels.sort_by_key(|tunnel| tunnel.since);
        for tunnel in saved.tunnels {
            self.restore_tunnel(now, tunnel);
        }
    }

    fn restore_tunnel(&mut self, now: Time, saved: SavedTunnel) {
        let gateway = saved.gateway;
        let endpoints = Endpoints {
            gateway,
            local: saved.local,
        };
        if self.tunnels.get(gateway).is_some() || !self.still_serves(endpoints) {
            return;
        }
        if !self.admits(endpoints) {
            self.refuse(now, Reason::GatewayPolicy, gateway, None);
            return;
        }
        if let Some(reason) = self.reason_to_turn_away(gateway) {
            self.refuse(now, reason, gateway, None);
            return;
        }
        let path_mtu = saved.path_mtu.min(self.settings.path_mtu.unwrap_or(u16::MAX));
        let mut tunnel = Tunnel::new(saved.since.min(now), saved.local, saved.proof, path_mtu);
        [tunnel.requests, tunnel.queries, tunnel.updates] = saved.messages;
        // The next Update looks at the route again.
        tunnel.path_mtu_until = Some(now);
        self.tunnels.open(gateway, tunnel);
        // The gateway still goes by the query interval that it was told.
        let until = self.membership_end(now).max(saved.expires.unwrap_or(now));
        for (group, filter) in saved.groups {
            self.on_record(now, gateway, filter.current_state(group), until);
        }
        self.tunnels.close_if_empty(gateway);
    }

    /// Whether the settings have the address that the gateway talks to.
    fn still_serves(&self, endpoints: Endpoints) -> bool {
        let Some(address) = self.settings.address(Family::of(endpoints.gateway.ip())) else {
            return false;
        };
        address.local.is_none_or(|local| local == endpoints.local)
    }

    pub fn reconfigure(&mut self, now: Time, settings: config::Relay) {
        let saved = self.save();
        let old = std::mem::replace(&mut self.tunnels, Tunnels::new(&settings));
        let former_gateways: Vec<_> = old.all().keys().copied().collect();
        self.tunnels.merge.take_over_from(old.merge);
        self.tunnels.replication.own_addresses = old.replication.own_addresses;
        self.settings = settings;
        self.restore(now, saved);
        // A tunnel that is restored is no news.
        self.tunnels.changes = old.changes;
        for gateway in former_gateways {
            if self.tunnels.get(gateway).is_none() {
                self.tunnels.changes.push(TunnelChange {
                    gateway,
                    is_open: false,
                });
            }
        }
    }
}
