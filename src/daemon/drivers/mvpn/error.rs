//! What can keep a part of the provider edge from running. Each text has cause and remedy.

use std::io;
use std::net::IpAddr;

use mcastd_config::Escaped;

use super::core::MAX_GROUPS;
use crate::wire::encapsulation::MPLS_PORT;

const FEWER_GROUPS: &str = "use fewer selective tunnels, or ingress replication";

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "BGP cannot listen on {local} ({error}); give it an address that no other BGP daemon listens on, \
         grant CAP_NET_BIND_SERVICE, or set `listen: false`"
    )]
    Listen { local: IpAddr, error: io::Error },
    #[error("the kernel refuses TCP MD5: {0}")]
    Md5(io::Error),
    #[error("`local-address` cannot be used: {0}")]
    LocalAddress(io::Error),
    #[error("it closed the connection")]
    ClosedByNeighbor,
    #[error("cannot open UDP port {MPLS_PORT} and GRE for the VPNs' tunnels ({0}); stop whatever has that port")]
    TunnelSockets(io::Error),
    #[error(
        "LDP cannot have port 646 on {} ({error}); stop any other LDP daemon, or grant CAP_NET_BIND_SERVICE",
        Escaped(.place)
    )]
    LdpPort { place: String, error: io::Error },
    #[error("RSVP-TE cannot open its socket on {} ({error}); grant CAP_NET_RAW", Escaped(.link))]
    RsvpSocket { link: String, error: io::Error },
    #[error("cannot open a packet socket for labelled frames ({0}); grant CAP_NET_RAW")]
    FrameSocket(io::Error),
    #[error("{} cannot carry labelled frames; a core link has to be Ethernet, and outside every VRF", Escaped(.link))]
    UnfitForMpls { link: String },
    #[error(
        "the next hop {0} of labelled frames does not answer ARP or Neighbor Discovery; check that router and its link"
    )]
    Unresolved(IpAddr),
    #[error("cannot make the veth pair between the VPNs and PIM ({0}); load the veth module")]
    Hairpin(io::Error),
    #[error("no core link is known to join provider groups on; check the routes, or `core-interface`")]
    NoCoreLink,
    #[error("cannot join a provider group on {} ({error}); {FEWER_GROUPS}", Escaped(.link))]
    Join { link: String, error: io::Error },
    #[error("more than {MAX_GROUPS} provider groups are needed on {}; {FEWER_GROUPS}", Escaped(.link))]
    TooManyGroups { link: String },
    #[error("the VRF {} has the table of another VPN; give it one of its own", Escaped(.vrf))]
    SharedTable { vrf: String },
    #[error("its VRF has more than 65,536 prefixes, and the rest is not announced; aggregate them")]
    TooManyPrefixes,
}
