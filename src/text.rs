//! Quantities and lists for people to read.

use std::net::IpAddr;
use std::time::Duration;

/// The two largest units, such as `3m07s` or `2d04h`.
pub fn duration(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ ..86400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d{:02}h", seconds / 86400, seconds / 3600 % 24),
    }
}

/// With a decimal prefix, such as `8.4M`.
pub fn scaled(mut value: f64) -> String {
    let mut prefix = "";
    for larger in ["k", "M", "G", "T", "P", "E"] {
        // From here on it would be rounded to four digits.
        if value < 999.5 {
            break;
        }
        value /= 1000.0;
        prefix = larger;
    }
    if prefix.is_empty() || value >= 99.95 {
        format!("{value:.0}{prefix}")
    } else {
        format!("{value:.1}{prefix}")
    }
}

pub fn count(number: usize, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

/// At most `limit` items and a count of the rest, without spaces.
pub fn short_list(items: impl IntoIterator<Item = impl ToString>, limit: usize) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(limit).map(|item| item.to_string()).collect();
    let rest = items.count();
    if rest > 0 {
        shown.push(format!("+{rest}"));
    }
    shown.join(",")
}

pub fn address_or_wildcard(address: Option<IpAddr>) -> String {
    match address {
        Some(address) => address.to_string(),
        None => "*".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_change_unit_at_their_borders() {
        assert_eq!(
            [59, 60, 3600, 90000].map(|seconds| duration(Duration::from_secs(seconds))),
            ["59s", "1m00s", "1h00m", "1d01h"]
        );
        assert_eq!(
            [0.0, 999.0, 999.6, 8_420_000.0, 123_456.0].map(scaled),
            ["0", "999", "1.0k", "8.4M", "123k"]
        );
    }
}
