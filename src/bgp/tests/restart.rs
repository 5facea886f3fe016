//! Graceful restart, by the paragraphs of RFC 4724 section 4.

use super::*;

const MCAST_VPN: AfiSafi = AfiSafi(Family::Ipv4, Safi::McastVpn);

fn restarting(preserved: bool) -> impl FnOnce(&mut Capabilities) {
    move |theirs| {
        theirs.graceful_restart = Some(GracefulRestart {
            has_restarted: preserved,
            restart_time: 20,
            families: [MCAST_VPN].into(),
            preserved: preserved.then_some(MCAST_VPN).into_iter().collect(),
        });
    }
}

/// The neighbour has graceful restart and no hold time, and has announced routes 1 and 2.
fn with_routes(change: impl FnOnce(&mut Neighbor)) -> (Script, ConnectionId) {
    let mut script = Script::new(|neighbor| {
        neighbor.hold_time = 0;
        change(neighbor);
    });
    let (id, _) = script.greet(restarting(false));
    script.hear(id, &update(&attributes(2), [1, 2].map(route)));
    script.speaker.take_changes();
    (script, id)
}

impl Script {
    fn lose(&mut self, id: ConnectionId) {
        self.speaker.on_closed(self.now, id, "reset".into());
        self.run(0);
    }
}

fn our_capability(stream: &[u8]) -> Option<GracefulRestart> {
    let Message::Open(open) = messages(stream).remove(0) else {
        panic!("no OPEN")
    };
    open.capabilities.graceful_restart
}

fn end_of_rib() -> Vec<u8> {
    written(|stream| put_end_of_rib(stream, MCAST_VPN))
}

#[test]
fn end_of_rib_follows_the_last_route_once() {
    let mut script = Script::new(|_| {});
    for n in 0..1500 {
        script.speaker.export(route(n), Some(attributes(5)));
    }
    let (id, first) = script.greet(|theirs| theirs.families = [MCAST_VPN].into());
    assert!(!first.ends_with(&end_of_rib()));
    assert!(script.speaker.output(id).ends_with(&end_of_rib()));
    script.speaker.export(route(0), None);
    assert!(!script.speaker.output(id).ends_with(&end_of_rib()));
}

#[test]
fn stale_routes_are_replaced_unnoticed_and_the_rest_goes_with_end_of_rib() {
    let (mut script, id) = with_routes(|_| {});
    script.lose(id);
    script.run(19);
    let (id, _) = script.greet(restarting(true));
    script.hear(id, &update(&attributes(2), [route(1)]));
    script.run(100);
    assert!(script.speaker.take_changes().is_empty());
    assert_eq!(script.speaker.neighbors()[0].stale_routes, 1);
    script.hear(id, &end_of_rib());
    script.run(1000);
    assert_eq!(script.routes(), [route(1)]);
}

#[test]
fn stale_routes_last_for_the_restart_time_and_then_for_the_stale_time() {
    for (returns, lifetime) in [(false, 20), (true, 120)] {
        let (mut script, id) = with_routes(|_| {});
        script.lose(id);
        if returns {
            script.greet(restarting(true));
        }
        script.run(lifetime - 1);
        assert_eq!(script.routes().len(), 2);
        script.run(1);
        assert_eq!(script.routes(), []);
    }
}

#[test]
fn stale_routes_go_at_once_if_forwarding_was_not_preserved() {
    for has_capability in [false, true] {
        let (mut script, id) = with_routes(|_| {});
        script.lose(id);
        script.greet(|theirs| {
            if has_capability {
                restarting(false)(theirs);
            }
        });
        assert_eq!(script.routes(), []);
    }
}

#[test]
fn a_second_restart_drops_what_was_still_stale() {
    let (mut script, id) = with_routes(|_| {});
    script.lose(id);
    let (id, _) = script.greet(restarting(true));
    script.hear(id, &update(&attributes(2), [route(2)]));
    script.lose(id);
    assert_eq!(script.routes(), [route(2)]);
}

#[test]
fn nothing_is_kept_after_a_notification_for_another_family_or_against_the_settings() {
    let (mut script, id) = with_routes(|_| {});
    script.hear(id, &written(|stream| Notification::SHUTDOWN.put(stream)));
    assert_eq!(script.routes(), []);

    let (mut script, id) = with_routes(|_| {});
    let ipv6 = Nlri::Inclusive {
        origin: pe(2),
        rd: RouteDistinguisher::default(),
    };
    script.hear(id, &update(&attributes(2), [Destination(Family::Ipv6, ipv6)]));
    assert_eq!(script.routes().len(), 3);
    script.lose(id);
    assert_eq!(script.routes(), [1, 2].map(route));
    script.speaker.configure(script.now, identity(5), &[]);
    assert_eq!(script.routes(), []);

    let (mut script, id) = with_routes(|neighbor| neighbor.restart_time = 0);
    script.lose(id);
    assert_eq!(script.routes(), []);
}

#[test]
fn a_new_connection_replaces_the_session_without_a_notification() {
    let (mut script, old) = with_routes(|_| {});
    script.greet(restarting(true));
    assert!(script.closed.contains(&(old, None)), "{:?}", script.closed);
    assert_eq!(script.routes().len(), 2);
}

#[test]
fn we_claim_only_the_forwarding_state_that_we_have() {
    let bits = |script: &mut Script| {
        let (id, first) = script.greet(|_| {});
        script.lose(id);
        let ours = our_capability(&first)?;
        Some((ours.has_restarted, ours.families.len(), ours.preserved.len()))
    };
    assert_eq!(bits(&mut Script::new(|neighbor| neighbor.restart_time = 0)), None);
    assert_eq!(bits(&mut Script::new(|_| {})), Some((false, 0, 0)));

    let mut script = Script::new(|_| {});
    script.speaker.preserve_forwarding();
    assert_eq!(bits(&mut script), Some((false, 8, 0)));
    assert_eq!(bits(&mut script), Some((false, 8, 8)));

    let mut successor = Script::new(|_| {});
    successor.speaker.preserve_forwarding();
    successor.speaker.resume(at(0), script.speaker.save(at(0)));
    assert_eq!(bits(&mut successor), Some((true, 8, 8)));
    assert_eq!(bits(&mut successor), Some((false, 8, 8)));
}

#[test]
fn after_our_restart_the_saved_routes_stand_in_until_end_of_rib_or_the_restart_time() {
    let (mut script, _) = with_routes(|_| {});
    script.speaker.hand_over(script.now);
    assert_eq!(script.state(), State::Established);
    let [mut heard, mut alone] = [(); 2].map(|()| {
        let mut successor = Script::new(|_| {});
        successor.speaker.resume(at(0), script.speaker.save(at(0)));
        successor.run(22);
        assert_eq!(successor.routes().len(), 2);
        successor
    });
    let (id, _) = heard.greet(restarting(false));
    assert_eq!(heard.routes().len(), 2);
    heard.hear(id, &[update(&attributes(2), [route(2)]), end_of_rib()].concat());
    alone.run(1);
    assert_eq!((heard.routes(), alone.routes()), (vec![route(2)], vec![]));
}

#[test]
fn a_neighbour_that_would_not_keep_our_routes_is_told_of_the_restart() {
    let (mut script, id) = Script::established(|_| {});
    script.speaker.hand_over(script.now);
    script.run(0);
    script.assert_closed(id, Notification::SHUTDOWN);
}

#[test]
fn saved_routes_do_not_grow_younger_by_being_saved_again() {
    let (script, _) = with_routes(|_| {});
    let mut saved = script.speaker.save(at(0));
    for (time, routes) in [(10, 2), (20, 2), (30, 0)] {
        let mut successor = speaker(5, 2, |_| {});
        successor.resume(at(time), saved);
        assert_eq!(successor.received().len(), routes);
        saved = successor.save(at(time));
    }
}

#[test]
fn an_attempt_that_is_still_under_way_ends_when_a_session_begins() {
    let mut script = Script::new(|_| {});
    let (_, attempt) = script.connects[0];
    let id = script.speaker.on_accepted(at(0), pe(2)).unwrap();
    let open = open(|open| open.router_id = identity(9).router_id);
    script.hear(id, &[open, written(put_keepalive)].concat());
    assert_eq!(
        (script.state(), &script.closed[..]),
        (State::Established, &[(attempt, None)][..])
    );
}

#[test]
fn our_routes_are_taken_to_be_remembered_for_the_longer_restart_time() {
    let (script, _) = with_routes(|_| {});
    assert_eq!(script.speaker.memory(), seconds(20));
}
