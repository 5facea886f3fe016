//! What is wrong, and how to mend it.

pub struct Finding {
    /// False for what may yet become one.
    pub is_problem: bool,
    pub cause: String,
    pub remedy: String,
}

pub(super) fn problem(cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding {
        is_problem: true,
        cause: cause.into(),
        remedy: remedy.into(),
    }
}

pub(super) fn note(cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding {
        is_problem: false,
        ..problem(cause, remedy)
    }
}

/// Splits a sentence of the form "cause; remedy", and puts `context` before the cause.
pub(super) fn problem_from(context: &str, sentence: &str) -> Finding {
    let (cause, remedy) = sentence.split_once("; ").unwrap_or((sentence, "see the daemon's log"));
    problem(format!("{context}{cause}"), remedy)
}

impl Finding {
    /// Makes it a note unless it is `serious`.
    pub(super) fn if_serious(self, serious: bool) -> Self {
        Self {
            is_problem: self.is_problem && serious,
            ..self
        }
    }
}
