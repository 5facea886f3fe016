//! Findings about BGP sessions: those that are down, and those that cannot carry what the VPNs need.

use mcastd_config::{Discovery, Family};

use super::{Finding, SHOWN_OF_A_KIND, note, problem};
use crate::bgp::{NeighborStatus, SessionParameters, State};
use crate::state::{MvpnStatus, name_of};
use crate::wire::bgp::{AfiSafi, Safi};

pub(super) fn examine(status: &MvpnStatus) -> Vec<Finding> {
    let down = status.neighbors.iter().filter_map(without_session);
    let mut findings: Vec<_> = down.take(SHOWN_OF_A_KIND).collect();
    for family in Family::BOTH {
        let instances = status.vpns.iter().flat_map(|vpn| &vpn.instances);
        let instances: Vec<_> = instances.filter(|instance| instance.family == family).collect();
        if instances
            .iter()
            .any(|instance| instance.discovery == Discovery::McastVpn)
        {
            findings.extend(unable(status, AfiSafi(family, Safi::McastVpn)));
        }
        if instances.iter().any(|instance| instance.is_sender) {
            findings.extend(unable(status, AfiSafi(family, Safi::VpnMulticast)));
        }
    }
    let mut instances = status.vpns.iter().flat_map(|vpn| &vpn.instances);
    if instances.any(|instance| instance.discovery == Discovery::MdtSafi && !instance.is_open) {
        findings.extend(unable(status, AfiSafi::MDT));
    }
    findings
}

fn without_session(neighbor: &NeighborStatus) -> Option<Finding> {
    let remedy = match neighbor.state {
        State::Established => return None,
        State::Idle => "raise `max-prefixes`, or filter what the neighbour sends",
        _ => "check that it lists us, the route to it, TCP port 179, and that `as` and `password` are the same on both",
    };
    let mut cause = format!("no BGP session with {} ({})", neighbor.address, name_of(neighbor.state));
    if let Some(error) = &neighbor.last_error {
        cause += &format!(": {error}");
    }
    if neighbor.stale_routes > 0 {
        cause += ", but its routes are kept for a restart";
    }
    Some(problem(cause, remedy))
}

fn takes(session: &SessionParameters, family: AfiSafi) -> bool {
    session.families.contains(&family) && !session.withheld.contains(&family)
}

/// A P router's, which has only BFR-prefixes.
fn is_for_bier(session: &SessionParameters) -> bool {
    !session.families.is_empty() && session.families.iter().all(|family| family.1 == Safi::Unicast)
}

/// The neighbours that do not take our routes of this family. That is only noted if a route reflector does, since
/// operators give each family reflectors of its own.
fn unable(status: &MvpnStatus, family: AfiSafi) -> Vec<Finding> {
    let sessions = || {
        let neighbors = status.neighbors.iter();
        neighbors.filter_map(|neighbor| Some((neighbor, neighbor.session.as_ref()?)))
    };
    let is_reflected = sessions().any(|(neighbor, session)| neighbor.is_reflector && takes(session, family));

    let mut findings = Vec::new();
    let lacking = sessions().filter(|(_, session)| !takes(session, family) && !is_for_bier(session));
    for (neighbor, session) in lacking.take(SHOWN_OF_A_KIND) {
        let (lack, remedy) = lack(session, family);
        let cause = format!("the BGP neighbour {} {lack}", neighbor.address);
        findings.push(if is_reflected {
            note(cause, remedy)
        } else {
            problem(cause, remedy)
        });
    }
    findings
}

fn lack(session: &SessionParameters, wanted: AfiSafi) -> (String, &'static str) {
    let AfiSafi(family, safi) = wanted;
    if safi == Safi::McastVpn {
        return (
            format!("does not speak MCAST-VPN (SAFI 5) for {family}, so no tunnel and no join passes through it"),
            "enable that address family on it, or use a route reflector that has it",
        );
    }
    if safi == Safi::Mdt {
        return (
            "does not speak the MDT SAFI (66), so no default MDT is announced through it".to_owned(),
            "enable that address family on it, or give the default MDT a shared tree",
        );
    }
    let effect = format!("so it gets no route to our {family} sources, and cannot choose this PE");
    if session.withheld.contains(&wanted) {
        return (
            format!("takes no IPv6 next hop for SAFI 129 (RFC 8950), {effect}"),
            "enable the extended next hop capability on it",
        );
    }
    (
        format!("does not speak SAFI 129, {effect}"),
        "enable VPN multicast routes on it; mcastd announces no SAFI 128, which would draw unicast that it cannot forward",
    )
}
