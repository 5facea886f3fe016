//! Quantities for people to read.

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
    let mut prefixes = ["k", "M", "G", "T", "P", "E"].into_iter();
    let mut prefix = "";
    while let Some(next) = prefixes.next().filter(|_| value >= 999.5) {
        (value, prefix) = (value / 1000.0, next);
    }
    if prefix.is_empty() || value >= 99.95 {
        format!("{value:.0}{prefix}")
    } else {
        format!("{value:.1}{prefix}")
    }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_change_unit_at_their_borders() {
        assert_eq!(
            [59, 60, 3600, 90000].map(|s| duration(Duration::from_secs(s))),
            ["59s", "1m00s", "1h00m", "1d01h"]
        );
        assert_eq!(
            [0.0, 999.0, 999.6, 8_420_000.0, 123_456.0].map(scaled),
            ["0", "999", "1.0k", "8.4M", "123k"]
        );
    }
}
