//! The operational tree against the YANG modules.

use std::fs;
use std::io::{Write, stderr};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{text, workspace_root};

const IETF_MODULES: &str = "../shared/yang";

fn has_ietf_modules() -> bool {
    let has_them = workspace_root().join(IETF_MODULES).exists();
    if !has_them {
        // Unlike `eprintln!`, this is not hidden when the test passes.
        let notice = format!("{IETF_MODULES} is absent, so the YANG lint is skipped\n");
        stderr().write_all(notice.as_bytes()).unwrap();
    }
    has_them
}

/// Against the very modules, features and deviations that a YANG library lists. `kind` is yanglint's type of data.
#[track_caller]
pub fn assert_valid_by_library(library: &Value, kind: &str, tree: &Value) {
    if !has_ietf_modules() {
        return;
    }
    let folder = copy_of_modules();
    fs::write(folder.path().join("library.json"), library.to_string()).unwrap();
    fs::write(folder.path().join("tree.json"), tree.to_string()).unwrap();
    let result = Command::new("yanglint")
        .args([
            "-p",
            "ietf",
            "-p",
            "yang",
            "-Y",
            "library.json",
            "-t",
            kind,
            "tree.json",
        ])
        .current_dir(&folder)
        .output()
        .unwrap();
    let complaints = text(&result.stderr);
    assert!(
        result.status.success() && !complaints.contains("err"),
        "{complaints}in {tree:#}"
    );
}

#[track_caller]
pub fn assert_valid(tree: &Value) {
    if !has_ietf_modules() {
        return;
    }
    let folder = copy_of_modules();
    fs::write(folder.path().join("tree.json"), tree.to_string()).unwrap();
    let result = Command::new("bash")
        .args(["ietf/lint", "data", "tree.json"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(result.status.success(), "{}in {tree:#}", text(&result.stderr));
}

/// In memory, since a 32-bit libyang cannot list the host's folders, whose offsets have 64 bits.
fn copy_of_modules() -> TempDir {
    let folder = tempfile::tempdir_in("/run").unwrap();
    for (original, name) in [(IETF_MODULES, "ietf"), ("yang", "yang")] {
        let copying = Command::new("cp")
            .args(["--recursive", "--dereference"])
            .arg(workspace_root().join(original))
            .arg(folder.path().join(name))
            .status();
        assert!(copying.unwrap().success());
    }
    folder
}
