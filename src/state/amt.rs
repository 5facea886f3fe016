//! The state of the AMT relay and gateways.

use std::net::{IpAddr, SocketAddr};

use mcastd_config::DnsRecord;
use serde::{Deserialize, Serialize};

use crate::amt::gateway::{Counters, PathStatus, TunnelState};
use crate::amt::relay::Statistics;
use crate::time::Time;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct AmtStatus {
    pub relay: Option<RelayStatus>,
    pub gateways: Vec<GatewayStatus>,
    pub dns_records: Vec<DnsRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RelayStatus {
    pub interface: String,
    pub local_addresses: Vec<IpAddr>,
    /// Those of them that the box does not have.
    pub missing_addresses: Vec<IpAddr>,
    pub since: Time,
    /// Why it does not run, and the remedy.
    pub fault: Option<String>,
    pub threads: usize,
    pub tunnels: u32,
    pub channels: u32,
    pub statistics: Statistics,
    pub data: DataCounters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GatewayStatus {
    pub name: String,
    pub since: Time,
    pub fault: Option<String>,
    /// Our end of the tunnel that has come furthest.
    pub local: Option<SocketAddr>,
    pub paths: Vec<PathStatus>,
    pub counters: Counters,
    pub data: DataCounters,
}

impl GatewayStatus {
    /// That of the tunnel that has come furthest.
    pub fn state(&self) -> TunnelState {
        self.paths
            .iter()
            .map(|path| path.state)
            .max()
            .unwrap_or(TunnelState::Initial)
    }
}

/// The packets of one tun device's data path. yang/mcastd.yang describes each counter under the same name.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct DataCounters {
    pub from_device: u64,
    pub sent: u64,
    pub send_failures: u64,
    pub queue_drops: u64,
    pub too_big: u64,
    pub fragmented: u64,
    pub unsegmented: u64,
    pub delivered: u64,
    pub unwanted: u64,
    pub wrong_peer: u64,
    pub malformed: u64,
    pub control_drops: u64,
}
