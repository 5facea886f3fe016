//! Routes as other makers' PEs write them.

use mcastd_vm_tests::mvpn::bgp::Author;

use crate::prelude::*;
use crate::sessions::{HUB, connect_from_hub};

#[apply(both_families)]
fn a_stream_comes_from_a_pe_that_labels_safi_129_and_gives_its_tunnel_no_identifier(core: Family) {
    let net = Backbone::build();
    net.give_hub_addresses(HUB);
    let pe = &net.pes[0];
    let config = PeConfig::new(core, 1).without(Blue).neighbors(&[HUB]);
    let daemon = pe.start(config.each_neighbor("passive", true));
    let author = Author { core, number: HUB };
    let session = connect_from_hub(&net, core, 1).open(author);
    let site = Tap::on(&pe.customer(Red).host);

    for family in Family::BOTH {
        let source = family.source(1);
        let group = family.ssm_group(1);
        session.announce(&author.labelled_source(Red, source));
        session.announce(&author.wildcard_tunnel(Red, family));
        let _viewer = pe.customer(Red).join_source(source, group);
        let leaf = state::expect_route(&daemon, &json!({"type": "leaf", "family": family.name()}));
        let label = leaf["label"].as_u64().unwrap().try_into().unwrap();
        eventually("the datagram reaches the site", || {
            let datagram = wire::udp(source, group, b"picture");
            send_labelled(&net.hub, Backbone::core_address(core, 1), label, &datagram);
            !site
                .packets(|packet| packet.destination == group && packet.bytes.ends_with(b"picture"))
                .is_empty()
        });
    }
}
