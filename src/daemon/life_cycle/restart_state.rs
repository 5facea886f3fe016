//! What one process leaves for the next, beside its descriptors.
//!
//! A release reads every earlier format. A change that an older file cannot satisfy through `#[serde(default)]` needs a
//! new [`FORMAT`], a migration, and a sample of it beside `restart-state-1.json`. The provider edge's part has its sample
//! among the tests of [`crate::mvpn`].

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::Family;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::amt::gateway::SavedGateway;
use crate::amt::relay::SavedRelay;
use crate::built;
use crate::proxy::SavedPort;
use crate::time::Time;

const FORMAT: u32 = 1;
const FILE_NAME: &str = "restart-state.json";
/// After a change, the processor is first left to the stream that a viewer waits for.
const FIRST_DELAY: Duration = Duration::from_millis(20);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// Saving takes at most about one part in this many of the time, however large the tables are.
const PAUSE_FACTOR: u32 = 20;

#[derive(Default, Serialize, Deserialize)]
pub struct RestartState {
    /// Written as the process ended, so nothing happened after it.
    pub is_final: bool,
    pub ports: Vec<(String, Family, SavedPort)>,
    #[serde(serialize_with = "built::serialize_if::<{ built::AMT }, _, _>")]
    #[serde(default, deserialize_with = "built::deserialize_if::<{ built::AMT }, _, _>")]
    pub relay: Option<SavedRelay>,
    /// The local routes that the relay's device has.
    pub anycast_prefixes: Vec<IpNet>,
    #[serde(serialize_with = "built::serialize_if::<{ built::AMT }, _, _>")]
    #[serde(deserialize_with = "built::deserialize_if::<{ built::AMT }, _, _>")]
    pub gateways: BTreeMap<String, SavedGateway>,
    #[cfg(feature = "mvpn")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider_edge: Option<crate::mvpn::SavedEdge>,
    #[cfg(feature = "pim")]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pim: Vec<(crate::state::TableId, crate::pim::SavedRouter)>,
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    state: T,
}

fn decode(bytes: &[u8]) -> io::Result<RestartState> {
    match serde_json::from_slice::<Envelope<serde::de::IgnoredAny>>(bytes)?.format {
        FORMAT => Ok(serde_json::from_slice::<Envelope<_>>(bytes)?.state),
        other => Err(io::Error::other(format!("its format {other} is from a later release"))),
    }
}

/// Only its owner can read it, as it holds the relay's secret. It is never synced: after a reboot it is of no use.
fn write(path: &Path, state: &RestartState) -> io::Result<()> {
    let temporary = path.with_extension("new");
    let _ = fs::remove_file(&temporary);
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let mut file = BufWriter::new(file);
    serde_json::to_writer(&mut file, &Envelope { format: FORMAT, state })?;
    file.flush()?;
    fs::rename(temporary, path)
}

pub struct StateFile {
    path: PathBuf,
    /// The revision of the tables that was last saved.
    saved: Option<u64>,
    not_before: Time,
    /// Whether `not_before` allows for the first change since the last save.
    is_delayed: bool,
    writing: JoinSet<(Time, io::Result<()>)>,
    failing: bool,
}

impl StateFile {
    pub fn new(now: Time, folder: &Path) -> Self {
        Self {
            path: folder.join(FILE_NAME),
            saved: None,
            not_before: now,
            is_delayed: false,
            writing: JoinSet::new(),
            failing: false,
        }
    }

    /// Whatever goes wrong, the state is relearnt. `expected` if a process has run before this one.
    pub fn read(&self, expected: bool) -> RestartState {
        let state = self.decode_file();
        let path = self.path.display();
        match &state {
            Ok(state) => {
                let groups: usize = state.ports.iter().map(|(.., port)| port.group_count()).sum();
                let tunnels = state.relay.as_ref().map_or(0, SavedRelay::tunnel_count);
                info!(
                    groups,
                    tunnels, "resuming from the restart state (memberships: {groups}, AMT tunnels: {tunnels})"
                );
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                warn!("the restart state {path} is damaged ({error}); relearning from the network");
            }
            Err(_) if expected => warn!("the restart state {path} is missing; relearning from the network"),
            Err(_) => {}
        }
        state.unwrap_or_default()
    }

    fn decode_file(&self) -> io::Result<RestartState> {
        decode(&fs::read(&self.path)?)
    }

    pub fn note_revision(&mut self, now: Time, revision: u64) {
        if self.saved != Some(revision) && !std::mem::replace(&mut self.is_delayed, true) {
            self.not_before = self.not_before.max(now + FIRST_DELAY);
        }
    }

    /// When the tables, at this revision, are next to be saved.
    pub fn deadline(&self, revision: u64) -> Option<Time> {
        (self.saved != Some(revision) && self.writing.is_empty()).then_some(self.not_before)
    }

    /// Writes in the background. `began` is the time from before the state was gathered.
    pub fn save(&mut self, began: Time, revision: u64, state: RestartState) {
        let path = self.path.clone();
        self.saved = Some(revision);
        self.is_delayed = false;
        self.writing.spawn_blocking(move || (began, write(&path, &state)));
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time) -> bool {
        let Poll::Ready(Some(Ok((began, outcome)))) = self.writing.poll_join_next(context) else {
            return false;
        };
        self.not_before = now + (now.since(began) * PAUSE_FACTOR).max(SHORTEST_PAUSE);
        self.report(outcome);
        true
    }

    fn report(&mut self, outcome: io::Result<()>) {
        if !self.failing
            && let Err(error) = &outcome
        {
            warn!("cannot write the restart state {}: {error}", self.path.display());
        }
        self.failing = outcome.is_err();
    }

    /// Writes the last state, or with `None` leaves none behind.
    pub async fn finish(mut self, state: Option<RestartState>) {
        while self.writing.join_next().await.is_some() {}
        if let Some(state) = state {
            self.report(write(&self.path, &state));
        } else {
            // It may never have been written.
            let _ = fs::remove_file(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const SAMPLE: &[u8] = include_bytes!("restart-state-1.json");

    #[test]
    fn format_1_is_read_whole_and_written_for_its_owner_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE_NAME);
        write(&path, &decode(SAMPLE).unwrap()).unwrap();
        let json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
        assert_eq!(json(&fs::read(&path).unwrap()), json(SAMPLE));
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }

    #[test]
    fn a_later_format_is_refused_by_name() {
        assert!(decode(br#"{"format": 2, "state": []}"#).is_err_and(|error| error.to_string().contains("format 2")));
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn a_cut_file_is_refused(length in 0..SAMPLE.trim_ascii_end().len()) {
            prop_assert!(decode(&SAMPLE[..length]).is_err());
        }
    }
}
