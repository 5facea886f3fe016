//! An AMT gateway across restarts and reloads. It runs on the router, and its relay at the provider.

use std::net::SocketAddr;
use std::ops::Range;

use mcastd_vm_tests::wire::{Content, Datagram};

use crate::prelude::*;

/// The source-specific groups come through `amt0`, and the others from `wan`.
fn gateway_config(model: Model, relay: &MockRelay, mut leaves: Value) -> Value {
    let prefix = Family::of(relay.address()).pick("232.0.0.0/8", "ff3e::/16");
    (leaves["name"], leaves["relay-address"]) = (json!("amt0"), json!(relay.address()));
    let model = model.upstream("amt0", json!({"group-prefix": [prefix]}));
    with_amt(model, "gateway", json!({"pseudo-interfaces": {"interface": [leaves]}}))
}

fn start_relay(edge: &Edge, family: Family) -> MockRelay {
    MockRelay::start(&edge.provider.host, edge.provider.address(family), Manner::Standard)
}

/// A channel that tv1 has joined once, and that the relay sends to where that join came from.
struct Channel<'a> {
    edge: &'a Edge,
    relay: &'a MockRelay,
    join: Record,
    gateway: SocketAddr,
}

impl<'a> Channel<'a> {
    fn join(edge: &'a Edge, relay: &'a MockRelay, family: Family) -> Self {
        let join = Record::new(Kind::Allow, family.ssm_group(1), &[family.source(1)]);
        edge.tv1.report(std::slice::from_ref(&join));
        Self {
            edge,
            relay,
            gateway: relay.expect_join(join.sources[0], join.group),
            join,
        }
    }

    fn send(&self, numbers: Range<u32>) {
        for number in numbers {
            let packet = wire::data(
                self.join.sources[0],
                self.join.group,
                Datagram {
                    stream: u32::MAX,
                    number,
                },
            );
            self.relay.send(self.gateway, &Message::Data(packet));
        }
    }

    #[track_caller]
    fn expect_all_before(&self, end: u32) {
        let numbers = || {
            self.edge.lan.collect(|packet| match packet.content {
                Content::Data(datagram) if packet.destination == self.join.group => Some(datagram.number),
                _ => None,
            })
        };
        eventually(&format!("datagram {} arrives", end - 1), || {
            numbers().last() == Some(&(end - 1))
        });
        assert_eq!(numbers(), Vec::from_iter(0..end));
    }

    fn has_been_left(&self) -> bool {
        self.relay.heard().iter().any(|heard| {
            matches!(heard.message, Message::Teardown { .. })
                || heard
                    .records
                    .iter()
                    .any(|record| matches!(record.kind, Kind::Block | Kind::ToInclude))
        })
    }
}

#[apply(both_families)]
fn a_gateway_keeps_its_port_and_delivers_what_came_during_a_restart(family: Family) {
    let edge = Edge::build();
    let relay = start_relay(&edge, family);
    let mut daemon = start_supervised(&edge, gateway_config(one_lan(family), &relay, json!({})));
    let channel = Channel::join(&edge, &relay, family);
    channel.send(0..1);
    channel.expect_all_before(1);
    wait_until_saved(&daemon, SocketAddr::new(relay.address(), amt::PORT));
    wait_until_saved(&daemon, channel.join.group);

    for (signal, numbers) in [(Signal::SIGTERM, 1..50), (Signal::SIGKILL, 50..100)] {
        let earlier = daemon.restart(signal, |_| {
            channel.send(numbers.clone());
            relay.heard().len()
        });
        channel.expect_all_before(numbers.end);
        eventually("the new process reports", || {
            relay.heard()[earlier..].iter().any(|heard| !heard.records.is_empty())
        });
    }
    assert!(relay.heard().iter().all(|heard| heard.from == channel.gateway));
    assert!(!channel.has_been_left());
}

#[apply(both_families)]
fn a_gateway_comes_changes_and_goes(family: Family) {
    let edge = edge_with_loopback();
    let relay = start_relay(&edge, family);
    let mut daemon = start_supervised(&edge, one_lan(family));
    let native = watch_silently(&edge, &edge.tv1, &edge.lan, family.group(1));
    let stored = daemon.supervisor().stored_names();

    daemon.reload_by_signal(gateway_config(one_lan(family), &relay, json!({})));
    let channel = Channel::join(&edge, &relay, family);
    channel.send(0..1);
    channel.expect_all_before(1);

    daemon.write_config(with_metrics(gateway_config(
        one_lan(family),
        &relay,
        json!({"request-timeout": 2}),
    )));
    let mut reload = Process::spawn(&edge.router, &mut daemon.command(&["reload"]));
    let mut sent = 1;
    eventually("the reload ends", || {
        let has_ended = !reload.is_running();
        channel.send(sent..sent + 1);
        sent += 1;
        has_ended
    });
    assert!(reload.wait().success());
    channel.expect_all_before(sent);
    Scrape::when(
        &edge.router,
        "tunnel_packets_total",
        &["amt0", "delivered"],
        sent.into(),
    );
    Scrape::when(&edge.router, "amt_gateway_up", &["amt0"], 1);
    assert!(!channel.has_been_left());

    daemon.reload(one_lan(family));
    eventually("the relay is told", || channel.has_been_left());
    edge.wan.expect_record(&channel.join);
    eventually("the gateway's descriptors are given up", || {
        daemon.supervisor().stored_names() == stored
    });
    eventually("the device is gone", || !has_link(&edge.router, "amt0"));
    expect_untouched(&edge, &edge.lan, &native);
}
