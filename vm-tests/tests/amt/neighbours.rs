//! One gateway's troubles, and the other gateways of its relay.

use std::fs;
use std::process::Command;

use crate::prelude::*;

fn reject(net: &Internet, gateway: &MockGateway, which: &str) {
    let rule = format!(
        "udp dport {} {which} reject with icmpx type host-unreachable",
        gateway.address().port()
    );
    let table = format!("table inet trouble {{ chain forward {{ type filter hook forward priority 0; {rule}; }}; }}");
    net.transit.run("nft", &[&table]);
}

fn assert_unbroken(gateway: &MockGateway, stream: &Stream) {
    gateway.expect_stream(stream);
    let numbers = gateway.numbers(stream);
    assert!(
        numbers[4..].windows(2).all(|pair| pair[1] == pair[0] + 1),
        "{numbers:?}"
    );
}

#[apply(both_families)]
fn unreachables_close_a_tunnel_only_if_they_are_in_a_row(outer: Family) {
    let net = Internet::build();
    net.transit
        .sysctl(outer.pick("ipv4/icmp_ratemask", "ipv6/icmp/ratelimit"), 0);
    let relay = net.start_relay(Internet::relay_config().set("unreachable-limit", 8));
    let stream = net.broadcast(outer.ssm_group(1));
    let [healthy, patchy, gone] = [(); 3].map(|()| net.mock_gateway(outer));
    for gateway in [&healthy, &patchy, &gone] {
        gateway.watch(&stream);
    }
    reject(&net, &patchy, "numgen inc mod 4 == 0");
    reject(&net, &gone, "");
    eventually("the dead tunnel is closed", || {
        !tunnels(&relay_state(&relay)).contains(&gone.address())
    });
    stream.wait_for_more(100);
    patchy.expect_stream(&stream);
    assert_unbroken(&healthy, &stream);
}

/// In a user namespace the send buffer stays small, and the slow link's queue could hold all of it.
#[apply(both_families)]
fn a_slow_gateway_harms_no_other_in_an_unprivileged_container(outer: Family) {
    let holder = Process::spawn(&Host::create(), Command::new("unshare").args(["-Urn", "sleep", "600"]));
    let process = format!("/proc/{}", holder.id());
    eventually("the container runs", || {
        fs::read_to_string(format!("{process}/comm")).unwrap() == "sleep\n"
    });
    let container = Host::of_process(holder.id());
    let far = Host::create();
    container.sysctl("ipv6/conf/default/accept_dad", 0);
    container.cable(&[("fast", &far.link("fast")), ("slow", &far.link("slow"))]);
    let address =
        |link: u8, host: u8| outer.address(&format!("10.0.{link}.{host}"), &format!("2001:db8:{link}::{host}"));
    for (number, name) in [(1, "fast"), (2, "slow")] {
        for (host, n) in [(&container, 1), (&far, 2)] {
            host.link(name)
                .up(&[&format!("{}/{}", address(number, n), outer.pick(24, 64))]);
        }
    }
    let config = json!({"routing": {"control-plane-protocols": {"amt": {"relay": {
        "threads": 1, "addresses": {"address": [{"family": outer.name()}]},
    }}}}});
    let id = holder.id().to_string();
    let _relay = Launch::with_config(&container, config)
        .wrapped_in(&["nsenter", "--user", "--target", &id])
        .start();
    let device = container.link("amtr0");
    let stream = device.stream(Family::Ipv4.source(1), Family::Ipv4.ssm_group(1));
    let [healthy, slow] = [1, 2].map(|link| MockGateway::new(&far, address(link, 1)));
    healthy.watch(&stream);
    slow.watch(&stream);
    let heavy = Family::Ipv4.ssm_group(2);
    slow.report(&[Record::new(Kind::Allow, heavy, &[stream.source])]);
    slow.request(Family::Ipv4);

    container.run(
        "tc",
        &"qdisc add dev slow root tbf rate 8kbit burst 5k limit 100m"
            .split(' ')
            .collect::<Vec<_>>(),
    );
    let buffer: usize = fs::read_to_string("/proc/sys/net/core/wmem_max")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    let inject = device.injector();
    let packet = wire::udp(stream.source, heavy, &[0; 1400]);
    for _ in 0..8 {
        for _ in 0..buffer / packet.len() {
            inject(&packet);
        }
        stream.wait_for_more(4);
    }
    assert_unbroken(&healthy, &stream);
    healthy.request(Family::Ipv4);
}
