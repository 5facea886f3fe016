//! The network and its daemon.
//!
//! ```text
//! provider -- wan [router] lan  -- hub -- viewer, zapper
//!                          lan2 -- flooder
//!                          lan3 -- neighbour
//! ```

use mcastd_vm_tests::inspect::{counter, entries};
use mcastd_vm_tests::{Daemon, Edge, Family, Host, Launch, Link, ProxyConfig, Tap};
use serde_json::Value;

/// On each LAN. The flood keeps its own at this.
const MAX_GROUPS: u32 = 1000;

pub struct Site {
    pub daemon: Daemon,
    pub provider: Link,
    pub viewer: Link,
    pub zapper: Link,
    pub flooder: Link,
    neighbour: Link,
    router: Host,
    _hub: Host,
}

/// The timers are short, so that memberships are refreshed and expire many times.
fn config(lans: &[&str]) -> ProxyConfig {
    ProxyConfig::new("wan", lans)
        .downstream("explicit-tracking", true)
        .downstream("max-groups", MAX_GROUPS)
        .downstream("query-interval", 12)
        .downstream("query-max-response-time", 4)
}

fn full_config() -> ProxyConfig {
    config(&["lan", "lan2", "lan3"])
}

impl Site {
    pub fn build() -> Self {
        // The taps are left behind, as they would keep every packet.
        let Edge {
            router,
            hub,
            provider,
            tv1,
            tv2,
            tv3,
            ..
        } = Edge::build();
        let daemon = Launch::with_config(&router, full_config()).supervised().start();
        let neighbour = Host::create().link("eth");
        Self {
            daemon,
            provider,
            viewer: tv1,
            zapper: tv2,
            flooder: tv3,
            neighbour,
            router,
            _hub: hub,
        }
    }

    /// Flaps `lan3` twice and reloads twice. It ends as it began, so samples that are taken in between can be compared.
    pub fn flap_and_reload(&mut self) {
        let tap = Tap::on(&self.neighbour.host);
        self.router.cable(&[("lan3", &self.neighbour)]);
        self.neighbour.up(&[]);
        self.router.link("lan3").up(&["10.0.3.1/24", "fe80::3:1/64"]);
        self.daemon.expect_row("interfaces", &["lan3", "up"]);
        self.router.ip("link set lan3 down");
        // This changes the watched LAN's settings too.
        self.daemon
            .reload(config(&["lan", "lan2"]).downstream("last-member-query-interval", 2));
        let tap = tap.henceforth();
        self.daemon.reload_by_signal(full_config());
        self.router.ip("link set lan3 up");
        for family in Family::BOTH {
            tap.expect_query(family.unspecified());
        }
        self.router.ip("link delete lan3");
        self.daemon.expect_row("interfaces", &["lan3", "absent"]);
    }

    /// A soak whose packets never reached the daemon would prove nothing.
    pub fn expect_that_the_loads_were_felt(&self) {
        self.daemon.expect_log(&["lan2", "max-groups"]);
        let tree: Value = serde_json::from_str(&self.daemon.output(&["show", "interfaces", "--json"])).unwrap();
        let instances = &tree["ietf-routing:routing"]["control-plane-protocols"]["control-plane-protocol"];
        for protocol in Family::BOTH.map(Family::protocol) {
            let key = format!("ietf-igmp-mld:{protocol}");
            let querier = entries(instances).find_map(|instance| instance.get(&key)).unwrap();
            let statistics = &querier["global"]["statistics"];
            let received = counter(&statistics["received"]["total"]);
            let dropped = counter(&statistics["error"]["total"]);
            println!("{protocol}: the last process received {received} messages downstream, and dropped {dropped}");
            assert!(received > dropped && dropped > 0);
        }
    }
}
