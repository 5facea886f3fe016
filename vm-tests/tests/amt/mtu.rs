//! Packets that exceed a tunnel's MTU (RFC 7450 section 5.3.3.6).

use std::net::UdpSocket;

use mcastd_vm_tests::wire::checksum;

use crate::prelude::*;

const PATH_MTU: usize = 1400;

fn tunnel_mtu(outer: Family) -> usize {
    PATH_MTU - outer.pick(30, 50)
}

/// A packet of this length in the stream's flow.
fn sized(stream: &Stream, length: usize) -> Vec<u8> {
    let payload = (0..length - Family::of(stream.group).pick(28, 48)).map(|offset| (offset % 251) as u8);
    wire::udp(stream.source, stream.group, &payload.collect::<Vec<_>>())
}

pub fn unfragmentable(stream: &Stream, length: usize) -> Vec<u8> {
    let mut packet = sized(stream, length);
    if stream.group.is_ipv4() {
        packet[6] = 0x40;
        packet[10..12].fill(0);
        let sum = checksum(&packet[..20]);
        packet[10..12].copy_from_slice(&sum);
    }
    packet
}

/// Of each Fragmentation Needed or Packet Too Big: its destination, its MTU, and the group of the packet it quotes.
fn complaints(tap: &Tap) -> Vec<(IpAddr, usize, IpAddr)> {
    tap.collect(|packet| {
        let bytes = &packet.bytes;
        let family = Family::of(packet.source);
        let icmp = match family {
            Family::Ipv4 => bytes
                .get(20..)
                .filter(|icmp| bytes[9] == 1 && icmp[..2] == [3, 4] && checksum(icmp) == [0, 0])?,
            Family::Ipv6 => bytes.get(40..).filter(|icmp| bytes[6] == 58 && icmp[..2] == [2, 0])?,
        };
        let quoted = match family {
            Family::Ipv4 => IpAddr::from(*icmp[8 + 16..].first_chunk::<4>()?),
            Family::Ipv6 => IpAddr::from(*icmp[8 + 24..].first_chunk::<16>()?),
        };
        Some((
            packet.destination,
            u16::from_be_bytes([icmp[6], icmp[7]]).into(),
            quoted,
        ))
    })
}

#[apply(both_families)]
fn an_ipv4_packet_without_df_is_fragmented_inside_the_tunnel(outer: Family) {
    let net = Internet::build();
    let tunnel = Tap::on(&net.transit);
    net.relay.link("net").disable_offload();
    let _relay = net.start_relay(Internet::relay_config().set("path-mtu", PATH_MTU));
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(outer, 1)));
    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);
    // It shares the viewer's membership, and gets what the gateway's kernel has put together again.
    let program = net
        .gateway
        .inside(|| UdpSocket::bind((stream.group, wire::DATA_PORT + 1)))
        .unwrap();
    program.set_read_timeout(Some(PATIENCE)).unwrap();

    let mut packet = sized(&stream, 1500);
    packet[22..24].copy_from_slice(&(wire::DATA_PORT + 1).to_be_bytes());
    packet[26..28].fill(0);
    net.provider.inject(&packet);
    let mut buffer = [0; 2000];
    let length = program.recv(&mut buffer).unwrap();
    assert_eq!(buffer[..length], packet[28..]);

    let data: Vec<_> = tunnelled(&tunnel)
        .into_iter()
        .filter(|(_, message)| matches!(message, Message::Data(_)))
        .collect();
    let longest = data.iter().map(|(outer, _)| outer.bytes.len()).max().unwrap();
    assert!(
        (PATH_MTU - 8..=PATH_MTU).contains(&longest),
        "a datagram has {longest} bytes"
    );
    assert!(
        outer == Family::Ipv6 || data.iter().all(|(outer, _)| outer.bytes[6..8] == [0x40, 0]),
        "DF is clear"
    );
}

#[apply(both_families)]
fn what_may_not_be_fragmented_is_dropped_and_an_ssm_source_is_told(inner: Family) {
    let net = Internet::build();
    let wan = Tap::on(&net.provider.host);
    // Each thread tells the source of its own tunnels.
    let relay = net.start_relay(Internet::relay_config().set("path-mtu", PATH_MTU).set("threads", 1));
    let [asm, ssm] = [inner.group(1), inner.ssm_group(1)].map(|group| net.broadcast(group));
    let [wide, narrow] = Family::BOTH.map(|outer| net.mock_gateway(outer));
    for gateway in [&wide, &narrow] {
        for stream in [&asm, &ssm] {
            gateway.watch(stream);
        }
    }
    let widest = tunnel_mtu(Family::Ipv4);
    let narrowest = tunnel_mtu(Family::Ipv6);

    let inject = net.provider.injector();
    inject(&unfragmentable(&asm, widest + 1));
    expect_counter(|| relay_state(&relay), "/mcastd:status/data/too-big", 2);
    for length in [narrowest + 1, narrowest, widest, widest + 1] {
        inject(&unfragmentable(&ssm, length));
    }
    expect_counter(|| relay_state(&relay), "/mcastd:status/data/too-big", 6);

    let large = |gateway: &MockGateway| {
        gateway.expect_stream(&ssm);
        let mut lengths: Vec<_> = gateway
            .data()
            .iter()
            .map(|packet| packet.bytes.len())
            .filter(|&length| length > 1000)
            .collect();
        lengths.sort();
        lengths
    };
    assert_eq!(large(&narrow), [narrowest]);
    assert_eq!(large(&wide), [narrowest, narrowest + 1, widest]);
    let first = wait_for("the source is told", || complaints(&wan).first().copied());
    assert_eq!(first, (ssm.source, narrowest, ssm.group));
}

#[apply(both_families)]
fn icmp_from_the_path_lowers_the_mtu_of_one_tunnel(outer: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(outer, 1);
    net.transit.ip(&format!("link set dev to-gateway mtu {PATH_MTU}"));
    let relay = net.start_relay(Internet::relay_config());
    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    let far = net.mock_gateway(outer);
    let near = MockGateway::new(&net.transit, address);
    far.watch(&stream);
    near.watch(&stream);

    let inject = net.provider.injector();
    let packet = sized(&stream, 1420);
    let fragments = || -> Vec<_> {
        let is_fragment = |bytes: &&Vec<u8>| bytes[6] & 0x3f != 0 || bytes[7] != 0;
        far.data()
            .iter()
            .map(|packet| &packet.bytes)
            .filter(is_fragment)
            .cloned()
            .collect()
    };
    eventually("the packet arrives in fragments", || {
        inject(&packet);
        fragments().len() >= 2
    });
    assert!((tunnel_mtu(outer) - 7..=tunnel_mtu(outer)).contains(&fragments()[0].len()));
    relay.expect_row("amt", &[&far.address().to_string(), &tunnel_mtu(outer).to_string()]);
    relay.expect_row(
        "amt",
        &[&near.address().to_string(), &(tunnel_mtu(outer) + 100).to_string()],
    );
    let lengths: Vec<_> = near
        .data()
        .iter()
        .map(|packet| packet.bytes.len())
        .filter(|&length| length > 1000)
        .collect();
    assert!(
        !lengths.is_empty() && lengths.iter().all(|&length| length == packet.len()),
        "{lengths:?}"
    );
}

#[apply(both_families)]
fn a_local_senders_full_size_and_fragmented_datagrams_arrive(inner: Family) {
    for outer in Family::BOTH {
        let net = Internet::build();
        let group = inner.ssm_group(1);
        let source = Internet::relay_address(inner, 2);
        let _relay = net.start_relay(Internet::relay_config());
        let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(outer, 1)));
        let _viewer = net.pseudo_interface().join_source(source, group);
        let program = net
            .gateway
            .inside(|| UdpSocket::bind((group, wire::DATA_PORT + 1)))
            .unwrap();
        program.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let sender = net.relay.inside(|| UdpSocket::bind((source, 0))).unwrap();
        socket2::SockRef::from(&sender).bind_device(Some(b"amtr0")).unwrap();
        for length in [inner.pick(1472, 1452), 4000] {
            let payload: Vec<_> = (0..length).map(|offset| (offset % 251) as u8).collect();
            let mut buffer = [0; 5000];
            eventually(&format!("{length} bytes arrive"), || {
                sender.send_to(&payload, (group, wire::DATA_PORT + 1)).unwrap();
                program
                    .recv(&mut buffer)
                    .is_ok_and(|received| buffer[..received] == payload)
            });
        }
    }
}

/// What may not be fragmented would otherwise be lost for ten minutes.
#[apply(both_families)]
fn a_link_that_widens_again_carries_large_packets_again(outer: Family) {
    let net = Internet::build();
    let relay = net.start_relay(Internet::relay_config());
    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    let gateway = net.mock_gateway(outer);
    gateway.watch(&stream);
    let inject = net.provider.injector();
    let packet = unfragmentable(&stream, 1420);
    for (host, link) in [(&net.relay, "net"), (&net.transit, "to-gateway")] {
        host.ip(&format!("link set dev {link} mtu {PATH_MTU}"));
        eventually("the tunnel is narrow", || {
            inject(&packet);
            relay.shows("amt", &[&gateway.address().to_string(), &tunnel_mtu(outer).to_string()])
        });
        host.ip(&format!("link set dev {link} mtu 1500"));
        let earlier = gateway.data().len();
        eventually("a large packet arrives", || {
            gateway.report(&[allow(&stream)]);
            inject(&packet);
            gateway.data()[earlier..]
                .iter()
                .any(|arrived| arrived.bytes.len() == packet.len())
        });
    }
}
