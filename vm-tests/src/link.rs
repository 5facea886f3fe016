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
        for address in self.entries().filter_map(|entry| entry.address) {
            match family {
                Family::Ipv4 => {
                    if let Some(address) = address.as_sockaddr_in() {
                        return Some(address.ip().into());
                    }
                }
                Family::Ipv6 => {
                    if let Some(address) = address.as_sockaddr_in6()
                        && address.ip().is_unicast_link_local() == link_local
                    {
                        return Some(address.ip().into());
                    }
                }
            }
        }
        None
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
        let sender = self.control_address(Family::of(records[0].group));
        self.inject(&wire::report(sender, records));
    }

    /// Puts an IP packet with a multicast destination on the link, byte for byte.
    pub fn inject(&self, packet: &[u8]) {
        self.injector()(packet);
    }

    /// Sends an MPLS frame to the other end of a cable.
    pub fn inject_labelled(&self, far_end: &Self, frame: &[u8]) {
        let shown = far_end.host.run("ip", &["-json", "link", "show", "dev", &far_end.name]);
        let shown: serde_json::Value = serde_json::from_str(&shown).unwrap();
        let octets = shown[0]["address"].as_str().unwrap().split(':');
        let mac: Vec<_> = octets.map(|octet| u8::from_str_radix(octet, 16).unwrap()).collect();
        let target = syscall::link_address(self.index(), libc::ETH_P_MPLS_UC as u16, mac.try_into().unwrap());
        let socket = self
            .host
            .inside(|| Socket::new(Domain::PACKET, Type::DGRAM, None))
            .unwrap();
        sendto(socket.as_raw_fd(), frame, &target, MsgFlags::empty()).unwrap();
    }

    /// [`Link::inject`] for many packets: closing a packet socket takes the kernel milliseconds.
    pub fn injector(&self) -> impl Fn(&[u8]) + Send + use<> {
        let socket = self
            .host
            .inside(|| Socket::new(Domain::PACKET, Type::DGRAM, None))
            .unwrap();
        let index = self.index();
        move |packet| {
            let family = wire::family_of_first_byte(packet[0]);
            let ethertype = family.pick(libc::ETH_P_IP, libc::ETH_P_IPV6) as u16;
            let target = syscall::link_address(index, ethertype, multicast_mac(family, packet));
            sendto(socket.as_raw_fd(), packet, &target, MsgFlags::empty()).unwrap();
        }
    }
}

/// The Ethernet address of the packet's group: RFC 1112 section 6.4 and RFC 2464 section 7.
fn multicast_mac(family: Family, packet: &[u8]) -> [u8; 6] {
    match family {
        Family::Ipv4 => {
            let group = &packet[16..20];
            [0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3]]
        }
        Family::Ipv6 => {
            let group = &packet[24..40];
            [0x33, 0x33, group[12], group[13], group[14], group[15]]
        }
    }
}
