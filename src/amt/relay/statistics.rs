//! The relay's counters. Their names are those of ietf-amt and of yang/mcastd.yang.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::wire::amt::Kind;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    pub received: Received,
    pub sent: Sent,
    pub error: Errors,
    pub refusals: BTreeMap<Reason, Refusals>,
}

/// The counters for one type of message.
pub(super) struct MessageCounters<'a> {
    pub received: &'a mut u64,
    pub incomplete: &'a mut u64,
    /// `None` for a type that is taken at any of our addresses.
    pub misaddressed: Option<&'a mut u64>,
}

impl Statistics {
    /// `None` for a type that is not meant for a relay.
    pub(super) fn counters_of(&mut self, kind: Kind) -> Option<MessageCounters<'_>> {
        let counters = match kind {
            Kind::Discovery => MessageCounters {
                received: &mut self.received.relay_discovery,
                incomplete: &mut self.error.incomplete_relay_discovery_messages,
                misaddressed: Some(&mut self.error.invalid_relay_discovery_address),
            },
            Kind::Request => MessageCounters {
                received: &mut self.received.request,
                incomplete: &mut self.error.incomplete_membership_request_messages,
                misaddressed: Some(&mut self.error.invalid_membership_request_address),
            },
            Kind::Update => MessageCounters {
                received: &mut self.received.membership_update,
                incomplete: &mut self.error.incomplete_membership_update_messages,
                misaddressed: Some(&mut self.error.invalid_membership_update_address),
            },
            Kind::Teardown => MessageCounters {
                received: &mut self.received.teardown,
                incomplete: &mut self.error.incomplete_packet,
                misaddressed: None,
            },
            _ => return None,
        };
        Some(counters)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Received {
    pub relay_discovery: u64,
    pub request: u64,
    pub membership_update: u64,
    pub teardown: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Sent {
    pub relay_advertisement: u64,
    pub membership_query: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Errors {
    pub incomplete_packet: u64,
    pub invalid_mac: u64,
    pub unexpected_type: u64,
    pub invalid_relay_discovery_address: u64,
    pub invalid_membership_request_address: u64,
    pub invalid_membership_update_address: u64,
    pub incomplete_relay_discovery_messages: u64,
    pub incomplete_membership_request_messages: u64,
    pub incomplete_membership_update_messages: u64,
    pub no_active_gateway: u64,
    pub invalid_inner_header_checksum: u64,
    pub gateways_timed_out: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Refusals {
    pub count: u64,
    pub last_gateway: SocketAddr,
    pub last_group: Option<IpAddr>,
    pub last_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    GatewayPolicy,
    ChannelPolicy,
    Boundary,
    AnySourceInSsmRange,
    InvalidAddress,
    AnswerRate,
    UpdateRate,
    TunnelLimit,
    MaxTunnelsPerAddress,
    MaxChannels,
    MaxChannelsPerAddress,
    MaxChannelsPerTunnel,
    MaxGroupSources,
    Unreachable,
}

impl Reason {
    /// The cause and its remedy, for what the operator may want to change. The rest is the Internet's daily noise.
    pub fn explanation(self) -> Option<&'static str> {
        Some(match self {
            Self::GatewayPolicy => "`gateway-policy` denies it; add an entry to that ACL",
            Self::ChannelPolicy => "`channel-policy` denies it; add an entry to that ACL",
            Self::AnySourceInSsmRange => "it names no source in the SSM range; mend the viewer, or change `ssm-range`",
            Self::AnswerRate => "answers are at their rate limit; raise `answer-rate` or `answer-rate-per-address`",
            Self::TunnelLimit => "the relay is full; raise `tunnel-limit`",
            Self::MaxTunnelsPerAddress => "that address has all its tunnels; raise `max-tunnels-per-address`",
            Self::MaxChannels => "the relay has all its channels; raise `max-channels`",
            Self::MaxChannelsPerAddress => "that address has all its channels; raise `max-channels-per-address`",
            Self::MaxChannelsPerTunnel => "that tunnel has all its channels; raise `max-channels-per-tunnel`",
            Self::MaxGroupSources => "the group has too many sources already; limit them with `channel-policy`",
            Self::UpdateRate => "its address sends Updates too fast; if that goes on, deny it in `gateway-policy`",
            Self::Boundary | Self::InvalidAddress | Self::Unreachable => return None,
        })
    }
}
