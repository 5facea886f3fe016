//! The running configuration: the file as it was last loaded, with the stored edits over it.
//!
//! Only the loader's jobs change it, and those run one at a time.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use mcastd_config::{Config, Diagnostic, Escaped, MAX_FILE_BYTES, Nacm};
use serde_json::Value;
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::conditions::Revision;
use super::credentials::Credentials;
use super::edits_file;
use crate::daemon::life_cycle::loader::StoredEdits;
use crate::daemon::life_cycle::reload::{Applicability, Refusal};
use crate::restconf::overlay::{Author, MAX_EDITS, Overlay};
use crate::restconf::transaction::{Transaction, Trees};
use crate::restconf::{Error, Problem};
use crate::state::{Answer, EditRow};
use crate::text;

/// Of the disagreements, so many are spelt out. `mcastd show edits` has them all.
const SHOWN_DISAGREEMENTS: usize = 20;
const REMEDY: &str = "mend that and reload, or drop them with `mcastd clear edits`";

#[derive(Debug, thiserror::Error)]
enum Unusable {
    #[error("{0}; {REMEDY}")]
    File(#[from] edits_file::Error),
    #[error("the stored edits do not fit the file ({0}); {REMEDY}")]
    Misfit(String),
}

/// The trees are null for a daemon that has neither `restconf` nor edits, which so pays nothing for them.
#[derive(Clone, Default)]
pub struct Current {
    file: Arc<Value>,
    pub overlay: Overlay,
    pub trees: Arc<Trees>,
    pub nacm: Nacm,
    pub revision: Revision,
    pub credentials: Option<Arc<Credentials>>,
    pub credentials_fault: Option<String>,
    /// Why the stored edits are not in force.
    pub set_aside: Option<String>,
    pub disagreements: Vec<String>,
}

#[derive(Clone)]
pub struct Datastore {
    current: watch::Sender<Arc<Current>>,
    edits_path: Option<PathBuf>,
}

impl Current {
    fn of(config: &Config, file: Value, overlay: Overlay) -> Self {
        let is_needed = config.restconf.is_some() || overlay.count() > 0;
        Self {
            disagreements: disagreements(&overlay, &file),
            trees: Arc::new(if is_needed { Trees::of(config) } else { Trees::default() }),
            file: Arc::new(file),
            overlay,
            nacm: config.nacm.clone(),
            ..Self::default()
        }
    }

    pub fn edit_rows(&self) -> Answer<Vec<EditRow>> {
        match &self.set_aside {
            Some(reason) if self.overlay.count() == 0 => Err(reason.clone()),
            _ => Ok(self.overlay.rows(&self.file)),
        }
    }
}

fn disagreements(overlay: &Overlay, file: &Value) -> Vec<String> {
    let rows = overlay.rows(file);
    rows.iter()
        .filter_map(EditRow::disagreement)
        .take(SHOWN_DISAGREEMENTS)
        .collect()
}

/// The file as a tree, and those of the edits that it has not adopted.
fn pair(file: &Config, stored: &Overlay) -> (Value, Overlay) {
    if file.restconf.is_none() && stored.count() == 0 {
        return (Value::Null, Overlay::default());
    }
    let tree = file.written_json.parse().unwrap_or_default();
    let overlay = stored.without_adopted(&tree);
    (tree, overlay)
}

/// `None` if there are no edits.
fn lay_over(
    file: &Config,
    tree: &Value,
    overlay: &Overlay,
    applicability: &Applicability,
) -> Result<Option<Config>, Unusable> {
    if overlay.count() == 0 {
        return Ok(None);
    }
    // To `doctor`, a semicolon starts the remedy.
    let misfit = |reason: String| Unusable::Misfit(Escaped(&reason.replace("; ", ", ")).to_string());
    let mut config = Config::from_tree(&overlay.lay_over(tree))
        .map_err(|faults| misfit(Error::from(Problem::Invalid(faults)).to_string()))?;
    applicability
        .check(&config)
        .map_err(|refusal| misfit(refusal.to_string()))?;
    // The file's own warnings have their lines.
    let is_known = |warning: &Diagnostic| file.warnings.iter().any(|known| known.message == warning.message);
    config.warnings.retain(|warning| !is_known(warning));
    config.warnings.extend(file.warnings.iter().cloned());
    Ok(Some(config))
}

impl Datastore {
    /// Returns the configuration to start with. Streams matter more than edits or certificates, so nothing here fails.
    pub fn open(file: Config, edits_path: Option<PathBuf>, applicability: &Applicability) -> (Self, Config) {
        let datastore = Self {
            current: watch::Sender::default(),
            edits_path,
        };
        let (stored, unreadable) = match datastore.read_edits() {
            Ok(stored) => (stored, None),
            Err(error) => (Overlay::default(), Some(Unusable::from(error))),
        };
        let (tree, overlay) = pair(&file, &stored);
        let (mut config, unusable) = match lay_over(&file, &tree, &overlay, applicability) {
            Ok(edited) => (edited.unwrap_or(file), unreadable),
            Err(misfit) => (file, Some(misfit)),
        };
        let mut current = Current::of(&config, tree, overlay);
        match unusable {
            Some(reason) => current.set_aside = Some(format!("the file runs alone, as {reason}")),
            None => datastore.forget_adopted(&stored, &current.overlay),
        }
        match config.restconf.as_ref().map(Credentials::load).transpose() {
            Ok(credentials) => current.credentials = credentials.map(Arc::new),
            Err(error) => current.credentials_fault = Some(error.to_string()),
        }
        for fault in current.set_aside.iter().chain(&current.credentials_fault) {
            error!("{fault}");
        }
        datastore.publish(current, &mut config);
        (datastore, config)
    }

    /// Takes a new version of the file. After an error, nothing has changed.
    pub fn reload(&self, file: Config, edits: StoredEdits, applicability: &Applicability) -> Result<Config, Refusal> {
        let refusal = |error: &dyn std::error::Error| Refusal::Restconf(error.to_string());
        let stored = match edits {
            StoredEdits::Keep => self.read_edits().map_err(|error| refusal(&Unusable::from(error)))?,
            StoredEdits::Clear => Overlay::default(),
        };
        let (tree, overlay) = pair(&file, &stored);
        applicability.check(&file)?;
        let edited = lay_over(&file, &tree, &overlay, applicability).map_err(|error| refusal(&error))?;
        let mut config = edited.unwrap_or(file);
        let credentials = config.restconf.as_ref().map(Credentials::load).transpose();
        let credentials = credentials.map_err(|error| refusal(&error))?;

        if edits == StoredEdits::Clear {
            self.write_edits(&overlay).map_err(|error| refusal(&error))?;
            info!("the stored edits are cleared");
        }
        self.forget_adopted(&stored, &overlay);
        let current = Current {
            credentials: credentials.map(Arc::new),
            ..Current::of(&config, tree, overlay)
        };
        self.publish(current, &mut config);
        Ok(config)
    }

    /// Validates and stores a client's edits. Returns `None` if they change nothing.
    pub fn commit(
        &self,
        transaction: &Transaction<'_>,
        user: &str,
        applicability: &Applicability,
    ) -> Result<Option<Config>, Error> {
        let before = self.current();
        if let Some(reason) = &before.set_aside {
            return Err(Problem::EditsSetAside(reason.clone()).into());
        }
        let proposal = transaction.propose()?;
        let proposed = Trees::of(&Config::from_tree(&proposal.written).map_err(Problem::Invalid)?);
        transaction.confirm(&proposal, &proposed)?;
        let author = Author {
            user: user.to_owned(),
            time: format!("{:.0}", jiff::Timestamp::now()),
        };
        let overlay = before.overlay.leading_to(&before.file, &proposed.written, &author);
        if let Some(path) = overlay.trespass_of(&author) {
            return Err(Problem::Protected.at(path));
        }
        if overlay.count() > MAX_EDITS {
            return Err(Problem::TooManyEdits.into());
        }

        // What runs is made as the next start will make it, so the two cannot differ.
        let mut config = Config::from_tree(&overlay.lay_over(&before.file)).map_err(Problem::Invalid)?;
        let trees = Trees::of(&config);
        if trees == *before.trees {
            return Ok(None);
        }
        if config.json.len() > MAX_FILE_BYTES {
            return Err(Problem::TooManyEdits.into());
        }
        applicability
            .check(&config)
            .map_err(|refusal| Problem::Inapplicable(refusal.to_string()))?;
        self.write_edits(&overlay)
            .map_err(|error| Problem::Failed(error.to_string()))?;
        let current = Current {
            disagreements: disagreements(&overlay, &before.file),
            overlay,
            trees: Arc::new(trees),
            ..Current::clone(&before)
        };
        self.publish(current, &mut config);
        Ok(Some(config))
    }

    pub fn current(&self) -> Arc<Current> {
        Arc::clone(&self.current.borrow())
    }

    /// For a start that fails, when `mcastd clear edits` has nobody to ask.
    pub fn tell_of_edits(&self) {
        if let Some(path) = &self.edits_path
            && self.current().overlay.count() > 0
        {
            warn!(
                "the edits in {} lie over the file; move that away to start without them",
                path.display()
            );
        }
    }

    pub fn changes(&self) -> watch::Receiver<Arc<Current>> {
        self.current.subscribe()
    }

    /// The disagreements join the configuration's warnings, so that the log and `mcastd reload` tell of them.
    fn publish(&self, mut current: Current, config: &mut Config) {
        let before = self.current();
        current.revision = if current.trees == before.trees {
            before.revision
        } else {
            Revision::new(SystemTime::now())
        };
        config
            .warnings
            .extend(current.disagreements.iter().map(|text| Diagnostic::new(None, text)));
        self.current.send_replace(Arc::new(current));
    }

    fn read_edits(&self) -> Result<Overlay, edits_file::Error> {
        self.edits_path
            .as_deref()
            .map_or(Ok(Overlay::default()), edits_file::read)
    }

    fn write_edits(&self, overlay: &Overlay) -> Result<(), edits_file::Error> {
        self.edits_path
            .as_deref()
            .map_or(Ok(()), |path| edits_file::write(path, overlay))
    }

    fn forget_adopted(&self, stored: &Overlay, remaining: &Overlay) {
        let adopted = stored.count() - remaining.count();
        if adopted == 0 {
            return;
        }
        match self.write_edits(remaining) {
            Ok(()) => info!("the file has adopted {}", text::count(adopted, "edit")),
            Err(error) => warn!("{error}"),
        }
    }
}
