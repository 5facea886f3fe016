//! The RP of a group: static, embedded, and from the bootstrap router.

use ipnet::IpNet;

use super::*;
use crate::pim::bootstrap::{MAX_RANGES, MAX_ZONES};
use crate::pim::rp::{embedded_rp, hash_rank};
use crate::testing::{acl, ip};
use crate::wire::pim::{Bootstrap, CandidateRp, GroupRange};

/// Each RP is a number and a priority.
fn range(plan: Plan, groups: IpNet, rps: &[(u32, u8)]) -> GroupRange {
    let candidate = |&(number, priority)| CandidateRp {
        address: plan.source(number),
        holdtime: 150,
        priority,
    };
    GroupRange {
        groups,
        is_bidirectional: false,
        is_scope_zone: false,
        rp_count: rps.len() as u8,
        rps: rps.iter().map(candidate).collect(),
    }
}

fn wide(plan: Plan) -> IpNet {
    IpNet::new_assert(plan.group(0), 16)
}

/// The BSRs 1 and 3 are both behind neighbour 1 of `TO_SOURCE`.
fn bootstrap(bench: &mut Bench, bsr: u32, bsr_priority: u8, ranges: Vec<GroupRange>) {
    bench.route(bench.plan.source(3), TO_SOURCE, Some(1));
    let message = Bootstrap {
        no_forward: false,
        fragment_tag: bench.now.since(at(0)).as_secs() as u16,
        hash_mask_len: 30,
        bsr_priority,
        bsr: bench.plan.source(bsr),
        ranges,
    };
    bench.receive(TO_SOURCE, 1, Message::Bootstrap(message));
}

fn rp(bench: &Bench) -> Option<u32> {
    let address = bench.router.rp_of(bench.plan.group(1))?.address;
    (0..200).find(|&number| bench.plan.source(number) == address)
}

#[test]
fn an_embedded_rp_is_taken_only_from_a_sound_address() {
    assert_eq!(
        embedded_rp(ip("ff7e:540:2001:db8:beef:feed::1")),
        Some(ip("2001:db8:beef:feed::5"))
    );
    assert_eq!(embedded_rp(ip("ff7e:120:2001:db8:dead::1")), Some(ip("2001:db8::1")));
    for group in [
        "ff3e:140:2001:db8::1",
        "ff7e:100:2001:db8::1",
        "ff7e:141:2001:db8::1",
        "ff7e:40:2001:db8::1",
    ] {
        assert_eq!(embedded_rp(ip(group)), None, "{group}");
    }
    for group in ["ff7e:140:fe80::1", "ff7e:140::1", "ff7e:140:ff0e::1", "239.1.1.1"] {
        assert_eq!(embedded_rp(ip(group)), None, "{group}");
    }
}

#[test]
fn the_hash_is_the_rfcs_formula() {
    let value = |group: u128, rp: u128| (1_103_515_245 * ((1_103_515_245 * group + 12_345) ^ rp) + 12_345) % (1 << 31);
    let rank = |group, length, rp| u128::from(hash_rank(ip(group), length, ip(rp)).0);
    assert_eq!(rank("239.1.1.7", 30, "192.0.2.6"), value(0xef01_0104, 0xc000_0206));
    let digest = 0x3ffe_0b00 ^ 0x0c18_0001 ^ 0x10;
    assert_eq!(rank("ff0e::7", 126, "3ffe:b00:c18:1::10"), value(0xff0e_0004, digest));
}

#[test]
fn the_longest_range_wins_then_the_priority_and_a_static_rp_only_if_it_overrides() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        bootstrap(
            &mut bench,
            1,
            64,
            vec![range(plan, wide(plan), &[(20, 9), (21, 1), (22, 5)])],
        );
        assert_eq!(rp(&bench), Some(21));
        let narrow = range(plan, plan.group(1).into(), &[(23, 200)]);
        bootstrap(&mut bench, 1, 64, vec![narrow.clone()]);
        assert_eq!(rp(&bench), Some(23));
        let is_bidirectional = true;
        bootstrap(
            &mut bench,
            1,
            64,
            vec![GroupRange {
                is_bidirectional,
                ..narrow
            }],
        );
        assert_eq!(rp(&bench), None);

        let mut settings = Bench::settings(plan, plan.source(30));
        settings.static_rps[0].overrides = true;
        settings.static_rps.push(StaticRp {
            address: plan.source(31),
            groups: Some(acl(&[(true, None, Some(plan.group(1)))])),
            ..settings.static_rps[0].clone()
        });
        bench.router.configure(settings);
        assert_eq!(
            (rp(&bench), bench.router.rp_of(plan.group(2)).map(|rp| rp.address)),
            (Some(31), Some(plan.source(30)))
        );
    }
}

/// The rows of RFC 5059 section 3.1.2.
#[test]
fn a_lesser_bsr_is_heard_only_once_the_preferred_one_has_timed_out() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        let only = |number| vec![range(plan, wide(plan), &[(number, 0)])];
        let forwarded = |bench: &mut Bench| bench.take(Kind::Bootstrap).len();
        bootstrap(&mut bench, 1, 64, only(20));
        assert_eq!((rp(&bench), forwarded(&mut bench)), (Some(20), 2));
        bench.wait(1);
        bootstrap(&mut bench, 3, 63, only(21));
        assert_eq!((rp(&bench), forwarded(&mut bench)), (Some(20), 0));
        bootstrap(&mut bench, 3, 64, only(22));
        assert_eq!((rp(&bench), forwarded(&mut bench)), (Some(22), 2));

        // The set is refreshed when the BSR times out, and lasts for one more holdtime.
        bench.wait(130 + 149);
        assert_eq!(rp(&bench), Some(22));
        bench.wait(1);
        assert_eq!(rp(&bench), Some(100));
        let is_scope_zone = true;
        bootstrap(
            &mut bench,
            1,
            0,
            vec![GroupRange {
                is_scope_zone,
                ..only(23).remove(0)
            }],
        );
        assert_eq!((rp(&bench), bench.router.rp_set.zones.len()), (Some(23), 2));
        bench.wait(130 + 1300);
        assert_eq!(bench.router.rp_set.zones.len(), 1);
    }
}

#[test]
fn a_range_waits_for_all_its_fragments_and_goes_with_a_count_of_zero() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        for (part, expected) in [((20, 1), 100), ((21, 2), 20)] {
            let rp_count = 2;
            bootstrap(
                &mut bench,
                1,
                64,
                vec![GroupRange {
                    rp_count,
                    ..range(plan, wide(plan), &[part])
                }],
            );
            assert_eq!(rp(&bench), Some(expected));
        }
        bench.wait(1);
        bootstrap(&mut bench, 1, 64, vec![range(plan, wide(plan), &[])]);
        assert_eq!(rp(&bench), Some(100));
    }
}

#[test]
fn only_the_way_to_the_bsr_counts_but_for_a_new_router_which_the_dr_tells() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        bootstrap(&mut bench, 100, 64, vec![range(plan, wide(plan), &[(20, 0)])]);
        assert_eq!(rp(&bench), Some(100));
        bootstrap(&mut bench, 1, 64, vec![range(plan, wide(plan), &[(20, 0)])]);
        bench.sent.clear();
        bench.hello(LAN, 2, Hello::default());
        bench.wait(1);
        let told = bench.take(Kind::Bootstrap).remove(0).message;

        for (age, expected) in [(0, 20), (60, 100)] {
            let mut other = Bench::new(plan);
            other.wait(age);
            other.receive(DOWN, 1, told.clone());
            assert_eq!((rp(&other), other.take(Kind::Bootstrap).len()), (Some(expected), 0));
        }
    }
}

#[test]
fn a_restart_keeps_the_rps_of_a_bsr_that_has_timed_out_for_as_long_as_they_last() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        bootstrap(&mut bench, 1, 64, vec![range(plan, wide(plan), &[(20, 0)])]);
        bench.wait(140);
        let saved = serde_json::to_string(&bench.router.save()).unwrap();
        bench.router = Bench::router(plan, bench.now);
        bench
            .router
            .restore(bench.now, serde_json::from_str(&saved).unwrap(), &bench.routes);
        bench.wait(139);
        assert_eq!(rp(&bench), Some(20));
        bench.wait(1);
        assert_eq!(rp(&bench), Some(100));
    }
}

#[test]
fn a_range_or_a_zone_too_many_is_counted() {
    for mut bench in Bench::both() {
        let plan = bench.plan;
        let single = |number: usize| range(plan, plan.group(number as u32).into(), &[(20, 0)]);
        bootstrap(&mut bench, 1, 64, (0..MAX_RANGES).map(single).collect());
        assert_eq!(bench.refusals(Reason::RpSetLimit), 0);
        bootstrap(&mut bench, 1, 64, vec![single(MAX_RANGES)]);
        assert_eq!(bench.refusals(Reason::RpSetLimit), 1);

        // The global zone is one of them.
        for number in 0..MAX_ZONES {
            let is_scope_zone = true;
            bootstrap(
                &mut bench,
                1,
                64,
                vec![GroupRange {
                    is_scope_zone,
                    ..single(number)
                }],
            );
        }
        assert_eq!(bench.refusals(Reason::RpSetLimit), 2);
    }
}
