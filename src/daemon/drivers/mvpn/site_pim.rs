//! A VPN's dealings with PIM: with the router of its VRF, and with other PEs in MDT Joins.

use std::io;
use std::net::IpAddr;
use std::task::Context;

use libc::{BPF_JEQ, BPF_JGE};
use mcastd_config::{Family, VpnFamily};
use mcastd_netlink::Link;
use tokio::io::unix::AsyncFd;

use crate::daemon::drivers::exchange::PeEnd;
use crate::daemon::kernel::link_socket::{LinkSocket, Origin, bpf, link_filter};
use crate::daemon::kernel::store::{Kept, Store};
use crate::daemon::kernel::{read_batch, watch};
use crate::datapath::Meters;
use crate::mvpn::{ProviderEdge, VpnId};
use crate::time::Time;
use crate::wire::DecodeError;
use crate::wire::mdt::{MdtJoin, UDP};
use crate::wire::pim::all_pim_routers;

/// For UDP to ALL-PIM-ROUTERS on the VPN's device.
struct MdtSocket {
    link: Link,
    socket: AsyncFd<LinkSocket>,
    _kept: Kept,
}

impl MdtSocket {
    fn obtain(family: Family, link: &Link, store: &mut Store) -> io::Result<Self> {
        use bpf::{jump, keep, load_byte, load_word};
        let (first_word, past_it) = family.pick((0xe000_000d, 0xe000_000e), (0xff02_0000, 0xff02_0001));
        let mut filter = link_filter(family);
        filter.extend([
            load_byte(family.pick(9, 6)),
            jump(BPF_JEQ, UDP.into(), 0, 4),
            load_word(family.pick(16, 24)),
            jump(BPF_JGE, first_word, 0, 2),
            jump(BPF_JGE, past_it, 1, 0),
            keep(u32::MAX),
            keep(0),
        ]);
        let (socket, kept) = LinkSocket::obtain_with("mvpn-mdt", &filter, family, link.index, store)?;
        Ok(Self {
            link: link.clone(),
            socket: watch(socket)?,
            _kept: kept,
        })
    }
}

/// Of one family.
pub(super) struct SitePim {
    family: Family,
    pub exchange: PeEnd,
    has_mdt_joins: bool,
    mdt: Option<MdtSocket>,
}

impl SitePim {
    pub fn new(family: Family, exchange: PeEnd) -> Self {
        Self {
            family,
            exchange,
            has_mdt_joins: false,
            mdt: None,
        }
    }

    pub fn configure(&mut self, settings: &VpnFamily) {
        self.has_mdt_joins = settings.discovery.has_mdt_joins();
    }

    /// `device` is the VPN's, if it is there.
    pub fn follow(&mut self, device: Option<&Link>, store: &mut Store) -> io::Result<()> {
        self.exchange.set_device(device.map(|link| link.index));
        let wanted = if self.has_mdt_joins { device } else { None };
        if self.mdt.as_ref().map(|mdt| mdt.link.identity) == wanted.map(|link| link.identity) {
            return Ok(());
        }
        if let Some(old) = self.mdt.take() {
            LinkSocket::close_in_background(vec![old.socket.into_inner()]);
        }
        self.mdt = wanted
            .map(|link| MdtSocket::obtain(self.family, link, store))
            .transpose()?;
        Ok(())
    }

    pub fn announce(&self, packet: &[u8], meters: &Meters) {
        let send = |mdt: &MdtSocket| {
            mdt.socket
                .get_ref()
                .send(&mdt.link, all_pim_routers(self.family), packet)
        };
        if self.mdt.as_ref().is_some_and(|mdt| send(mdt).is_err()) {
            meters.send_failures.add(1);
        }
    }

    /// Returns whether there was anything to read.
    pub fn poll(
        &self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
        meters: &Meters,
        mut hear: impl FnMut(IpAddr, MdtJoin) -> bool,
    ) -> bool {
        let Some(mdt) = &self.mdt else { return false };
        read_batch(&mdt.socket, context, |socket| {
            let (packet, Origin::Neighbour) = socket.receive(&mdt.link, buffer)? else {
                return Ok(());
            };
            match MdtJoin::decode(packet) {
                Ok((sender, joins)) => {
                    for join in joins {
                        meters.control_drops.add((!hear(sender, join)).into());
                    }
                }
                Err(DecodeError::Foreign) => {}
                Err(_) => meters.malformed.add(1),
            }
            Ok(())
        })
    }

    pub fn tell(&self, id: VpnId, logic: &mut ProviderEdge) {
        for (tree, root) in self.exchange.take_trees() {
            logic.on_pim_tree(id, tree, root);
        }
        if self.exchange.take_new_neighbor() {
            logic.on_pim_neighbor(id, self.family);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.exchange.has_news().then_some(Time::START)
    }
}
