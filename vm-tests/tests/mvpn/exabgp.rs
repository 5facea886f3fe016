//! A live session with another implementation. ExaBGP has no IPv6 route targets, so the core is IPv4.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use tempfile::TempDir;

use crate::prelude::*;

/// For another maker's daemon. Under emulation on a busy machine, Python takes minutes to start.
pub const START: Duration = Duration::from_secs(360);
const TARGET: &str = "target:65000:10";

struct ExaBgp {
    _process: Process,
    commands: File,
    folder: TempDir,
}

impl ExaBgp {
    fn start(host: &Host) -> Self {
        let folder = TempDir::new_in("/run").unwrap();
        let here = folder.path().display();
        let path = |name| folder.path().join(name);
        let commands = File::create(path("commands")).unwrap();
        let bridge = format!("tail --pid=$$ -s 0.1 -n +1 -f {here}/commands &\nexec cat 3>&1 >{here}/heard\n");
        fs::write(path("bridge"), bridge).unwrap();
        let config = format!(
            "process bridge {{ run /bin/sh {here}/bridge; encoder json; }}
             neighbor 192.0.2.1 {{
                 router-id 192.0.2.9; local-address 192.0.2.9; local-as {AS}; peer-as {AS};
                 family {{ ipv4 mcast-vpn; ipv6 mcast-vpn; ipv4 mpls-vpn; ipv6 mpls-vpn; }}
                 api {{ processes [ bridge ]; receive {{ parsed; update; }} }}
             }}"
        );
        fs::write(
            path("config"),
            config.replace("; ", ";\n").replace("{ ", "{\n").replace("} ", "}\n"),
        )
        .unwrap();
        let program = find_program("exabgp").expect("ExaBGP is there; `make bgp-test` unpacks it");
        let mut command = Command::new("/usr/bin/python3");
        command.args(["-m", "exabgp", "server"]).arg(path("config"));
        command.env("PYTHONPATH", program.ancestors().nth(2).unwrap());
        let settings = [
            ("daemon_drop", "false"),
            ("daemon_user", "root"),
            ("api_cli", "false"),
            ("api_ack", "false"),
            ("log_destination", "stderr"),
        ];
        command.envs(settings.map(|(name, value)| (format!("exabgp_{name}"), value)));
        Self {
            _process: Process::spawn(host, &mut command),
            commands,
            folder,
        }
    }

    fn say(&self, command: &str) {
        (&self.commands).write_all(format!("{command}\n").as_bytes()).unwrap();
    }

    /// Waits for a route with these members under `announce` or `withdraw`, and returns its whole update.
    #[track_caller]
    fn expect(&self, action: &str, customers: Family, route: &Value) -> Value {
        let has_it = |update: &Value| {
            let routes = &update[action][format!("{} mcast-vpn", customers.name())];
            let fits = |heard: &Value| {
                route
                    .as_object()
                    .unwrap()
                    .iter()
                    .all(|(name, value)| heard[name] == *value)
            };
            entries(routes).chain(entries(&routes["192.0.2.1"])).any(fits)
        };
        wait_for(&format!("ExaBGP hears us {action} {route}"), || {
            let heard = fs::read_to_string(self.folder.path().join("heard")).ok()?;
            let messages = heard
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok());
            messages
                .map(|message| message["neighbor"]["message"]["update"].clone())
                .find(has_it)
        })
    }
}

#[apply(scenario)]
fn joins_are_exchanged_with_exabgp_in_both_directions() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    net.give_hub_addresses(9);
    let pe = &net.pes[0];
    let hub = Tap::on(&net.hub);
    let daemon = pe.start(PeConfig::new(core, 1).without(Blue).neighbors(&[9]).inclusive(PimSsm));
    let exabgp = ExaBgp::start(&net.hub);
    wait_up_to(START, "the session is up", || {
        daemon.shows("mvpn", &["192.0.2.9", "established"]).then_some(())
    });
    let import = state::import_number(&daemon, Red);

    for family in Family::BOTH {
        let name = family.name();
        let stream = pe.broadcast(Red, family.ssm_group(1));
        let join = format!(
            "{name} mcast-vpn source-join source {} group {} rd 192.0.2.1:10 source-as {AS} next-hop 192.0.2.9 \
             extended-community [ target:192.0.2.1:{import} ]",
            stream.source, stream.group,
        );
        let is_sent = || {
            let hub = hub.henceforth();
            stream.wait_for_more(10);
            !Tunnelled::of(&stream, &hub).is_empty()
        };
        assert!(!is_sent());
        exabgp.say(&format!("announce {join}"));
        eventually("ExaBGP's join starts the stream", is_sent);
        exabgp.say(&format!("withdraw {join}"));
        eventually("its withdrawal stops the stream", || !is_sent());

        // VRF Route Import 192.0.2.9:7, and Source AS.
        let communities = format!("extended-community [ {TARGET} 0x010bc00002090007 0x0009fde800000000 ]");
        let (prefix, next_hop) = family.pick(("203.0.113.0/24", "192.0.2.9"), ("2001:db8:5::/64", "::ffff:192.0.2.9"));
        exabgp.say(&format!(
            "announce route {prefix} rd 65000:9 label 99 next-hop {next_hop} {communities}"
        ));
        let source = family.source(1);
        let [channel, group] = [family.ssm_group(2), family.group(2)];
        exabgp.say(&format!(
            "announce {name} mcast-vpn source-ad source {source} group {group} rd 65000:9 next-hop 192.0.2.9 \
             extended-community [ {TARGET} ]"
        ));
        let viewers = [
            pe.customer(Red).join_source(source, channel),
            pe.customer(Red).join(group),
        ];
        for (viewer, group) in viewers.into_iter().zip([channel, group]) {
            let route = json!({"code": 7, "rd": "65000:9", "source-as": "65000", "source": source, "group": group});
            let update = exabgp.expect("announce", family, &route);
            assert_eq!(
                update["attribute"]["extended-community"][0]["string"],
                "target:192.0.2.9:7"
            );
            viewer.leave();
            exabgp.expect("withdraw", family, &route);
        }
    }
    assert!(!daemon.process.log().contains("is lost"), "the session did not hold");
}
