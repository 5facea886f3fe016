//! A provider edge that replicates at ingress.

use std::net::UdpSocket;

use mcastd_vm_tests::mvpn::bgp::{Author, Session};
use mcastd_vm_tests::mvpn::{MPLS_PORT, PeConfig, Vpn, state};
use mcastd_vm_tests::{Daemon, Family};

use super::{Replicator, Running};
use crate::bed::{Bed, SOURCE};
use crate::cores::on_measured_core;
use crate::lineup::Lineup;

/// As for the AMT relay, the stream is sent straight to its device.
pub const MCASTD: Replicator = Replicator {
    name: "ingress",
    port: MPLS_PORT,
    start,
};

/// The provider plays a route reflector, and each receiver is a PE behind it.
fn start(bed: &Bed, receivers: &[UdpSocket], lineup: &Lineup) -> Running {
    let [reflector, pe] = [1, 2].map(|number| Author {
        core: Family::Ipv4,
        number,
    });
    bed.replicator.ip("link add name red up type vrf table 10
                       link add name ce-red master red up type veth peer name site
                       link set dev site up
                       address add 203.0.113.254/24 dev ce-red");
    let config = PeConfig::new(pe.core, pe.number)
        .without(Vpn::Blue)
        .neighbors(&[reflector.number]);
    let daemon = on_measured_core(|| Daemon::start(&bed.replicator, config.each_neighbor("passive", true)));
    let session = Session::connect(&bed.provider.host, reflector.address(), pe.address()).open(reflector);
    for (receiver, label) in receivers.iter().zip(100..) {
        let endpoint = receiver.local_addr().unwrap().ip();
        session.announce(&reflector.membership(Vpn::Red, Family::Ipv4, endpoint, label));
    }
    let import = state::import_number(&daemon, Vpn::Red);
    let groups = lineup.groups();
    for &group in &groups {
        session.announce(&reflector.join(pe, Vpn::Red, import, SOURCE, group));
    }
    daemon.expect_row(
        "mvpn",
        &["red", &groups[groups.len() - 1].to_string(), "self", "inclusive"],
    );
    daemon.expect_row("mvpn", &["red", "ipv4", "up", "mvpn-red", &receivers.len().to_string()]);
    Running {
        input: bed.replicator.link("mvpn-red"),
        process_id: daemon.process.id(),
        _program: Box::new((daemon, session)),
    }
}
