use super::*;

const BGP: &str = "as: 65000, local-address: 192.0.2.1";
pub const ON: &str = "signaling-mode: bgp, auto-discovery-mode: bgp";

fn bgp(leaves: &str) -> String {
    format!("routing: {{control-plane-protocols: {{bgp: {{{leaves}}}}}}}\n")
}

pub fn instance(name: &str, rd: &str, multicast: &str) -> String {
    let targets = "unicast: {vpn-targets: {vpn-target: [{route-target: '0:65000:1', route-target-type: both}]}}";
    format!("{{name: {name}, l3vpn: {{rd: '{rd}', ipv4: {{{targets}, multicast: {{{multicast}}}}}}}}}")
}

pub fn instances(entries: &[String]) -> String {
    bgp(BGP) + &format!("network-instances: {{network-instance: [{}]}}", entries.join(", "))
}

pub fn red(multicast: &str) -> String {
    instances(&[instance("red", "0:65000:1", multicast)])
}

pub fn inclusive(leaves: &str) -> String {
    red(&format!("{ON}, mvpn-ipmsi-tunnel-ipv4: {{{leaves}}}"))
}

pub fn selective(leaves: &str) -> String {
    red(&format!(
        "{ON}, mvpn-spmsi-tunnels-ipv4: {{mvpn-spmsi-tunnel-ipv4: [{{{leaves}}}]}}"
    ))
}

#[test]
fn route_distinguishers_take_their_canonical_form() {
    for (written, canonical, bytes) in [
        ("0:65000:70000", "0:65000:70000", [0, 0, 0xfd, 0xe8, 0, 1, 0x11, 0x70]),
        ("65000:1", "0:65000:1", [0, 0, 0xfd, 0xe8, 0, 0, 0, 1]),
        ("192.0.2.1:5", "1:192.0.2.1:5", [0, 1, 192, 0, 2, 1, 0, 5]),
        ("70000:5", "2:70000:5", [0, 2, 0, 1, 0x11, 0x70, 0, 5]),
        ("6:0A:00:00:00:00:01", "6:0a:00:00:00:00:01", [0, 6, 10, 0, 0, 0, 0, 1]),
    ] {
        let config = load(&instances(&[instance("red", written, ON)]));
        assert!(
            config.json.contains(&format!(r#""rd":"{canonical}""#)),
            "{}",
            config.json
        );
        assert_eq!(config.vpns[0].rd.unwrap().0, bytes);
    }
    for wrong in ["0:70000:1", "1:192.0.2.1:70000", "70000:70000", "red", "6:1:2"] {
        assert_refused(
            &instances(&[instance("red", wrong, ON)]),
            "a route distinguisher of the form",
        );
    }
}

#[test]
fn a_key_is_in_neither_state_nor_errors() {
    let with_key = |key: &str| bgp(&format!("{BGP}, neighbor: [{{address: 192.0.2.2, password: {key}}}]"));
    let config = load(&with_key("hunter2"));
    assert_eq!(
        config.bgp.as_ref().unwrap().neighbors[0].key.as_ref().unwrap().expose(),
        b"hunter2"
    );
    assert!(config.json.contains("hunter2") && !format!("{} {:?}", config.public_json, config.bgp).contains("hunter2"));
    let said = refusal(&with_key(&"hunter2".repeat(12)));
    assert!(said.contains("80 bytes") && !said.contains("hunter2"), "{said}");
}

#[test]
fn pim_signalling_makes_a_link_of_the_device_and_refuses_what_cannot_work() {
    let tree = |leaves: &str| format!("signaling-mode: pim, mvpn-ipmsi-tunnel-ipv4: {{{leaves}}}");
    let shared = tree("tunnel-type: bidir-pim, bidir-default-group-addr: 239.9.9.9");
    let config = load(&red(&shared));
    let link = &config.pim[0].interfaces[0];
    assert_eq!(
        (link.name.as_str(), link.pe_address),
        ("mvpn-red", Some([192, 0, 2, 1].into()))
    );

    let replicated = tree("tunnel-type: ingress-replication");
    let with_item = |item| format!("{shared}, mvpn-spmsi-tunnels-ipv4: {{mvpn-spmsi-tunnel-ipv4: [{{{item}}}]}}");
    for (multicast, reason) in [
        ("signaling-mode: pim".to_owned(), "needs an inclusive tunnel"),
        (replicated.clone(), "has to be `pim-sm` or `bidir-pim`"),
        (
            format!("{replicated}, auto-discovery-mode: bgp, mvpn-type: rosen-mvpn"),
            "a PIM tree as its inclusive",
        ),
        (
            format!("{shared}, upstream-selection: hash"),
            "remove `upstream-selection`",
        ),
        (
            with_item("tunnel-type: ingress-replication"),
            "can only announce PIM trees",
        ),
        (
            with_item("tunnel-type: ingress-replication, switch-wildcard-mode: star-star"),
            "is for one flow",
        ),
        (format!("{ON}, mvpn-type: rosen-mvpn"), "needs `signaling-mode: pim`"),
        (
            format!("{ON}, rpt-spt-mode: rpt-spt, is-sender-site: true"),
            "for its shared trees",
        ),
        (
            "signaling-mode: bgp, auto-discovery-mode: pim".to_owned(),
            "must both be",
        ),
    ] {
        assert_refused(&red(&multicast), reason);
    }
}

#[test]
fn state_is_refused() {
    assert_refused(&inclusive("tunnel-role: root"), "read-only");
}

#[test]
fn what_cannot_work_is_refused() {
    let pool = |group: &str| {
        format!(
            "{ON}, mvpn-spmsi-tunnels-ipv4: {{mvpn-spmsi-tunnel-ipv4: [{{tunnel-type: pim-ssm, ssm-group-pool-addr: {group}}}]}}"
        )
    };
    let pools = [
        instance("red", "0:1:1", &pool("232.1.1.0, ssm-group-pool-masklength: 24")),
        instance("blue", "0:1:2", &pool("232.1.1.9")),
    ];
    for (text, expected) in [
        (bgp("as: 23456, local-address: 192.0.2.1"), "reserved"),
        (
            red("signaling-mode: bpg"),
            "expected one of bgp, pim, mldp-in-band, none, found",
        ),
        (
            red(ON).replace(
                "bgp: {",
                "amt: {gateway: {pseudo-interfaces: {interface: [{name: mvpn-red}]}}}, bgp: {",
            ),
            "already an AMT gateway's device",
        ),
        (bgp("as: 1"), "`local-address` is missing"),
        (bgp("as: 1, local-address: '2001:db8::1'"), "needs a `router-id`"),
        (
            bgp(&format!("{BGP}, neighbor: [{{address: '2001:db8::2'}}]")),
            "an IPv4 unicast address",
        ),
        (
            bgp(&format!("{BGP}, neighbor: [{{address: 192.0.2.2, hold-time: 2}}]")),
            "at least 3",
        ),
        (
            bgp(&format!(
                "{BGP}, listen: false, neighbor: [{{address: 192.0.2.2, passive: true}}]"
            )),
            "could never connect",
        ),
        (
            red(ON).replace(&bgp(BGP), ""),
            "needs /routing/control-plane-protocols/bgp",
        ),
        (red(ON).replace("rd: '0:65000:1', ", ""), "needs an `rd`"),
        (red("signaling-mode: bgp"), "must both be `bgp`"),
        (
            instances(&["red", "blue"].map(|name| instance(name, "0:1:1", ON))),
            "has this route distinguisher too",
        ),
        (instances(&pools), "same provider groups"),
        (inclusive("tunnel-type: pim-ssm"), "needs `ssm-default-group-addr`"),
        (
            inclusive("tunnel-type: pim-ssm, ssm-default-group-addr: 'ff3e::1'"),
            "an IPv4 multicast group",
        ),
        (
            inclusive("tunnel-type: ingress-replication, sm-default-group-addr: 239.1.1.1"),
            "needs `tunnel-type: pim-sm`",
        ),
        (
            selective("tunnel-type: ingress-replication, switch-threshold: 1"),
            "needs an inclusive tunnel",
        ),
        (
            selective("tunnel-type: ingress-replication, explicit-tracking-mode: no-leaf-info-required"),
            "has to know its leaves",
        ),
        (
            selective("tunnel-type: ingress-replication, ipv4-group-masklength: 8"),
            "needs its address",
        ),
        (selective("switch-threshold: 0"), "`tunnel-type` is missing"),
        (
            red(ON) + "\ninterfaces: {interface: [{name: lan, bind-ni-name: blue}]}",
            "the name of a network instance",
        ),
    ] {
        assert_refused(&text, expected);
    }
}

#[test]
fn a_vpn_runs_only_when_switched_on_and_any_name_gets_a_device() {
    let idle = load(&red("is-sender-site: true"));
    assert!(idle.vpns.is_empty() && idle.warnings[0].message.contains("nothing runs here"));
    assert_warned(&red(ON), "until `bgp` has a `neighbor`");
    assert!(
        load(&red(ON).replace("name: red", "name: red, enabled: false"))
            .vpns
            .is_empty()
    );
    let config = load(&instances(
        &["red", "a-very-long-name", "a-very-long-name2"].map(|name| instance(name, "auto-assigned", ON)),
    ));
    let devices: Vec<_> = config.devices().collect();
    assert!(
        devices[0] == "mvpn-red" && devices[1] != devices[2] && devices[1].len() <= 15,
        "{devices:?}"
    );
}
