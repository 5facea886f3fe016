//! A Prometheus server's side of the metrics endpoint.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::{Host, PATIENCE, wait_for};

pub const METRICS_PORT: u16 = 9468;

/// Serves metrics on the default address, for which the host's loopback has to be up.
pub fn with_metrics(config: impl Into<Value>) -> Value {
    let mut config = config.into();
    config["metrics"] = json!({"port": METRICS_PORT});
    config
}

/// The whole response.
pub fn http_get(host: &Host, server: impl Into<SocketAddr>, path: &str) -> io::Result<String> {
    let mut connection = host.inside(|| TcpStream::connect(server.into()))?;
    let mut response = String::new();
    connection.set_read_timeout(Some(PATIENCE))?;
    connection.write_all(format!("GET {path} HTTP/1.1\r\nHost: router\r\n\r\n").as_bytes())?;
    connection.read_to_string(&mut response)?;
    Ok(response)
}

pub struct Scrape(pub String);

impl Scrape {
    /// From where [`with_metrics`] has them served.
    pub fn attempt(host: &Host) -> io::Result<Self> {
        let response = http_get(host, ([127, 0, 0, 1], METRICS_PORT), "/metrics")?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        assert!(
            head.starts_with("HTTP/1.1 200 ") && head.contains(&format!("Length: {}\r\n", body.len())),
            "{head}"
        );
        Ok(Self(body.to_owned()))
    }

    #[track_caller]
    pub fn of(host: &Host) -> Self {
        Self::attempt(host).expect("metrics are served")
    }

    pub fn is_refused(host: &Host) -> bool {
        Self::attempt(host).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    }

    /// Waits until the series has at least this value.
    #[track_caller]
    pub fn when(host: &Host, name: &str, label_values: &[&str], least: u64) -> Self {
        wait_for(&format!("{name} with {label_values:?} reaches {least}"), || {
            let scrape = Self::of(host);
            let value = scrape.value(name, label_values)?;
            (value >= least).then_some(scrape)
        })
    }

    /// Of the one series whose labels have these values, as the format writes them.
    #[track_caller]
    pub fn value(&self, name: &str, label_values: &[&str]) -> Option<u64> {
        let is_wanted = |line: &&str| {
            line.split(['{', ' ']).next() == Some(&format!("mcastd_{name}"))
                && label_values.iter().all(|value| line.contains(&format!("=\"{value}\"")))
        };
        let lines: Vec<_> = self.0.lines().filter(is_wanted).collect();
        assert!(lines.len() <= 1, "several series match: {lines:?}");
        let value = lines.first()?.rsplit(' ').next()?;
        Some(value.parse().unwrap())
    }

    #[track_caller]
    pub fn assert_promtool_accepts(&self) {
        let mut command = Command::new("promtool");
        command
            .args(["check", "metrics"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped());
        let mut promtool = command.spawn().expect("promtool is there; `make vm-test` unpacks it");
        promtool.stdin.take().unwrap().write_all(self.0.as_bytes()).unwrap();
        let result = promtool.wait_with_output().unwrap();
        assert!(
            result.status.success(),
            "{}in:\n{}",
            String::from_utf8_lossy(&result.stderr),
            self.0
        );
    }
}
