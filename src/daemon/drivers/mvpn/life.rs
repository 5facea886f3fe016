//! The provider edge's life as a driver.

use std::task::Context;

use mcastd_config::{Config, Family};
use mcastd_netlink::Links;
use tracing::error;

use super::Mvpn;
use crate::bgp;
use crate::daemon::drivers::exchange::Exchanges;
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::drivers::{Driver, Ending, Fault};
use crate::daemon::kernel::clock;
use crate::daemon::kernel::store::Store;
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::management::control::Reply;
use crate::daemon::management::log::Topic;
use crate::state::{Request, Status, page};
use crate::time::Time;

pub struct MvpnDriver {
    exchanges: Exchanges,
    /// While `bgp` is configured.
    running: Option<Mvpn>,
}

impl MvpnDriver {
    pub fn new(exchanges: &Exchanges) -> Self {
        Self {
            exchanges: exchanges.clone(),
            running: None,
        }
    }
}

impl Driver for MvpnDriver {
    fn configure(&mut self, now: Time, config: &Config) {
        let Some(bgp) = &config.bgp else {
            self.stop(now, Ending::Leave);
            self.running = None;
            return;
        };
        if let Some(mvpn) = &mut self.running {
            mvpn.logic.configure(now, bgp, &config.vpns);
            mvpn.settings.clone_from(bgp);
        }
        let mvpn = self
            .running
            .get_or_insert_with(|| Mvpn::new(now, bgp, config, &self.exchanges));
        mvpn.logic.configure_mpls(now, &config.mpls);
        mvpn.logic.configure_pim(&config.pim);
        let of_core = config
            .pim
            .iter()
            .filter(|pim| pim.family == Family::of(bgp.identity.address));
        let interfaces = of_core
            .flat_map(|pim| &pim.interfaces)
            .filter(|interface| interface.pe_address.is_none());
        mvpn.core.pim_links = interfaces.map(|interface| interface.name.clone()).collect();
        mvpn.provide_sites();
    }

    fn restore(&mut self, now: Time, saved: &mut RestartState, has_predecessor: bool) {
        if let (Some(mvpn), Some(saved), true) = (&mut self.running, saved.provider_edge.take(), has_predecessor) {
            mvpn.resume(now, saved);
        }
    }

    fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        let Some(mvpn) = &mut self.running else {
            return Vec::new();
        };
        let faults = mvpn.follow_links(now, links, store);
        if !faults.is_empty() && mvpn.log.allows(now, Topic::Device) {
            for fault in &faults {
                error!("{fault}");
            }
        }
        faults
    }

    fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        match &mut self.running {
            Some(mvpn) => mvpn.poll(context, now, buffer),
            None => false,
        }
    }

    fn advance(&mut self, now: Time, links: &Links, proxy: &mut ProxyDriver, store: &mut Store) {
        if let Some(mvpn) = &mut self.running {
            mvpn.advance(now, links, proxy, store);
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.running.as_ref()?.deadline()
    }

    fn inspect(&self, _: &Links, status: &mut Status) {
        status.mvpn = self.running.as_ref().map(Mvpn::status);
    }

    fn answer(&mut self, _: Time, request: &Request, reply: Reply) -> Option<Reply> {
        let Some(Mvpn { logic, .. }) = &self.running else {
            return Some(reply);
        };
        match *request {
            Request::BgpRoutes { after } => {
                let rows = logic.routes_after(after);
                reply.send(Ok(page(rows, |row| row.attributes.targets.len())));
            }
            Request::VpnTunnels { vpn, family, after } => {
                let rows = logic.tunnels_after(vpn, family, after);
                reply.send(Ok(page(rows, |row| row.leaves.len())));
            }
            Request::VpnFlows { vpn, family, after } => {
                let rows = logic.flows_after(vpn, family, after);
                reply.send(Ok(page(rows, |_| 0)));
            }
            _ => return Some(reply),
        }
        None
    }

    fn revision(&self) -> u64 {
        let Some(mvpn) = &self.running else { return 0 };
        let intervals = clock::now().since(Time::START).as_secs() / bgp::SAVE_INTERVAL.as_secs();
        mvpn.logic.revision() + intervals
    }

    fn save(&self, state: &mut RestartState) {
        state.provider_edge = self.running.as_ref().map(|mvpn| mvpn.logic.save(clock::now()));
    }

    fn stop(&mut self, now: Time, ending: Ending) {
        if let Some(mvpn) = &mut self.running {
            mvpn.stop(now, ending);
        }
    }
}
