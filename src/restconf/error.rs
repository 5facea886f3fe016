//! Why a request is refused (RFC 8040 section 7).

use std::fmt;

use mcastd_config::schema::InstanceIdentifier;
use mcastd_config::{Access, Diagnostic};
use serde_json::{Value, json};

use super::Path;

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("there is no such resource; the data is under /restconf/data")]
    NoResource,
    #[error("the models have no node `{0}` in that place, or mcastd does not implement it")]
    NoSchemaNode(String),
    #[error("it does not exist")]
    Absent,
    #[error("a %-escape is malformed, or no UTF-8")]
    BadEscape,
    #[error("`{0}` takes {1} key values")]
    WrongKeyCount(&'static str, usize),
    #[error("name one entry of the list, as in `list=key`")]
    WholeList,
    #[error("the query parameter `{0}` is unknown, repeated, or not for this method and resource")]
    UnexpectedParameter(String),
    #[error("`{0}` takes {1}")]
    BadValue(&'static str, &'static str),
    #[error("this resource takes only {0}")]
    MethodNotAllowed(&'static str),
    #[error("this resource is available only as {0}; mcastd speaks no XML")]
    NotAcceptable(&'static str),
    #[error("the body has to be application/yang-data+json, or for PATCH application/yang-patch+json")]
    UnsupportedMediaType,
    #[error("the body is past the limit of {0} bytes")]
    BodyTooBig(usize),
    #[error("the body did not arrive whole and in time")]
    BodyIncomplete,
    #[error("the body is not as expected: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("expected {0}")]
    WrongShape(&'static str),
    #[error("the models have no node `{0}` in that place, or mcastd does not implement it")]
    UnknownElement(String),
    #[error("the body has to be an object whose one member is `{0}`")]
    WrongElement(String),
    #[error("`{0}` is missing")]
    MissingElement(&'static str),
    #[error("it is given twice")]
    Duplicate,
    #[error("it is read-only state and cannot be configured")]
    ReadOnly,
    #[error("a key cannot be changed or removed, and has to be the same in path and body")]
    KeyChanged,
    #[error("only an entry of a list that is `ordered-by user` has a place")]
    NotOrdered,
    #[error("the insertion point is no other entry of this list")]
    BadPoint,
    #[error("it exists already")]
    PostedTwice,
    #[error("it exists already")]
    Exists,
    #[error("other nodes refer to it")]
    InUse,
    #[error("the configuration would be invalid")]
    Invalid(Vec<Diagnostic>),
    #[error("{0}")]
    Inapplicable(String),
    #[error("the client's certificate is no longer valid")]
    Unauthenticated,
    #[error("`nacm` does not let this user {} it", .0.name())]
    Denied(Access),
    #[error("passwords are never returned")]
    Secret,
    #[error("`restconf`, `nacm` and leaves that name files can be changed only in the file")]
    Protected,
    #[error("the configuration has changed; read it again")]
    PreconditionFailed,
    #[error("the edits are past their limits; adopt `mcastd show config` as the file, and reload")]
    TooManyEdits,
    #[error("{0}")]
    EditsSetAside(String),
    #[error("{0}")]
    Busy(String),
    #[error("the daemon is stopping")]
    Stopping,
    #[error("{0}")]
    Failed(String),
}

impl Problem {
    /// The HTTP status and the `error-tag`.
    fn class(&self) -> (u16, &'static str) {
        match self {
            Self::NoResource | Self::NoSchemaNode(_) | Self::Absent => (404, "invalid-value"),
            Self::BadEscape
            | Self::WrongKeyCount(..)
            | Self::WholeList
            | Self::UnexpectedParameter(_)
            | Self::BadValue(..)
            | Self::WrongShape(_)
            | Self::Duplicate
            | Self::ReadOnly
            | Self::KeyChanged
            | Self::NotOrdered
            | Self::BadPoint
            | Self::Invalid(_)
            | Self::Inapplicable(_) => (400, "invalid-value"),
            Self::BodyIncomplete | Self::Malformed(_) => (400, "malformed-message"),
            Self::UnknownElement(_) | Self::WrongElement(_) => (400, "unknown-element"),
            Self::MissingElement(_) => (400, "missing-element"),
            Self::Unauthenticated => (401, "access-denied"),
            Self::Denied(_) | Self::Secret | Self::Protected => (403, "access-denied"),
            Self::MethodNotAllowed(_) => (405, "operation-not-supported"),
            Self::NotAcceptable(_) => (406, "invalid-value"),
            Self::PostedTwice | Self::TooManyEdits | Self::Busy(_) => (409, "resource-denied"),
            Self::Exists => (409, "data-exists"),
            Self::InUse | Self::EditsSetAside(_) => (409, "in-use"),
            Self::PreconditionFailed => (412, "operation-failed"),
            Self::BodyTooBig(_) => (413, "too-big"),
            Self::UnsupportedMediaType => (415, "invalid-value"),
            Self::Stopping | Self::Failed(_) => (500, "operation-failed"),
        }
    }

    pub fn at(self, path: &Path) -> Error {
        Error {
            problem: self,
            path: (!path.is_root()).then(|| path.identifier().to_string()),
            edit_id: None,
        }
    }
}

#[derive(Debug)]
pub struct Error {
    pub problem: Problem,
    /// An instance identifier.
    pub path: Option<String>,
    /// The edit of a YANG Patch that has failed.
    pub edit_id: Option<String>,
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        problem.at(&Path::default())
    }
}

impl Error {
    pub fn status(&self) -> u16 {
        self.problem.class().0
    }

    /// The content of the container `errors`.
    pub fn errors(&self) -> Value {
        let entries = match &self.problem {
            Problem::Invalid(faults) => faults
                .iter()
                .map(|fault| self.entry(path_of(fault), &fault.message))
                .collect(),
            problem => vec![self.entry(self.path.clone(), &problem.to_string())],
        };
        json!({"error": entries})
    }

    fn entry(&self, path: Option<String>, message: &str) -> Value {
        let is_of_content = matches!(self.problem, Problem::Invalid(_) | Problem::Inapplicable(_));
        let mut entry = json!({
            "error-type": if is_of_content { "application" } else { "protocol" },
            "error-tag": self.problem.class().1,
        });
        if let Some(path) = path {
            entry["error-path"] = path.into();
        }
        entry["error-message"] = message.into();
        entry
    }
}

/// A diagnostic's path lacks the modules. A key that it has shortened ends what can be told of it.
fn path_of(fault: &Diagnostic) -> Option<String> {
    let identifier = fault.path.parse::<InstanceIdentifier>();
    let identifier = identifier.unwrap_or_else(|error| error.understood);
    (!identifier.0.is_empty()).then(|| identifier.to_string())
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.problem, &self.path) {
            (Problem::Invalid(faults), _) if let Some(first) = faults.first() => {
                write!(formatter, "{}: {}", first.path, first.message)
            }
            (problem, Some(path)) => write!(formatter, "{path}: {problem}"),
            (problem, None) => problem.fmt(formatter),
        }
    }
}
