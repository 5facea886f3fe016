//! The network of most scenarios.
//!
//! ```text
//! provider -- wan [router] lan  -- hub -- tv1, tv2
//!                          lan2 -- tv3
//! ```

use std::cell::Cell;
use std::net::IpAddr;

use serde_json::Value;

use crate::wire::Record;
use crate::{Daemon, Family, Host, Link, ProxyConfig, Stream, Tap, eventually};

pub struct Edge {
    pub router: Host,
    /// Holds the bridge `hub`, which floods everything.
    pub hub: Host,
    pub provider: Link,
    pub tv1: Link,
    pub tv2: Link,
    pub tv3: Link,
    /// What reaches the provider.
    pub wan: Tap,
    /// What reaches tv2, from the router and from tv1.
    pub lan: Tap,
    /// What reaches tv3.
    pub lan2: Tap,
    markers: Cell<u32>,
}

impl Edge {
    pub const WAN_ADDRESSES: [&str; 3] = ["192.0.2.2/24", "2001:db8::2/64", "fe80::2/64"];
    pub const LAN_ADDRESSES: [&str; 3] = ["198.51.100.10/25", "2001:db8:1::10/64", "fe80::10/64"];

    pub fn build() -> Self {
        let edge = Self::without_wan();
        edge.plug_wan();
        edge
    }

    pub fn without_wan() -> Self {
        let router = Host::router();
        let hub = Host::create();
        let provider = Host::create().link("eth");
        let tv1 = Host::create().link("eth");
        let tv2 = Host::create().link("eth");
        let tv3 = Host::create().link("eth");
        let wan = Tap::on(&provider.host);
        let lan = Tap::on(&tv2.host);
        let lan2 = Tap::on(&tv3.host);
        hub.cable(&[("to-router", &router.link("lan")), ("to-tv1", &tv1), ("to-tv2", &tv2)]);
        hub.ip("link add name hub up type bridge mcast_snooping 0
                link set to-router master hub up
                link set to-tv1 master hub up
                link set to-tv2 master hub up");
        router.link("lan").up(&Self::LAN_ADDRESSES);
        tv1.up(&["198.51.100.21/25", "2001:db8:1::21/64", "fe80::21/64"]);
        tv2.up(&["198.51.100.22/25", "2001:db8:1::22/64", "fe80::22/64"]);
        let edge = Self {
            router,
            hub,
            provider,
            tv1,
            tv2,
            tv3,
            wan,
            lan,
            lan2,
            markers: Cell::new(0),
        };
        edge.plug_lan2();
        edge.router.link("lan").wait_until_running();
        edge.tv1.wait_until_running();
        edge.tv2.wait_until_running();
        edge
    }

    pub fn plug_wan(&self) {
        self.plug(
            "wan",
            &Self::WAN_ADDRESSES,
            &self.provider,
            &["192.0.2.1/24", "2001:db8::1/64", "fe80::1/64"],
        );
    }

    pub fn plug_lan2(&self) {
        let near = ["198.51.100.129/25", "2001:db8:2::10/64", "fe80::2:10/64"];
        self.plug(
            "lan2",
            &near,
            &self.tv3,
            &["198.51.100.130/25", "2001:db8:2::23/64", "fe80::23/64"],
        );
    }

    fn plug(&self, name: &str, addresses: &[&str], far: &Link, far_addresses: &[&str]) {
        self.router.cable(&[(name, far)]);
        far.up(far_addresses);
        self.router.link(name).up(addresses);
        self.router.link(name).wait_until_running();
        far.wait_until_running();
    }

    /// tv1 watches a channel, and `doctor` finds nothing wrong.
    #[track_caller]
    pub fn expect_picture(&self, daemon: &Daemon, group: IpAddr) {
        let viewer = self.tv1.join(group);
        let stream = self.broadcast(group);
        viewer.expect_stream(&stream);
        crate::inspect::expect_no_problem(daemon);
    }

    /// A proxy from `wan` to both LANs.
    pub fn config() -> ProxyConfig {
        ProxyConfig::new("wan", &["lan", "lan2"])
    }

    /// Runs mcastd on the router.
    #[track_caller]
    pub fn start(&self, config: impl Into<Value>) -> Daemon {
        Daemon::start(&self.router, config)
    }

    /// The provider streams to the group from its first source.
    pub fn broadcast(&self, group: IpAddr) -> Stream {
        self.provider.stream(Family::of(group).source(1), group)
    }

    /// Returns once the router has acted on all IGMP or MLD that `lan` has carried so far.
    #[track_caller]
    pub fn flush_reports(&self, family: Family) {
        self.join_marker(&self.tv2, family);
    }

    /// Returns once the router has forwarded or dropped the data that it has got so far.
    ///
    /// The marker is a new flow, so it queues behind any other that the kernel has asked the daemon about.
    #[track_caller]
    pub fn flush_data(&self, family: Family) {
        let marker = self.broadcast(self.join_marker(&self.tv3, family));
        eventually("a marker's data arrives", || !self.lan2.numbers(&marker).is_empty());
    }

    #[track_caller]
    fn join_marker(&self, viewer: &Link, family: Family) -> IpAddr {
        let number = self.markers.get();
        self.markers.set(number + 1);
        let marker = family.numbered("239.200.0.1", "ff0e::ffff:1", number);
        viewer.report(&[Record::join(marker)]);
        eventually("a marker's join is reported upstream", || {
            !self.wan.records(marker).is_empty()
        });
        marker
    }

    /// None of the stream is on the tap, even after more of it has gone through the router.
    #[track_caller]
    pub fn expect_absent(&self, tap: &Tap, stream: &Stream) {
        let arrived = self.numbers_after_more(tap, stream);
        assert!(arrived.is_empty(), "datagrams {arrived:?} of {stream} were forwarded");
    }

    /// Waits until the stream, which is still being sent, no longer reaches the tap.
    #[track_caller]
    pub fn expect_stop(&self, tap: &Tap, stream: &Stream) {
        eventually(&format!("{stream} stops"), || {
            self.numbers_after_more(&tap.henceforth(), stream).is_empty()
        });
    }

    #[track_caller]
    fn numbers_after_more(&self, tap: &Tap, stream: &Stream) -> Vec<u32> {
        stream.wait_for_more(4);
        self.flush_data(Family::of(stream.group));
        tap.numbers(stream)
    }
}
