//! What a gateway says of itself. The names are those of ietf-amt and of yang/mcastd.yang.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// In the order of progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TunnelState {
    Initial,
    Discovering,
    Requesting,
    Up,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    NoAdvertisement,
    NoQuery,
    Unreachable,
    RelayFull,
    NoData,
    NoDnsRecord,
    DnsForbids,
    DnsFailure,
    NoRelayConfigured,
    TooManySources,
}

impl Fault {
    /// The cause and its remedy.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoAdvertisement => {
                "no relay answers our Discovery; check the address, the route to it, and that UDP port 2268 is open"
            }
            Self::NoQuery => {
                "the relay does not answer our Request; check its address, its policy, and that UDP port 2268 is open"
            }
            Self::Unreachable => "the relay is unreachable; check that it runs, and the route and firewall on the way",
            Self::RelayFull => "the relay is full and takes no new gateway; raise its limit, or use another",
            Self::NoData => {
                "the tunnel is up, but no data arrives; check the source and group, that the relay can receive them, \
                 and that the packets fit the tunnel's MTU"
            }
            Self::NoDnsRecord => "DNS has no AMTRELAY record for it; publish one, or set `relay-discovery-address`",
            Self::DnsForbids => "its AMTRELAY record names no usable relay; ask the sender's operator",
            Self::DnsFailure => "DNS does not answer; check /etc/resolv.conf, or set `dns-server`",
            Self::NoRelayConfigured => {
                "DNS can find no relay for a join without a source; name the source, or set `relay-discovery-address`"
            }
            Self::TooManySources => "the gateway is at its limit of 1024 sources; use a second pseudo-interface",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub discoveries: u64,
    pub advertisements: u64,
    pub requests: u64,
    pub queries: u64,
    pub updates: u64,
    pub teardowns: u64,
    /// Messages that were damaged, or that nobody was waiting for.
    pub ignored: u64,
}

/// One choice of relay, and how its tunnel fares.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PathStatus {
    /// `None` for every source that has no choice of its own.
    pub source: Option<IpAddr>,
    pub peer: Option<SocketAddr>,
    pub state: TunnelState,
    pub fault: Option<Fault>,
    /// Our address as the relay sees it.
    pub mapping: Option<SocketAddr>,
    pub groups: usize,
    pub packets: u64,
}
