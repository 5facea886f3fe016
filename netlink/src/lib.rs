//! Links, addresses, routes and tun devices, as Linux reports them.
//!
//! This uses the layers below rtnetlink directly. That crate queues events without bound, and drops a whole message
//! for one attribute that it cannot parse; here only the attributes that matter are read.

mod link;
mod monitor;
mod route;
mod setup;
mod socket;
mod tun;
mod unicast;

pub use link::{Address, LOOPBACK_INDEX, Link, Links};
pub use monitor::{LinkMonitor, Update};
pub use route::{MulticastRoute, multicast_routes};
pub use setup::{DeviceSettings, add_local_route, remove_local_route, set_up_device, transmit_drops};
pub use tun::Tun;
pub use unicast::{RouteMonitor, link_towards, refuses_source, site_routes};
