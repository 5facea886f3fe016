//! Reads what `mcastd doctor` prints.

use std::process::Output;

use crate::{Daemon, Host, eventually, text, wait_for};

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
        let problems = paragraphs_with("problem:", printed);
        let notes = paragraphs_with("note:", printed);
        let expected_status = if problems.is_empty() { 0 } else { 1 };
        assert_eq!(result.status.code(), Some(expected_status));
        Self { problems, notes }
    }

    #[track_caller]
    pub fn of(daemon: &Daemon) -> Self {
        Self::read(&daemon.call(&["doctor"]))
    }

    pub fn has_note(&self, phrase: &str) -> bool {
        self.notes.iter().any(|note| note.contains(phrase))
    }

    /// The command between backticks in the remedy of the problem or note that has this phrase.
    #[track_caller]
    pub fn command_for(&self, phrase: &str) -> &str {
        let mut findings = self.problems.iter().chain(&self.notes);
        let finding = findings.find(|finding| finding.contains(phrase)).expect(phrase);
        let (_, remedy) = finding.split_once("remedy:").unwrap();
        remedy.split('`').nth(1).expect("the remedy has a command")
    }

    /// Whether one problem has all these phrases in its cause, and that one in its remedy.
    pub fn names(&self, cause: &[&str], remedy: &str) -> bool {
        let mut halves = self.problems.iter().filter_map(|problem| problem.split_once("remedy:"));
        halves.any(|(said, advised)| cause.iter().all(|phrase| said.contains(phrase)) && advised.contains(remedy))
    }
}

fn paragraphs_with(label: &str, printed: &str) -> Vec<String> {
    printed
        .split("\n\n")
        .filter(|paragraph| paragraph.starts_with(label))
        .map(str::to_owned)
        .collect()
}

/// Waits until the doctor names this problem and no other.
#[track_caller]
pub fn expect_problem(daemon: &Daemon, cause: &[&str], remedy: &str) {
    let diagnosis = wait_for(&format!("the doctor finds {cause:?} and advises {remedy:?}"), || {
        let diagnosis = Diagnosis::of(daemon);
        diagnosis.names(cause, remedy).then_some(diagnosis)
    });
    assert_eq!(diagnosis.problems.len(), 1, "{diagnosis:?}");
}

#[track_caller]
pub fn expect_no_problem(daemon: &Daemon) {
    eventually("the doctor finds no problem", || {
        Diagnosis::of(daemon).problems.is_empty()
    });
}

/// Runs the command that the one problem's remedy has between backticks.
#[track_caller]
pub fn run_remedy(daemon: &Daemon, host: &Host) {
    let diagnosis = Diagnosis::of(daemon);
    let (_, remedy) = diagnosis.problems[0].split_once("remedy:").unwrap();
    host.run("sh", &["-c", remedy.split('`').nth(1).unwrap()]);
}
