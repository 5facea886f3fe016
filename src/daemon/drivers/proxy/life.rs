//! The proxy's life as a driver.

use std::task::Context;

use mcastd_config::Config;
use mcastd_netlink::Links;

use super::ProxyDriver;
use super::restart::Inheritance;
use crate::daemon::Failure;
use crate::daemon::drivers::{Driver, Ending, Fault};
use crate::daemon::kernel::store::Store;
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::life_cycle::service::Summary;
use crate::daemon::management::control::Reply;
use crate::state::{Request, Status};
use crate::time::Time;

impl Driver for ProxyDriver {
    fn configure(&mut self, _: Time, config: &Config) {
        self.take_plan(config);
    }

    fn restore(&mut self, _: Time, saved: &mut RestartState, has_predecessor: bool) {
        if has_predecessor || !saved.ports.is_empty() {
            let ports = std::mem::take(&mut saved.ports);
            self.inheritance = Inheritance::Memberships {
                ports,
                is_current: saved.is_final && has_predecessor,
            };
        }
    }

    fn claim(&mut self, now: Time, links: &Links, store: &mut Store) -> Result<(), Failure> {
        Ok(self.take_tables(now, links, store)?)
    }

    fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        let faults = self.attach_ports(now, links, store);
        self.restore_memberships(now);
        faults
    }

    fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let has_messages = self.poll_link_sockets(context, now, buffer);
        let has_upcalls = self.poll_routing_sockets(context, now);
        has_messages || has_upcalls
    }

    fn deadline(&self) -> Option<Time> {
        self.next_timer()
    }

    fn inspect(&self, _: &Links, status: &mut Status) {
        status.instances = self.instance_statuses();
        status.ports = self.port_statuses();
        status.unmatched_patterns = self
            .plan
            .unmatched_patterns(self.assignments.as_deref().unwrap_or_default());
        status.tables = self.table_statuses();
    }

    fn summarise(&self, summary: &mut Summary) {
        *summary = Summary {
            tunnels: summary.tunnels,
            ..self.summary()
        };
    }

    fn answer(&mut self, now: Time, request: &Request, reply: Reply) -> Option<Reply> {
        match *request {
            Request::Groups { port, after } => reply.send(Ok(self.group_rows(port, after))),
            Request::Subscriptions { port, after } => reply.send(Ok(self.subscription_rows(port, after))),
            Request::Routes { table, after } => reply.send(Ok(self.route_rows(table, after))),
            Request::ClearGroups {
                ref instance,
                ref interface,
                group,
                source,
            } => {
                reply.send_outcome(self.clear_groups(now, instance.as_ref(), interface.as_deref(), group, source));
            }
            _ => return Some(reply),
        }
        None
    }

    fn revision(&self) -> u64 {
        self.tables.values().map(|table| table.proxy.revision()).sum()
    }

    fn save(&self, state: &mut RestartState) {
        state.ports = self.saved_ports();
    }

    fn stop(&mut self, now: Time, ending: Ending) {
        if ending == Ending::Leave {
            self.withdraw(now);
        }
    }

    fn is_leaving(&self) -> bool {
        self.tables.values().any(|table| table.proxy.is_reporting())
    }
}
