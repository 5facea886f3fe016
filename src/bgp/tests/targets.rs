//! Which routes are asked for, kept and sent.

use mcastd_config::Neighbor;

use super::*;

const MCAST_VPN: AfiSafi = AfiSafi(Family::Ipv4, Safi::McastVpn);

fn foreign_update(routes: impl IntoIterator<Item = u32>) -> Vec<u8> {
    update(&Attributes::new(pe(2), [target(2)]), routes.into_iter().map(route))
}

fn membership(n: u16) -> Membership {
    let Target::Plain(target) = target(n) else {
        unreachable!()
    };
    let origin_as = identity(5).as_number;
    Membership::Target { origin_as, target }
}

fn has(stream: &[u8], part: impl FnOnce(&mut Vec<u8>)) -> bool {
    let part = written(part);
    stream.windows(part.len()).any(|window| window == part)
}

impl Script {
    fn import(&mut self, targets: &[Target]) {
        self.speaker
            .set_import_targets(self.now, targets.iter().copied().collect());
        self.run(0);
    }
}

#[test]
fn routes_that_nothing_imports_are_counted_and_take_no_room() {
    let (mut script, id) = Script::established(|neighbor| neighbor.max_prefixes = 3);
    script.hear(id, &update(&attributes(2), [1, 2].map(route)));
    script.hear(id, &foreign_update(2..100));
    for n in 3..100 {
        script.hear(id, &update(&Attributes::new(pe(2), [target(n)]), [route(9)]));
    }
    let status = &script.speaker.neighbors()[0];
    assert_eq!((status.state, script.routes()), (State::Established, vec![route(1)]));
    assert_eq!(
        (status.counters.foreign_routes, status.foreign_targets.len()),
        (195, 16)
    );
}

#[test]
fn a_new_target_has_dropped_routes_sent_again() {
    let mut script = Script::new(|_| {});
    let (id, _) = script.greet(|theirs| theirs.route_refresh = true);
    let asks = |script: &mut Script| {
        has(&script.speaker.output(id), |stream| {
            put_route_refresh(stream, MCAST_VPN);
        })
    };
    script.import(&[target(1), target(3)]);
    assert!(!asks(&mut script), "nothing was dropped");

    script.hear(id, &foreign_update([1]));
    script.import(&[target(1)]);
    assert!(!asks(&mut script), "nothing is new");
    script.import(&[target(2)]);
    assert!(asks(&mut script));
    script.hear(id, &foreign_update([1]));
    assert_eq!(script.routes(), [route(1)]);

    script.import(&[]);
    assert_eq!(script.routes(), []);
    script.import(&[target(2)]);
    assert!(asks(&mut script));
}

#[test]
fn without_route_refresh_a_new_target_restarts_the_session_only_if_routes_were_dropped() {
    let (mut script, id) = Script::established(|_| {});
    script.import(&[target(1), target(3)]);
    assert_eq!(script.state(), State::Established);
    script.hear(id, &foreign_update([1]));
    script.import(&[target(1), target(2)]);
    script.assert_closed(id, Notification::CONFIGURATION_CHANGE);
}

#[test]
fn the_import_targets_are_announced_as_they_change() {
    let mut script = Script::new(|_| {});
    let (id, first) = script.greet(|_| {});
    assert!(has(&first, |stream| {
        put_memberships(stream, Some(pe(5)), &[membership(1)]);
        put_end_of_rib(stream, AfiSafi::ROUTE_TARGET);
    }));

    script.import(&[target(2), Target::Ipv6([0x20; 16].into(), 1)]);
    let change = written(|stream| {
        put_memberships(stream, Some(pe(5)), &[Membership::Default, membership(2)]);
        put_memberships(stream, None, &[membership(1)]);
    });
    assert_eq!(script.speaker.output(id), change);

    let mut unaware = Script::new(|_| {});
    let (id, _) = unaware.greet(|theirs| theirs.families = [MCAST_VPN].into());
    unaware.import(&[target(2)]);
    assert_eq!(unaware.speaker.output(id), Vec::<u8>::new());
}

#[test]
fn ipv4_prefixes_get_an_ipv6_next_hop_only_with_the_capability() {
    let family = AfiSafi(Family::Ipv4, Safi::VpnMulticast);
    let prefix = Nlri::Prefix {
        prefix: "10.0.0.0/16".parse().unwrap(),
        rd: RouteDistinguisher::default(),
        labelled: false,
    };
    for (capability, advertised) in [(vec![], 1), (vec![family], 2)] {
        let mut script = Script::new(|_| {});
        let address = ip("2001:db8::5");
        let identity = BgpIdentity { address, ..identity(5) };
        script.speaker.configure(at(0), identity, &[Neighbor::new(pe(2))]);
        for destination in [route(1), Destination(Family::Ipv4, prefix)] {
            let attributes = Attributes::new(address, [target(1)]);
            script.speaker.export(destination, Some(attributes.into()));
        }
        let (_, first) = script.greet(|theirs| theirs.extended_next_hop.extend(capability));
        assert_eq!(script.speaker.neighbors()[0].routes_advertised, advertised);
        assert!(has(&first, |stream| put_end_of_rib(stream, family)));
    }
}
