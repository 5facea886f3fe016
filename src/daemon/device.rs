//! The tun devices that mcastd owns.

use std::io;
use std::sync::Arc;

use mcastd_netlink::{DeviceSettings, Tun};

/// Four seconds of a 10 Mbit/s stream, which also bridges a restart.
const QUEUE_LENGTH: u32 = 4096;

pub struct Device {
    pub tun: Arc<Tun>,
    pub index: u32,
}

impl Device {
    pub fn open(name: &str) -> io::Result<Self> {
        let tun = Tun::create(name).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::NotFound => "load the tun module, and let mcastd see /dev/net/tun",
                io::ErrorKind::PermissionDenied => "run mcastd as root, or grant it CAP_NET_ADMIN and /dev/net/tun",
                _ => "another device or program has that name, so choose a different one",
            };
            io::Error::other(format!("cannot create the tun device {name} ({error}); {remedy}"))
        })?;
        Ok(Self { index: tun.index()?, tun: Arc::new(tun) })
    }

    pub fn set_up(&self, mtu: u32, vrf: Option<u32>) -> io::Result<()> {
        mcastd_netlink::set_up_device(self.index, &DeviceSettings { mtu, queue_length: QUEUE_LENGTH, vrf })
    }

    /// False once somebody has deleted it.
    pub fn exists(&self) -> bool {
        self.tun.index().is_ok()
    }

    pub fn drops(&self) -> u64 {
        mcastd_netlink::transmit_drops(self.index).unwrap_or(0)
    }
}
