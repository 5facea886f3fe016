//! All drivers as one.

use std::task::Context;

use mcastd_config::Config;
use mcastd_netlink::{LinkMonitor, Links};

use super::proxy::ProxyDriver;
use super::{Driver, Ending, Fault, optional_drivers};
use crate::daemon::Failure;
use crate::daemon::kernel::clock;
use crate::daemon::kernel::store::Store;
use crate::daemon::life_cycle::restart_state::RestartState;
use crate::daemon::life_cycle::service::Summary;
use crate::daemon::management::control::Reply;
use crate::state::{Request, Status};
use crate::time::{Time, earliest};

pub enum Occasion<'a> {
    Start {
        saved: &'a mut RestartState,
        has_predecessor: bool,
    },
    Reload,
}

pub struct Drivers {
    others: Vec<Box<dyn Driver>>,
    /// It comes last in everything, since the others' devices are its interfaces.
    proxy: ProxyDriver,
}

impl Drivers {
    pub fn new() -> Self {
        Self {
            others: optional_drivers(),
            proxy: ProxyDriver::default(),
        }
    }

    fn iter(&self) -> impl Iterator<Item = &(dyn Driver + 'static)> {
        self.others.iter().map(Box::as_ref).chain([&self.proxy as &dyn Driver])
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut (dyn Driver + 'static)> {
        self.others
            .iter_mut()
            .map(Box::as_mut)
            .chain([&mut self.proxy as &mut dyn Driver])
    }

    /// Puts a configuration into force. Only a start can fail.
    ///
    /// It consumes netlink's events and may free slots, so [`Drivers::follow_links`] has to follow.
    pub fn bring_up(
        &mut self,
        now: Time,
        config: &Config,
        mut occasion: Occasion<'_>,
        monitor: &mut LinkMonitor,
        store: &mut Store,
    ) -> Result<(), Failure> {
        for driver in self.iter_mut() {
            // It is to see the devices that those before it have made.
            monitor.catch_up();
            driver.configure(now, config);
            if let Occasion::Start { saved, has_predecessor } = &mut occasion {
                driver.restore(now, saved, *has_predecessor);
                driver.claim(now, monitor.links(), store)?;
            }
            driver.follow_links(now, monitor.links(), store);
        }
        self.advance(now, monitor.links(), store);
        self.proxy.make_up_for_stall(now, clock::now());
        Ok(())
    }

    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        let mut faults = Vec::new();
        for driver in self.iter_mut() {
            faults.extend(driver.follow_links(now, links, store));
        }
        faults
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for driver in self.iter_mut() {
            busy |= driver.poll(context, now, buffer);
        }
        busy
    }

    /// Returns whether an interface has gone or failed, so that the links are to be followed.
    pub fn advance(&mut self, now: Time, links: &Links, store: &mut Store) -> bool {
        loop {
            for driver in &mut self.others {
                driver.advance(now, links, &mut self.proxy, store);
            }
            self.proxy.advance_tables(now);
            if !self.proxy.has_news() {
                break;
            }
        }
        if self.proxy.update_holds(store) {
            store.sweep();
        }
        let has_all_slots = self.proxy.provide_slots(now, store);
        let has_retired = self.proxy.finish_retirements(now);
        self.proxy.tidy_up();
        has_retired || !has_all_slots
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.iter().map(Driver::deadline))
    }

    pub fn inspect(&self, links: &Links, status: &mut Status) {
        for driver in self.iter() {
            driver.inspect(links, status);
        }
    }

    pub fn summary(&self) -> Summary {
        let mut summary = Summary::default();
        for driver in self.iter() {
            driver.summarise(&mut summary);
        }
        summary
    }

    pub fn answer(&mut self, now: Time, request: &Request, mut reply: Reply) {
        for driver in self.iter_mut() {
            match driver.answer(now, request, reply) {
                Some(unused) => reply = unused,
                None => return,
            }
        }
        // It asks for rows of a protocol that does not run.
        reply.send(Ok(Vec::<()>::new()));
    }

    pub fn revision(&self) -> u64 {
        self.iter().map(Driver::revision).sum()
    }

    pub fn save(&self) -> RestartState {
        let mut state = RestartState::default();
        for driver in self.iter() {
            driver.save(&mut state);
        }
        state
    }

    pub fn stop(&mut self, now: Time, ending: Ending) {
        for driver in self.iter_mut() {
            driver.stop(now, ending);
        }
    }

    pub fn is_leaving(&self) -> bool {
        self.iter().any(Driver::is_leaving)
    }
}
