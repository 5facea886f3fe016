//! Recognises the files of the programs that mcastd replaces.

use super::without_comment;
use crate::Diagnostic;

const START_AFRESH: &str =
    "`mcastd import` converts only igmpproxy.conf and smcroute.conf, so start from `mcastd init`";

/// Words of which each program's files have one, at the start of a line.
const SIGNATURES: [(&str, &[&str]); 5] = [
    ("OpenWrt's igmpproxy", &["config igmpproxy", "config phyint"]),
    ("omcproxy", &["config proxy"]),
    ("mcproxy", &["pinstance"]),
    (
        "pimd or mrouted",
        &[
            "rp-candidate",
            "rp-address",
            "bsr-candidate",
            "spt-threshold",
            "cache-lifetime",
        ],
    ),
    ("FRR", &["frr version", "ip pim", "ip igmp"]),
];

/// What to say of a refused file in place of its faults, if it is another program's.
pub(crate) fn recognise(text: &str) -> Option<Diagnostic> {
    let lines = || text.lines().map(without_comment);
    let has_yaml_key = lines().any(|line| line.trim_end().ends_with(':'));
    if has_yaml_key {
        return None;
    }
    if lines().any(|line| starts_with_words(line, "mroute from") || starts_with_words(line, "mgroup from")) {
        let advice = "this is a file of smcroute; convert it with `mcastd import smcroute FILE`";
        return Some(Diagnostic::new(None, advice));
    }
    for (program, signatures) in SIGNATURES {
        if lines().any(|line| signatures.iter().any(|signature| starts_with_words(line, signature))) {
            return Some(Diagnostic::new(
                None,
                format!("this is a file of {program}; {START_AFRESH}"),
            ));
        }
    }
    let has_word = |wanted: &[&str]| {
        lines()
            .flat_map(str::split_whitespace)
            .any(|word| wanted.contains(&word))
    };
    if !has_word(&["phyint"]) {
        return None;
    }
    let message = if has_word(&["upstream", "downstream", "quickleave", "defaultdown"]) {
        "this is an igmpproxy.conf; convert it with `mcastd import igmpproxy FILE`".into()
    } else {
        format!("this is a file of smcroute, pimd or mrouted; {START_AFRESH}")
    };
    Some(Diagnostic::new(None, message))
}

fn starts_with_words(line: &str, words: &str) -> bool {
    let count = words.split(' ').count();
    line.split_whitespace().take(count).eq(words.split(' '))
}
