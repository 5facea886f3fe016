//! /etc/resolv.conf and /etc/hosts. The resolv-conf crate refuses scopes such as `br-lan` and `eth0.4`.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

const DNS_PORT: u16 = 53;
/// `MAXNS` of resolv.conf(5).
const MAX_SERVERS: usize = 3;
/// Some thousand names. A larger hosts file is a block list, which names no relay.
const MAX_FILE_LEN: u64 = 64 << 10;

/// What resolv.conf(5) says of how absolute names are looked up.
#[derive(Debug, PartialEq, Eq)]
pub struct Settings {
    pub servers: Vec<SocketAddr>,
    pub timeout: Duration,
    pub attempts: u8,
    pub rotate: bool,
    pub use_tcp: bool,
}

/// Empty if the file is absent or too long.
fn read(path: &str) -> String {
    let Ok(file) = File::open(path) else {
        return String::new();
    };
    if !file.metadata().is_ok_and(|metadata| metadata.len() <= MAX_FILE_LEN) {
        return String::new();
    }
    let mut bytes = Vec::new();
    // What could be read is as good as the whole.
    let _ = file.take(MAX_FILE_LEN).read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The words of a line, up to a comment.
fn words(line: &str) -> Vec<&str> {
    let content = line.split_once(['#', ';']).map_or(line, |(content, _comment)| content);
    content.split_whitespace().collect()
}

fn parse_server(word: &str, link_index: impl Fn(&str) -> Option<u32>) -> Option<SocketAddr> {
    let Some((address, scope)) = word.split_once('%') else {
        return Some(SocketAddr::new(word.parse().ok()?, DNS_PORT));
    };
    let index = link_index(scope).or(scope.parse().ok())?;
    Some(SocketAddrV6::new(address.parse().ok()?, DNS_PORT, 0, index).into())
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            timeout: Duration::from_secs(5),
            attempts: 2,
            rotate: false,
            use_tcp: false,
        }
    }
}

impl Settings {
    /// Configured servers take the place of the whole file.
    pub fn find(configured: &[IpAddr]) -> Self {
        if configured.is_empty() {
            return Self::parse(&read("/etc/resolv.conf"), |name| {
                nix::net::if_::if_nametoindex(name).ok()
            });
        }
        let servers = configured
            .iter()
            .map(|&address| SocketAddr::new(address, DNS_PORT))
            .collect();
        Self {
            servers,
            timeout: Duration::from_secs(2),
            ..Self::default()
        }
    }

    fn parse(text: &str, link_index: impl Fn(&str) -> Option<u32>) -> Self {
        let mut settings = Self::default();
        for line in text.lines() {
            match words(line).as_slice() {
                ["nameserver", address, ..] => {
                    if let Some(server) = parse_server(address, &link_index) {
                        settings.servers.push(server);
                    }
                }
                ["options", options @ ..] => {
                    for option in options {
                        settings.apply(option);
                    }
                }
                _ => {}
            }
        }
        settings.servers.truncate(MAX_SERVERS);
        if settings.servers.is_empty() {
            settings.servers = vec![
                SocketAddr::new(Ipv4Addr::LOCALHOST.into(), DNS_PORT),
                SocketAddr::new(Ipv6Addr::LOCALHOST.into(), DNS_PORT),
            ];
        }
        settings
    }

    fn apply(&mut self, option: &str) {
        let (name, value) = option.split_once(':').unwrap_or((option, ""));
        match (name, value.parse::<u64>()) {
            ("timeout", Ok(seconds)) => self.timeout = Duration::from_secs(seconds.clamp(1, 30)),
            ("attempts", Ok(attempts)) => self.attempts = attempts.clamp(1, 5) as u8,
            ("rotate", _) => self.rotate = true,
            ("use-vc", _) => self.use_tcp = true,
            _ => {}
        }
    }
}

pub fn addresses_in_hosts_file(name: &str) -> Vec<IpAddr> {
    addresses_in(&read("/etc/hosts"), name)
}

fn addresses_in(hosts: &str, name: &str) -> Vec<IpAddr> {
    let mut addresses = Vec::new();
    for line in hosts.lines() {
        if let [address, names @ ..] = words(line).as_slice()
            && let Ok(address) = address.parse()
            && names.iter().any(|listed| is_same_name(listed, name))
        {
            addresses.push(address);
        }
    }
    addresses
}

fn is_same_name(one: &str, other: &str) -> bool {
    one.trim_end_matches('.')
        .eq_ignore_ascii_case(other.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{ip, seeded};

    fn parse(text: &str) -> Settings {
        Settings::parse(text, |name| (name == "br-lan.4").then_some(7))
    }

    fn servers(text: &str) -> Vec<String> {
        parse(text).servers.iter().map(ToString::to_string).collect()
    }

    #[test]
    fn the_first_three_valid_servers_count_with_their_scopes() {
        let text = "; note\r\nnameserver fe80::1%br-lan.4 # here\r\nnameserver bad\nnameserver fe80::2%gone\n\
                    search .\nnameserver\t192.0.2.1\nnameserver fe80::3%9\nnameserver 192.0.2.4";
        assert_eq!(servers(text), ["[fe80::1%7]:53", "192.0.2.1:53", "[fe80::3%9]:53"]);
        assert_eq!(servers("search example.net"), ["127.0.0.1:53", "[::1]:53"]);
    }

    #[test]
    fn options_are_capped_and_unknown_ones_skipped() {
        let settings = parse("options edns0 timeout:99 novel attempts:1\noptions rotate use-vc");
        assert_eq!(
            (
                settings.timeout.as_secs(),
                settings.attempts,
                settings.rotate,
                settings.use_tcp
            ),
            (30, 1, true, true)
        );
    }

    #[test]
    fn a_host_is_found_under_any_of_its_names() {
        let hosts =
            "192.0.2.1 other Relay.test\n# 192.0.2.2 relay.test\n2001:db8::1\trelay.test # six\n192.0.2.3 relay";
        assert_eq!(addresses_in(hosts, "relay.test."), [ip("192.0.2.1"), ip("2001:db8::1")]);
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn any_text_leaves_somebody_to_ask(
            text in "((nameserver|options) (::1%[0-9]{0,12}|10.0.0.[0-9]{1,3}|(timeout|attempts):[0-9]{0,22})[\n #]){0,8}",
        ) {
            let Settings { servers, timeout, attempts, .. } = parse(&text);
            prop_assert!((1..=MAX_SERVERS).contains(&servers.len()));
            prop_assert!((1..=30).contains(&timeout.as_secs()) && (1..=5).contains(&attempts));
        }
    }
}
