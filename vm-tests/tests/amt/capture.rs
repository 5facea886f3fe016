//! Wireshark's opinion of what we send.

use crate::prelude::*;

/// One session over this family: joins of both families, data, leaves and a Teardown.
fn session(net: &Internet, outer: Family) {
    let mut gateway = net.start_gateway(GatewayConfig::discovering(Internet::anycast(outer, 1)));
    let streams = Family::BOTH.map(|inner| net.broadcast(inner.ssm_group(1)));
    let _viewers = streams.each_ref().map(|stream| {
        let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
        viewer.expect_stream(stream);
        viewer
    });
    assert!(gateway.stop(Signal::SIGTERM).success());
}

#[apply(scenario)]
fn tshark_decodes_every_message_without_complaint() {
    let net = Internet::build();
    for host in [&net.relay, &net.gateway] {
        host.link("net").disable_offload();
    }
    for host in [&net.provider.host, &net.gateway] {
        // tshark takes the ports from 33434 on for traceroute's.
        host.sysctl("ipv4/ip_local_port_range", "50000 60000");
    }
    let tunnel = Tap::on(&net.transit);
    let _relay = net.start_relay(Internet::relay_config());
    for outer in Family::BOTH {
        session(&net, outer);
    }
    let mut packets: Vec<_> = tunnelled(&tunnel).into_iter().map(|(packet, _)| packet.bytes).collect();
    // To show that a complaint would be seen.
    let mut damaged = packets[0].clone();
    *damaged.last_mut().unwrap() ^= 1;
    packets.push(damaged);

    let listing = inspect::tshark(
        &packets,
        "-T fields -e amt.type -e frame.protocols -e _ws.expert.message -e _ws.malformed",
    );
    let mut rows: Vec<Vec<_>> = listing.lines().map(|row| row.split('\t').collect()).collect();
    assert_eq!(rows.len(), packets.len());
    assert!(rows.pop().unwrap()[2].contains("Bad checksum"));
    assert!(
        rows.iter().all(|row| row[2..] == ["", ""]),
        "tshark complains:\n{listing}"
    );

    let igmp = "igmp";
    let mld = "icmpv6";
    let ipv4 = "ip:udp:data";
    let ipv6 = "ipv6:udp:data";
    let kinds = [(1, "amt"), (2, "amt"), (3, "amt"), (7, "amt")];
    let carriers = [(4, igmp), (4, mld), (5, igmp), (5, mld), (6, ipv4), (6, ipv6)];
    for outer in ["raw:ip:udp:amt", "raw:ipv6:udp:amt"] {
        for (kind, innermost) in kinds.into_iter().chain(carriers) {
            let fits = |row: &Vec<&str>| {
                row[0] == kind.to_string() && row[1].starts_with(outer) && row[1].ends_with(innermost)
            };
            assert!(
                rows.iter().any(fits),
                "no type {kind} from {outer} to {innermost} in:\n{listing}"
            );
        }
    }
}
