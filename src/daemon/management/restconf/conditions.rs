//! Entity tags, timestamps and conditional requests (RFC 8040 section 3.4.1). Every resource has the datastore's.

use std::time::SystemTime;

use httpdate::HttpDate;
use hyper::HeaderMap;
use hyper::header::{self, HeaderName};

use super::response::{self, Response};
use crate::restconf::Problem;

#[derive(Clone, Copy)]
pub struct Revision {
    /// Random, so that it tells nothing of a password and no later process has it too.
    tag: u64,
    modified: HttpDate,
}

impl Default for Revision {
    fn default() -> Self {
        Self::new(SystemTime::now())
    }
}

impl Revision {
    pub fn new(now: SystemTime) -> Self {
        Self {
            tag: fastrand::u64(..),
            // A box without a clock may start at the epoch, and the library takes nothing before it.
            modified: now.max(SystemTime::UNIX_EPOCH).into(),
        }
    }

    fn entity_tag(self) -> String {
        format!("\"{:016x}\"", self.tag)
    }

    pub fn stamp(self, response: &mut Response) {
        response::set_header(response, header::ETAG, &self.entity_tag());
        response::set_header(response, header::LAST_MODIFIED, &self.modified.to_string());
    }

    /// `None` without that header.
    fn is_listed(self, headers: &HeaderMap, name: &HeaderName, exists: bool) -> Option<bool> {
        headers.get(name)?;
        let lines = headers.get_all(name).iter().filter_map(|line| line.to_str().ok());
        let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
        Some(tags.any(|tag| tag == "*" && exists || tag == self.entity_tag()))
    }

    fn is_newer_than(self, headers: &HeaderMap, name: &HeaderName) -> Option<bool> {
        let date: HttpDate = headers.get(name)?.to_str().ok()?.parse().ok()?;
        Some(self.modified > date)
    }

    /// `exists` tells whether the target does.
    pub fn check_edit(self, headers: &HeaderMap, exists: bool) -> Result<(), Problem> {
        let is_stale = match self.is_listed(headers, &header::IF_MATCH, exists) {
            Some(is_listed) => !is_listed,
            None => self.is_newer_than(headers, &header::IF_UNMODIFIED_SINCE) == Some(true),
        };
        if is_stale || self.is_listed(headers, &header::IF_NONE_MATCH, exists) == Some(true) {
            return Err(Problem::PreconditionFailed);
        }
        Ok(())
    }

    /// Whether the client has this revision of a target that exists.
    pub fn is_cached(self, headers: &HeaderMap) -> bool {
        match self.is_listed(headers, &header::IF_NONE_MATCH, true) {
            Some(is_listed) => is_listed,
            None => self.is_newer_than(headers, &header::IF_MODIFIED_SINCE) == Some(false),
        }
    }
}
