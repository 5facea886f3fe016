//! The tun devices that mcastd owns, and the sockets of their tunnels. Both outlast a restart.

use std::io;
use std::sync::Arc;

use mcastd_config::Family;
use mcastd_netlink::{DeviceSettings, Tun};

use super::store::{Kept, Store};
use crate::datapath::{Sockets, open_socket};

/// Four seconds of a 10 Mbit/s stream, which also bridges a restart.
const QUEUE_LENGTH: u32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot create the tun device {name} ({cause}); {}", self.remedy())]
struct CreateError {
    name: String,
    cause: io::Error,
}

impl CreateError {
    fn remedy(&self) -> &'static str {
        match self.cause.kind() {
            io::ErrorKind::NotFound => "load the tun module, and let mcastd see /dev/net/tun",
            io::ErrorKind::PermissionDenied => "run mcastd as root, or grant it CAP_NET_ADMIN and /dev/net/tun",
            _ => "another device or program has that name, so choose a different one",
        }
    }
}

fn create_tun(name: &str) -> io::Result<Tun> {
    let tun = Tun::create(name)?;
    // A kernel without traffic control refuses this, and works all the same.
    let _ = mcastd_netlink::go_without_qdisc(tun.index()?);
    Ok(tun)
}

pub struct Device {
    pub tun: Arc<Tun>,
    pub index: u32,
    _kept: Kept,
}

impl Device {
    pub fn obtain(name: &str, store: &mut Store) -> io::Result<Self> {
        let obtained = store.obtain(
            format!("tun-{name}"),
            |descriptor| Tun::adopt(descriptor, name),
            || create_tun(name),
        );
        let (tun, kept) = obtained.map_err(|cause| {
            io::Error::other(CreateError {
                name: name.to_owned(),
                cause,
            })
        })?;
        Ok(Self {
            index: tun.index()?,
            tun: Arc::new(tun),
            _kept: kept,
        })
    }

    pub fn set_up(&self, mtu: u32, vrf: Option<u32>) -> io::Result<()> {
        let settings = DeviceSettings {
            mtu,
            queue_length: QUEUE_LENGTH,
            vrf,
        };
        mcastd_netlink::set_up_device(self.index, &settings)
    }

    /// False once somebody has deleted it.
    pub fn exists(&self) -> bool {
        self.tun.index().is_ok()
    }

    pub fn drops(&self) -> u64 {
        mcastd_netlink::transmit_drops(self.index).unwrap_or(0)
    }
}

#[derive(Default)]
pub struct KeptSockets {
    pub shared: Sockets,
    kept: [Option<Kept>; 2],
}

impl KeptSockets {
    /// Opens the family's socket unless it is open. `owner` names it in the store.
    pub fn provide(&mut self, owner: &str, family: Family, port: u16, store: &mut Store) -> io::Result<()> {
        if self.shared.get(family).is_none() {
            let name = format!("{owner}-{}", family.name());
            let (socket, kept) =
                store.obtain(name, |descriptor| Some(descriptor.into()), || open_socket(family, port))?;
            self.shared.set(family, Some(socket));
            self.kept[family as usize] = Some(kept);
        }
        Ok(())
    }

    pub fn close(&mut self, family: Family) {
        self.shared.set(family, None);
        self.kept[family as usize] = None;
    }
}
