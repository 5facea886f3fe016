//! Live sessions with BIRD, which has SAFI 129 and no MCAST-VPN.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::prelude::*;
use crate::sessions::HUB;

struct Bird {
    process: Process,
    host: Host,
    folder: TempDir,
}

impl Bird {
    /// It has a prefix in each VPN. `channel` has further settings of the address family.
    fn start(host: &Host, core: Family, channel: &str) -> Self {
        let folder = TempDir::new_in("/run").unwrap();
        let [own, pe] = [HUB, 1].map(|number| Backbone::core_address(core, number));
        let route = |vpn: Vpn| {
            let number = vpn.number();
            // The second is the VRF Route Import 192.0.2.9:7.
            format!(
                "route {AS}:{number} 203.0.113.0/24 blackhole {{
                     bgp_ext_community.add((rt, {AS}, {number}));
                     bgp_ext_community.add((generic, 0x010bc000, 0x02090007));
                 }};"
            )
        };
        let config = format!(
            "log stderr all;
             router id 192.0.2.9;
             vpn4 table vpns;
             protocol device {{}}
             protocol direct {{ ipv4; ipv6; }}
             protocol static {{ vpn4 {{ table vpns; }}; {} }}
             protocol bgp edge {{
                 local {own} as {AS};
                 neighbor {pe} as {AS};
                 passive;
                 graceful restart on;
                 vpn4 multicast {{ table vpns; import all; export all; next hop self; {channel} }};
             }}",
            Vpn::BOTH.map(route).concat()
        );
        fs::write(folder.path().join("config"), config).unwrap();
        Self {
            process: Self::spawn(host, &folder, &[]),
            host: host.clone(),
            folder,
        }
    }

    fn spawn(host: &Host, folder: &TempDir, options: &[&str]) -> Process {
        let mut command = Command::new(find_program("bird").expect("BIRD is there; `make bgp-test` unpacks it"));
        command.current_dir(folder.path());
        Process::spawn(host, command.args(["-f", "-c", "config", "-s", "socket"]).args(options))
    }

    fn ask(&self, question: &str) -> String {
        let socket = self.folder.path().join("socket");
        self.host.run("birdc", &["-s", socket.to_str().unwrap(), question])
    }

    fn has_our_site(&self) -> bool {
        self.ask("show route table vpns").contains("10.0.1.0/24")
    }
}

fn expect_routes(daemon: &Daemon, core: Family, received: u32, stale: u32) -> Value {
    wait_for(
        &format!("there are {received} routes, of which {stale} are stale"),
        || {
            let status = state::neighbor(daemon, Backbone::core_address(core, HUB));
            (status["routes-received"] == received && status["stale-routes"] == stale).then_some(status)
        },
    )
}

#[apply(scenario)]
fn routes_are_refreshed_and_outlast_restarts_of_either_side() {
    let net = Backbone::build();
    let core = Family::Ipv4;
    net.give_hub_addresses(HUB);
    let config = PeConfig::new(core, 1)
        .neighbors(&[HUB])
        .each_neighbor("restart-time", 120);
    let mut bird = Bird::start(&net.hub, core, "");
    let launch = Launch::with_config(&net.pes[0].host, config.clone().without(Blue));
    let mut daemon = launch.supervised().start();
    let status = || state::neighbor(&daemon, Backbone::core_address(core, HUB));
    expect_counter(status, "/foreign-routes", 1);
    let cause = ["192.0.2.9", "does not speak MCAST-VPN", "IPv4"];
    assert!(Diagnosis::of(&daemon).names(&cause, "enable that address family"));

    daemon.reload(config);
    assert_eq!(counter(&expect_routes(&daemon, core, 2, 0)["sessions-established"]), 1);

    eventually("BIRD has our routes", || bird.has_our_site());
    daemon.restart(Signal::SIGTERM, |_| {
        eventually("BIRD waits for us", || {
            bird.ask("show protocols all edge")
                .contains("Neighbor graceful restart active")
        });
    });
    expect_routes(&daemon, core, 2, 0);
    eventually("BIRD has our End-of-RIB", || {
        !bird.ask("show protocols all edge").contains("graceful restart active")
    });
    assert!(bird.has_our_site());

    bird.process.signal(Signal::SIGKILL);
    bird.process.wait();
    expect_routes(&daemon, core, 2, 2);
    bird.process = Bird::spawn(&net.hub, &bird.folder, &["-R"]);
    expect_routes(&daemon, core, 2, 0);
}

#[apply(scenario)]
fn ipv4_prefixes_cross_an_ipv6_core_only_with_extended_next_hops() {
    let net = Backbone::build();
    let core = Family::Ipv6;
    net.give_hub_addresses(HUB);
    let daemon = net.pes[0].start(PeConfig::new(core, 1).without(Blue).neighbors(&[HUB]));
    let lacks_capability = || Diagnosis::of(&daemon).names(&["RFC 8950", "IPv4 sources"], "extended next hop");

    let bird = Bird::start(&net.hub, core, "");
    eventually("the doctor names the capability", lacks_capability);
    assert_eq!(
        state::neighbor(&daemon, Backbone::core_address(core, HUB))["routes-advertised"],
        0
    );
    assert!(Diagnosis::of(&daemon).names(&["does not speak SAFI 129", "IPv6 sources"], "enable"));
    drop(bird);

    let bird = Bird::start(&net.hub, core, "extended next hop on;");
    expect_routes(&daemon, core, 1, 0);
    eventually("BIRD has our routes", || bird.has_our_site());
    assert!(!lacks_capability());
}
