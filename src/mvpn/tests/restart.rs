//! PEs whose process is replaced.

use mcastd_config::RouteDistinguisher;

use super::*;
use crate::mvpn::bindings::Bindings;
use crate::wire::bgp::{SelectiveRoute, Selector};

const SAMPLE: &str = include_str!("saved-edge-1.json");

impl Network {
    pub(super) fn graceful(multicast: &str, seed: u64) -> Self {
        let mut net = Self::seeded(multicast, seed);
        for n in 1..=3 {
            net.node(n).logic.speaker.preserve_forwarding();
        }
        // The capability changes only with a new session.
        for n in 1..=3 {
            net.wires.reset(pe(n));
        }
        net.run(10);
        net
    }

    pub(super) fn saved(&self, n: u8) -> String {
        serde_json::to_string(&self.nodes[&n].logic.save(self.now)).unwrap()
    }

    /// The new process has all that the daemon would tell it at its start, and has heard from no neighbour.
    pub(super) fn restart(&mut self, n: u8, saved: &str, config: Rc<Config>) {
        let mut node = Node::new(n);
        node.logic.speaker.preserve_forwarding();
        node.logic.configure(self.now, config.bgp.as_ref().unwrap(), &[]);
        node.logic.configure_mpls(self.now, &config.mpls);
        let saved = serde_json::from_str(saved).unwrap();
        node.logic
            .resume(self.now, config.bgp.as_ref().unwrap(), &config.vpns, saved);
        node.logic.mpls_mut().set_links(self.now, core_links(pe(n)));
        self.lan.forget(pe(n));
        node.config = config;
        self.nodes.insert(n, node);
        self.wires.forget(pe(n));
        for name in ["red", "blue"] {
            self.attach(n, name);
            self.set_prefix(n, name, (n == 1).then_some(8));
        }
        for (channel, viewers) in self.guarded.clone() {
            if viewers.contains(&n) {
                let filter = Filter::include(vec![channel.source].into());
                let wanted = TransitEvent::Wanted(channel.group, filter.into());
                self.tell(n, "red", Family::of(channel.group), wanted);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn restarts_move_no_flow_and_interrupt_none(
        (inclusive, selective, seed) in (0..3usize, 0..3usize, any::<u64>()),
        restarts in prop::collection::vec(prop::sample::subsequence(vec![1, 2, 3], 1..=3), 1..4),
    ) {
        let item = format!("{}, switch-threshold: 100", SELECTIVE[selective]);
        let mut net = Network::graceful(&with_selective(INCLUSIVE[inclusive], "switch-delay-time: 3", &[&item]), seed);
        // In this order, the pool's groups are not those that a new process would give them.
        let channels = [3, 2, 1].map(|group| ssm(FOUR, 1, group));
        for (channel, kbps) in channels.into_iter().zip([500, 500, 10]) {
            net.traffic.insert(channel, (kbps, 0));
            net.guard(channel, &[2]);
            net.run(6);
        }
        let copies = |net: &Network| channels.map(|channel| net.copies(1, "red", channel));
        let before = copies(&net);
        prop_assert_eq!(net.routes(1, 3).len(), 2);

        for together in restarts {
            for n in together {
                let config = net.nodes[&n].config.clone();
                net.restart(n, &net.saved(n), config);
            }
            net.settle();
            prop_assert_eq!(&copies(&net), &before);
            net.run(200);
            prop_assert_eq!(&copies(&net), &before);
        }
    }
}

#[test]
fn a_vpn_that_gets_anothers_group_with_a_restart_waits_until_no_pe_can_have_the_old_routes() {
    let group = |last: &str| sender(&INCLUSIVE[1].replace("NUMBER", last));
    let mut net = Network::graceful(&group("NUMBER"), 1);
    let channel = ssm(FOUR, 1, 1);
    net.watch(2, channel);
    net.want(2, "blue", channel.group, Filter::include(vec![channel.source].into()));

    let swapped = configuration(1, &[vpn("red", &group("4")), vpn("blue", &group("3"))]);
    net.restart(1, &net.saved(1), swapped.into());
    for _ in 0..44 {
        net.run(1);
        assert_eq!(net.copies(1, "red", channel), []);
    }
    net.run(1);
    net.guard(channel, &[2]);

    // The wait is over for good.
    let config = net.nodes[&1].config.clone();
    net.restart(1, &net.saved(1), config);
    net.run(1);
}

#[test]
fn a_vpn_that_gets_anothers_device_with_a_restart_does_not_send_its_queue() {
    let config = |red: &str, blue: &str| {
        let with_device =
            |name, device| vpn(name, &sender(REPLICATE)).replace("rd: auto", &format!("interface: {device}, rd: auto"));
        configuration(1, &[with_device("red", red), with_device("blue", blue)])
    };
    let mut net = Network::graceful(&sender(REPLICATE), 1);
    let channel = ssm(FOUR, 1, 1);
    net.watch(2, channel);
    net.restart(1, &net.saved(1), config("mvpn-blue", "mvpn-red").into());
    net.run(1);
    assert_eq!(net.reached(channel), [0; 0]);
    net.run(1);
    assert_eq!(net.viewers(1, "red", channel), [2]);
}

#[test]
fn a_flow_stays_on_the_inclusive_tunnel_while_its_leaf_cannot_hear_of_the_selective_one() {
    let item = format!("{}, switch-threshold: 100", SELECTIVE[1]);
    let mut net = Network::graceful(&with_selective(REPLICATE, "switch-delay-time: 3", &[&item]), 1);
    let channel = ssm(FOUR, 1, 1);
    net.guard(channel, &[2]);
    net.wires.reset(pe(2));
    net.settle();
    net.wires.cut_off.insert(pe(2));
    net.traffic.insert(channel, (500, 0));
    net.run(8);
    assert_eq!((net.routes(1, 3).len(), net.reached(channel)), (1, vec![2, 3]));
    net.wires.cut_off.clear();
    net.run(12);
    assert_eq!(net.reached(channel), [2]);
}

#[test]
fn leaf_labels_that_collide_keep_their_owners() {
    let route = |number: u16| SelectiveRoute {
        root: pe(1),
        selector: Selector::default(),
        rd: RouteDistinguisher::of_address([192, 0, 2, 1].into(), number),
    };
    let mut first = Bindings::default();
    let labels: Vec<_> = (0..5000).map(|n| first.leaf_label(Family::Ipv4, route(n))).collect();
    let in_reverse = |mut bindings: Bindings| {
        let backwards: Vec<_> = (0..5000)
            .rev()
            .map(|n| bindings.leaf_label(Family::Ipv4, route(n)))
            .collect();
        Vec::from_iter(backwards.into_iter().rev())
    };
    assert_ne!(in_reverse(Bindings::default()), labels, "no two collide");
    let mut second = Bindings::default();
    second.inherited_labels = first.leaf_labels;
    assert_eq!(in_reverse(second), labels);
}

#[test]
fn the_first_saved_form_is_read_whole() {
    let item = format!("{}, switch-threshold: 100", SELECTIVE[1]);
    let mut net = Network::graceful(&with_selective(REPLICATE, "switch-delay-time: 3", &[&item]), 1);
    let channel = ssm(FOUR, 1, 1);
    let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    let config = net.nodes[&1].config.clone();
    net.restart(1, SAMPLE, config);
    let bindings = &mut net.node(1).logic.resources.bindings;
    bindings.leaf_labels = bindings.inherited_labels.clone();
    assert_eq!(json(&net.saved(1)), json(SAMPLE));

    net.wires.cut_off.insert(pe(1));
    net.settle();
    assert_eq!(
        net.flows(1)[0].tunnel.and_then(|(_, selector)| selector?.group),
        Some(channel.group)
    );
}
