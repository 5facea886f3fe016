use super::mvpn::{ON, inclusive, instance, instances, red, selective};
use super::*;

const LDP: &str = "ldp: {interface: [{name: core}]}";
const RSVP: &str = "rsvp-te: {interface: [{name: core}], template: [{name: video}]}";
const BIER: &str = "bier: {interface: [{name: core}], sub-domain: [{id: 0, bfr-id: 1}]}";

fn beside(protocol: &str, text: &str) -> String {
    text.replace("bgp: {", &format!("{protocol}, bgp: {{"))
}

#[test]
fn each_labelled_tunnel_loads_with_its_protocol_and_names_it_without() {
    for (kind, protocol) in [
        ("mldp-p2mp", LDP),
        ("mldp-mp2mp", LDP),
        ("rsvp-te-p2mp", RSVP),
        ("bier", BIER),
    ] {
        let (name, _) = protocol.split_once(':').unwrap();
        for text in [inclusive, selective].map(|tunnel| tunnel(&format!("tunnel-type: {kind}"))) {
            assert_eq!(
                Vec::from_iter(load(&beside(protocol, &text)).mpls.interfaces()),
                ["core"]
            );
            assert_refused(&text, &format!("needs `{name}`"));
        }
    }
    assert_refused(&red("signaling-mode: mldp-in-band"), "needs `ldp`");
}

#[test]
fn an_ldp_password_is_not_in_the_public_tree() {
    let config = load(&beside(
        "ldp: {interface: [{name: core}], neighbor: [{address: 192.0.2.2, password: sesame}]}",
        &red(ON),
    ));
    let key = config.mpls.ldp.as_ref().unwrap().key_of([192, 0, 2, 2].into()).unwrap();
    assert!(key.expose() == b"sesame" && !config.public_json.contains("sesame"));
}

#[test]
fn what_cannot_work_is_refused() {
    let two = |one: &str, other: &str| {
        let multicast = |tunnel| format!("{ON}, mvpn-ipmsi-tunnel-ipv4: {{{tunnel}}}");
        instances(&[
            instance("red", "0:1:1", &multicast(one)),
            instance("blue", "0:1:2", &multicast(other)),
        ])
    };
    let common = "tunnel-type: mldp-mp2mp, mp2mp-root: 192.0.2.9, mp2mp-lsp-id: 1";
    let group = "tunnel-type: pim-ssm, ssm-default-group-addr: 232.1.1.1";
    let shared_group = format!("{group}, shared-tunnel: 1");
    let all = [LDP, RSVP, BIER].join(", ");
    load(&two(&shared_group, &shared_group));
    for (text, expected) in [
        (
            inclusive("tunnel-type: rsvp-te-p2mp, rsvp-te-p2mp-template: audio"),
            "no `template` of this name",
        ),
        (
            inclusive("tunnel-type: bier, inclusive-sub-domain-id: 1"),
            "the sub-domain 1",
        ),
        (
            inclusive("tunnel-type: bier, inclusive-bitstring-length: 100"),
            "one of 64, 128",
        ),
        (inclusive("tunnel-type: mldp-mp2mp, shared-tunnel: 1"), "can be shared"),
        (inclusive("tunnel-type: mldp-mp2mp, mp2mp-lsp-id: 1"), "need each other"),
        (
            selective("tunnel-type: bier, explicit-tracking-mode: no-leaf-info-required"),
            "know its leaves",
        ),
        (
            red("signaling-mode: mldp-in-band, rpt-spt-mode: rpt-spt"),
            "no shared trees",
        ),
        (two(common, common), "has this `mp2mp-root`"),
        (two(group, &shared_group), "same provider groups"),
        (
            two("tunnel-type: mldp-p2mp, shared-tunnel: 1", &shared_group),
            "other settings",
        ),
    ] {
        assert_refused(&beside(&all, &text), expected);
    }
    for (protocol, expected) in [
        ("ldp: {transport-address: '2001:db8::1'}", "an IPv4 unicast address"),
        (
            "rsvp-te: {template: [{name: a, setup-priority: 1, hold-priority: 2}]}",
            "preempt each other",
        ),
        ("bier: {sub-domain: [{id: 0}]}", "`bfr-id` is missing"),
    ] {
        assert_refused(&beside(protocol, &red(ON)), expected);
    }
    assert_refused(
        &format!("routing: {{control-plane-protocols: {{{LDP}}}}}"),
        "needs `bgp`",
    );
}
