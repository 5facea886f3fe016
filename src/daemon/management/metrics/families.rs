//! The metrics. Every label comes from the configuration or from a fixed list, never from the network.

use std::time::UNIX_EPOCH;

use super::registry::{Labels, Registry};
use crate::amt::gateway::TunnelState;
use crate::bgp::State;
use crate::built;
use crate::state::{AmtStatus, Condition, MvpnStatus, PortStatus, Status, name_of};

fn device(name: &str) -> Labels {
    Labels::NONE.with("interface", name)
}

pub fn render(status: &Status) -> String {
    let mut registry = Registry::new();
    process(&mut registry, status);
    routes(&mut registry, status);
    interfaces(&mut registry, &status.ports);
    upstreams(&mut registry, &status.ports);
    if built::PIM {
        super::pim::render(&mut registry, &status.pim);
    }
    if built::AMT {
        relay(&mut registry, &status.amt);
        gateways(&mut registry, &status.amt);
    }
    if built::MVPN
        && let Some(mvpn) = &status.mvpn
    {
        bgp(&mut registry, mvpn);
        vpns(&mut registry, mvpn);
        if built::MPLS {
            super::mpls::render(&mut registry, &mvpn.mpls);
        }
    }
    if built::AMT || built::MVPN {
        tunnel_packets(&mut registry, status);
    }
    registry.encode()
}

fn process(registry: &mut Registry, status: &Status) {
    let version = Labels::NONE.with("version", env!("CARGO_PKG_VERSION"));
    registry.gauge("build_info", "The version").set(&version, 1);

    let since_epoch = status.wall_clock.duration_since(UNIX_EPOCH).unwrap_or_default();
    let started = since_epoch.saturating_sub(status.now.since(status.started));
    let start_time = registry.gauge("start_time_seconds", "When this process started");
    start_time.set(&Labels::NONE, started.as_secs());

    let events = registry.counter("events", "Reloads, edits, netlink overruns and dropped log lines");
    events.add_fields(&Labels::NONE, "event", status.events);
}

fn routes(registry: &mut Registry, status: &Status) {
    let routes = registry.gauge("routes", "Multicast routes in the kernel");
    for table in &status.tables {
        let family = Labels::NONE.with("family", table.id.family.name());
        routes.set(&family.with("table", table.id.vrf.unwrap_or(0)), table.routes);
    }
}

fn interfaces(registry: &mut Registry, ports: &[PortStatus]) {
    let up = registry.gauge("interface_up", "Whether the interface is in use");
    let groups = registry.gauge("interface_groups", "Groups with a membership");
    let querier = registry.gauge("interface_querier", "Whether we are the querier");
    let packets = registry.counter("interface_data_packets", "Multicast packets that the kernel routed");
    let bytes = registry.counter("interface_data_bytes", "Multicast bytes that the kernel routed");
    let messages = registry.counter("interface_messages", "IGMP or MLD messages");
    let errors = registry.counter("interface_message_errors", "IGMP or MLD messages that were dropped");
    let refusals = registry.counter("interface_refusals", "Messages, joins and flows that were refused");
    for port in ports {
        let labels = device(&port.name)
            .with("family", port.family().name())
            .with("role", port.role.name());
        up.set(&labels, port.condition == Condition::Up);
        groups.set(&labels, port.groups);
        if let Some(downstream) = port.downstream() {
            querier.set(&labels, downstream.other_querier.is_none() && port.address.is_some());
        }
        if let Some(data) = port.data {
            packets.add_both_ways(&labels, data.packets);
            bytes.add_both_ways(&labels, data.bytes);
        }
        let statistics = &port.statistics;
        messages.add_both_ways(&labels, [statistics.received.total, statistics.sent.total]);
        errors.add_both_ways(&labels, [statistics.errors.total, port.send_failures]);
        for (reason, refused) in &statistics.refusals {
            refusals.add(&labels.with("reason", name_of(reason)), refused.count);
        }
    }
}

fn upstreams(registry: &mut Registry, ports: &[PortStatus]) {
    let routes = registry.gauge("upstream_routes", "Flows that come through the upstream");
    let silent = registry.gauge(
        "upstream_silent_channels",
        "Channels that are also asked for on the next upstream",
    );
    let fallbacks = registry.counter("upstream_fallbacks", "Times that a channel has fallen silent");
    for port in ports {
        let Some(upstream) = port.upstream() else { continue };
        let labels = device(&port.name).with("family", port.family().name());
        routes.set(&labels, upstream.routes);
        silent.set(&labels, upstream.silent_channels);
        fallbacks.add(&labels, upstream.fallbacks);
    }
}

fn relay(registry: &mut Registry, amt: &AmtStatus) {
    let Some(relay) = &amt.relay else { return };
    let none = &Labels::NONE;
    registry
        .gauge("amt_relay_tunnels", "Tunnels to gateways")
        .set(none, relay.tunnels);
    registry
        .gauge("amt_relay_channels", "Channels in all tunnels")
        .set(none, relay.channels);

    let statistics = &relay.statistics;
    let messages = registry.counter("amt_relay_messages", "AMT control messages");
    messages.add_fields(none, "type", statistics.received);
    messages.add_fields(none, "type", statistics.sent);
    let errors = registry.counter("amt_relay_errors", "The errors of ietf-amt");
    errors.add_fields(none, "error", statistics.error);
    let refusals = registry.counter("amt_relay_refusals", "Gateways and joins that were refused");
    for (reason, refused) in &statistics.refusals {
        refusals.add(&none.with("reason", name_of(reason)), refused.count);
    }
}

fn gateways(registry: &mut Registry, amt: &AmtStatus) {
    let up = registry.gauge("amt_gateway_up", "Whether a tunnel to a relay is up");
    let messages = registry.counter("amt_gateway_messages", "AMT control messages");
    for gateway in &amt.gateways {
        let labels = device(&gateway.name);
        up.set(&labels, gateway.state() == TunnelState::Up);
        messages.add_fields(&labels, "type", gateway.counters);
    }
}

fn bgp(registry: &mut Registry, mvpn: &MvpnStatus) {
    let up = registry.gauge("bgp_neighbor_up", "Whether the session is established");
    let routes = registry.gauge("bgp_neighbor_routes", "Routes received and advertised");
    let stale = registry.gauge(
        "bgp_neighbor_stale_routes",
        "Routes kept over a restart, and not confirmed yet",
    );
    let events = registry.counter("bgp_neighbor_events", "Sessions, UPDATEs and discarded routes");
    for neighbor in &mvpn.neighbors {
        let labels = Labels::NONE.with("neighbor", neighbor.address);
        up.set(&labels, neighbor.state == State::Established);
        routes.set(&labels.with("direction", "in"), neighbor.routes_received);
        routes.set(&labels.with("direction", "out"), neighbor.routes_advertised);
        stale.set(&labels, neighbor.stale_routes);
        events.add_fields(&labels, "event", neighbor.counters);
    }
}

fn vpns(registry: &mut Registry, mvpn: &MvpnStatus) {
    let drops = registry.counter("mvpn_core_drops", "Tunnel packets that belong to no VPN");
    drops.add_fields(&Labels::NONE, "reason", mvpn.dropped);

    let members = registry.gauge("mvpn_members", "VRFs of the VPN on other PEs");
    let sent = registry.gauge("mvpn_sent_flows", "Flows that other PEs have joined");
    let received = registry.gauge("mvpn_received_flows", "Flows that the site has joined");
    let selective = registry.gauge("mvpn_selective_tunnels", "Selective tunnels that we are the root of");
    for vpn in &mvpn.vpns {
        for instance in &vpn.instances {
            let labels = Labels::NONE
                .with("vpn", &vpn.name)
                .with("family", instance.family.name());
            members.set(&labels, instance.members);
            sent.set(&labels, instance.flows_sent);
            received.set(&labels, instance.flows_received);
            selective.set(&labels, instance.selective_tunnels);
        }
    }
}

fn tunnel_packets(registry: &mut Registry, status: &Status) {
    let packets = registry.counter("tunnel_packets", "Packets in the data path of a tun device");
    if let Some(relay) = &status.amt.relay {
        packets.add_fields(&device(&relay.interface), "outcome", relay.data);
    }
    for gateway in &status.amt.gateways {
        packets.add_fields(&device(&gateway.name), "outcome", gateway.data);
    }
    if let Some(mvpn) = &status.mvpn {
        for vpn in &mvpn.vpns {
            packets.add_fields(&device(&vpn.interface), "outcome", vpn.data);
        }
    }
}
