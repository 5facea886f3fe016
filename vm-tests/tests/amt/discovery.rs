//! The relay's addresses.

use crate::prelude::*;

#[apply(both_families)]
fn discovery_is_answered_from_the_address_that_was_asked(outer: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(outer, 1);
    let mut relay = net.start_relay(Internet::relay_config());
    let gateway = net.mock_gateway(outer);
    for asked in [Internet::anycast(outer, 0), Internet::anycast(outer, 3), address] {
        assert_eq!(gateway.discover(asked), (address, SocketAddr::new(asked, PORT)));
    }

    let strays = [Internet::relay_address(outer, 2), Internet::anycast(outer, 1)];
    let [to_other_address, to_anycast] = strays.map(|asked| MockGateway::new(&net.gateway, asked));
    to_other_address.send(&Message::Discovery { nonce: [1; 4] });
    to_anycast.send(&Message::Request {
        nonce: [1; 4],
        flags: 0,
    });
    gateway.request(outer);
    assert_eq!([to_other_address.answers(), to_anycast.answers()], [[], []]);
    let errors = json!({"invalid-relay-discovery-address": "1", "invalid-membership-request-address": "1"});
    assert_has(&relay_state(&relay)["relay-message-statistics"]["error"], errors);

    let is_local = || {
        let routes = net
            .relay
            .run("ip", &[outer.pick("-4", "-6"), "route", "show", "table", "all"]);
        routes.contains(&Internet::anycast(outer, 0).to_string())
    };
    assert!(is_local());
    assert!(relay.stop(Signal::SIGTERM).success());
    assert!(!is_local(), "the anycast prefix outlives the relay");
}

#[apply(scenario)]
fn a_relay_behind_nat_advertises_another_address_than_it_binds() {
    let net = Internet::build();
    let public = |outer: Family| outer.address("192.0.2.99", "2001:db8:99::1");
    let advertising = |config: RelayConfig, outer| config.address(outer, "advertised-address", public(outer));
    let _relay = net.start_relay(Family::BOTH.into_iter().fold(Internet::relay_config(), advertising));
    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    for outer in Family::BOTH {
        let gateway = net.mock_gateway(outer);
        assert_eq!(gateway.discover(Internet::anycast(outer, 1)).0, public(outer));
        gateway.watch(&stream);
    }
}

#[apply(scenario)]
fn without_a_local_address_each_gateway_is_served_from_the_one_it_chose() {
    let net = Internet::build();
    let families = json!({"address": [{"family": "ipv4"}, {"family": "ipv6"}]});
    let _relay = net.start_relay(Internet::relay_config().set("addresses", families));
    let stream = net.broadcast(Family::Ipv4.ssm_group(1));
    for chosen in Family::BOTH
        .map(|outer| [2, 4].map(|number| Internet::relay_address(outer, number)))
        .concat()
    {
        let gateway = MockGateway::new(&net.gateway, chosen);
        assert_eq!(gateway.discover(chosen), (chosen, SocketAddr::new(chosen, PORT)));
        gateway.watch(&stream);
    }
}
