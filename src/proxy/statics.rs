//! Routes and joins that the configuration fixes.

use std::net::IpAddr;

use mcastd_config::StaticRoute;

use super::{Channel, Port, PortId, Ports, Proxy};
use crate::membership::Filter;
use crate::sorted::SortedMap;
use crate::wire::ip::is_link_local;

/// Those of one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StaticRules {
    /// For what arrives here. The first that matches decides.
    pub routes: Vec<StaticRoute>,
    pub joins: SortedMap<IpAddr, Filter>,
}

impl Port {
    pub(super) fn static_route(&self, Channel { source, group }: Channel) -> Option<&StaticRoute> {
        if is_link_local(source) {
            return None;
        }
        self.rules.routes.iter().find(|route| route.matches(source, group))
    }

    pub fn static_join(&self, group: IpAddr) -> Filter {
        self.rules.joins.get(&group).cloned().unwrap_or_default()
    }
}

/// Where a static route sends a flow that arrives on `input`. `None` if no route matches it.
///
/// The operator has ordered it, so neither boundaries nor elections have a say.
pub(super) fn static_outputs(ports: &Ports, channel: Channel, input: PortId) -> Option<Vec<PortId>> {
    let route = ports.get(&input)?.static_route(channel)?;
    let is_output =
        |id: PortId, port: &Port| id != input && port.is_up() && port.carries_data() && route.leads_to(port.name());
    Some(
        ports
            .iter()
            .filter(|&(&id, port)| is_output(id, port))
            .map(|(&id, _)| id)
            .collect(),
    )
}

impl Proxy {
    /// Only a port that is a host on its link reports the joins.
    pub fn set_static_rules(&mut self, id: PortId, rules: StaticRules) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        if port.rules != rules {
            port.rules = rules;
            self.everything_changed = true;
        }
    }

    pub(super) fn is_sent_statically(&self, channel: Channel, output: PortId) -> bool {
        let Some(input) = self.flows.input(channel) else {
            return false;
        };
        static_outputs(&self.ports, channel, input).is_some_and(|outputs| outputs.contains(&output))
    }
}
