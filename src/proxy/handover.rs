//! What carries a proxy across a reload or a restart.

use serde::{Deserialize, Serialize};

use super::statics::static_outputs;
use super::{Action, Channel, Port, PortConfig, PortId, Proxy, Role, Route};
use crate::membership::host::SavedHost;
use crate::membership::router::SavedRouter;
use crate::time::Time;

/// Part of the restart state's format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SavedPort {
    Downstream(SavedRouter),
    Upstream(SavedHost),
}

impl SavedPort {
    pub fn group_count(&self) -> usize {
        match self {
            Self::Downstream(router) => router.group_count(),
            Self::Upstream(_) => 0,
        }
    }
}

impl Port {
    pub fn save(&self) -> Option<SavedPort> {
        match &self.role {
            Role::Downstream(router) => Some(SavedPort::Downstream(router.save())),
            Role::Upstream(_, host) | Role::Static(_, host) => Some(SavedPort::Upstream(host.save())),
            Role::Tunnels(_) => None,
        }
    }
}

impl Proxy {
    /// Differs whenever a membership, an election or an upstream's version has changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// `config` has to describe the port. Nothing happens if it is what the port has.
    pub fn reconfigure(&mut self, now: Time, id: PortId, config: PortConfig) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let old_threshold = port.settings().ttl_threshold;
        match (&mut port.role, config) {
            (Role::Downstream(router), PortConfig::Downstream(new, census))
                if *router.settings() != *new || !router.census().is(&census) =>
            {
                router.reconfigure(now, *new, census);
            }
            (Role::Upstream(settings, host), PortConfig::Upstream(new)) if *settings != new => {
                host.reconfigure(new.version, new.refresh_interval);
                *settings = new;
            }
            (Role::Static(link, _), PortConfig::Static(new)) if *link != new => *link = new,
            _ => return,
        }
        port.reconfigured_at = Some(now);
        self.everything_changed = true;
        if port.settings().ttl_threshold != old_threshold {
            self.reinstall_routes_to(id);
        }
    }

    /// The kernel keeps an output's TTL threshold in each route.
    fn reinstall_routes_to(&mut self, output: PortId) {
        for (channel, flow) in self.flows.iter() {
            if flow.route.outputs.contains(&output) {
                self.actions.push(Action::SetRoute(channel, flow.route.clone()));
            }
        }
    }

    /// Tells the link of a port that is about to be removed: an upstream leaves, and a downstream terminates.
    pub fn farewell(&mut self, now: Time, id: PortId) {
        let Some(Port { role, host_stack, .. }) = self.ports.get_mut(&id) else {
            return;
        };
        match role {
            Role::Upstream(_, host) | Role::Static(_, host) => {
                for message in host.farewell(|group| host_stack.filter(group)) {
                    self.send(id, message);
                }
            }
            Role::Downstream(router) => {
                router.farewell();
                for event in router.take_events() {
                    self.on_router_event(now, id, event);
                }
            }
            Role::Tunnels(_) => {}
        }
    }

    /// See [`Port::retiring`].
    pub fn set_retiring(&mut self, id: PortId, retiring: bool) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        if port.retiring != retiring {
            port.retiring = retiring;
            self.everything_changed = true;
        }
    }

    /// `current` is false if hosts may have come since the state was saved.
    pub fn restore(&mut self, now: Time, id: PortId, saved: Option<SavedPort>, current: bool) {
        let role = self.ports.get_mut(&id).map(|port| &mut port.role);
        match (role, saved) {
            (Some(Role::Downstream(router)), Some(SavedPort::Downstream(saved))) => {
                router.restore(now, Some(saved), current);
            }
            (Some(Role::Downstream(router)), _) => router.restore(now, None, current),
            (Some(Role::Upstream(_, host) | Role::Static(_, host)), Some(SavedPort::Upstream(saved))) => {
                host.restore(now, saved);
            }
            _ => {}
        }
        self.everything_changed = true;
    }

    /// See [`crate::membership::router::Router::make_up_for_stall`].
    pub fn make_up_for_stall(&mut self, now: Time) {
        for router in self.ports.values_mut().filter_map(Port::router_mut) {
            router.make_up_for_stall(now);
        }
    }

    /// Takes over the kernel's routes. Their outputs are taken to have viewers until the hosts have been asked.
    pub fn adopt(&mut self, now: Time, flows: Vec<(Channel, Route)>) {
        for (channel, route) in &flows {
            let fixed_outputs = static_outputs(&self.ports, *channel, route.input).unwrap_or_default();
            for &output in route.outputs.iter().filter(|id| !fixed_outputs.contains(id)) {
                if let Some(router) = self.router_mut(output) {
                    router.presume_member(now, channel.source, channel.group);
                }
            }
        }
        for (channel, route) in flows {
            self.infer_silences(now, channel, &route);
            self.on_unrouted(now, channel, route.input);
        }
    }
}
