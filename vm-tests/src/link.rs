//! One interface of a host, and what the host can do there.

use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{MsgFlags, sendto};
use socket2::{Domain, Socket, Type};

use crate::wire::{self, Record};
use crate::{Family, Host, Stream, Viewer, eventually, syscall};

/// Found by its name at each use, so that it outlives a re-creation.
#[derive(Clone)]
pub struct Link {
    pub host: Host,
    pub name: String,
}

impl Link {
    /// Brings the link up, and adds the addresses, which are written with their prefix lengths.
    #[track_caller]
    pub fn up(&self, addresses: &[&str]) {
        let name = &self.name;
        let additions: String = addresses
            .iter()
            .map(|address| format!("address add {address} dev {name}\n"))
            .collect();
        self.host.ip(&format!("{additions}link set dev {name} up"));
    }

    /// The kernel drops what is sent before it has noticed the carrier.
    #[track_caller]
    pub fn wait_until_running(&self) {
        let is_running = || {
            self.entries()
                .any(|entry| entry.flags.contains(InterfaceFlags::IFF_RUNNING))
        };
        eventually(&format!("{} is running", self.name), is_running);
    }

    #[track_caller]
    pub fn index(&self) -> u32 {
        self.host
            .inside(|| if_nametoindex(self.name.as_str()))
            .expect(&self.name)
    }

    /// The address that data comes from.
    #[track_caller]
    pub fn address(&self, family: Family) -> IpAddr {
        self.find_address(family, false).expect("the link has an address")
    }

    /// The address that IGMP or MLD comes from, which for MLD is link-local.
    #[track_caller]
    pub fn control_address(&self, family: Family) -> IpAddr {
        self.find_address(family, true).expect("the link has an address")
    }

    fn find_address(&self, family: Family, link_local: bool) -> Option<IpAddr> {
        self.entries()
            .filter_map(|entry| entry.address)
            .find_map(|address| match family {
                Family::Ipv4 => Some(address.as_sockaddr_in()?.ip().into()),
                Family::Ipv6 => {
                    let address = address.as_sockaddr_in6()?.ip();
                    (address.is_unicast_link_local() == link_local).then_some(address.into())
                }
            })
    }

    fn entries(&self) -> impl Iterator<Item = InterfaceAddress> {
        self.host
            .inside(getifaddrs)
            .unwrap()
            .filter(|entry| entry.interface_name == self.name)
    }

    /// Makes the host's kernel speak this version of IGMP or MLD.
    pub fn force_version(&self, family: Family, version: u8) {
        let key = format!(
            "{}/conf/{}/force_{}_version",
            family.name(),
            self.name,
            family.protocol()
        );
        self.host.sysctl(&key, version);
    }

    /// A veth otherwise hands over packets that have yet to get their checksums and to be segmented.
    pub fn disable_offload(&self) {
        self.host.run("ethtool", &["--offload", &self.name, "tx", "off"]);
    }

    /// Joins through the host's own kernel, for any source.
    pub fn join(&self, group: IpAddr) -> Viewer {
        Viewer::join(self, group, None)
    }

    pub fn join_source(&self, source: IpAddr, group: IpAddr) -> Viewer {
        Viewer::join(self, group, Some(source))
    }

    /// The source need not be one of the host's addresses.
    pub fn stream(&self, source: IpAddr, group: IpAddr) -> Stream {
        Stream::start(self, source, group)
    }

    /// Sends one IGMPv3 or MLDv2 report behind the kernel's back: nothing repeats it or answers queries.
    pub fn report(&self, records: &[Record]) {
        self.inject(&wire::report(
            self.control_address(Family::of(records[0].group)),
            records,
        ));
    }

    /// Puts an IP packet with a multicast destination on the link, byte for byte.
    pub fn inject(&self, packet: &[u8]) {
        self.injector()(packet);
    }

    /// [`Link::inject`] for many packets: closing a packet socket takes the kernel milliseconds.
    pub fn injector(&self) -> impl Fn(&[u8]) + Send + use<> {
        let socket = self
            .host
            .inside(|| Socket::new(Domain::PACKET, Type::DGRAM, None))
            .unwrap();
        let index = self.index();
        move |packet| {
            let target = match packet[0] >> 4 {
                4 => syscall::link_address(index, 0x0800, [1, 0, 0x5e, packet[17] & 0x7f, packet[18], packet[19]]),
                _ => syscall::link_address(
                    index,
                    0x86dd,
                    [0x33, 0x33, packet[36], packet[37], packet[38], packet[39]],
                ),
            };
            sendto(socket.as_raw_fd(), packet, &target, MsgFlags::empty()).unwrap();
        }
    }
}
