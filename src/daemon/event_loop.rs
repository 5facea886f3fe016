//! The control thread's loop: take in what has happened, do what follows, and sleep until the next deadline.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};

use mcastd_netlink::Update;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::kernel::{BATCH, clock, process};
use super::life_cycle::Phase;
use super::life_cycle::loader::StoredEdits;
use super::life_cycle::manner::Manner;
use super::life_cycle::service::ServiceManager;
use super::management::log::Topic;
use super::{Daemon, Failure};
use crate::time::{Time, earliest, fired};

/// How the process is to end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Farewell {
    Exit,
    /// By SIGHUP's default action.
    Hangup,
}

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    /// `None` if it is ignored.
    hangup: Option<Signal>,
    farewell: Farewell,
}

impl Signals {
    pub fn catch(manner: Manner) -> io::Result<Self> {
        let ignores_hangup = manner.is_stand_in() && process::is_hangup_ignored();
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: (!ignores_hangup).then(|| signal(SignalKind::hangup())).transpose()?,
            farewell: Farewell::Exit,
        })
    }
}

impl Daemon {
    pub(super) async fn serve(mut self) -> Result<Farewell, Failure> {
        let mut has_slept = false;
        while self.phase != Phase::Left {
            let now = clock::now();
            self.advance(now);
            let leaving_until = match self.phase {
                Phase::Running => None,
                Phase::Leaving { until } if now < until && self.drivers.is_leaving() => Some(until),
                Phase::Leaving { .. } | Phase::Left | Phase::HandingOver => break,
            };
            self.alarm.set(earliest([self.deadline(), leaving_until]))?;
            if !has_slept {
                // Lets the runtime look at all sockets, even while one of them is never empty.
                tokio::task::yield_now().await;
            }
            has_slept = self.wait().await;
        }
        let farewell = self.signals.farewell;
        self.finish().await;
        Ok(farewell)
    }

    /// Does all that follows from the inputs and the time.
    fn advance(&mut self, now: Time) {
        if fired(&mut self.retry_at, now) {
            self.follow_links(now);
        }
        if self.drivers.advance(now, self.links.get_ref().links(), &mut self.store) {
            self.retry_at = Some(now);
        }
        self.control.advance(now);
        if let Some(manager) = &mut self.manager {
            manager.advance(now, self.drivers.summary());
        }
        let revision = self.revision();
        if let Some(file) = &mut self.state_file {
            file.note_revision(now, revision);
        }
        if self.next_save().is_some_and(|at| at <= now) {
            self.save();
        }
    }

    fn deadline(&self) -> Option<Time> {
        let manager = self.manager.as_ref().and_then(ServiceManager::deadline);
        earliest([
            self.drivers.deadline(),
            self.retry_at,
            self.control.deadline(),
            manager,
            self.next_save(),
        ])
    }

    /// Sleeps until something has happened, and takes it in. Returns whether it had to sleep.
    async fn wait(&mut self) -> bool {
        let mut has_slept = false;
        poll_fn(|context| {
            let now = clock::now();
            let mut busy = self.poll_network(context, now);
            // A viewer may be waiting for what woke us. The rest is polled before the next sleep, so it cannot starve.
            if !(busy && has_slept) {
                busy |= self.poll_operation(context, now);
            }
            if busy {
                return Poll::Ready(has_slept);
            }
            has_slept = true;
            Poll::Pending
        })
        .await
    }

    /// Returns whether anything has happened, as the other polls do.
    fn poll_network(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = self.alarm.has_rung(context);
        busy |= self.poll_links(context, now);
        busy |= self.drivers.poll(context, now, &mut self.buffer);
        busy
    }

    fn poll_operation(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = false;
        if let Some(file) = &mut self.state_file {
            busy |= file.poll(context, now);
        }
        busy |= self.poll_management(context, now);
        busy |= self.poll_signals(context, now);
        // Last, so that it begins at once with what was just asked for.
        busy |= self.poll_reload(context);
        busy
    }

    fn poll_management(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let mut busy = false;
        if let Some((request, reply)) = self.control.poll_request(context) {
            self.answer(now, &request, reply);
            busy = true;
        }
        if let Some((request, reply)) = self.restconf.poll_request(context) {
            self.answer(now, &request, reply);
            busy = true;
        }
        if let Some(scrape) = self.metrics.poll_scrape(context) {
            // The scraper may have hung up.
            let _ = scrape.send(self.status(now));
            busy = true;
        }
        busy
    }

    fn poll_signals(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let terminate = self.signals.terminate.poll_recv(context).is_ready();
        let interrupt = self.signals.interrupt.poll_recv(context).is_ready();
        let hangup = self
            .signals
            .hangup
            .as_mut()
            .is_some_and(|hangup| hangup.poll_recv(context).is_ready());
        let is_fatal_hangup = hangup && self.manner == Manner::Igmpproxy;
        if is_fatal_hangup {
            self.signals.farewell = Farewell::Hangup;
        } else if hangup {
            self.begin_reload(None, StoredEdits::Keep);
        }
        if (terminate || interrupt || is_fatal_hangup) && self.phase == Phase::Running {
            self.stop(now, !interrupt);
        }
        terminate || interrupt || hangup
    }

    fn poll_links(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Poll::Ready(Ok(mut ready)) = self.links.poll_read_ready_mut(context) else {
            return false;
        };
        let mut changed = false;
        for _ in 0..8 * BATCH {
            match ready.try_io(|monitor| monitor.get_mut().read()) {
                Err(_empty) => break,
                Ok(Ok(Update::Unchanged)) => {}
                Ok(Ok(Update::Changed)) => changed = true,
                Ok(Ok(Update::Resynchronised)) => {
                    changed = true;
                    self.events.resynchronisations += 1;
                    if self.log.allows(now, Topic::Netlink) {
                        info!("netlink overran, so all links were read again to resynchronise");
                    }
                }
                Ok(Err(error)) if self.log.allows(now, Topic::Netlink) => warn!("cannot follow the links: {error}"),
                Ok(Err(_)) => {}
            }
        }
        if changed {
            self.follow_links(now);
        }
        true
    }
}
