//! What a VRF says of itself: that it is there, its prefixes and its active sources.

use ipnet::IpNet;
use mcastd_config::Tracking;

use super::claims::Claim;
use super::vrf::Vrf;
use crate::proxy::Channel;
use crate::tunnel::ProviderTunnelId;
use crate::wire::bgp::{Attributes, Nlri, Pmsi, Target, Tunnel};

/// Section 9.1: our Intra-AS I-PMSI A-D route, and the inclusive tunnels of the other members.
pub(super) fn presence(vrf: &Vrf) -> Vec<Claim> {
    if !vrf.is_attached {
        return Vec::new();
    }
    let (label, own, rd) = (vrf.inclusive_label(), vrf.address(), vrf.setup.rd);
    // With ingress replication the attribute says how to send to us, and otherwise what we send on.
    let pmsi = vrf
        .settings()
        .inclusive
        .filter(|_| label.is_some() || vrf.is_sender())
        .map(|it| Pmsi {
            tracking: Tracking::Off,
            label: label.unwrap_or(0),
            tunnel: vrf.own_tunnel(it.kind, it.group),
        });
    let attributes = Attributes {
        no_export: true,
        ..vrf.discovery_attributes(pmsi)
    };
    // A door for nobody tells an unknown PE from an unknown label.
    let mut doors = Vec::from_iter(label.map(|label| vrf.door(ProviderTunnelId::Label(label), own, own, rd)));
    for member in vrf.routes.members_from(None) {
        let endpoint = match member.pmsi.map(|pmsi| pmsi.tunnel) {
            Some(Tunnel::IngressReplication { endpoint }) => endpoint,
            _ => member.origin,
        };
        let door = |sender| Some(vrf.door(ProviderTunnelId::Label(label?), sender, member.origin, member.rd));
        doors.extend([member.origin, endpoint].into_iter().filter_map(door));
        doors.extend(
            member
                .pmsi
                .and_then(|pmsi| vrf.group_door(pmsi, member.origin, member.rd)),
        );
    }
    doors
        .into_iter()
        .map(Claim::Door)
        .chain([vrf.route(Nlri::Inclusive { origin: own, rd }, attributes)])
        .collect()
}

/// Sections 7 and 10. Only a sender site has any, as no other may be chosen as the way to a source.
pub(super) fn prefix(vrf: &Vrf, prefix: IpNet) -> Option<Claim> {
    let attributes = Attributes {
        route_import: Some(vrf.route_import()),
        source_as: Some(vrf.setup.identity.as_number),
        ..Attributes::new(
            vrf.address(),
            vrf.settings().prefix_targets.export.iter().copied().map(Target::Plain),
        )
    };
    let exists = vrf.is_sender() && vrf.prefixes.contains(&prefix);
    exists.then(|| {
        vrf.route(
            Nlri::Prefix {
                prefix,
                rd: vrf.setup.rd,
                labelled: false,
            },
            attributes,
        )
    })
}

/// Section 14.1. A flow from outside our prefixes is one that another PE forwards onto a shared LAN.
pub(super) fn active_source(vrf: &Vrf, Channel { group, source }: Channel) -> Option<Claim> {
    let crosses = !vrf.is_source_specific(group) && !vrf.settings().boundary.stops(group);
    let nlri = Nlri::SourceActive {
        group,
        source,
        rd: vrf.setup.rd,
    };
    (crosses && vrf.is_sender() && vrf.owns(source)).then(|| vrf.route(nlri, vrf.discovery_attributes(None)))
}
