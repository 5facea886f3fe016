//! Provider trees through a P router that runs FRR. `make frr-test` runs these.

use mcastd_vm_tests::pim::{Frr, Node, PimConfig};

use crate::pim::trees_join_loopbacks;
use crate::prelude::*;

const CORE: Family = Family::Ipv4;

fn start_frr(router: &Node, _: PimConfig) -> Frr {
    Frr::start(&router.host, &["lo", "to1", "to2", "spare"], &[], router.loopback(CORE))
}

#[apply(scenario)]
fn ssm_trees_cross_it() {
    trees_join_loopbacks(CORE, PimSsm, start_frr);
}

#[apply(scenario)]
fn shared_trees_meet_at_it() {
    trees_join_loopbacks(CORE, PimSm, start_frr);
}
