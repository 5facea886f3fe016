//! What the daemon and the command line say to each other: one line of JSON each way, for each request.
//!
//! Long tables are fetched page by page, so that the daemon never pauses for more than one page.

mod status;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use self::status::*;
use crate::proxy::{Channel, PortId};

#[derive(Debug, Serialize, Deserialize)]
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
    /// Answered, after about a second, with a [`Sighting`] for each flow on each link.
    Probe,
    /// Answered with the number of groups that were touched.
    ClearGroups { interface: Option<String>, group: Option<IpAddr>, source: Option<IpAddr> },
}

pub type Answer<T> = Result<T, String>;
