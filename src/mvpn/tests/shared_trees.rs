//! `rpt-spt`. The RP is in the site of PE 1.

use super::*;

fn network(inclusive: &str) -> Network {
    Network::new(&format!("rpt-spt-mode: rpt-spt, {}", sender(inclusive)))
}

impl Network {
    fn pim_joins(&mut self, n: u8, group: IpAddr, source: Option<IpAddr>, root: Option<IpAddr>) {
        let id = self.node(n).id("red");
        self.node(n).logic.on_pim_tree(id, TreeId { group, source }, root);
        self.settle();
    }

    fn join_shared_tree(&mut self, n: u8, plan: Plan) {
        self.want(n, "red", plan.group(1), Filter::any_source());
        self.pim_joins(n, plan.group(1), None, Some(plan.source(100)));
    }
}

#[test]
fn a_shared_tree_brings_every_source_until_its_last_viewer_leaves() {
    for (inclusive, plan) in INCLUSIVE.into_iter().zip(both().into_iter().cycle()) {
        let mut network = network(inclusive);
        let channel = asm(plan, 7, 1);
        network.tell(1, "red", plan.0, TransitEvent::Source(channel, true));
        network.join_shared_tree(2, plan);
        assert_eq!(network.viewers(1, "red", channel), [2]);
        assert!(matches!(network.routes(2, 6)[..], [Nlri::SharedTreeJoin(join)] if join.source == plan.source(100)));
        assert!(network.routes(2, 7).is_empty() && network.routes(1, 5).is_empty());
        assert!(network.viewers(1, "blue", channel).is_empty());

        network.want(2, "red", channel.group, Filter::default());
        assert!(network.routes(2, 6).is_empty() && network.reached(channel).is_empty());
    }
}

#[test]
fn one_pes_switch_moves_all_to_the_sources_pe_and_later_prunes_the_shared_tree() {
    let mut network = network(REPLICATE);
    let channel = asm(FOUR, 7, 1);
    let id = network.node(3).id("red");
    network
        .node(3)
        .logic
        .set_prefixes(id, FOUR.0, [channel.source.into()].into());
    network.join_shared_tree(2, FOUR);
    assert_eq!(network.viewers(1, "red", channel), [2]);

    // The RP joins the source. While it does, the source is not pruned.
    network.pim_joins(1, channel.group, Some(channel.source), Some(channel.source));
    assert_eq!(network.routes(3, 5).len(), 1);
    assert!(network.routes(2, 7).is_empty());
    network.run(10);
    assert_eq!(network.viewers(3, "red", channel), [1, 2]);
    assert!(network.viewers(1, "red", channel).is_empty() && !network.reached(channel).is_empty());

    network.pim_joins(2, channel.group, Some(channel.source), Some(channel.source));
    network.pim_joins(1, channel.group, Some(channel.source), None);
    network.run(2);
    assert!(!network.reached(channel).is_empty());
    network.run(2);
    assert!(network.reached(channel).is_empty() && !network.reached(asm(FOUR, 8, 1)).is_empty());

    network.pim_joins(2, channel.group, Some(channel.source), None);
    assert!(network.routes(3, 5).is_empty());
    assert_eq!(network.viewers(1, "red", channel), [2]);
}

#[test]
fn the_shared_tree_fills_in_until_the_first_packet_from_the_sources_pe() {
    let mut network = network(REPLICATE);
    let channel = asm(FOUR, 7, 1);
    let id = network.node(3).id("red");
    network
        .node(3)
        .logic
        .set_prefixes(id, FOUR.0, [channel.source.into()].into());
    network.join_shared_tree(2, FOUR);
    network.pim_joins(2, channel.group, Some(channel.source), Some(channel.source));
    let admission = &network.nodes[&2].admissions[&id];
    let verdicts = [1, 3, 1].map(|n| admission.take_from_core(channel, ProviderTunnelId::Label(16), pe(n)));
    assert_eq!(
        verdicts,
        [Verdict::Deliver, Verdict::Deliver, Verdict::Duplicate].map(Some)
    );
}

#[test]
fn the_join_follows_the_rp_and_the_route_to_it() {
    let mut network = network(REPLICATE);
    let channel = asm(FOUR, 7, 1);
    network.join_shared_tree(2, FOUR);
    network.pim_joins(2, channel.group, None, Some(FOUR.source(50)));
    assert!(matches!(network.routes(2, 6)[..], [Nlri::SharedTreeJoin(join)] if join.source == FOUR.source(50)));
    assert_eq!(network.viewers(1, "red", channel), [2]);

    network.set_prefix(1, "red", None);
    network.settle();
    assert!(network.routes(2, 6).is_empty());
    network.set_prefix(3, "red", Some(8));
    network.settle();
    assert_eq!(network.viewers(3, "red", channel), [2]);
}

#[test]
fn a_tree_that_max_flows_holds_back_is_joined_when_there_is_room() {
    let mut network = network(REPLICATE);
    network.reload(
        2,
        &[vpn(
            "red",
            &format!("rpt-spt-mode: rpt-spt, max-flows: 1, {}", sender(REPLICATE)),
        )],
    );
    network.join_shared_tree(2, FOUR);
    let second = asm(FOUR, 7, 2);
    network.want(2, "red", second.group, Filter::any_source());
    network.pim_joins(2, second.group, None, Some(FOUR.source(100)));
    assert!(network.viewers(1, "red", second).is_empty());
    network.pim_joins(2, FOUR.group(1), None, None);
    assert_eq!(network.viewers(1, "red", second), [2]);
}
