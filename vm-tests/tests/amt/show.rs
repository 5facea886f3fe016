//! What both ends say of a working tunnel.

use crate::prelude::*;

#[apply(both_families)]
fn both_ends_show_the_tunnel_and_count_what_crossed_it(outer: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(outer, 1);
    let tunnel = Tap::on(&net.transit);
    let relay = net.start_relay(Internet::relay_config());
    let gateway = net.start_gateway(GatewayConfig::discovering(Internet::anycast(outer, 1)));
    let stream = net.broadcast(outer.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);

    let [end] = tunnels(&relay_state(&relay))[..] else {
        panic!("there is not exactly one tunnel")
    };
    assert_eq!(end.ip(), Internet::gateway_address(outer));
    relay.expect_row("amt", &["amtr0", "up", "1"]);
    relay.expect_row(
        "amt",
        &[
            &end.to_string(),
            outer.pick("1470", "1450"),
            &format!("{}({})", stream.group, stream.source),
        ],
    );
    gateway.expect_row(
        "amt",
        &[
            "amt0",
            "*",
            &SocketAddr::new(address, PORT).to_string(),
            "up",
            &end.to_string(),
            "1",
        ],
    );

    eventually("the counters agree with the wire", || {
        let relay = relay_state(&relay);
        let gateway = gateway_state(&gateway);
        let messages = tunnelled(&tunnel);
        assert_has(
            &relay["tunnels"]["tunnel"][0],
            json!({"local-address": address, "local-port": PORT, "multicast-group-num": 1}),
        );
        assert_has(
            &gateway,
            json!({"tunnel-state": "ietf-amt:up", "local-address": end.ip(), "local-port": end.port()}),
        );
        let names = [
            ("received", "relay-discovery"),
            ("sent", "relay-advertisement"),
            ("received", "request"),
            ("sent", "membership-query"),
            ("received", "membership-update"),
        ];
        names.into_iter().zip(1..).all(|((direction, name), kind)| {
            let seen = messages
                .iter()
                .filter(|(_, message)| message.encode()[0] == kind)
                .count();
            let counted = [
                &relay["relay-message-statistics"][direction][name],
                &gateway[format!("{name}-message-count")],
            ];
            seen > 0 && counted.map(counter) == [seen; 2]
        })
    });
    for daemon in [&relay, &gateway] {
        assert_valid(&daemon.state());
    }
}
