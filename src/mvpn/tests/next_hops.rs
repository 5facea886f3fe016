//! PEs that the core has no route to.

use super::*;

impl Network {
    fn set_unrouted(&mut self, n: u8, others: &[u8]) {
        let node = self.node(n);
        node.unrouted = others.iter().map(|&other| pe(other)).collect();
        node.logic.on_core_route("192.0.2.0/24".parse().unwrap());
        self.run(2);
    }
}

#[test]
fn a_pe_without_a_route_is_not_chosen() {
    let mut net = Network::new(&sender(REPLICATE));
    net.set_unrouted(2, &[3]);
    net.set_prefix(3, "red", Some(4));
    let channel = ssm(FOUR, 1, 1);
    net.watch(2, channel);
    let choice = |net: &Network| (net.flows(2)[0].upstream, net.flows(2)[0].fault);
    assert_eq!(
        (choice(&net), net.viewers(1, "red", channel)),
        ((Some(pe(1)), None), vec![2])
    );

    net.set_unrouted(2, &[1, 3]);
    assert_eq!(
        (choice(&net), net.routes(2, 7)),
        ((None, Some(FlowFault::UnreachablePe)), vec![])
    );

    net.set_unrouted(2, &[]);
    assert_eq!(
        (choice(&net), net.viewers(3, "red", channel)),
        ((Some(pe(3)), None), vec![2])
    );
}
