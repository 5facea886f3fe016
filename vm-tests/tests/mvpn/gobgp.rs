//! A live session with GoBGP, which has route target constraint.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::exabgp::START;
use crate::prelude::*;
use crate::sessions::HUB;

#[apply(scenario)]
fn gobgp_sends_only_the_routes_of_our_vpns() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    net.give_hub_addresses(HUB);
    net.hub.ip("link set dev lo up");
    let folder = TempDir::new_in("/run").unwrap();
    let family = |name| json!({"config": {"afi-safi-name": name}});
    let settings = json!({
        "global": {"config": {"as": AS, "router-id": "192.0.2.9"}},
        "neighbors": [{
            "config": {"neighbor-address": "192.0.2.1", "peer-as": AS},
            "afi-safis": [family("rtc"), family("l3vpn-ipv4-unicast")],
        }],
    });
    fs::write(folder.path().join("gobgp.json"), settings.to_string()).unwrap();
    let mut command = Command::new(find_program("gobgpd").expect("GoBGP is there; `make bgp-test` unpacks it"));
    command.args([
        "-t",
        "json",
        "-f",
        "gobgp.json",
        "--api-hosts",
        "127.0.0.1:50051",
        "--pprof-disable",
    ]);
    let _gobgpd = Process::spawn(&net.hub, command.current_dir(folder.path()));
    // The client gives up on its daemon after a second, which a busy machine can take.
    let gobgp = |words: &str| {
        wait_up_to(START, words, || {
            let result = net
                .hub
                .inside(|| Command::new("gobgp").args(words.split(' ')).output())
                .unwrap();
            result
                .status
                .success()
                .then(|| String::from_utf8_lossy(&result.stdout).into_owned())
        })
    };

    let config = PeConfig::new(core, 1).neighbors(&[HUB]);
    let daemon = net.pes[0].start(config.clone().without(Blue));
    wait_up_to(START, "the session is up", || {
        daemon.shows("mvpn", &["192.0.2.9", "established"]).then_some(())
    });
    let is_asked_for = |vpn: Vpn| gobgp("global rib -a rtc").contains(&format!("{AS}:{AS}:{}", vpn.number()));
    wait_up_to(START, "GoBGP has our target", || is_asked_for(Red).then_some(()));
    for (vpn, hosts) in [(Blue, 2..=3), (Red, 1..=1)] {
        let target = format!("{AS}:{}", vpn.number());
        for host in hosts {
            gobgp(&format!(
                "global rib -a vpnv4 add 203.0.113.{host}/32 label 99 rd {target} rt {target}"
            ));
        }
    }
    // Its prefixes have no VRF Route Import, so each that comes is counted.
    let status = || state::neighbor(&daemon, Backbone::core_address(core, HUB));
    assert_eq!(
        counter(&expect_counter(status, "/discarded-routes", 1)["discarded-routes"]),
        1
    );

    daemon.reload(config.clone());
    expect_counter(status, "/discarded-routes", 3);
    daemon.reload(config.without(Blue));
    wait_up_to(START, "GoBGP forgets the target", || {
        (!is_asked_for(Blue)).then_some(())
    });
    assert_eq!(counter(&status()["sessions-established"]), 1);
}
