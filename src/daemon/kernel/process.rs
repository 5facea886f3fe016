//! The system calls that change the process as a whole.
#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, raise, signal};
use nix::unistd::ForkResult;

/// Stands for the time in which the process has no second thread.
pub struct OnlyThread(());

impl OnlyThread {
    /// For the very start of the daemon, which gives it up before it starts the log's thread.
    pub fn at_start() -> Self {
        Self(())
    }

    pub fn fork(&self) -> io::Result<ForkResult> {
        // SAFETY: no other thread can hold a lock that the child would need.
        Ok(unsafe { nix::unistd::fork() }?)
    }

    pub fn remove_variable(&self, name: &str) {
        // SAFETY: no other thread can be reading the environment.
        unsafe { std::env::remove_var(name) };
    }
}

/// Each link takes sockets, and the usual soft limit is 1,024. A box with few links does well without more.
pub fn raise_descriptor_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft < hard
    {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

pub fn ignore_hangup() -> io::Result<()> {
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGHUP, SigHandler::SigIgn) }?;
    Ok(())
}

/// As it is under nohup(1).
pub fn is_hangup_ignored() -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: without a new action the call only writes the present one, and all zeroes are a valid one too.
    unsafe {
        libc::sigaction(libc::SIGHUP, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Ends the process as if it had never caught SIGHUP.
pub fn die_of_hangup() -> io::Result<()> {
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGHUP, SigHandler::SigDfl) }?;
    Ok(raise(Signal::SIGHUP)?)
}
