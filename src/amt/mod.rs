//! Automatic Multicast Tunneling: relay and gateway (RFC 7450), and relay discovery in DNS (RFC 8777).
//!
//! Section numbers are those of RFC 7450 unless they say otherwise.

pub mod gateway;
pub mod relay;

use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::Family;

/// Fills its argument with bytes that nobody can predict.
pub type Entropy = fn(&mut [u8]);

/// What ICMP, or our own kernel, said of a datagram that we sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bounce {
    Unreachable,
    /// The peer's own host says that nothing listens on the port.
    PortClosed,
    /// `local` if our own link is the bottleneck, which nobody can forge.
    TooBig {
        mtu: u32,
        local: bool,
    },
}

/// The source of the IGMP and MLD inside a tunnel. Any will do (section 5.2.1), but Linux wants a link-local one.
pub(crate) fn inner_address(family: Family, host: u16) -> IpAddr {
    match family {
        Family::Ipv4 => family.unspecified(),
        Family::Ipv6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host).into(),
    }
}
