//! The loader, from the bytes of a file to typed values or errors.

mod amt;
mod errors;
mod forms;
mod mpls;
mod mvpn;
mod pim;
mod restconf;
mod slips;
mod statics;
mod values;

use mcastd_config::{Config, Downstream};

fn load(text: &str) -> Config {
    Config::parse("f.yaml", text.as_bytes()).unwrap_or_else(|error| panic!("{error}"))
}

fn refusal(text: &str) -> String {
    Config::parse("f.yaml", text.as_bytes())
        .map(|config| config.json)
        .expect_err(text)
        .to_string()
}

#[track_caller]
fn assert_refused(text: &str, expected: &str) {
    let said = refusal(text);
    assert!(said.contains(expected), "{said}");
}

#[track_caller]
fn assert_warned(text: &str, expected: &str) {
    let warnings = load(text).warnings;
    assert!(
        warnings.iter().any(|warning| warning.message.contains(expected)),
        "{warnings:?}"
    );
}

fn protocol(kind: &str, body: &str) -> String {
    format!(
        "routing: {{control-plane-protocols: {{control-plane-protocol: [{{type: {kind}, name: x, {kind}: {{{body}}}}}]}}}}\n"
    )
}

/// One downstream interface. `shared` is for all interfaces and `own` for this one.
fn lan(kind: &str, shared: &str, own: &str) -> String {
    protocol(
        kind,
        &format!("interfaces: {{interface: [{{interface-name: lan, {own}}}], {shared}}}"),
    )
}

fn wan(kind: &str, leaves: &str) -> String {
    protocol(kind, &format!("interfaces: {{interface: [{{name: wan, {leaves}}}]}}"))
}

fn acl(header: &str, matches: &str) -> String {
    format!(
        "acls: {{acl: [{{name: tv, aces: {{ace: [{{name: a, matches: {{{matches}}}, actions: {{forwarding: accept}}}}]}}, {header}}}]}}\n"
    )
}

fn downstream(text: &str) -> Downstream {
    load(text).queriers.remove(0).interfaces.remove(0)
}
