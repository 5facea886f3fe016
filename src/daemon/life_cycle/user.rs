//! Becoming another user, with only the capabilities that the systemd unit grants.

use std::os::unix::fs::lchown;
use std::path::Path;
use std::{fs, io};

use caps::errors::CapsError;
use caps::{CapSet, Capability};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};

use crate::daemon::kernel::process::OnlyThread;

/// Read directly, since the C library's lookup loads modules, which a static binary cannot rely on.
const USERS: &str = "/etc/passwd";

const KEPT_CAPABILITIES: [Capability; 3] = [
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
    Capability::CAP_NET_BIND_SERVICE,
];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {USERS}: {0}")]
    Unreadable(io::Error),
    #[error("{USERS} has no such user")]
    Unknown,
    #[error("{0}; start as root")]
    Refused(#[from] Errno),
    #[error(transparent)]
    Capabilities(#[from] CapsError),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct User {
    id: Uid,
    group: Gid,
}

impl User {
    pub fn named(name: &str) -> Result<Self, Error> {
        let users = fs::read(USERS).map_err(Error::Unreadable)?;
        Self::find(&String::from_utf8_lossy(&users), name).ok_or(Error::Unknown)
    }

    fn find(users: &str, name: &str) -> Option<Self> {
        let entry = users.lines().find(|entry| entry.split(':').next() == Some(name))?;
        let mut numbers = entry.split(':').skip(2);
        // To the kernel, the highest number means "leave it as it is".
        let mut next_number = || numbers.next()?.parse().ok().filter(|&number| number != u32::MAX);
        Some(Self {
            id: Uid::from_raw(next_number()?),
            group: Gid::from_raw(next_number()?),
        })
    }

    pub fn give(self, path: &Path) -> io::Result<()> {
        lchown(path, Some(self.id.as_raw()), Some(self.group.as_raw()))
    }

    /// Capabilities belong to a thread, so this has to come before there is a second.
    pub fn assume(self, _: &OnlyThread) -> Result<(), Error> {
        for capability in caps::all() {
            if !KEPT_CAPABILITIES.contains(&capability) {
                // An old kernel lacks some. Where this is refused, `no_new_privs` bars the way back all the same.
                let _ = caps::drop(None, CapSet::Bounding, capability);
            }
        }
        let mut kept = caps::read(None, CapSet::Permitted)?;
        kept.retain(|capability| KEPT_CAPABILITIES.contains(capability));
        if self.id.is_root() || self.id != Uid::effective() {
            self.change_ids()?;
        }
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        caps::set(None, CapSet::Permitted, &kept)?;
        Ok(prctl::set_no_new_privs()?)
    }

    fn change_ids(self) -> Result<(), Errno> {
        prctl::set_keepcaps(true)?;
        setgroups(&[self.group])?;
        setresgid(self.group, self.group, self.group)?;
        setresuid(self.id, self.id, self.id)?;
        prctl::set_keepcaps(false)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn only_a_whole_name_with_sound_numbers_is_a_user() {
        let users = "root:x:0:0::/root:/bin/sh\nshort:x:5\nword:x:five:5\nsame:x:4294967295:5\n";
        for name in ["roo", "root:x", "", "short", "word", "same"] {
            assert_eq!(User::find(users, name), None, "{name}");
        }
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn an_entry_is_found_among_any_others(others in "[a-c:0-9\n]{0,60}", id in 0..u32::MAX, group in 0..u32::MAX) {
            let users = format!("{others}\nmcastd:*:{id}:{group}::/:/bin/false\n{others}");
            let expected = User { id: Uid::from_raw(id), group: Gid::from_raw(group) };
            prop_assert_eq!(User::find(&users, "mcastd"), Some(expected));
        }
    }
}
