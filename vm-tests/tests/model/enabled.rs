//! `enabled`, at each level that has it.

use crate::prelude::*;

/// `lan` is neither queried, heard nor served, while `lan2` is.
fn expect_only_lan2_served(family: Family, config: impl Into<Value>) {
    let edge = Edge::build();
    let [unheard, served] = [1, 2].map(|number| family.group(number));
    let _daemon = edge.start(config);
    edge.lan2.expect_query(family.unspecified());
    edge.tv1.report(&[Record::join(unheard), Record::join(served)]);
    edge.tv3.report(&[Record::join(served)]);
    let stream = edge.broadcast(served);
    edge.lan2.expect_stream(&stream);
    edge.expect_absent(&edge.lan, &stream);
    assert_eq!(edge.wan.records(unheard), []);
    assert!(edge.lan.queries(family.unspecified()).is_empty(), "lan was queried");
}

#[apply(both_families)]
fn a_disabled_instance_leaves_its_interfaces_alone(family: Family) {
    let disabled = json!({"global": {"enabled": false}, "interfaces": {"interface": [{"interface-name": "lan"}]}});
    expect_only_lan2_served(
        family,
        Model::without_lans(family)
            .downstream("lan2", json!({}))
            .instance("off", disabled),
    );
}

#[apply(both_families)]
fn a_disabled_downstream_is_left_alone(family: Family) {
    expect_only_lan2_served(family, Model::new(family).downstream("lan", json!({"enabled": false})));
}

#[apply(both_families)]
fn an_interface_whose_family_is_disabled_is_left_alone(family: Family) {
    let mut config = Value::from(Model::new(family));
    let lan = json!({"name": "lan", "type": "ethernetCsmacd", family.pick("ipv4", "ipv6"): {"enabled": false}});
    config["interfaces"] = json!({"interface": [lan]});
    expect_only_lan2_served(family, config);
}

#[apply(both_families)]
fn a_disabled_upstream_is_told_nothing_and_carries_nothing(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Model::new(family).upstream("wan", json!({"enabled": false})));
    edge.tv1.report(&[Record::join(group)]);
    let inward = edge.broadcast(group);
    inward.wait_for_more(4);
    let between_lans = edge.tv3.stream(edge.tv3.address(family), group);
    edge.lan.expect_stream(&between_lans);
    assert_eq!(edge.lan.numbers(&inward), [0; 0]);
    assert_eq!(edge.wan.numbers(&between_lans), [0; 0]);
    assert_eq!(edge.wan.records(group), []);
}
