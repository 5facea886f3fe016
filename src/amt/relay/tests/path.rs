//! What ICMP and our own links say of the way to a gateway.

use super::*;
use crate::amt::Bounce;

#[test]
fn icmp_lowers_the_mtu_within_bounds_and_for_a_while() {
    let too_big = |mtu, local| Bounce::TooBig { mtu, local };
    for (discovery, bounce, mtu) in [
        (true, too_big(1400, false), 1400),
        (true, too_big(68, false), 1280),
        (false, too_big(1400, false), 1450),
        (false, too_big(1000, true), 1000),
    ] {
        let mut site = Site::new(FOUR, |settings| {
            settings.path_mtu = Some(1450);
            settings.path_mtu_discovery = discovery;
        });
        site.join(0, Allow, &[1]);
        site.relay.on_bounce(site.now, site.gateway(0), bounce);
        let mtus = [200, 400, 600].map(|second| {
            site.run_to(second);
            site.join(0, IsInclude, &[1]);
            site.mtu() + 30
        });
        assert_eq!(mtus, [mtu, mtu, 1450]);
    }
}

#[test]
fn only_a_sequence_of_unreachables_closes_a_tunnel() {
    let mut site = Site::new(FOUR, |settings| settings.unreachable_limit = 3);
    site.join(0, Allow, &[1]);
    let open = [0, 1, 10, 11, 12].map(|second| {
        site.relay.on_bounce(at(second), site.gateway(0), Bounce::Unreachable);
        site.relay.tunnel_count()
    });
    assert_eq!(open, [1, 1, 1, 1, 0]);
}

#[test]
fn unreachables_count_against_what_was_sent_unless_the_gateways_port_is_closed() {
    for (bounce, sent_for_each, closes) in [
        (Bounce::Unreachable, 1, true),
        (Bounce::Unreachable, 2, false),
        (Bounce::PortClosed, 200, true),
    ] {
        let mut site = Site::new(FOUR, |_| {});
        site.join(0, Allow, &[1]);
        for second in 0..100 {
            site.relay.on_bounce(at(second), site.gateway(0), bounce);
            let gateway = site.gateway(0);
            if let Some(trouble) = site.relay.tunnels.trouble(gateway) {
                trouble.meter.messages.add(sent_for_each);
            }
        }
        assert_eq!(site.relay.tunnel_count() == 0, closes, "{bounce:?}");
    }
}

#[test]
fn a_wider_link_of_our_own_restores_the_mtu_but_not_that_of_a_narrow_path() {
    for (local, expected) in [(true, 1470), (false, 1270)] {
        let mut site = Site::new(FOUR, |_| {});
        site.join(0, Allow, &[1]);
        site.relay
            .on_bounce(site.now, site.gateway(0), Bounce::TooBig { mtu: 1300, local });
        site.relay.on_wider_link();
        while site.relay.review_mtus(&|_| Some(1500)) {}
        assert_eq!(site.mtu(), expected);
    }
}

#[test]
fn a_narrow_path_that_costs_packets_is_tried_again_at_the_next_update() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    let gateway = site.gateway(0);
    site.relay.on_bounce(
        site.now,
        gateway,
        Bounce::TooBig {
            mtu: 1300,
            local: false,
        },
    );
    site.relay.tunnels.trouble(gateway).unwrap().meter.too_big.add(1);
    site.run_to(5);
    site.join(0, IsInclude, &[1]);
    assert_eq!(site.mtu(), 1470);
}

#[test]
fn a_narrow_link_of_our_own_applies_to_every_port_of_the_address() {
    let mut site = Site::new(FOUR, |_| {});
    site.join(0, Allow, &[1]);
    site.relay.on_bounce(
        site.now,
        SocketAddr::new(site.gateway(0).ip(), 0),
        Bounce::TooBig { mtu: 1000, local: true },
    );
    assert_eq!(site.mtu(), 970);
}
