//! Reads what `mcastd doctor` prints.

use std::process::Output;

use crate::{Daemon, Host, text, wait_for};

#[derive(Debug)]
pub struct Diagnosis {
    /// Each with its remedy.
    pub problems: Vec<String>,
    pub notes: Vec<String>,
}

impl Diagnosis {
    /// Also checks that the exit status agrees with the findings.
    #[track_caller]
    pub fn read(result: &Output) -> Self {
        let printed = text(&result.stdout);
        eprintln!("doctor says:\n{printed}{}", text(&result.stderr));
        let [problems, notes]: [Vec<_>; 2] = ["problem:", "note:"].map(|label| {
            printed
                .split("\n\n")
                .filter(|it| it.starts_with(label))
                .map(Into::into)
                .collect()
        });
        assert_eq!(result.status.code(), Some(i32::from(!problems.is_empty())));
        Self { problems, notes }
    }

    #[track_caller]
    pub fn of(daemon: &Daemon) -> Self {
        Self::read(&daemon.call(&["doctor"]))
    }

    pub fn has_note(&self, phrase: &str) -> bool {
        self.notes.iter().any(|note| note.contains(phrase))
    }

    /// Whether one problem has all these phrases in its cause, and that one in its remedy.
    pub fn names(&self, cause: &[&str], remedy: &str) -> bool {
        let mut halves = self.problems.iter().filter_map(|problem| problem.split_once("remedy:"));
        halves.any(|(said, advised)| cause.iter().all(|phrase| said.contains(phrase)) && advised.contains(remedy))
    }
}

/// Waits until the doctor names this problem and no other.
#[track_caller]
pub fn expect_problem(daemon: &Daemon, cause: &[&str], remedy: &str) {
    let diagnosis = wait_for(&format!("the doctor finds {cause:?} and advises {remedy:?}"), || {
        Some(Diagnosis::of(daemon)).filter(|diagnosis| diagnosis.names(cause, remedy))
    });
    assert_eq!(diagnosis.problems.len(), 1, "{diagnosis:?}");
}

#[track_caller]
pub fn expect_no_problem(daemon: &Daemon) {
    wait_for("the doctor finds no problem", || {
        Diagnosis::of(daemon).problems.is_empty().then_some(())
    });
}

/// Runs the command that the one problem's remedy has between backticks.
#[track_caller]
pub fn run_remedy(daemon: &Daemon, host: &Host) {
    let diagnosis = Diagnosis::of(daemon);
    let (_, remedy) = diagnosis.problems[0].split_once("remedy:").unwrap();
    host.run("sh", &["-c", remedy.split('`').nth(1).unwrap()]);
}
