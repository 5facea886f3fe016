use super::*;

#[test]
fn each_kind_of_inclusive_tunnel_reaches_every_pe_and_only_viewers_get_the_flow() {
    for (inclusive, plan) in INCLUSIVE
        .into_iter()
        .flat_map(|inclusive| both().map(|plan| (inclusive, plan)))
    {
        let mut network = Network::new(&sender(inclusive));
        let channel = ssm(plan, 1, 1);
        assert_eq!(network.reached(channel), [0; 0]);
        network.watch(2, channel);
        assert_eq!(
            (network.reached(channel), network.viewers(1, "red", channel)),
            (vec![2, 3], vec![2])
        );
        assert_eq!(network.copies(1, "blue", channel), []);
        network.watch(3, channel);
        network.want(2, "red", channel.group, Filter::default());
        assert_eq!(network.viewers(1, "red", channel), [3]);
        network.want(3, "red", channel.group, Filter::default());
        assert_eq!((network.reached(channel), network.routes(3, 7)), (vec![], vec![]));
    }
}

#[test]
fn an_any_source_viewer_follows_the_active_sources_that_it_does_not_block() {
    for plan in both() {
        let mut network = Network::new(&sender(REPLICATE));
        network.want(2, "red", plan.group(1), plan.exclude(&[2]));
        let site_local = Channel {
            group: ip(plan.0.pick("239.255.255.250", "ff05::c")),
            source: plan.source(1),
        };
        for channel in [
            asm(plan, 1, 1),
            asm(plan, 2, 1),
            asm(plan, 999, 1),
            ssm(plan, 1, 1),
            site_local,
        ] {
            network.tell(1, "red", plan.0, TransitEvent::Source(channel, true));
        }
        network.settle();
        assert_eq!((network.routes(1, 5).len(), network.routes(2, 7).len()), (2, 1));
        assert_eq!(
            [1, 2].map(|source| network.viewers(1, "red", asm(plan, source, 1))),
            [vec![2], vec![]]
        );
        network.tell(1, "red", plan.0, TransitEvent::Source(asm(plan, 1, 1), false));
        network.settle();
        assert_eq!(network.routes(2, 7), []);
    }
}

#[test]
fn the_longest_prefix_wins_then_the_highest_pe_and_the_other_takes_over() {
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    let senders = |network: &Network| [1, 3].map(|n| network.viewers(n, "red", channel) == [2]);
    network.watch(2, channel);
    for (host_bits, expected) in [(9, [true, false]), (8, [false, true])] {
        network.set_prefix(3, "red", Some(host_bits));
        network.settle();
        assert_eq!(senders(&network), expected);
    }
    network.wires.cut_off.insert(pe(3));
    network.run(31);
    assert_eq!(senders(&network), [true, false]);
    network.wires.cut_off.clear();
    network.run(10);
    assert_eq!(senders(&network), [false, true]);
    network.set_prefix(2, "red", Some(8));
    network.settle();
    assert_eq!(
        (network.routes(2, 7), network.flows(2).len()),
        (vec![], 0),
        "the source is now in the viewer's own site"
    );
}

#[test]
fn a_copy_from_the_wrong_pe_is_discarded() {
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    network.watch(2, channel);
    // PE 1 does not hear that the join has moved.
    network.wires.cut_off.insert(pe(1));
    network.set_prefix(3, "red", Some(8));
    network.settle();
    assert_eq!(network.reached(channel), [2, 3]);
    assert_eq!([1, 3].map(|n| network.viewers(n, "red", channel)), [vec![], vec![2]]);
}

#[test]
fn a_running_flow_stays_with_its_pe_until_a_better_one_has_had_time() {
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    network.watch(2, channel);
    network.nodes[&2].admissions[&network.nodes[&2].id("red")]
        .get(channel)
        .unwrap()
        .packets
        .add(1);
    network.set_prefix(3, "red", Some(8));
    for (duration, expected) in [(0, [vec![2], vec![]]), (1, [vec![], vec![2]])] {
        network.run(duration);
        assert_eq!([1, 3].map(|n| network.viewers(n, "red", channel)), expected);
        assert_eq!(
            (network.copies(3, "red", channel).len(), network.routes(2, 7).len()),
            (2, 2 - duration as usize)
        );
    }
}

#[test]
fn a_site_joins_no_more_than_its_limit_and_the_rest_when_there_is_room() {
    let mut network = Network::new(&format!("max-flows: 2, {}", sender(REPLICATE)));
    for group in [3, 2, 1] {
        network.watch(2, ssm(FOUR, 1, group));
    }
    assert_eq!(
        Vec::from_iter(network.flows(2).iter().map(|flow| flow.fault)),
        [Some(FlowFault::MaxFlows), None, None]
    );
    network.want(2, "red", FOUR.ssm_group(3), Filter::default());
    assert_eq!(
        (network.routes(2, 7).len(), network.viewers(1, "red", ssm(FOUR, 1, 1))),
        (2, vec![2])
    );
}

#[test]
fn a_flow_that_no_tunnel_can_bring_says_so() {
    let mut network = Network::new(&sender(REPLICATE));
    network.reload(2, &[vpn("red", &sender(INCLUSIVE[1]))]);
    network.watch(2, ssm(FOUR, 1, 1));
    assert_eq!(
        (network.reached(ssm(FOUR, 1, 1)), network.flows(2)[0].fault),
        (vec![3], Some(FlowFault::NoUsableTunnel))
    );
}

#[test]
fn hashing_spreads_a_sources_groups_over_its_pes() {
    let mut network = Network::new(&format!("upstream-selection: hash, {}", sender(REPLICATE)));
    network.set_prefix(3, "red", Some(8));
    for group in 1..=2 {
        network.watch(2, ssm(FOUR, 1, group));
    }
    let sum = 198 ^ 18 ^ 1 ^ 232;
    assert_eq!(
        Vec::from_iter(network.flows(2).iter().map(|flow| flow.upstream)),
        [1, 2].map(|n| Some(pe(1 + (sum ^ n) % 2 * 2)))
    );
}

#[test]
fn only_a_sender_site_with_a_common_route_target_is_joined() {
    let separate = "mvpn-route-targets: {mvpn-route-target: [{mvpn-rt-type: import-extcommunity, mvpn-rt-value: '7:7'}, \
                    {mvpn-rt-type: export-extcommunity, mvpn-rt-value: '7:7'}]}";
    let mut network = Network::new(&sender(REPLICATE));
    let channel = ssm(FOUR, 1, 1);
    for n in [2, 3] {
        network.watch(n, channel);
    }
    for n in [1, 2] {
        network.reload(n, &[vpn("red", &format!("{separate}, {}", sender(REPLICATE)))]);
    }
    network.settle();
    assert_eq!(network.reached(channel), [2]);
    network.reload(1, &[vpn("red", &sender(REPLICATE).replace("true", "false"))]);
    network.settle();
    assert_eq!(
        (network.reached(channel), network.flows(2)[0].fault),
        (vec![], Some(FlowFault::NoUpstreamPe))
    );
}

#[test]
fn a_reload_adds_and_removes_vpns_without_touching_the_others() {
    for inclusive in INCLUSIVE {
        let mut network = Network::new(&sender(inclusive));
        let channel = ssm(FOUR, 1, 1);
        network.guard(channel, &[2]);
        let [red, blue] = ["red", "blue"].map(|name| vpn(name, &sender(inclusive)));
        network.want(2, "blue", channel.group, FOUR.include(&[1]));
        network.reload(2, std::slice::from_ref(&red));
        network.run(1);
        assert_eq!(
            (network.copies(1, "blue", channel), network.routes(2, 1).len()),
            (vec![], 2)
        );
        network.reload(2, &[blue, red]);
        network.attach(2, "blue");
        network.want(2, "blue", channel.group, FOUR.include(&[1]));
        assert_eq!(network.viewers(1, "blue", channel), [2]);
    }
}

#[test]
fn provider_groups_that_a_reload_swaps_rest_before_they_are_used() {
    let mut network = Network::new(&sender(INCLUSIVE[1]));
    let channel = ssm(FOUR, 1, 1);
    for name in ["red", "blue"] {
        network.want(2, name, channel.group, FOUR.include(&[1]));
    }
    network.wires.cut_off.insert(pe(2));
    network.reload(
        1,
        &[("red", "4"), ("blue", "3")]
            .map(|(name, number)| vpn(name, &sender(&INCLUSIVE[1].replace("NUMBER", number)))),
    );
    // Each second checks that nothing crosses, while PE 2 still has the old routes.
    for _ in 0..40 {
        network.run(1);
        assert_eq!(
            ["red", "blue"].map(|name| network.viewers(1, name, channel).len()),
            [0, 0]
        );
    }
    network.wires.cut_off.clear();
    network.run(10);
    assert_eq!(
        ["red", "blue"].map(|name| network.viewers(1, name, channel)),
        [[2], [2]]
    );
}

#[test]
fn every_table_can_be_continued_after_any_row() {
    let mut network = Network::new(&with_selective(REPLICATE, "", &[REPLICATE]));
    network.set_prefix(2, "red", Some(12));
    for group in 1..=3 {
        network.watch(2, ssm(FOUR, 1, group));
        network.watch(1, ssm(FOUR, 300, group));
    }
    let logic = &network.nodes[&1].logic;
    let id = network.nodes[&1].id("red");
    let routes = std::iter::successors(logic.routes_after(None).next(), |row| {
        logic.routes_after(Some((row.destination, row.neighbor))).next()
    });
    assert_eq!(
        routes.count(),
        logic.speaker.exports().len() + logic.speaker.received().len()
    );
    let tunnel = |last| logic.tunnels_after(id, Family::Ipv4, last).next();
    assert_eq!(
        std::iter::successors(tunnel(None), |row| tunnel(Some(row.key))).count(),
        1 + 3 + 2 + 3
    );
    let flow = |last| logic.flows_after(id, Family::Ipv4, last).next();
    assert_eq!(
        std::iter::successors(flow(None), |row| flow(Some((row.role, row.channel)))).count(),
        6
    );
}

/// All that the model's steps can touch, each with its VPN.
fn every_flow(plan: Plan) -> Vec<(&'static str, Channel)> {
    let mut flows = Vec::new();
    for name in ["red", "blue"] {
        for source in 1..=4 {
            for group in 1..=2 {
                flows.push((name, ssm(plan, source, group)));
                flows.push((name, asm(plan, source, group)));
            }
        }
    }
    flows
}

proptest! {
    #![proptest_config(seeded(96))]

    /// PEs 1 and 3 may have the sources. Whatever happens, PE 2's viewers get what they want once, and from one PE.
    #[test]
    fn delivery_equals_a_naive_model_and_nothing_is_left_behind(
        (family, seed) in (any_family(), any::<u64>()),
        inclusive in prop::sample::select([&INCLUSIVE[..3], &LABELLED, &SHARED].concat()),
        selective in prop::sample::select([&SELECTIVE[..3], &LABELLED].concat()),
        wildcard in prop::sample::select(&["source-group", "star-star", "star-group", "source-star"][..]),
        steps in prop::collection::vec((0..8u8, any::<bool>(), 1..=2u32, few_sources(), any::<bool>()), 1..14),
    ) {
        let item = format!("{selective}, switch-wildcard-mode: {wildcard}");
        let mut network = Network::seeded(&with_selective(inclusive, "tunnel-limit: 3", &[&item]), seed);
        let plan = Plan(family);
        let mut wanted = BTreeMap::new();
        let mut homes = BTreeSet::from([("red", 1), ("blue", 1)]);
        let mut active = BTreeSet::new();
        for (event, is_red, n, sources, flag) in steps {
            let name = if is_red { "red" } else { "blue" };
            let home = 2 * n as u8 - 1;
            match event {
                0..4 => {
                    let group = if event < 2 { plan.ssm_group(n) } else { plan.group(n) };
                    let filter = if event == 3 { plan.exclude(&sources) } else { plan.include(&sources) };
                    network.want(2, name, group, filter.clone());
                    wanted.insert((name, group), filter);
                }
                4 | 5 => {
                    let channel = asm(plan, 1 + sources.len() as u32 % 4, n);
                    for n in [1, 3] {
                        network.tell(n, name, family, TransitEvent::Source(channel, flag));
                    }
                    if flag {
                        active.insert((name, channel));
                    } else {
                        active.remove(&(name, channel));
                    }
                }
                6 => {
                    network.set_prefix(home, name, flag.then_some(8));
                    if flag {
                        homes.insert((name, home));
                    } else {
                        homes.remove(&(name, home));
                    }
                }
                _ => network.run(4),
            }
            network.settle();
            for (name, channel) in every_flow(plan) {
                for from in [1, 3] {
                    let filter = wanted.get(&(name, channel.group)).cloned().unwrap_or_default();
                    let is_known = filter.mode == crate::membership::FilterMode::Include || active.contains(&(name, channel));
                    let is_chosen = homes.iter().rfind(|(vpn, _)| *vpn == name) == Some(&(name, from));
                    let expected = Vec::from_iter((filter.admits(channel.source) && is_known && is_chosen).then_some(2));
                    prop_assert_eq!(network.viewers(from, name, channel), expected, "{} {:?} from {}", name, channel, from);
                }
            }
        }
        for n in 1..=3 {
            network.reload(n, &[]);
        }
        network.run(4);
        for node in network.nodes.values() {
            prop_assert!(node.logic.routes_after(None).next().is_none() && node.core_groups.is_empty());
            prop_assert!(node.logic.resources.is_empty());
        }
    }
}
