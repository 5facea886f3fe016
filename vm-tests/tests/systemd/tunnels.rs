//! AMT inside the sandbox. The service is a relay for tv1, and a gateway of a relay on tv3.

use mcastd_vm_tests::amt::{GatewayConfig, RelayConfig};

use crate::prelude::*;

const AMT: &str = "/routing/control-plane-protocols/amt";

fn relay_and_gateway(relay: RelayConfig, gateway: GatewayConfig) -> Value {
    let mut config = Value::from(relay);
    let gateway = Value::from(gateway);
    config.pointer_mut(AMT).unwrap()["gateway"] = gateway.pointer(AMT).unwrap()["gateway"].clone();
    config
}

#[apply(scenario)]
fn relay_and_gateway_work_in_the_sandbox_and_stop_cleanly() {
    let edge = Edge::build();
    let our_relay = edge.router.link("lan").address(Family::Ipv4);
    let far_relay = edge.tv3.address(Family::Ipv6);
    let machine = Machine::boot(&edge.router);
    let _far_relay = Daemon::start(&edge.tv3.host, RelayConfig::new(&[far_relay]));
    let relay = RelayConfig::new(&[our_relay]).upstream("wan");
    machine.configure(relay_and_gateway(relay, GatewayConfig::fixed(far_relay)));
    machine.run("dpkg --install /mcastd.deb");
    let _far_gateway = Daemon::start(&edge.tv1.host, GatewayConfig::fixed(our_relay));

    let watch = |host: &Host, stream: Stream| {
        let tap = Tap::on(host);
        let viewer = host.link("amt0").join_source(stream.source, stream.group);
        tap.expect_stream(&stream);
        (tap.henceforth(), stream, viewer)
    };
    let relayed = Family::BOTH.map(|family| watch(&edge.tv1.host, edge.broadcast(family.ssm_group(1))));
    let far_stream = |family: Family| {
        edge.tv3
            .host
            .link("amtr0")
            .stream(family.source(2), family.ssm_group(2))
    };
    let received = Family::BOTH.map(|family| watch(&edge.router, far_stream(family)));
    let channels = || relayed.iter().chain(&received);

    machine.replace_process("systemctl restart mcastd");
    for (tap, stream, _) in channels() {
        tap.expect_unbroken(stream);
    }
    // A datagram that the process holds when it is killed goes with it.
    machine.replace_process("systemctl kill --signal KILL mcastd");
    for (tap, stream, _) in channels() {
        tap.expect_stream(stream);
    }
    for (_, stream, _) in &relayed {
        let leave = Record::new(wire::Kind::Block, stream.group, &[stream.source]);
        assert!(!edge.wan.records(stream.group).contains(&leave), "{stream} was left");
    }

    machine.run("systemctl stop mcastd");
    expect_clean_kernel(&edge.router);
}
