//! The dashboard and the alerts of config/monitoring, against a real Prometheus that scrapes real daemons.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use mcastd_vm_tests::amt::Internet;
use mcastd_vm_tests::inspect::entries;
use mcastd_vm_tests::mvpn::{Backbone, PeConfig};
use tempfile::TempDir;

use crate::prelude::*;

/// Prometheus is a large program, and the emulated machine may be busy.
const LONG_PATIENCE: Duration = Duration::from_secs(180);
/// Queries are dear, and their answers change only with a scrape.
const POLL_INTERVAL: Duration = Duration::from_millis(400);
const API: &str = "127.0.0.1:9090";
const FAMILY: Family = Family::Ipv4;

#[apply(scenario)]
fn every_query_finds_series_and_every_alert_comes_with_its_fault() {
    let net = Internet::build();
    let backbone = Backbone::build();
    let provider = net.plug_native_provider();
    let [first_pe, second_pe, _] = &backbone.pes;
    let prometheus = Prometheus::start(&[&net.relay, &net.gateway, &first_pe.host, &second_pe.host]);
    let relay_config = Internet::relay_config().set("max-channels-per-tunnel", 1);
    let _relay = net.start_relay(scrapable(relay_config));
    let home = net.start_gateway(scrapable(home_config()));
    let [_first, second] = [first_pe, second_pe].map(|pe| {
        let config = PeConfig::new(FAMILY, pe.number).neighbors(&[3 - pe.number]);
        pe.start(scrapable(config))
    });
    prometheus.expect_calm();

    let tunnelled = net.broadcast(FAMILY.ssm_group(1));
    let native = provider.stream(tunnelled.source, tunnelled.group);
    let viewer = net.tv.join_source(native.source, native.group);
    viewer.expect_stream(&native);
    prometheus.expect_series(r#"mcastd:upstream_groups:while_receiving{interface="wan"}"#);
    prometheus.expect_calm();

    drop(native);
    viewer.expect_stream(&tunnelled);
    let mut raised = prometheus.expect_alerts(&["McastdUpstreamWithoutData", "McastdChannelsOnBackup"]);

    let _greedy_viewer = ask_for_too_many_channels(&net.tv);
    home.write_config(json!({"nonsense": true}));
    assert!(!home.call(&["reload"]).status.success());
    raised.extend(prometheus.expect_alerts(&["McastdInterfaceAtLimit", "McastdRelayAtLimit", "McastdReloadFailed"]));

    // Only now, since refusals have no series before the first.
    prometheus.expect_dashboard_filled();
    prometheus.expect_rules_sound();

    drop(second);
    provider.host.ip("link set eth down");
    net.relay.ip("route replace unreachable 198.51.100.64/26");
    raised.extend(prometheus.expect_alerts(&[
        "McastdNotScraped",
        "McastdBgpNeighborDown",
        "McastdInterfaceDown",
        "McastdTunnelDrops",
        "McastdGatewayDown",
    ]));
    for rule in prometheus.rules().iter().filter(|rule| rule["type"] == "alerting") {
        let name = string(&rule["name"]);
        assert!(raised.contains(&name), "no fault has raised {name}");
    }
}

/// Native first, with a tunnel behind it. `amt1` and `spare` are down for no worse reason than that nobody uses them.
fn home_config() -> Value {
    let proxy = Model::without_lans(FAMILY)
        .downstream("lan", json!({"max-groups": 2}))
        .downstream("spare", json!({}))
        .upstream("wan", json!({"priority": 1, "silence-timeout": 2}))
        .upstream("amt0", json!({}));
    let gateways = json!([
        {"name": "amt0", "relay-address": Internet::relay_address(FAMILY, 1)},
        {"name": "amt1", "discovery-method": "by-dns-reverse-ip", "dns-server": ["127.0.0.1"]},
    ]);
    with_amt(proxy, "gateway", json!({"pseudo-interfaces": {"interface": gateways}}))
}

fn scrapable(config: impl Into<Value>) -> Value {
    let mut config = with_metrics(config);
    config["metrics"]["address"] = json!("0.0.0.0");
    config
}

/// The second channel is one too many for the relay, and the third for the LAN.
fn ask_for_too_many_channels(tv: &Link) -> Repeater {
    let tv = tv.clone();
    let joins = [2, 3].map(|number| Record::new(Kind::Allow, FAMILY.ssm_group(number), &[FAMILY.source(1)]));
    Repeater::start(Duration::from_millis(500), move || tv.report(&joins))
}

fn shipped(name: &str) -> PathBuf {
    workspace_root().join("config/monitoring").join(name)
}

#[track_caller]
fn string(value: &Value) -> String {
    value.as_str().expect("a string").to_owned()
}

/// Waits until no item has a complaint, and fails with those that remain. An item that has passed is left alone.
#[track_caller]
fn expect_each<T>(mut items: Vec<T>, check: impl Fn(&T) -> Result<(), String>) {
    assert!(!items.is_empty(), "there is nothing to check");
    let start = Instant::now();
    loop {
        let is_last_chance = start.elapsed() > LONG_PATIENCE;
        let mut complaints = Vec::new();
        for item in std::mem::take(&mut items) {
            let Err(complaint) = check(&item) else { continue };
            complaints.push(complaint);
            items.push(item);
        }
        if items.is_empty() {
            return;
        }
        assert!(!is_last_chance, "{}", complaints.join("\n"));
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// The names that follow `opening` in a legend or an annotation are all among the labels.
fn check_labels(template: &str, opening: &str, labels: &Value) -> Result<(), String> {
    for rest in template.split(opening).skip(1) {
        let name = rest.split([' ', '}']).next().unwrap();
        if labels.get(name).is_none() {
            return Err(format!("`{template}` names {name}, which is not in {labels}"));
        }
    }
    Ok(())
}

/// The panels' queries, also those inside a collapsed row.
fn targets(parent: &Value) -> Vec<&Value> {
    let nested = entries(&parent["panels"]).flat_map(targets);
    entries(&parent["targets"]).chain(nested).collect()
}

/// Each metric in a PromQL expression, with its matchers. A word that this does not know counts as a metric, and fails.
fn selectors(expression: &str) -> Vec<&str> {
    let is_in_word = |letter: char| letter.is_ascii_alphanumeric() || "_:".contains(letter);
    let mut found = Vec::new();
    let mut rest = expression;
    while let Some(start) = rest.find(is_in_word) {
        rest = &rest[start..];
        let (word, after) = rest.split_at(rest.find(|letter| !is_in_word(letter)).unwrap_or(rest.len()));
        let through = |closing| rest.find(closing).unwrap() + 1;
        let is_call = after.trim_start().starts_with('(');
        let is_number = word.starts_with(|letter: char| letter.is_ascii_digit());
        let length = match word {
            "by" | "without" | "on" | "ignoring" => through(')'),
            "and" | "or" | "unless" | "sum" => word.len(),
            _ if is_call || is_number => word.len(),
            _ => {
                let length = if after.starts_with('{') {
                    through('}')
                } else {
                    word.len()
                };
                found.push(&rest[..length]);
                length
            }
        };
        rest = &rest[length..];
    }
    found
}

struct Prometheus {
    host: Host,
    target_count: usize,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// In a host of its own, with a cable to each target that no fault touches.
    fn start(targets: &[&Host]) -> Self {
        let host = Host::create();
        host.ip("link set lo up");
        let mut addresses = Vec::new();
        for (number, target) in targets.iter().enumerate() {
            let near = host.link(&format!("to{number}"));
            let far = target.link("monitor");
            host.cable(&[(&near.name, &far)]);
            near.up(&[&format!("10.9.{number}.1/24")]);
            far.up(&[&format!("10.9.{number}.2/24")]);
            addresses.push(format!("10.9.{number}.2:{METRICS_PORT}"));
        }

        let folder = TempDir::new_in("/run").unwrap();
        let config = json!({
            "global": {"scrape_interval": "2s", "evaluation_interval": "1s"},
            "rule_files": [shipped("prometheus-alerts.yaml")],
            "scrape_configs": [{"job_name": "mcastd", "static_configs": [{"targets": addresses}]}],
        });
        fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let mut command = Command::new("prometheus");
        command
            .current_dir(folder.path())
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .args(["--log.level=warn", "--web.listen-address", API]);
        let mut process = Process::spawn(&host, &mut command);
        wait_up_to(LONG_PATIENCE, "Prometheus is ready", || {
            assert!(process.is_running(), "Prometheus has ended");
            get(&host, "/-/ready").ok().filter(|(head, _)| head.contains(" 200 "))
        });
        Self {
            host,
            target_count: targets.len(),
            _process: process,
            _folder: folder,
        }
    }

    /// The data of a call that has to succeed.
    #[track_caller]
    fn api(&self, path: &str) -> Value {
        let (_, body) = get(&self.host, &format!("/api/v1/{path}")).unwrap();
        let mut answer: Value = serde_json::from_str(&body).expect(&body);
        assert_eq!(answer["status"], "success", "{path}: {body}");
        answer["data"].take()
    }

    fn query(&self, expression: &str) -> Vec<Value> {
        let data = self.api(&format!("query?query={}", escaped(expression)));
        entries(&data["result"]).cloned().collect()
    }

    fn rules(&self) -> Vec<Value> {
        let data = self.api("rules");
        let rules = entries(&data["groups"]).flat_map(|group| entries(&group["rules"]));
        rules.cloned().collect()
    }

    /// The labels of one series.
    fn first_series(&self, expression: &str) -> Result<Value, String> {
        let series = self.query(expression).into_iter().next();
        let mut series = series.ok_or_else(|| format!("no series for {expression}"))?;
        Ok(series["metric"].take())
    }

    fn expect_series(&self, expression: &str) {
        expect_each(vec![expression], |expression| self.first_series(expression).map(drop));
    }

    /// No alert is pending or firing, though every target has been scraped often enough for a rate.
    fn expect_calm(&self) {
        let count = self.target_count;
        self.expect_series(&format!("count(rate(mcastd_start_time_seconds[1m])) == {count}"));
        expect_each(vec![()], |()| {
            for rule in self.rules().iter().filter(|rule| rule["type"] == "alerting") {
                // Its state may date from before the last scrape, so its expression is asked too.
                if rule["state"] != "inactive" || !self.query(&string(&rule["query"])).is_empty() {
                    return Err(format!("an alert without a fault: {rule}"));
                }
            }
            Ok(())
        });
    }

    /// Each is pending or firing, with a remedy and the labels that its summary names. Returns the names.
    fn expect_alerts(&self, names: &[&str]) -> Vec<String> {
        let shipped_rules = self.rules();
        expect_each(names.to_vec(), |&name| {
            let rule = shipped_rules.iter().find(|rule| rule["name"] == name).expect(name);
            assert!(rule["annotations"]["remedy"].is_string(), "{name} has no remedy");
            let labels = self.first_series(&format!(r#"ALERTS{{alertname="{name}"}}"#))?;
            check_labels(&string(&rule["annotations"]["summary"]), "$labels.", &labels)
        });
        names.iter().map(ToString::to_string).collect()
    }

    /// A selector that matches nothing is no error to Prometheus. Its alert just never comes.
    fn expect_rules_sound(&self) {
        expect_each(self.rules(), |rule| {
            assert_eq!(rule["health"], "ok", "{rule}");
            for selector in selectors(&string(&rule["query"])) {
                self.first_series(selector)?;
            }
            Ok(())
        });
    }

    /// Each query has a series, with the labels that its legend names.
    fn expect_dashboard_filled(&self) {
        let text = fs::read_to_string(shipped("grafana-dashboard.json")).unwrap();
        let dashboard: Value = serde_json::from_str(&text).unwrap();
        let mut variables = vec![("$__rate_interval".to_owned(), "1m".to_owned())];
        for variable in entries(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query") {
            let name = format!("${}", string(&variable["name"]));
            variables.push((name, self.all_values(&string(&variable["query"]))));
        }
        expect_each(targets(&dashboard), |target| {
            let mut expression = string(&target["expr"]);
            for (name, value) in &variables {
                expression = expression.replace(name, value);
            }
            let labels = self.first_series(&expression)?;
            check_labels(&string(&target["legendFormat"]), "{{", &labels)
        });
    }

    /// What Grafana makes of `label_values(selector, label)` when "All" is chosen.
    fn all_values(&self, query: &str) -> String {
        let arguments = query
            .strip_prefix("label_values(")
            .and_then(|rest| rest.strip_suffix(')'));
        let (selector, label) = arguments.and_then(|both| both.rsplit_once(", ")).expect(query);
        let data = self.api(&format!("label/{label}/values?match[]={}", escaped(selector)));
        let values: Vec<_> = entries(&data).map(string).collect();
        assert!(!values.is_empty(), "no values for {query}");
        format!("({})", values.join("|"))
    }
}

/// The head and the body. With HTTP/1.0, Prometheus neither chunks the answer nor keeps the connection.
fn get(host: &Host, path: &str) -> io::Result<(String, String)> {
    let mut connection = host.inside(|| TcpStream::connect(API.parse::<SocketAddr>().unwrap()))?;
    connection.set_read_timeout(Some(LONG_PATIENCE))?;
    connection.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    connection.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((head.to_owned(), body.to_owned()))
}

fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'_' | b'0'..=b'9' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}
