//! What may come out of a tunnel.

use std::net::{SocketAddr, UdpSocket};

use socket2::{Socket, Type};

use crate::prelude::*;

#[apply(both_families)]
fn unknown_labels_and_pes_are_dropped_and_counted(core: Family) {
    let net = Backbone::build();
    net.give_hub_addresses(9);
    let daemons = net.start(core, |config| config.without(Blue));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    let target = Backbone::core_address(core, 2);
    let sender = &net.pes[0].host;
    let label = inclusive_label(&daemons[1], Red, Family::Ipv4);
    let packet = forgery(&audience.streams[0]);
    let dropped = || state::bgp(&daemons[1])["status"]["dropped"].take();

    send_labelled(sender, target, label ^ 0x8_0000, &packet);
    expect_counter(dropped, "/unknown-tunnel", 1);
    send_labelled(&net.hub, target, label, &packet);
    expect_counter(dropped, "/unknown-pe", 1);
    let socket = sender.inside(|| UdpSocket::bind((core.unspecified(), 0))).unwrap();
    socket.send_to(&[1, 2], (target, MPLS_PORT)).unwrap();
    expect_counter(dropped, "/malformed", 1);
    send_labelled(sender, target, label, &packet[..10]);
    expect_counter(|| state::l3vpn(&daemons[1], Red), "/mcastd:status/data/malformed", 1);
    audience.expect_whole();
    assert!(!has_forgery(&audience.site));

    send_labelled(sender, target, label, &packet);
    eventually("the same packet gets through from the right PE", || {
        has_forgery(&audience.site)
    });
}

#[apply(both_families)]
fn a_customer_cannot_send_into_another_vpn_by_playing_a_pe(core: Family) {
    let net = Backbone::build();
    // These let a socket outside any VRF hear what arrives in one.
    for key in [
        "ipv4/udp_l3mdev_accept",
        "ipv4/tcp_l3mdev_accept",
        "ipv4/raw_l3mdev_accept",
    ] {
        net.pes[1].host.sysctl(key, 1);
    }
    let daemons = net.start(core, |config| config);
    let mut blue = Audience::of_channel(&net, Blue, 1);
    let _viewers = blue.watch();
    let payload = labelled(
        inclusive_label(&daemons[1], Blue, Family::Ipv4),
        &forgery(&blue.streams[0]),
    );

    let customer = net.pes[1].customer(Red);
    let gateway = net.pes[1].host.link(&Red.site_link()).address(core);
    customer
        .host
        .ip(&format!("route add {} via {gateway}", Backbone::core_address(core, 2)));
    let socket = customer
        .host
        .inside(|| Socket::new(core.domain(), Type::DGRAM, None))
        .unwrap();
    if core == Family::Ipv4 {
        socket.set_ip_transparent_v4(true)
    } else {
        socket.set_freebind_v6(true)
    }
    .unwrap();
    socket
        .bind(&SocketAddr::new(Backbone::core_address(core, 1), 0).into())
        .unwrap();
    let pe = Tap::on(&net.pes[1].host);
    for target in [gateway, Backbone::core_address(core, 2)] {
        socket
            .send_to(&payload, &SocketAddr::new(target, MPLS_PORT).into())
            .unwrap();
        let is_it = |packet: &wire::Packet| packet.destination == target && packet.bytes.ends_with(&payload);
        eventually("the packet reaches the PE", || !pe.packets(is_it).is_empty());
    }
    blue.expect_whole();
    assert!(!has_forgery(&blue.site));

    let played = Backbone::core_address(core, 3);
    let own = customer.address(core);
    customer.host.ip(&format!("address add {played} dev eth"));
    net.pes[1].host.ip(&format!("route add {played} via {own} vrf red"));
    let session = bgp::Session::connect(&customer.host, played, Backbone::core_address(core, 2));
    assert!(session.receive().is_err(), "a customer is spoken to");
    expect_counter(|| state::bgp(&daemons[1]), "/status/refused-connections", 1);
}

#[apply(both_families)]
fn the_doctor_notes_a_vrf_that_leads_into_the_core(core: Family) {
    let net = Backbone::build();
    let daemon = net.pes[0].start(PeConfig::new(core, 1));
    let everything = core.pick("0.0.0.0/0", "::/0");
    net.pes[0].host.ip(&format!(
        "route add unreachable {everything} metric 4278198272 vrf blue"
    ));
    let result = daemon.call(&["doctor"]);
    let notes: Vec<_> = text(&result.stdout)
        .lines()
        .filter(|line| line.contains("routed into the core"))
        .collect();
    assert!(matches!(notes[..], [note] if note.contains("VPN red")), "{notes:?}");

    let diagnosis = Diagnosis::read(&result);
    let command = diagnosis.command_for("routed into the core");
    for command in [command, &command.replacen("ip ", "ip -6 ", 1)] {
        net.pes[0].host.run("sh", &["-c", command]);
    }
    let _others = [1, 2].map(|index| net.pes[index].start(PeConfig::new(core, net.pes[index].number)));
    let _viewers = Audience::of_channel(&net, Red, 1).watch();
    assert!(!Diagnosis::of(&daemon).has_note("routed into the core"));
}
