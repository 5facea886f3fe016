//! The monotonic clock, and one alarm on it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};
use tokio::io::unix::AsyncFd;

use crate::time::Time;

pub fn now() -> Time {
    let since_boot = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from);
    Time::START + since_boot.unwrap_or_default()
}

/// A timerfd, because tokio's timer wheel wakes the process several times on the way to one deadline.
pub struct Alarm {
    timer: AsyncFd<Timer>,
    deadline: Option<Time>,
}

pub struct Timer(TimerFd);

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            timerfd::ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        Ok(Self {
            timer: super::watch(Timer(timer))?,
            deadline: None,
        })
    }

    pub fn set(&mut self, deadline: Option<Time>) -> io::Result<()> {
        if deadline == self.deadline {
            return Ok(());
        }
        let Timer(timer) = self.timer.get_ref();
        match deadline {
            None => timer.unset()?,
            Some(deadline) => {
                // Zero would disarm it.
                let at = deadline.since(Time::START).max(Duration::from_nanos(1));
                timer.set(Expiration::OneShot(at.into()), TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
            }
        }
        self.deadline = deadline;
        Ok(())
    }

    pub fn has_rung(&mut self, context: &mut Context<'_>) -> bool {
        let Poll::Ready(Ok(mut ready)) = self.timer.poll_read_ready(context) else {
            return false;
        };
        // Setting the timer again resets it, so it need not be read.
        ready.clear_ready();
        self.deadline = None;
        true
    }
}
