//! The daemon's state as plain data. Times are on the daemon's clock, whose reading is in [`Status::now`].

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use mcastd_config::{Family, Version};
use serde::{Deserialize, Serialize};

use super::{AmtStatus, MvpnStatus, PimStatus, RestconfStatus};
use crate::built;
use crate::membership::router::{Group, OlderQuerier};
use crate::membership::{Filter, Statistics};
use crate::proxy::{Barrier, Channel, PortId};
use crate::time::{Time, earliest};

/// A kernel table of multicast routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId {
    pub family: Family,
    /// `None` for the default table.
    pub vrf: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub now: Time,
    pub wall_clock: SystemTime,
    pub started: Time,
    /// Canonical JSON.
    pub configuration: String,
    pub links: Vec<LinkStatus>,
    pub instances: Vec<InstanceStatus>,
    pub ports: Vec<PortStatus>,
    /// The patterns that no link matches.
    pub unmatched_patterns: Vec<String>,
    pub tables: Vec<TableStatus>,
    #[serde(serialize_with = "built::serialize_if::<{ built::AMT }, _, _>")]
    #[serde(deserialize_with = "built::deserialize_if::<{ built::AMT }, _, _>")]
    pub amt: AmtStatus,
    #[serde(serialize_with = "built::serialize_if::<{ built::MVPN }, _, _>")]
    #[serde(deserialize_with = "built::deserialize_if::<{ built::MVPN }, _, _>")]
    pub mvpn: Option<MvpnStatus>,
    #[serde(serialize_with = "built::serialize_if::<{ built::PIM }, _, _>")]
    #[serde(default, deserialize_with = "built::deserialize_if::<{ built::PIM }, _, _>")]
    pub pim: PimStatus,
    pub events: EventCounts,
    pub metrics_fault: Option<String>,
    #[serde(serialize_with = "built::serialize_if::<{ built::RESTCONF }, _, _>")]
    #[serde(default, deserialize_with = "built::deserialize_if::<{ built::RESTCONF }, _, _>")]
    pub restconf: RestconfStatus,
    /// When a reload last changed the AMT relay.
    pub relay_changed_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct EventCounts {
    pub reloads: u64,
    pub failed_reloads: u64,
    /// Over RESTCONF.
    #[serde(default)]
    pub edits: u64,
    /// After netlink had dropped events.
    pub resynchronisations: u64,
    pub dropped_log_lines: u64,
}

/// What the kernel routed in from an interface, and out to it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
}

/// A link that the configuration names, under that name.
#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub name: String,
    pub index: u32,
    pub enabled: bool,
    pub running: bool,
    pub mtu: u32,
    pub hardware_address: Vec<u8>,
    pub addresses: Vec<IpNet>,
    /// The name that its sysctls have.
    pub kernel_name: String,
    /// The higher of its own setting and that of `all`, as the kernel reckons.
    pub rp_filter: u32,
    /// The versions that `force_igmp_version` and `force_mld_version` hold the kernel's own host stack to.
    pub forced_versions: [Option<Version>; 2],
    /// The bridge or bond that it is a port of.
    pub master: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub family: Family,
    pub name: String,
    pub groups: usize,
    pub entries: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableStatus {
    pub id: TableId,
    pub routes: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub id: PortId,
    pub name: String,
    /// The pattern that its entry has in place of the name.
    pub pattern: Option<String>,
    pub table: TableId,
    pub condition: Condition,
    /// When the condition last changed.
    pub since: Time,
    pub address: Option<IpAddr>,
    pub version: Version,
    pub groups: usize,
    pub statistics: Statistics,
    pub send_failures: u64,
    pub data: Option<Traffic>,
    pub ttl_threshold: u8,
    pub boundary: Vec<IpNet>,
    /// The sources, if not any, and the groups that static routes take from here.
    pub static_routes: Vec<(Option<IpNet>, IpNet)>,
    /// The link between kernel tables that its data crosses, if any.
    pub trunk: Option<String>,
    /// When a reload last changed its settings.
    pub reconfigured_at: Option<Time>,
    #[serde(default)]
    pub runs_pim: bool,
    pub role: RoleStatus,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Absent,
    Down,
    NoCarrier,
    Ipv6Disabled,
    /// The link is there but cannot be used; the text gives cause and remedy.
    Failed(String),
    Up,
}

impl Condition {
    pub fn fault(&self) -> Option<&str> {
        match self {
            Self::Failed(fault) => Some(fault),
            _ => None,
        }
    }

    /// Its name in yang/mcastd.yang.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Absent => "absent",
            Self::Down => "down",
            Self::NoCarrier => "no-carrier",
            Self::Ipv6Disabled => "ipv6-disabled",
            Self::Failed(_) => "failed",
            Self::Up => "up",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum RoleStatus {
    Downstream(DownstreamStatus),
    Upstream(UpstreamStatus),
    Static,
    Relay,
    Vpn,
    /// With PIM alone. A downstream may run it too.
    Pim,
    Register,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DownstreamStatus {
    pub other_querier: Option<IpAddr>,
    /// Whether the querier rule holds data back.
    pub held_back: bool,
    /// Whether the other querier is a multicast router, rather than a switch.
    pub stands_by: bool,
    pub older_querier: Option<OlderQuerier>,
    /// False for an interface on which we are only the querier.
    pub forwards: bool,
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response_interval: Duration,
    pub last_member_query_interval: Duration,
    pub requires_router_alert: bool,
    pub tracks_hosts: bool,
    pub joined_groups: Vec<IpAddr>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    /// The sender and time of the last General Query.
    pub last_query: Option<(IpAddr, Time)>,
    pub query_interval: Duration,
    pub refreshes: bool,
    /// The flows that come through it.
    pub routes: usize,
    /// The joins that are also asked for on the next upstream, now and ever.
    pub silent_channels: usize,
    pub fallbacks: u64,
}

/// A downstream interface's membership of one group.
#[derive(Debug, Serialize, Deserialize)]
pub struct GroupRow {
    pub group: IpAddr,
    pub learnt: Option<Group>,
    /// From `static-group` or `join-group`.
    pub configured: Option<Filter>,
    pub configured_since: Time,
    /// What programs on the box want, and since when.
    pub local: Option<(Filter, Time)>,
}

/// An upstream interface's membership of one group.
#[derive(Debug, Serialize, Deserialize)]
pub struct SubscriptionRow {
    pub group: IpAddr,
    pub filter: Filter,
    pub since: Time,
    /// For each source of the filter, when it was first named.
    pub source_since: Vec<Time>,
    /// The downstream interfaces that it was merged from.
    pub members: Vec<(PortId, Filter)>,
    /// Whether the box's own kernel has the group on this interface.
    pub has_local_member: bool,
    pub is_static: bool,
    /// Since when each source, or with `None` any, has also been asked for on the next upstream.
    pub silences: Vec<(Option<IpAddr>, Time)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteRow {
    pub channel: Channel,
    pub input: PortId,
    pub outputs: Vec<PortId>,
    pub barrier: Option<Barrier>,
    /// The upstreams that are passed over.
    pub silent_upstreams: Vec<PortId>,
    pub since: Time,
    /// The kernel's counters. The first two include the packets on wrong interfaces.
    pub packets: u64,
    pub bytes: u64,
    pub wrong_interface: u64,
}

/// A group that a program on the box has joined, on any link.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocalJoin {
    pub index: u32,
    pub link: String,
    pub group: IpAddr,
}

/// The packets of one flow that crossed one link in one direction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub index: u32,
    pub link: String,
    /// The tag that the packets carry there.
    pub vlan: Option<u16>,
    /// Whether the kernel refuses the source on this link, whatever the firewall does.
    pub is_source_refused: bool,
    pub outgoing: bool,
    pub channel: Channel,
    pub packets: u64,
    /// The highest that was seen.
    pub hop_limit: u8,
    /// Of the largest packet that no router may split.
    pub unfragmentable_length: usize,
}

impl Status {
    pub fn link(&self, name: &str) -> Option<&LinkStatus> {
        self.links.iter().find(|link| link.name == name)
    }

    pub fn port(&self, id: PortId) -> Option<&PortStatus> {
        self.ports.iter().find(|port| port.id == id)
    }

    pub fn port_name(&self, id: PortId) -> &str {
        self.port(id).map_or("?", |port| &port.name)
    }
}

impl LinkStatus {
    pub fn forced_version(&self, family: Family) -> Option<Version> {
        let [igmp, mld] = self.forced_versions;
        family.pick(igmp, mld)
    }
}

impl RoleStatus {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Downstream(_) => "downstream",
            Self::Upstream(_) => "upstream",
            Self::Static => "static",
            Self::Relay => "relay",
            Self::Vpn => "vpn",
            Self::Pim => "pim",
            Self::Register => "register",
        }
    }
}

impl PortStatus {
    pub fn family(&self) -> Family {
        self.table.family
    }

    pub fn is_downstream(&self) -> bool {
        self.downstream().is_some()
    }

    pub fn is_upstream(&self) -> bool {
        self.upstream().is_some()
    }

    pub fn is_static(&self) -> bool {
        matches!(self.role, RoleStatus::Static)
    }

    pub fn downstream(&self) -> Option<&DownstreamStatus> {
        if let RoleStatus::Downstream(downstream) = &self.role {
            Some(downstream)
        } else {
            None
        }
    }

    pub fn upstream(&self) -> Option<&UpstreamStatus> {
        if let RoleStatus::Upstream(upstream) = &self.role {
            Some(upstream)
        } else {
            None
        }
    }

    /// The querier of the link, as far as it is known.
    pub fn querier(&self) -> Option<IpAddr> {
        match &self.role {
            RoleStatus::Downstream(downstream) => downstream.other_querier.or(self.address),
            RoleStatus::Upstream(upstream) => upstream.last_query.map(|(querier, _)| querier),
            _ => None,
        }
    }
}

impl GroupRow {
    /// What is wanted without a timer: by the configuration, or by local programs.
    pub fn lasting(&self) -> Filter {
        let configured = self.configured.clone().unwrap_or_default();
        let local = self.local.as_ref().map(|(filter, _)| filter.clone());
        configured.merged(local.unwrap_or_default())
    }

    pub fn filter(&self) -> Filter {
        let learnt = self.learnt.as_ref().map(Group::filter).unwrap_or_default();
        learnt.merged(self.lasting())
    }

    pub fn since(&self) -> Time {
        if self.configured.is_some() {
            return self.configured_since;
        }
        let learnt_since = self.learnt.as_ref().map(|group| group.since);
        let local_since = self.local.as_ref().map(|&(_, since)| since);
        earliest([learnt_since, local_since]).unwrap_or(self.configured_since)
    }

    /// `None` for a group that is wanted without a timer.
    pub fn expires(&self) -> Option<Time> {
        let learnt = self.learnt.as_ref()?;
        if !self.lasting().is_empty() {
            return None;
        }
        learnt.expires()
    }
}

impl RouteRow {
    /// Those that came in through the input.
    pub fn accepted_packets(&self) -> u64 {
        self.packets.saturating_sub(self.wrong_interface)
    }
}
