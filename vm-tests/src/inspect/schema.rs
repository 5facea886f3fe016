//! The operational tree against the YANG modules.

use std::fs;
use std::io::{Write, stderr};
use std::process::Command;

use serde_json::Value;

use crate::{text, workspace_root};

const LINT: &str = "../shared/yang/lint";

#[track_caller]
pub fn assert_valid(tree: &Value) {
    if !workspace_root().join(LINT).exists() {
        // Unlike `eprintln!`, this is not hidden when the test passes.
        let notice = format!("{LINT} is absent, so the YANG lint is skipped\n");
        stderr().write_all(notice.as_bytes()).unwrap();
        return;
    }
    let file = tempfile::Builder::new().suffix(".json").tempfile_in("/run").unwrap();
    fs::write(&file, tree.to_string()).unwrap();
    let mut lint = Command::new("bash");
    let result = lint
        .args([LINT, "data"])
        .arg(file.path())
        .current_dir(workspace_root())
        .output()
        .unwrap();
    assert!(result.status.success(), "{}in {tree:#}", text(&result.stderr));
}
