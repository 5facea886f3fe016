//! Media types (RFC 8040 section 5.2).

use hyper::HeaderMap;
use hyper::header::{ACCEPT, CONTENT_TYPE};

use crate::restconf::Problem;

pub const DATA: &str = "application/yang-data+json";
pub const PATCH: &str = "application/yang-patch+json";
pub const PATCHES: &str = "application/yang-data+json, application/yang-patch+json";
pub const EVENTS: &str = "text/event-stream";
pub const HOST_META: &str = "application/xrd+xml";
pub const MODULE: &str = "application/yang";
/// What many clients say for [`DATA`].
const JSON: &str = "application/json";

/// Without parameters, and in lower case.
fn essence(media_type: &str) -> String {
    media_type
        .split(';')
        .next()
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
}

fn has_no_weight(range: &str) -> bool {
    let mut weights = range
        .split(';')
        .filter_map(|parameter| parameter.trim().strip_prefix("q="));
    weights.any(|weight| weight.parse() == Ok(0.0))
}

pub fn check_accepted(headers: &HeaderMap, media_type: &'static str) -> Result<(), Problem> {
    let covers = |range: &str| {
        let range = essence(range);
        let is_family = range
            .strip_suffix('*')
            .is_some_and(|family| media_type.starts_with(family));
        range == media_type || range == "*/*" || is_family || range == JSON && media_type == DATA
    };
    let lines = headers.get_all(ACCEPT).iter().filter_map(|line| line.to_str().ok());
    let mut ranges = lines.flat_map(|line| line.split(','));
    if !headers.contains_key(ACCEPT) || ranges.any(|range| covers(range) && !has_no_weight(range)) {
        return Ok(());
    }
    Err(Problem::NotAcceptable(media_type))
}

/// [`DATA`] or [`PATCH`].
pub fn of_body(headers: &HeaderMap) -> Result<&'static str, Problem> {
    let declared = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    match essence(declared.unwrap_or_default()).as_str() {
        DATA | JSON => Ok(DATA),
        PATCH => Ok(PATCH),
        _ => Err(Problem::UnsupportedMediaType),
    }
}
