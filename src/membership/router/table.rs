//! The router's state tables, as pure functions.

use crate::membership::SourceSet;
use crate::wire::gmp::RecordKind::{self, Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Include(SourceSet),
    /// The sources whose timers run, and those whose timers are zero.
    Exclude(SourceSet, SourceSet),
}

use State::{Exclude, Include};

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

fn to(state: State) -> Row {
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
    fn gmi(self, sources: &SourceSet) -> Self {
        Self {
            set_to_gmi: sources.clone(),
            ..self
        }
    }

    /// (sources) = Group Timer
    fn inherit(self, sources: SourceSet) -> Self {
        Self {
            set_to_group_timer: sources,
            ..self
        }
    }

    /// Group Timer = GMI
    fn restart(self) -> Self {
        Self {
            restart_group_timer: true,
            ..self
        }
    }

    /// Send Q(G, sources)
    fn query(self, sources: SourceSet) -> Self {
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

/// Tables 8 and 9.
pub(super) fn full(state: &State, kind: RecordKind, reported: &SourceSet) -> Row {
    match (state, kind, reported) {
        // Section 6.4.1
        (Include(a), IsInclude, b) => to(Include(a + b)).gmi(b),
        (Include(a), IsExclude, b) => to(Exclude(a * b, b - a)).restart(),
        (Exclude(x, y), IsInclude, a) => to(Exclude(x + a, y - a)).gmi(a),
        (Exclude(x, y), IsExclude, a) => to(Exclude(a - y, y * a)).gmi(&(&(a - x) - y)).restart(),
        // Section 6.4.2
        (Include(a), Allow, b) => to(Include(a + b)).gmi(b),
        (Include(a), Block, b) => to(Include(a.clone())).query(a * b),
        (Include(a), ToExclude, b) => to(Exclude(a * b, b - a)).query(a * b).restart(),
        (Include(a), ToInclude, b) => to(Include(a + b)).gmi(b).query(a - b),
        (Exclude(x, y), Allow, a) => to(Exclude(x + a, y - a)).gmi(a),
        (Exclude(x, y), Block, a) => to(Exclude(x + &(a - y), y.clone())).inherit(&(a - x) - y).query(a - y),
        (Exclude(x, y), ToExclude, a) => to(Exclude(a - y, y * a)).inherit(&(a - x) - y).query(a - y).restart(),
        (Exclude(x, y), ToInclude, a) => to(Exclude(x + a, y - a)).gmi(a).query(x - a).query_group(),
    }
}

/// RFC 5790 sections 5.3 and 5.4. `Exclude` stands for a running group timer, and never excludes a source.
pub(super) fn lightweight(state: &State, kind: RecordKind, b: &SourceSet) -> Row {
    let (Include(a) | Exclude(a, _)) = state;
    let timer_runs = matches!(state, Exclude(..));
    let with = |sources| {
        if timer_runs {
            Exclude(sources, SourceSet::default())
        } else {
            Include(sources)
        }
    };
    match kind {
        IsInclude | Allow => to(with(a + b)).gmi(b),
        IsExclude | ToExclude => to(Exclude(a.clone(), SourceSet::default())).restart(),
        Block => to(with(a.clone())).query(a * b),
        ToInclude => Row {
            query_group: timer_runs,
            ..to(with(a + b)).gmi(b).query(a - b)
        },
    }
}
