//! The relay's secret and tunnels across a restart or a change of its settings.
//!
//! Tunnels are replayed as Updates, so whatever the settings are by then applies to them as it would to new ones.

use std::net::{IpAddr, SocketAddr};

use mcastd_config::{self as config, Family};
use serde::{Deserialize, Serialize};

use super::tunnels::{Tunnel, Tunnels};
use super::{Ends, Reason, Relay, Secret};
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
            groups: tunnel
                .groups()
                .iter()
                .map(|(group, listener)| (*group, listener.filter()))
                .collect(),
        });
        SavedRelay {
            secret: self.secret.clone(),
            tunnels: tunnels.collect(),
        }
    }

    /// Each membership starts a new lifetime, as its last refresh may be later than the state.
    pub fn restore(&mut self, now: Time, SavedRelay { secret, mut tunnels }: SavedRelay) {
        self.secret = secret.no_younger_than(now);
        // It is the newest that a lower limit drops.
        tunnels.sort_by_key(|tunnel| tunnel.since);
        for SavedTunnel {
            gateway,
            local,
            since,
            proof,
            expires,
            path_mtu,
            messages,
            groups,
        } in tunnels
        {
            let address = self.settings.address(Family::of(gateway.ip()));
            if self.tunnels.get(gateway).is_some() || address.is_none_or(|it| it.local.is_some_and(|it| it != local)) {
                continue;
            }
            let denied = (!self.admits(Ends { gateway, local })).then_some(Reason::GatewayPolicy);
            if let Some(reason) = denied.or(self.reason_to_turn_away(gateway)) {
                self.refuse(now, reason, gateway, None);
                continue;
            }
            let mut tunnel = Tunnel::new(
                since.min(now),
                local,
                proof,
                path_mtu.min(self.settings.path_mtu.unwrap_or(u16::MAX)),
            );
            [tunnel.requests, tunnel.queries, tunnel.updates] = messages;
            // The next Update looks at the route again.
            tunnel.path_mtu_until = Some(now);
            self.tunnels.open(gateway, tunnel);
            // The gateway still goes by the query interval that it was told.
            let until = self.membership_end(now).max(expires.unwrap_or(now));
            groups
                .into_iter()
                .for_each(|(group, filter)| self.on_record(now, gateway, filter.current_state(group), until));
            self.tunnels.close_if_empty(gateway);
        }
    }

    pub fn reconfigure(&mut self, now: Time, settings: config::Relay) {
        let saved = self.save();
        let old = std::mem::replace(&mut self.tunnels, Tunnels::new(&settings));
        self.tunnels.merge.succeed(old.merge);
        self.tunnels.replication.own_addresses = old.replication.own_addresses;
        self.settings = settings;
        self.restore(now, saved);
    }
}
