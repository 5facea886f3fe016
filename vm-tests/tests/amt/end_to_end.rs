//! Our gateway with our relay.

use crate::prelude::*;

fn local_programs_get_what_they_join(inner: Family, outer: Family) {
    let net = Internet::build();
    // As most distributions have it.
    net.gateway.sysctl("ipv4/conf/all/rp_filter", 2);
    net.gateway.sysctl("ipv6/conf/default/addr_gen_mode", 0);
    let wan = Tap::on(&net.provider.host);
    let tunnel = Tap::on(&net.transit);
    let relay = net.start_relay(Internet::relay_config());
    let mut gateway = net.start_gateway(GatewayConfig::discovering(Internet::anycast(outer, 1)));
    let device = net.pseudo_interface();
    let ssm = inner.ssm_group(1);
    let asm = inner.group(1);
    let [wanted, unwanted, kept, blocked] = [(1, ssm), (2, ssm), (1, asm), (2, asm)]
        .map(|(source, group)| net.provider.stream(inner.source(source), group));
    let carried = |tap: &Tap, stream: &Stream| {
        let inner = tunnelled(tap).into_iter().filter_map(|(_, message)| match message {
            Message::Data(packet) => Packet::parse(&packet, Duration::ZERO),
            _ => None,
        });
        inner
            .filter(|packet| (packet.source, packet.destination) == (stream.source, stream.group))
            .count()
    };

    let by_source = device.join_source(wanted.source, ssm);
    let by_group = device.join(asm);
    by_source.expect_stream(&wanted);
    by_group.expect_stream(&kept);
    by_group.expect_stream(&blocked);

    by_group.block(blocked.source);
    eventually("the blocked source leaves the tunnel", || {
        let lately = tunnel.henceforth();
        blocked.wait_for_more(4);
        by_group.expect_stream(&kept);
        carried(&lately, &kept) > 0 && carried(&lately, &blocked) == 0
    });
    assert_eq!(carried(&tunnel, &unwanted), 0);
    assert!(
        tunnelled(&tunnel)
            .iter()
            .all(|(packet, _)| Family::of(packet.source) == outer)
    );

    by_source.leave();
    wan.expect_record(&Record::new(Kind::Block, ssm, &[wanted.source]));
    assert!(gateway.stop(Signal::SIGTERM).success());
    wan.expect_record(&Record::leave(asm));
    assert_eq!(tunnels(&relay_state(&relay)), []);
}

#[apply(both_families)]
fn local_programs_get_ipv4_over(outer: Family) {
    local_programs_get_what_they_join(Family::Ipv4, outer);
}

#[apply(both_families)]
fn local_programs_get_ipv6_over(outer: Family) {
    local_programs_get_what_they_join(Family::Ipv6, outer);
}

#[apply(both_families)]
fn a_lan_gets_both_families_through_one_tunnel(outer: Family) {
    let net = Internet::build();
    let wan = Tap::on(&net.provider.host);
    let lan = Tap::on(&net.tv.host);
    let relay = net.start_relay(Internet::relay_config());
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(outer, 1)).serving("lan"));
    let ssm = Family::BOTH.map(|inner| net.broadcast(inner.ssm_group(1)));
    let asm = Family::BOTH.map(|inner| net.broadcast(inner.group(1)));

    let by_source = ssm
        .each_ref()
        .map(|stream| net.tv.join_source(stream.source, stream.group));
    let by_group = asm.each_ref().map(|stream| net.tv.join(stream.group));
    for (viewer, stream) in by_source.iter().zip(&ssm).chain(by_group.iter().zip(&asm)) {
        viewer.expect_stream(stream);
    }
    assert_eq!(tunnels(&relay_state(&relay)).len(), 1);

    let afterwards = wan.henceforth();
    for (viewer, stream) in by_source.into_iter().zip(&ssm) {
        viewer.leave();
        afterwards.expect_record(&Record::new(Kind::Block, stream.group, &[stream.source]));
    }
    let lately = lan.henceforth();
    for stream in &asm {
        lately.expect_unbroken(stream);
    }
}

#[apply(both_families)]
fn a_program_on_the_relay_sends_to_its_device(inner: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(Family::Ipv4, 1);
    let _relay = net.start_relay(RelayConfig::new(&[address]));
    let stream = net.relay.link("amtr0").stream(inner.source(1), inner.ssm_group(1));
    net.mock_gateway(Family::Ipv4).watch(&stream);
    assert_eq!(
        net.relay.multicast_interfaces(inner),
        [""; 0],
        "the kernel's multicast routing is not needed"
    );
}
