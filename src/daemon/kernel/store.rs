//! The service manager's descriptor store.
//!
//! The kernel forwards, and tun devices and ports exist, for as long as anybody holds their descriptors. With a copy in
//! the store, they outlive this process, and the next one inherits them.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tracing::warn;

use super::notify;
use crate::sorted::SortedMap;

/// A descriptor stays in the store while this lives, or if the process ends first.
pub struct Kept {
    _token: Rc<()>,
}

pub struct Store {
    inherited: SortedMap<String, Option<OwnedFd>>,
    stored: SortedMap<String, Weak<()>>,
}

impl Store {
    pub fn inherit() -> Self {
        let inherited: SortedMap<_, _> = super::syscall::inherited_descriptors().into_iter().collect();
        Self {
            stored: inherited.keys().map(|name| (name.clone(), Weak::new())).collect(),
            inherited,
        }
    }

    pub fn has_inheritance(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub fn has_inherited(&self, name: &str) -> bool {
        self.inherited.contains_key(name)
    }

    /// Takes the inherited descriptor of this name if `adopt` finds it fit, and otherwise creates and stores one.
    pub fn obtain<T: AsFd, E>(
        &mut self,
        name: String,
        adopt: impl FnOnce(OwnedFd) -> Option<T>,
        create: impl FnOnce() -> Result<T, E>,
    ) -> Result<(T, Kept), E> {
        let inherited = self.inherited.remove(&name).flatten();
        let owner = match inherited.and_then(adopt) {
            Some(owner) => owner,
            None => self.replace(&name, create)?,
        };
        let token = Rc::new(());
        self.stored.insert(name, Rc::downgrade(&token));
        Ok((owner, Kept { _token: token }))
    }

    fn replace<T: AsFd, E>(&mut self, name: &str, create: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        if self.stored.remove(name).is_some() {
            forget(name);
            // Until the manager has closed its copy, the table, port or device name is taken.
            let _ = wait_for_manager();
        }
        let owner = create()?;
        // systemd would otherwise drop a socket at its first ICMP error, and a link's when that goes down.
        let request = format!("FDSTORE=1\nFDNAME={name}\nFDPOLL=0");
        if let Err(error) = notify::send(&request, Some(owner.as_fd())) {
            warn!("cannot store {name} with the service manager, so a restart will interrupt streams: {error}");
        }
        Ok(owner)
    }

    /// Has the service manager close what is no longer used, and what was inherited and not taken.
    pub fn sweep(&mut self) {
        self.inherited.clear();
        for (name, _) in self.stored.remove_if(|_, token| token.strong_count() == 0) {
            forget(&name);
        }
    }
}

fn forget(name: &str) {
    let _ = notify::send(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), None);
}

/// Returns once the manager has handled all that was sent before, which it shows by closing a descriptor.
fn wait_for_manager() -> io::Result<usize> {
    let (mut ours, theirs) = UnixStream::pair()?;
    notify::send("BARRIER=1", Some(theirs.as_fd()))?;
    drop(theirs);
    ours.set_read_timeout(Some(Duration::from_secs(1)))?;
    ours.read(&mut [0])
}
