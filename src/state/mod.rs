//! What the daemon reports, the requests for it, and the operational tree that is made from it.
//!
//! On the control socket, a request and its answer are one line of JSON each.
//! Long tables are fetched page by page, so that the daemon never pauses for more than one page.
// What only a missing driver or RESTCONF would use is left to the optimiser.
#![cfg_attr(
    not(all(feature = "amt", feature = "mvpn", feature = "pim", feature = "restconf")),
    allow(dead_code)
)]

mod amt;
pub mod event;
mod mvpn;
mod pim;
mod restconf;
mod route_fields;
pub mod snapshot;
mod status;
pub mod tree;

use std::net::{IpAddr, SocketAddr};

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

pub use self::amt::*;
pub use self::mvpn::*;
pub use self::pim::*;
pub use self::restconf::*;
pub use self::route_fields::RouteFields;
pub use self::status::*;
use crate::mvpn::{Role, TunnelKey, VpnId};
use crate::proxy::{Channel, PortId};
use crate::wire::bgp::Destination;

/// A driver's rows are asked for only if the status shows it, so a build without it need not know those requests.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Answered with [`Status`].
    Status,
    /// Answered with the next [`GroupRow`]s, or with none after the last.
    Groups { port: PortId, after: Option<IpAddr> },
    /// Answered likewise with [`SubscriptionRow`]s.
    Subscriptions { port: PortId, after: Option<IpAddr> },
    /// Answered likewise with [`RouteRow`]s.
    Routes { table: TableId, after: Option<Channel> },
    /// Answered likewise with the relay's [`crate::amt::relay::TunnelRow`]s.
    #[cfg_attr(not(feature = "amt"), serde(skip))]
    Tunnels { after: Option<SocketAddr> },
    /// Answered likewise with [`crate::mvpn::RouteRow`]s.
    #[cfg_attr(not(feature = "mvpn"), serde(skip))]
    BgpRoutes {
        after: Option<(Destination, Option<IpAddr>)>,
    },
    /// Answered likewise with [`crate::mvpn::TunnelRow`]s.
    #[cfg_attr(not(feature = "mvpn"), serde(skip))]
    VpnTunnels {
        vpn: VpnId,
        family: Family,
        after: Option<TunnelKey>,
    },
    /// Answered likewise with [`crate::mvpn::FlowRow`]s.
    #[cfg_attr(not(feature = "mvpn"), serde(skip))]
    VpnFlows {
        vpn: VpnId,
        family: Family,
        after: Option<(Role, Channel)>,
    },
    /// Answered likewise with [`crate::pim::TreeRow`]s.
    #[cfg_attr(not(feature = "pim"), serde(skip))]
    PimTrees {
        table: TableId,
        after: Option<(IpAddr, Option<IpAddr>)>,
    },
    /// Answered, after about a second, with a [`Sighting`] for each flow on each link.
    Probe,
    /// Answered with a [`LocalJoin`] for each group that local programs have on a link that is no gateway's.
    LocalJoins,
    /// Answered with the warnings about the file.
    Reload,
    /// Answered with the running configuration, as it would be written, as a text of JSON. A hidden password is null.
    Configuration { with_passwords: bool },
    /// Answered with an [`EditRow`] for each stored edit.
    Edits,
    /// Answered as [`Request::Reload`] is.
    ClearEdits,
    /// Answered with nothing, and then with a line for each [`event::Notification`].
    Monitor,
    /// Answered with the number of groups that were touched.
    ClearGroups {
        /// The family and name of one IGMP or MLD instance.
        #[serde(default)]
        instance: Option<(Family, String)>,
        interface: Option<String>,
        group: Option<IpAddr>,
        source: Option<IpAddr>,
    },
}

pub type Answer<T> = Result<T, String>;

pub const PAGE_ROWS: usize = 64;
/// A page also ends once it has this many sources and hosts.
const PAGE_WEIGHT: usize = 512;

/// The first rows, as many as make a page. `weight` counts a row's sources and hosts.
pub fn page<T>(rows: impl Iterator<Item = T>, weight: impl Fn(&T) -> usize) -> Vec<T> {
    let mut page = Vec::new();
    let mut total_weight = 0;
    for row in rows.take(PAGE_ROWS) {
        total_weight += weight(&row);
        page.push(row);
        if total_weight >= PAGE_WEIGHT {
            break;
        }
    }
    page
}

/// The name that an enumeration's variant has in YANG and in metrics.
pub fn name_of(variant: impl Serialize) -> String {
    serde_json::json!(variant).as_str().unwrap_or_default().to_owned()
}

/// The names and values in a structure of counters.
pub fn fields_of(counters: impl Serialize) -> Vec<(String, u64)> {
    let serde_json::Value::Object(fields) = serde_json::json!(counters) else {
        return Vec::new();
    };
    fields
        .into_iter()
        .filter_map(|(name, value)| Some((name, value.as_u64()?)))
        .collect()
}
