//! Sets of sources, with the RFCs' own notation, and the filters made of them.

use std::net::IpAddr;
use std::ops::{Add, Mul, Sub};

use serde::{Deserialize, Serialize};

use crate::wire::gmp::{Record, RecordKind};

/// `&a + &b` is the union, `&a * &b` the intersection and `&a - &b` the difference (section 4.2.16).
///
/// A sorted slice, because there is one for each group and nearly all have one element or none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<IpAddr>")]
pub struct SourceSet(Box<[IpAddr]>);

impl SourceSet {
    pub fn contains(&self, source: IpAddr) -> bool {
        self.0.binary_search(&source).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = IpAddr> {
        self.0.iter().copied()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn to_vec(&self) -> Vec<IpAddr> {
        self.0.to_vec()
    }

    pub fn filtered(&self, mut keep: impl FnMut(IpAddr) -> bool) -> Self {
        Self(self.iter().filter(|&source| keep(source)).collect())
    }
}

impl From<Vec<IpAddr>> for SourceSet {
    fn from(mut sources: Vec<IpAddr>) -> Self {
        sources.sort();
        sources.dedup();
        // A copy, since shrinking in place leaves holes in the heap that nothing fills.
        Self(sources.as_slice().into())
    }
}

impl FromIterator<IpAddr> for SourceSet {
    fn from_iter<I: IntoIterator<Item = IpAddr>>(sources: I) -> Self {
        Vec::from_iter(sources).into()
    }
}

impl Add for &SourceSet {
    type Output = SourceSet;

    fn add(self, other: Self) -> SourceSet {
        self.iter().chain(other.iter()).collect()
    }
}

impl Mul for &SourceSet {
    type Output = SourceSet;

    fn mul(self, other: Self) -> SourceSet {
        self.filtered(|source| other.contains(source))
    }
}

impl Sub for &SourceSet {
    type Output = SourceSet;

    fn sub(self, other: Self) -> SourceSet {
        self.filtered(|source| !other.contains(source))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FilterMode {
    #[default]
    Include,
    Exclude,
}

/// The sources of one group that are wanted. The default, INCLUDE of nothing, is no membership.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub mode: FilterMode,
    pub sources: SourceSet,
}

impl Filter {
    pub fn include(sources: SourceSet) -> Self {
        Self {
            mode: FilterMode::Include,
            sources,
        }
    }

    pub fn exclude(sources: SourceSet) -> Self {
        Self {
            mode: FilterMode::Exclude,
            sources,
        }
    }

    pub fn any_source() -> Self {
        Self::exclude(SourceSet::default())
    }

    pub fn is_empty(&self) -> bool {
        self.mode == FilterMode::Include && self.sources.is_empty()
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        match self.mode {
            FilterMode::Include => self.sources.contains(source),
            FilterMode::Exclude => !self.sources.contains(source),
        }
    }

    /// The sources that this names and `other` does not. A filter in EXCLUDE mode names only `None`, for any source.
    pub fn channels_beyond(&self, other: &Self) -> impl Iterator<Item = Option<IpAddr>> {
        let is_any = |filter: &Self| filter.mode == FilterMode::Exclude;
        let any = (is_any(self) && !is_any(other)).then_some(None);
        let is_new = move |&source: &IpAddr| !is_any(self) && (is_any(other) || !other.sources.contains(source));
        any.into_iter().chain(self.sources.iter().filter(is_new).map(Some))
    }

    /// The Current-State Record that says this (section 4.2.13).
    pub fn current_state(&self, group: IpAddr) -> Record {
        let kind = match self.mode {
            FilterMode::Include => RecordKind::IsInclude,
            FilterMode::Exclude => RecordKind::IsExclude,
        };
        Record {
            kind,
            group,
            sources: self.sources.to_vec(),
        }
    }

    /// What either filter admits (section 3.2, and RFC 4605 section 4.1).
    pub fn merged(self, other: Self) -> Self {
        if self.is_empty() {
            return other;
        }
        if other.is_empty() {
            return self;
        }
        let ours = &self.sources;
        let theirs = &other.sources;
        match (self.mode, other.mode) {
            (FilterMode::Include, FilterMode::Include) => Self::include(ours + theirs),
            (FilterMode::Include, FilterMode::Exclude) => Self::exclude(theirs - ours),
            (FilterMode::Exclude, FilterMode::Include) => Self::exclude(ours - theirs),
            (FilterMode::Exclude, FilterMode::Exclude) => Self::exclude(ours * theirs),
        }
    }
}
