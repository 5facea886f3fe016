//! The register tunnel of a routing table: a tun device for both families.
//!
//! The kernel's own register device would hand over packets whose checksums are still to be offloaded, and would lose
//! what is routed to it during a restart.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use mcastd_netlink::Links;
use tokio::io::unix::AsyncFd;

use crate::daemon::drivers::proxy::REGISTER_DEVICE;
use crate::daemon::kernel::device::Device;
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::watch;

/// What fits in a Register of either family. That is fragmented on its way.
const MTU: u32 = 65_000;

pub(super) struct RegisterTunnel {
    pub device: Device,
    /// A copy of the device's descriptor.
    pub readiness: AsyncFd<OwnedFd>,
}

/// That of a VRF has its table's number in hexadecimal, which always fits.
pub(super) fn device_name(table: Option<u32>) -> String {
    match table {
        None => REGISTER_DEVICE.to_owned(),
        Some(table) => format!("{REGISTER_DEVICE}{table:x}"),
    }
}

impl RegisterTunnel {
    /// `vrf` is the index of the table's device.
    pub fn obtain(table: Option<u32>, vrf: Option<u32>, store: &mut Store) -> io::Result<Self> {
        let device = Device::obtain(&device_name(table), store)?;
        device.set_up(MTU, vrf)?;
        Ok(Self {
            readiness: watch(device.tun.as_fd().try_clone_to_owned()?)?,
            device,
        })
    }

    /// False once somebody has deleted it, or its VRF.
    pub fn is_in(&self, vrf: Option<u32>, links: &Links) -> bool {
        self.device.exists() && links.get(self.device.index).is_none_or(|link| link.master == vrf)
    }
}
