//! Every row of the RFC's figures. Each line has a state, an event, the next state and the action.

use crate::pim::assert::{self, Assert, Metric, Stance};
use crate::pim::downstream::{self, Downstream, RptDownstream, SendPruneEcho};
use crate::pim::register::{self, Register, SendNullRegister};
use crate::pim::upstream::{self, RptSend, RptUpstream, Send, Target, Upstream};
use crate::pim::{LinkId, NeighborId};
use crate::testing::{at, ip};

#[test]
fn figure_1_register() {
    use Register::{Join, JoinPending, NoInfo, Prune};
    use register::Event::{CouldRegister, RegisterStop, RpChanged, Timers};
    let (pending, prune, stop) = (JoinPending(at(5)), Prune(at(5)), RegisterStop { probe_at: at(50) });
    for (mut state, event, next, action) in [
        (NoInfo, Timers(at(5)), NoInfo, None),
        (NoInfo, CouldRegister(true), Join, None),
        (NoInfo, CouldRegister(false), NoInfo, None),
        (NoInfo, stop, NoInfo, None),
        (NoInfo, RpChanged, NoInfo, None),
        (Join, Timers(at(5)), Join, None),
        (Join, CouldRegister(true), Join, None),
        (Join, CouldRegister(false), NoInfo, None),
        (Join, stop, Prune(at(50)), None),
        (Join, RpChanged, Join, None),
        (pending, Timers(at(4)), pending, None),
        (pending, Timers(at(5)), Join, None),
        (pending, CouldRegister(true), pending, None),
        (pending, CouldRegister(false), NoInfo, None),
        (pending, stop, Prune(at(50)), None),
        (pending, RpChanged, Join, None),
        (prune, Timers(at(4)), prune, None),
        (prune, Timers(at(5)), JoinPending(at(10)), Some(SendNullRegister)),
        (prune, CouldRegister(true), prune, None),
        (prune, CouldRegister(false), NoInfo, None),
        (prune, stop, prune, None),
        (prune, RpChanged, Join, None),
    ] {
        let row = format!("{state:?} on {event:?}");
        assert_eq!((state.on(event), state), (action, next), "{row}");
    }
}

#[test]
fn figures_2_and_3_downstream() {
    use Downstream::NoInfo;
    use downstream::Event::{ReceiveJoin, ReceivePrune, Timers};
    let joined = |expiry| Downstream::Join { expiry: at(expiry) };
    let pending = |expiry, prune_at| Downstream::PrunePending {
        expiry: at(expiry),
        prune_at: at(prune_at),
    };
    let join = |expiry| ReceiveJoin { expiry: at(expiry) };
    let prune = |prune_at| ReceivePrune { prune_at: at(prune_at) };
    for (mut state, event, next, action) in [
        (NoInfo, join(9), joined(9), None),
        (NoInfo, prune(3), NoInfo, None),
        (NoInfo, Timers(at(9)), NoInfo, None),
        (joined(9), join(20), joined(20), None),
        (joined(9), join(5), joined(9), None),
        (joined(9), prune(3), pending(9, 3), None),
        (joined(9), Timers(at(8)), joined(9), None),
        (joined(9), Timers(at(9)), NoInfo, None),
        (pending(9, 3), join(20), joined(20), None),
        (pending(9, 3), prune(4), pending(9, 3), None),
        (pending(9, 3), Timers(at(2)), pending(9, 3), None),
        (pending(9, 3), Timers(at(3)), NoInfo, Some(SendPruneEcho)),
        (pending(2, 3), Timers(at(2)), NoInfo, None),
    ] {
        let row = format!("{state:?} on {event:?}");
        assert_eq!((state.on(event), state), (action, next), "{row}");
    }
}

#[test]
fn figure_4_downstream_rpt() {
    use RptDownstream::{NoInfo, Prune, PrunePending, PrunePendingTmp, PruneTmp};
    use downstream::RptEvent::{EndOfMessage, ReceiveJoin, ReceivePrune, ReceiveSharedJoin, Timers};
    let [prune_at, expiry, later] = [3, 9, 20].map(at);
    let pruned = Prune { expiry };
    let pending = PrunePending { expiry, prune_at };
    let prune = ReceivePrune {
        expiry: later,
        prune_at: at(4),
    };
    for (mut state, event, next) in [
        (NoInfo, ReceiveSharedJoin, NoInfo),
        (NoInfo, ReceiveJoin, NoInfo),
        (NoInfo, ReceivePrune { expiry, prune_at }, pending),
        (NoInfo, EndOfMessage, NoInfo),
        (pruned, ReceiveSharedJoin, PruneTmp { expiry }),
        (pruned, ReceiveJoin, NoInfo),
        (pruned, prune, Prune { expiry: later }),
        (pruned, EndOfMessage, pruned),
        (pruned, Timers(at(8)), pruned),
        (pruned, Timers(expiry), NoInfo),
        (pending, ReceiveSharedJoin, PrunePendingTmp { expiry, prune_at }),
        (pending, ReceiveJoin, NoInfo),
        (pending, prune, pending),
        (pending, EndOfMessage, pending),
        (pending, Timers(at(2)), pending),
        (pending, Timers(prune_at), pruned),
        (PruneTmp { expiry }, prune, Prune { expiry: later }),
        (PruneTmp { expiry }, EndOfMessage, NoInfo),
        (
            PrunePendingTmp { expiry, prune_at },
            prune,
            PrunePending {
                expiry: later,
                prune_at,
            },
        ),
        (PrunePendingTmp { expiry, prune_at }, EndOfMessage, NoInfo),
    ] {
        let row = format!("{state:?} on {event:?}");
        state.on(event);
        assert_eq!(state, next, "{row}");
    }
}

#[test]
fn figures_5_and_6_upstream() {
    use Upstream::{Joined, NotJoined};
    use upstream::Event::{
        AssertChangesRpf, GenIdChanges, JoinDesired, JoinNotDesired, SeeJoin, SeePrune, TimerExpires,
    };
    let [a, b] = ["192.0.2.1", "192.0.2.2"].map(|address| NeighborId {
        link: LinkId(1),
        address: ip(address),
    });
    let target = |neighbor, time| Target {
        neighbor,
        join_at: at(time),
    };
    let joined = |neighbor, time| Joined(Some(target(neighbor, time)));
    let send = |join, prune| Send { join, prune };
    let nothing = Send::default();
    for (mut state, event, next, action) in [
        (
            NotJoined,
            JoinDesired(Some(target(a, 60))),
            joined(a, 60),
            send(Some(a), None),
        ),
        (NotJoined, JoinDesired(None), Joined(None), nothing),
        (NotJoined, JoinNotDesired, NotJoined, nothing),
        (NotJoined, SeePrune { t_override: at(2) }, NotJoined, nothing),
        (joined(a, 60), JoinDesired(Some(target(a, 70))), joined(a, 60), nothing),
        (joined(a, 60), JoinNotDesired, NotJoined, send(None, Some(a))),
        (
            joined(a, 60),
            TimerExpires { t_periodic: at(120) },
            joined(a, 120),
            send(Some(a), None),
        ),
        (
            joined(a, 60),
            SeeJoin { t_joinsuppress: at(80) },
            joined(a, 80),
            nothing,
        ),
        (joined(a, 60), SeeJoin { t_joinsuppress: at(9) }, joined(a, 60), nothing),
        (joined(a, 60), SeePrune { t_override: at(2) }, joined(a, 2), nothing),
        (joined(a, 1), SeePrune { t_override: at(2) }, joined(a, 1), nothing),
        (joined(a, 60), GenIdChanges { t_override: at(2) }, joined(a, 2), nothing),
        (joined(a, 60), AssertChangesRpf(target(b, 2)), joined(b, 2), nothing),
        (joined(a, 1), AssertChangesRpf(target(b, 2)), joined(b, 1), nothing),
        (
            joined(a, 60),
            JoinDesired(Some(target(b, 70))),
            joined(b, 70),
            send(Some(b), Some(a)),
        ),
        (joined(a, 60), JoinDesired(None), Joined(None), send(None, Some(a))),
        (
            Joined(None),
            JoinDesired(Some(target(b, 70))),
            joined(b, 70),
            send(Some(b), None),
        ),
    ] {
        let row = format!("{state:?} on {event:?}");
        assert_eq!((state.on(event), state), (action, next), "{row}");
    }
}

#[test]
fn figure_7_upstream_rpt() {
    use RptUpstream::{NotPruned, Pruned, RptNotJoined};
    use upstream::RptEvent::{PruneDesired, PruneNotDesired, RpfReturns, RptJoinNotDesired, SeeJoin, SeePrune, Timers};
    let quiet = NotPruned { override_at: None };
    let overriding = |time| NotPruned {
        override_at: Some(at(time)),
    };
    let t_override = at(2);
    for (mut state, event, next, action) in [
        (RptNotJoined, PruneDesired, Pruned, None),
        (RptNotJoined, PruneNotDesired, quiet, None),
        (RptNotJoined, RptJoinNotDesired, RptNotJoined, None),
        (Pruned, PruneDesired, Pruned, None),
        (Pruned, PruneNotDesired, quiet, Some(RptSend::Join)),
        (Pruned, RptJoinNotDesired, RptNotJoined, None),
        (Pruned, SeePrune { t_override }, Pruned, None),
        (overriding(2), PruneDesired, Pruned, Some(RptSend::Prune)),
        (overriding(2), PruneNotDesired, overriding(2), None),
        (overriding(2), RptJoinNotDesired, RptNotJoined, None),
        (overriding(2), Timers(at(1)), overriding(2), None),
        (overriding(2), Timers(at(2)), quiet, Some(RptSend::Join)),
        (quiet, SeePrune { t_override }, overriding(2), None),
        (overriding(1), SeePrune { t_override }, overriding(1), None),
        (overriding(2), SeeJoin, quiet, None),
        (quiet, RpfReturns { t_override }, overriding(2), None),
    ] {
        let row = format!("{state:?} on {event:?}");
        assert_eq!((state.on(event), state), (action, next), "{row}");
    }
}

fn metric(rpt_bit: bool, metric: u32, sender: u8) -> Metric {
    Metric {
        rpt_bit,
        preference: 1,
        metric,
        address: [192, 0, 2, sender].into(),
    }
}

/// Our own metric is 5, and the time is 100.
#[test]
fn figures_8_and_9_assert() {
    use Assert::{Loser, NoInfo, Winner};
    use assert::Event::{DataArrives, Receive, Review};
    use assert::Send::{Assert as SendAssert, AssertCancel};
    for is_shared in [false, true] {
        let from = |sender, cost| metric(is_shared, cost, sender);
        let other_tree = metric(!is_shared, 9, 1);
        let forwarding = Stance {
            is_shared,
            could_assert: true,
            tracking_desired: true,
            my_metric: from(10, 5),
        };
        let tracking = Stance {
            could_assert: false,
            my_metric: Metric::infinite(ip("192.0.2.10")),
            ..forwarding
        };
        let indifferent = Stance {
            tracking_desired: false,
            ..tracking
        };
        let [won, winning, winner_due] = [277, 200, 100].map(|time| Winner { timer: at(time) });
        let loser = |winner, time| Loser {
            winner,
            timer: at(time),
        };
        let losing = loser(from(1, 3), 200);
        let cancel = Metric::infinite(ip("192.0.2.1"));
        // An (S,G) Assert is none of the shared tree's business, while one of (*,G) is inferior to that of a source.
        let (after_other_tree, answer) = if is_shared {
            (NoInfo, None)
        } else {
            (won, Some(SendAssert))
        };
        for (mut state, event, stance, next, action) in [
            (NoInfo, Receive(from(1, 9)), forwarding, won, Some(SendAssert)),
            (NoInfo, Receive(from(1, 5)), forwarding, won, Some(SendAssert)),
            (NoInfo, Receive(other_tree), forwarding, after_other_tree, answer),
            (NoInfo, DataArrives, forwarding, won, Some(SendAssert)),
            (NoInfo, DataArrives, tracking, NoInfo, None),
            (NoInfo, Receive(from(11, 5)), forwarding, loser(from(11, 5), 280), None),
            (NoInfo, Receive(from(1, 9)), tracking, loser(from(1, 9), 280), None),
            (NoInfo, Receive(from(1, 3)), indifferent, NoInfo, None),
            (NoInfo, Receive(cancel), tracking, NoInfo, None),
            (winning, Review, forwarding, winning, None),
            (winner_due, Review, forwarding, won, Some(SendAssert)),
            (winning, Receive(from(1, 9)), forwarding, won, Some(SendAssert)),
            (winning, Receive(from(1, 3)), forwarding, loser(from(1, 3), 280), None),
            (
                winning,
                Receive(other_tree),
                forwarding,
                if is_shared { winning } else { won },
                answer,
            ),
            (winning, Review, tracking, NoInfo, Some(AssertCancel)),
            (losing, Receive(from(2, 1)), forwarding, loser(from(2, 1), 280), None),
            (losing, Receive(from(2, 4)), forwarding, losing, None),
            (losing, Receive(from(1, 4)), forwarding, loser(from(1, 4), 280), None),
            (losing, Receive(from(1, 9)), forwarding, NoInfo, None),
            (losing, Receive(cancel), tracking, NoInfo, None),
            (losing, Review, forwarding, losing, None),
            (loser(from(1, 3), 100), Review, forwarding, NoInfo, None),
            (losing, Review, indifferent, NoInfo, None),
            (loser(from(1, 9), 200), Review, forwarding, NoInfo, None),
        ] {
            let row = format!("{state:?} on {event:?} with {stance:?}");
            assert_eq!((state.on(at(100), event, stance), state), (action, next), "{row}");
        }
        for (mut state, next) in [(losing, NoInfo), (winning, winning)] {
            state.forget_winner();
            assert_eq!(state, next);
        }
    }
}
