//! Links, addresses, routes and tun devices, as Linux reports them.
//!
//! rtnetlink builds the requests that change devices, but its connection is not used. That is asynchronous, queues
//! events without bound, and drops a whole message for one attribute that it cannot parse. Here only the attributes
//! that matter are read.

mod link;
mod monitor;
mod neighbor;
mod route;
mod setup;
mod socket;
mod trunk;
mod tun;
mod unicast;

pub use link::{Address, LOOPBACK_INDEX, Link, Links};
pub use monitor::{LinkMonitor, Update};
pub use neighbor::resolve_neighbor;
pub use route::{MulticastRoute, multicast_routes};
pub use setup::{DeviceSettings, add_local_route, go_without_qdisc, remove_local_route, set_up_device, transmit_drops};
pub use trunk::{MulticastRule, create_trunk, delete_trunk, link_index};
pub use tun::Tun;
pub use unicast::{
    RouteLookup, RouteMonitor, UnicastRoute, has_route, link_towards, paths_towards, refuses_source, site_routes,
    unicast_routes,
};
