//! The commands that need no daemon, run as a user runs them.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::NamedTempFile;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn mcastd(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_mcastd"))
        .args(arguments)
        .output()
        .unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn file_with(content: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::with_suffix(".json").unwrap();
    fs::write(&file, content).unwrap();
    file
}

fn shared(path: &str) -> Option<PathBuf> {
    let path = Path::new(ROOT).join("../shared").join(path);
    if !path.exists() {
        eprintln!("skipped: {} is not there", path.display());
        return None;
    }
    Some(path)
}

/// Returns the warnings. The canonical form has to satisfy the YANG models, where they are at hand.
#[track_caller]
fn assert_valid(configuration: &[u8]) -> String {
    let checked = mcastd(&["check", "--json", file_with(configuration).path().to_str().unwrap()]);
    assert!(checked.status.success(), "{}", text(&checked.stderr));
    if let Some(lint) = shared("yang/lint") {
        let json = file_with(&checked.stdout);
        let linted = Command::new("bash")
            .arg(lint)
            .arg("config")
            .arg(json.path())
            .current_dir(ROOT)
            .output()
            .unwrap();
        assert!(linted.status.success(), "{}", text(&linted.stderr));
    }
    text(&checked.stderr)
}

#[test]
fn every_example_is_valid_without_a_warning() {
    let examples: Vec<_> = Path::new(ROOT)
        .join("config/examples")
        .read_dir()
        .unwrap()
        .flatten()
        .collect();
    assert!(examples.len() >= 5);
    for example in examples
        .iter()
        .filter(|example| example.file_name() != "keepalived.conf")
    {
        assert_eq!(
            assert_valid(&fs::read(example.path()).unwrap()),
            "",
            "{}",
            example.path().display()
        );
    }
}

#[test]
fn every_leaf_has_its_place_in_the_models() {
    assert_valid(include_bytes!("every-leaf.yaml"));
}

#[test]
fn the_outline_and_the_module_list_are_those_of_the_models() {
    let Some(modules) = shared("yang") else { return };
    for (part, committed) in [
        ("nodes", include_str!("../config/src/schema/outline.txt")),
        ("modules", include_str!("../src/restconf/modules.txt")),
    ] {
        let script = Path::new(ROOT).join("scripts/outline-schema");
        let made = Command::new(script).arg(part).arg(&modules).output().unwrap();
        assert!(made.status.success(), "{}", text(&made.stderr));
        assert!(
            text(&made.stdout) == committed,
            "run `scripts/outline-schema {part}` again"
        );
    }
}

#[test]
fn init_prints_a_valid_file_for_any_names() {
    let printed = mcastd(&[
        "init",
        "--upstream",
        "no",
        "--upstream",
        "a: b",
        "--downstream",
        "0100,#",
    ]);
    assert!(
        assert_valid(&printed.stdout)
            .lines()
            .all(|warning| warning.contains("`a: b` is waited for"))
    );
    let config = mcastd_config::Config::parse("init", &printed.stdout).unwrap();
    assert_eq!(config.interface_names, ["#", "0100", "a: b", "no"]);
}

#[test]
fn import_prints_a_valid_file() {
    let source = file_with(b"\xef\xbb\xbfquickleave\r\nphyint wan upstream blacklist 239.1.0.0/16\r\nphyint lan downstream whitelist 239.0.0.0/8");
    assert_eq!(
        assert_valid(&mcastd(&["import", "igmpproxy", source.path().to_str().unwrap()]).stdout),
        ""
    );
}

/// Runs a command that prints a configuration with a slip in the name `${LAN}`.
#[track_caller]
fn assert_warns_as_check_does(arguments: &[&str]) {
    let printed = mcastd(arguments);
    assert!(printed.status.success(), "{}", text(&printed.stderr));
    let file = file_with(&printed.stdout);
    let path = file.path().to_str().unwrap();
    let of_check = text(&mcastd(&["check", path]).stderr);
    assert!(of_check.contains("${LAN}"), "{of_check}");
    assert_eq!(text(&printed.stderr), of_check.replace(path, "(output)"));
}

#[test]
fn init_prints_the_warnings_of_check() {
    assert_warns_as_check_does(&["init", "--upstream", "192.0.2.1", "--downstream", "${LAN}"]);
}

#[test]
fn import_prints_the_warnings_of_check() {
    for (format, original) in [
        ("igmpproxy", "phyint wan upstream\nphyint ${LAN} downstream\n"),
        ("smcroute", "mroute from wan group 239.1.0.1 to ${LAN}\n"),
    ] {
        let original = file_with(original.as_bytes());
        assert_warns_as_check_does(&["import", format, original.path().to_str().unwrap()]);
    }
}

#[test]
fn the_example_of_rfc_9398_is_valid_as_printed() {
    let Some(path) = shared("rfc/rfc9398.txt") else { return };
    let rfc = fs::read_to_string(path).unwrap();
    let example = rfc.split("The configuration data for R1").nth(1).unwrap();
    let example = &example[example.find('{').unwrap()..example.find("The corresponding").unwrap()];
    assert!(assert_valid(example.as_bytes()).contains("left to the network manager"));
}

#[test]
fn failures_go_to_standard_error_with_status_1_and_usage_errors_with_2() {
    for (arguments, status, said) in [
        (&["check", "/no/such/file"][..], 1, "/no/such/file: cannot read"),
        (&["check", "/dev/zero"], 1, "size limit"),
        (&["show", "--socket", "/no/such/socket"], 1, "no daemon answers"),
        (&["init", "--upstream", "a", "--downstream", "a"], 1, "only one role"),
        (&["run", "--upstream", "wan"], 2, "--downstream"),
        (
            &["run", "--config", "f", "--upstream", "a", "--downstream", "b"],
            2,
            "cannot be used with",
        ),
        (&["clear", "groups", "--group", "192.0.2.1"], 2, "multicast address"),
    ] {
        let output = mcastd(arguments);
        assert_eq!(
            (output.status.code(), output.stdout.len()),
            (Some(status), 0),
            "{arguments:?}"
        );
        assert!(text(&output.stderr).contains(said), "{}", text(&output.stderr));
    }
}

#[test]
fn under_another_name_it_has_that_programs_command_line() {
    for (name, arguments, status, said) in [
        ("/usr/sbin/igmpproxy", &["-h"][..], 0, "Usage: igmpproxy"),
        ("igmpproxy", &[], 1, "configuration file"),
        ("igmpproxy", &["-nc", "file"], 1, "`-c`"),
        ("./omcproxy", &["-h"], 1, "Usage: omcproxy"),
        ("omcproxy", &["wan,lan,scope=link"], 1, "`link`"),
        ("omcproxy", &["wan,lan", "lan,guest"], 1, "`lan` is both"),
        ("mcastd-armv7", &["-n"], 2, "Usage: mcastd"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcastd"));
        let output = command.arg0(name).args(arguments).output().unwrap();
        assert_eq!(
            (output.status.code(), output.stdout.len()),
            (Some(status), 0),
            "{name} {arguments:?}"
        );
        assert!(text(&output.stderr).contains(said), "{}", text(&output.stderr));
    }
}
