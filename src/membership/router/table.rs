//! The router's state tables, as pure functions.
//!
//! Each arm of a `match` is a row: the state and the record on its left, the new state and the actions on its right.
//! The sets have the RFCs' letters, and `+`, `*` and `-` are their union, intersection and difference.

use self::State::{Exclude, Include};
use crate::membership::SourceSet;
use crate::wire::gmp::RecordKind::{self, Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Include(SourceSet),
    /// The sources whose timers run, and those whose timers are zero.
    Exclude(SourceSet, SourceSet),
}

/// One row's right-hand side. "Delete" and "= 0" need no field, since they follow from the new state.
#[derive(Debug)]
pub(super) struct Row {
    pub state: State,
    pub set_to_gmi: SourceSet,
    pub set_to_group_timer: SourceSet,
    pub restart_group_timer: bool,
    pub query_sources: SourceSet,
    pub query_group: bool,
}

/// A row with this new state, and no actions yet.
fn enter(state: State) -> Row {
    Row {
        state,
        set_to_gmi: SourceSet::default(),
        set_to_group_timer: SourceSet::default(),
        restart_group_timer: false,
        query_sources: SourceSet::default(),
        query_group: false,
    }
}

impl Row {
    /// (sources) = GMI
    fn sources_to_gmi(self, sources: &SourceSet) -> Self {
        Self {
            set_to_gmi: sources.clone(),
            ..self
        }
    }

    /// (sources) = Group Timer
    fn sources_to_group_timer(self, sources: SourceSet) -> Self {
        Self {
            set_to_group_timer: sources,
            ..self
        }
    }

    /// Group Timer = GMI
    fn group_timer_to_gmi(self) -> Self {
        Self {
            restart_group_timer: true,
            ..self
        }
    }

    /// Send Q(G, sources)
    fn query_sources(self, sources: SourceSet) -> Self {
        Self {
            query_sources: sources,
            ..self
        }
    }

    /// Send Q(G)
    fn query_group(self) -> Self {
        Self {
            query_group: true,
            ..self
        }
    }
}

/// Sections 6.4.1 and 6.4.2.
#[rustfmt::skip]
pub(super) fn full(state: &State, kind: RecordKind, reported: &SourceSet) -> Row {
    match (state, kind, reported) {
        // Section 6.4.1, table 8: Current-State Records.
        // Router state and report       New router state                         Actions
        (Include(a),    IsInclude, b) => enter(Include(a + b))                    .sources_to_gmi(b),
        (Include(a),    IsExclude, b) => enter(Exclude(a * b, b - a))             .group_timer_to_gmi(),
        (Exclude(x, y), IsInclude, a) => enter(Exclude(x + a, y - a))             .sources_to_gmi(a),
        (Exclude(x, y), IsExclude, a) => enter(Exclude(a - y, y * a))             .sources_to_gmi(&(&(a - x) - y))
                                                                                  .group_timer_to_gmi(),

        // Section 6.4.2, table 9: Filter-Mode-Change and Source-List-Change Records.
        (Include(a),    Allow,     b) => enter(Include(a + b))                    .sources_to_gmi(b),
        (Include(a),    Block,     b) => enter(Include(a.clone()))                .query_sources(a * b),
        (Include(a),    ToExclude, b) => enter(Exclude(a * b, b - a))             .query_sources(a * b)
                                                                                  .group_timer_to_gmi(),
        (Include(a),    ToInclude, b) => enter(Include(a + b))                    .sources_to_gmi(b)
                                                                                  .query_sources(a - b),
        (Exclude(x, y), Allow,     a) => enter(Exclude(x + a, y - a))             .sources_to_gmi(a),
        (Exclude(x, y), Block,     a) => enter(Exclude(x + &(a - y), y.clone()))  .sources_to_group_timer(&(a - x) - y)
                                                                                  .query_sources(a - y),
        (Exclude(x, y), ToExclude, a) => enter(Exclude(a - y, y * a))             .sources_to_group_timer(&(a - x) - y)
                                                                                  .query_sources(a - y)
                                                                                  .group_timer_to_gmi(),
        (Exclude(x, y), ToInclude, a) => enter(Exclude(x + a, y - a))             .sources_to_gmi(a)
                                                                                  .query_sources(x - a)
                                                                                  .query_group(),
    }
}

/// RFC 5790 sections 5.3 and 5.4. `Include` stands for G_Timer == 0, and `Exclude` for G_Timer > 0.
#[rustfmt::skip]
pub(super) fn lightweight(state: &State, kind: RecordKind, reported: &SourceSet) -> Row {
    // No source is ever excluded.
    let none = SourceSet::default();
    match (state, kind, reported) {
        // Section 5.3: Current-State Records.
        // Router state and report       New router state                         Actions
        (Include(a),    IsInclude, b) => enter(Include(a + b))                    .sources_to_gmi(b),
        (Include(a),    IsExclude, _) => enter(Exclude(a.clone(), none))          .group_timer_to_gmi(),
        (Exclude(a, _), IsInclude, b) => enter(Exclude(a + b, none))              .sources_to_gmi(b),
        (Exclude(a, _), IsExclude, _) => enter(Exclude(a.clone(), none))          .group_timer_to_gmi(),

        // Section 5.4: Source-List-Change and Filter-Mode-Change Records.
        (Include(a),    Allow,     b) => enter(Include(a + b))                    .sources_to_gmi(b),
        (Include(a),    Block,     b) => enter(Include(a.clone()))                .query_sources(a * b),
        (Include(a),    ToInclude, b) => enter(Include(a + b))                    .sources_to_gmi(b)
                                                                                  .query_sources(a - b),
        (Include(a),    ToExclude, _) => enter(Exclude(a.clone(), none))          .group_timer_to_gmi(),
        (Exclude(a, _), Allow,     b) => enter(Exclude(a + b, none))              .sources_to_gmi(b),
        (Exclude(a, _), Block,     b) => enter(Exclude(a.clone(), none))          .query_sources(a * b),
        (Exclude(a, _), ToInclude, b) => enter(Exclude(a + b, none))              .sources_to_gmi(b)
                                                                                  .query_sources(a - b)
                                                                                  .query_group(),
        (Exclude(a, _), ToExclude, _) => enter(Exclude(a.clone(), none))          .group_timer_to_gmi(),
    }
}
