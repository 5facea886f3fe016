//! A provider edge that replicates at ingress, or to the neighbours on a labelled tree.

use std::net::{IpAddr, UdpSocket};

use mcastd_vm_tests::mvpn::bgp::{Author, Session};
use mcastd_vm_tests::mvpn::{MPLS_PORT, PeConfig, TunnelType, Vpn, state};
use mcastd_vm_tests::{Daemon, Family};
use serde_json::{Value, json};
use socket2::{Domain, Protocol, Socket, Type};

use super::{Replicator, Running};
use crate::bed::{Bed, SOURCE};
use crate::cores::on_measured_core;
use crate::lineup::Lineup;

/// As for the AMT relay, the stream is sent straight to its device.
pub const MCASTD: Replicator = Replicator {
    name: "ingress",
    port: MPLS_PORT,
    start: start_replicating,
    delivered: Bed::overflows,
};

/// Each receiver is a BIER neighbour. mLDP and RSVP-TE take the same path, with a shorter header.
pub const LABELLED: Replicator = Replicator {
    name: "labelled",
    port: 0,
    start: start_labelling,
    delivered: Bed::frames,
};

const REFLECTOR: Author = Author {
    core: Family::Ipv4,
    number: 1,
};
const PE: Author = Author { number: 2, ..REFLECTOR };

fn addresses(receivers: &[UdpSocket]) -> impl Iterator<Item = IpAddr> {
    receivers.iter().map(|receiver| receiver.local_addr().unwrap().ip())
}

fn start_replicating(bed: &Bed, receivers: &[UdpSocket], lineup: &Lineup) -> Running {
    let members = addresses(receivers).zip(100..);
    let routes = members.map(|(endpoint, label)| REFLECTOR.membership(Vpn::Red, Family::Ipv4, endpoint, label));
    start(
        bed,
        PeConfig::new(PE.core, PE.number),
        &routes.collect::<Vec<_>>(),
        lineup,
    )
}

fn start_labelling(bed: &Bed, receivers: &[UdpSocket], lineup: &Lineup) -> Running {
    bed.replicator.ip("route replace 198.18.0.0/15 dev net");
    let neighbor = |address| json!({"address": address, "encapsulation": [{"bitstring-length": 256, "label": 100}]});
    let neighbors: Value = addresses(receivers).map(neighbor).collect();
    let config = PeConfig::new(PE.core, PE.number)
        .inclusive(TunnelType::Bier)
        .protocol("bier", "interface", json!([{"name": "net"}]))
        .protocol(
            "bier",
            "sub-domain",
            json!([{"id": 0, "bfr-id": 1, "neighbor": neighbors}]),
        );
    let members = addresses(receivers).zip(2..);
    let routes = members.map(|(prefix, bfr_id)| REFLECTOR.bier_membership(Vpn::Red, Family::Ipv4, prefix, bfr_id));
    let Running {
        input,
        process_id,
        _program: program,
    } = start(bed, config, &routes.collect::<Vec<_>>(), lineup);

    // Like a datagram, each frame goes as far as a socket that is full.
    let mpls = Protocol::from(i32::from((libc::ETH_P_MPLS_UC as u16).to_be()));
    let socket = bed
        .far
        .inside(|| Socket::new(Domain::PACKET, Type::DGRAM, Some(mpls)))
        .unwrap();
    socket.set_recv_buffer_size(1).unwrap();
    Running {
        input,
        process_id,
        _program: Box::new((program, socket)),
    }
}

/// The provider plays a route reflector, and each receiver is a PE behind it.
fn start(bed: &Bed, config: PeConfig, memberships: &[Vec<u8>], lineup: &Lineup) -> Running {
    bed.replicator.ip("link add name red up type vrf table 10
                       link add name ce-red master red up type veth peer name site
                       link set dev site up
                       address add 203.0.113.254/24 dev ce-red");
    let config = config.without(Vpn::Blue).neighbors(&[REFLECTOR.number]);
    let daemon = on_measured_core(|| Daemon::start(&bed.replicator, config.each_neighbor("passive", true)));
    let session = Session::connect(&bed.provider.host, REFLECTOR.address(), PE.address()).open(REFLECTOR);
    for route in memberships {
        session.announce(route);
    }
    let import = state::import_number(&daemon, Vpn::Red);
    let groups = lineup.groups();
    for &group in &groups {
        session.announce(&REFLECTOR.join(PE, Vpn::Red, import, SOURCE, group));
    }
    daemon.expect_row(
        "mvpn",
        &["red", &groups[groups.len() - 1].to_string(), "self", "inclusive"],
    );
    daemon.expect_row(
        "mvpn",
        &["red", "ipv4", "up", "mvpn-red", &memberships.len().to_string()],
    );
    Running {
        input: bed.replicator.link("mvpn-red"),
        process_id: daemon.process.id(),
        _program: Box::new((daemon, session)),
    }
}
