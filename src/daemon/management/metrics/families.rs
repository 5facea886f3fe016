//! The metrics. Every label comes from the configuration or from a fixed list, never from the network.

use std::time::UNIX_EPOCH;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

use crate::amt::gateway::TunnelState;
use crate::bgp::State;
use crate::mvpn::InstanceStatus;
use crate::state::{AmtStatus, Condition, MvpnStatus, PortStatus, Status, fields_of, name_of};

type Labels = Vec<(&'static str, String)>;

struct Metrics(Registry);

impl Metrics {
    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        samples
            .into_iter()
            .for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value as i64));
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        samples
            .into_iter()
            .for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }
}

fn with(labels: &Labels, name: &'static str, value: impl ToString) -> Labels {
    labels.iter().cloned().chain([(name, value.to_string())]).collect()
}

fn device(name: &str) -> Labels {
    with(&vec![], "interface", name)
}

/// One sample for each field of a structure of counters.
fn by_field<T: Serialize>(labels: Labels, label: &'static str, counters: T) -> impl Iterator<Item = (Labels, u64)> {
    fields_of(counters)
        .into_iter()
        .map(move |(field, value)| (with(&labels, label, field), value))
}

pub fn render(status: &Status) -> String {
    let mut metrics = Metrics(Registry::with_prefix("mcastd"));
    let started = status
        .wall_clock
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .saturating_sub(status.now.since(status.started));
    metrics.gauge(
        "build_info",
        "The version",
        [(with(&vec![], "version", env!("CARGO_PKG_VERSION")), 1)],
    );
    metrics.gauge(
        "start_time_seconds",
        "When this process started",
        [(vec![], started.as_secs())],
    );
    metrics.counter(
        "events",
        "Reloads, netlink overruns and dropped log lines",
        by_field(vec![], "event", status.events),
    );
    let routes = status.tables.iter().map(|table| {
        (
            vec![
                ("family", table.id.family.name().into()),
                ("table", table.id.vrf.unwrap_or(0).to_string()),
            ],
            table.routes as u64,
        )
    });
    metrics.gauge("routes", "Multicast routes in the kernel", routes);
    interfaces(&mut metrics, &status.ports);
    amt(&mut metrics, &status.amt);
    status.mvpn.iter().for_each(|status| mvpn(&mut metrics, status));
    tunnel_packets(&mut metrics, status);
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_text::encode(&mut text, &metrics.0);
    text
}

fn interfaces(metrics: &mut Metrics, ports: &[PortStatus]) {
    let labelled = || {
        ports.iter().map(|port| {
            let labels = [
                ("interface", port.name.as_str()),
                ("family", port.family().name()),
                ("role", port.role.name()),
            ];
            (Labels::from(labels.map(|(name, value)| (name, value.to_owned()))), port)
        })
    };
    let each = |value: fn(&PortStatus) -> Option<u64>| {
        labelled().filter_map(move |(labels, port)| Some((labels, value(port)?)))
    };
    let both_ways = |values: fn(&PortStatus) -> Option<[u64; 2]>| {
        labelled().flat_map(move |(labels, port)| {
            let values = ["in", "out"].into_iter().zip(values(port).into_iter().flatten());
            values.map(move |(direction, value)| (with(&labels, "direction", direction), value))
        })
    };
    metrics.gauge(
        "interface_up",
        "Whether the interface is in use",
        each(|port| Some((port.condition == Condition::Up).into())),
    );
    metrics.gauge(
        "interface_groups",
        "Groups with a membership",
        each(|port| Some(port.groups as u64)),
    );
    let querier = each(|port| Some((port.downstream()?.other_querier.is_none() && port.address.is_some()).into()));
    metrics.gauge("interface_querier", "Whether we are the querier", querier);
    metrics.counter(
        "interface_data_packets",
        "Multicast packets that the kernel routed",
        both_ways(|it| Some(it.data?.packets)),
    );
    metrics.counter(
        "interface_data_bytes",
        "Multicast bytes that the kernel routed",
        both_ways(|it| Some(it.data?.bytes)),
    );
    let messages = both_ways(|port| Some([port.statistics.received.total, port.statistics.sent.total]));
    metrics.counter("interface_messages", "IGMP or MLD messages", messages);
    let errors = both_ways(|port| Some([port.statistics.errors.total, port.send_failures]));
    metrics.counter(
        "interface_message_errors",
        "IGMP or MLD messages that were dropped",
        errors,
    );
    let refusals = labelled().flat_map(|(labels, port)| {
        port.statistics
            .refusals
            .iter()
            .map(move |(reason, it)| (with(&labels, "reason", name_of(reason)), it.count))
    });
    metrics.counter(
        "interface_refusals",
        "Messages, joins and flows that were refused",
        refusals,
    );
}

fn amt(metrics: &mut Metrics, amt: &AmtStatus) {
    if let Some(relay) = &amt.relay {
        let statistics = &relay.statistics;
        metrics.gauge(
            "amt_relay_tunnels",
            "Tunnels to gateways",
            [(vec![], relay.tunnels.into())],
        );
        metrics.gauge(
            "amt_relay_channels",
            "Channels in all tunnels",
            [(vec![], relay.channels.into())],
        );
        let messages = by_field(vec![], "type", statistics.received).chain(by_field(vec![], "type", statistics.sent));
        metrics.counter("amt_relay_messages", "AMT control messages", messages);
        metrics.counter(
            "amt_relay_errors",
            "The errors of ietf-amt",
            by_field(vec![], "error", statistics.error),
        );
        let refusals = statistics
            .refusals
            .iter()
            .map(|(reason, it)| (with(&vec![], "reason", name_of(reason)), it.count));
        metrics.counter("amt_relay_refusals", "Gateways and joins that were refused", refusals);
    }
    let gateways = || amt.gateways.iter();
    let up = gateways().map(|it| (device(&it.name), (it.state() == TunnelState::Up).into()));
    metrics.gauge("amt_gateway_up", "Whether a tunnel to a relay is up", up);
    let messages = gateways().flat_map(|it| by_field(device(&it.name), "type", it.counters));
    metrics.counter("amt_gateway_messages", "AMT control messages", messages);
}

fn mvpn(metrics: &mut Metrics, mvpn: &MvpnStatus) {
    let neighbors = || {
        mvpn.neighbors
            .iter()
            .map(|it| (with(&vec![], "neighbor", it.address), it))
    };
    let up = neighbors().map(|(labels, it)| (labels, (it.state == State::Established).into()));
    metrics.gauge("bgp_neighbor_up", "Whether the session is established", up);
    let routes = neighbors().flat_map(|(labels, it)| {
        [("in", it.routes_received), ("out", it.routes_advertised)]
            .map(|(way, n)| (with(&labels, "direction", way), n as u64))
    });
    metrics.gauge("bgp_neighbor_routes", "Routes received and advertised", routes);
    let events = neighbors().flat_map(|(labels, it)| by_field(labels, "event", it.counters));
    metrics.counter("bgp_neighbor_events", "Sessions, UPDATEs and discarded routes", events);
    metrics.counter(
        "mvpn_core_drops",
        "Tunnel packets that belong to no VPN",
        by_field(vec![], "reason", mvpn.dropped),
    );
    let each = |value: fn(&InstanceStatus) -> usize| {
        let instances = mvpn
            .vpns
            .iter()
            .flat_map(|vpn| vpn.instances.iter().map(move |instance| (vpn, instance)));
        instances.map(move |(vpn, it)| {
            (
                vec![("vpn", vpn.name.clone()), ("family", it.family.name().into())],
                value(it) as u64,
            )
        })
    };
    metrics.gauge("mvpn_members", "VRFs of the VPN on other PEs", each(|it| it.members));
    metrics.gauge(
        "mvpn_sent_flows",
        "Flows that other PEs have joined",
        each(|it| it.flows_sent),
    );
    metrics.gauge(
        "mvpn_received_flows",
        "Flows that the site has joined",
        each(|it| it.flows_received),
    );
    metrics.gauge(
        "mvpn_selective_tunnels",
        "Selective tunnels that we are the root of",
        each(|it| it.selective_tunnels),
    );
}

fn tunnel_packets(metrics: &mut Metrics, Status { amt, mvpn, .. }: &Status) {
    let devices = amt
        .relay
        .iter()
        .map(|it| (&it.interface, it.data))
        .chain(amt.gateways.iter().map(|it| (&it.name, it.data)));
    let devices = devices.chain(
        mvpn.iter()
            .flat_map(|mvpn| &mvpn.vpns)
            .map(|it| (&it.interface, it.data)),
    );
    let packets = devices.flat_map(|(name, data)| by_field(device(name), "outcome", data));
    metrics.counter("tunnel_packets", "Packets in the data path of a tun device", packets);
}
