//! ietf-pim-base, ietf-pim-sm and ietf-pim-rp.

use mcastd_config::{Family, PimInterface};

use super::{assert_refused, assert_warned, load};

fn pim(body: &str) -> String {
    format!("routing: {{control-plane-protocols: {{pim: {{{body}}}}}}}\n")
}

fn core(leaves: &str) -> String {
    format!("interfaces: {{interface: [{{name: core, address-family: [{{address-family: ipv4, {leaves}}}]}}]}}")
}

fn interface(leaves: &str) -> PimInterface {
    load(&pim(&core(&format!("sm: {{}}, {leaves}"))))
        .pim
        .remove(0)
        .interfaces
        .remove(0)
}

#[test]
fn an_interface_alone_runs_with_the_defaults_and_its_canonical_form_loads_again() {
    let config = load(&pim(&core("sm: {}")));
    assert_eq!(config.pim[0].family, Family::Ipv4);
    assert_eq!(config.pim[0].interfaces, [PimInterface::new("core")]);
    assert!(config.warnings.is_empty());
    assert_eq!(load(&config.json).pim, config.pim);
}

#[test]
fn a_holdtime_follows_its_interval_unless_it_is_given() {
    let holdtimes = |leaves| {
        let interface = interface(leaves);
        [interface.hello.holdtime, interface.join_prune.holdtime]
    };
    assert_eq!(holdtimes(""), [105, 210]);
    assert_eq!(holdtimes("hello-interval: 1, jp-interval: 60000"), [4, 65534]);
    assert_eq!(holdtimes("hello-multiplier: 1, jp-holdtime: 65535"), [45, 65535]);
    assert_refused(
        &pim(&core("sm: {}, hello-holdtime: 30")),
        "longer than `hello-interval`",
    );
    assert_refused(
        &pim(&core("sm: {}, jp-holdtime: 99, jp-multiplier: 2")),
        "either this or `jp-holdtime`",
    );
}

#[test]
fn what_would_run_nothing_is_warned_of() {
    assert_warned(&pim(&core("")), "until it has `sm: {}`");
    assert_warned(&pim("interfaces: {interface: [{name: core}]}"), "an `address-family`");
    assert_warned(
        &pim("address-family: [{address-family: ipv6}]"),
        "until an interface has IPv6",
    );
    let rp = "address-family: [{address-family: ipv4, rp: {static-rp: {ipv4-rp: [{rp-address: 192.0.2.6}]}}}]";
    assert_warned(
        &pim(&format!("{rp}, {}", core("sm: {}"))),
        "no RP until it has `sm: {}`",
    );
}

#[test]
fn what_mcastd_lacks_is_refused_by_name() {
    assert_refused(&pim(&core("sm: {}, bfd: {enabled: true}")), "`bfd` is not supported");
    assert_refused(&pim("graceful-restart: {}"), "`graceful-restart` is not supported");
    let candidate = "address-family: [{address-family: ipv4, rp: {bsr: {rp-candidate: {}}}}]";
    assert_refused(&pim(candidate), "`rp-candidate` is not supported");
}

#[test]
fn an_upstream_of_the_proxy_cannot_run_pim() {
    let proxy =
        "control-plane-protocol: [{type: igmp-proxy, name: x, igmp-proxy: {interfaces: {interface: [{name: core}]}}}]";
    let text = format!(
        "routing: {{control-plane-protocols: {{{proxy}, pim: {{{}}}}}}}",
        core("sm: {}")
    );
    assert_refused(&text, "`core` is already an upstream, and cannot run PIM");
}
