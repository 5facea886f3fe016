//! `mcastd import smcroute`.

mod parse;
mod render;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use mcastd_config::{Config, Diagnostic, LoadError, name_matches, read_text};

use self::parse::Rules;

/// Above real use, and an end to a file that includes itself.
const MAX_FILES: usize = 1024;

pub struct Imported {
    pub yaml: String,
    /// What will behave differently, with the file that it is in.
    pub differences: Vec<(String, Diagnostic)>,
    /// What `check` says of `yaml`.
    pub warnings: Vec<Diagnostic>,
}

/// Turns an smcroute.conf, and the files that it includes, into a valid configuration with the same routes and joins.
pub fn smcroute(path: &Path) -> Result<Imported, LoadError> {
    let mut rules = Rules::default();
    read(path, &mut rules, &mut Vec::new())?;
    finish(rules).map_err(|fault| LoadError {
        file: path.display().to_string(),
        faults: vec![fault],
    })
}

fn read(path: &Path, rules: &mut Rules, seen: &mut Vec<PathBuf>) -> Result<(), LoadError> {
    let identity = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    if seen.contains(&identity) {
        return Ok(());
    }
    let file = path.display().to_string();
    if seen.len() == MAX_FILES {
        let faults = vec![Diagnostic::new(
            None,
            format!("more than {MAX_FILES} files are included"),
        )];
        return Err(LoadError { file, faults });
    }
    seen.push(identity);
    for (line, text) in (1..).zip(read_text(path)?.lines()) {
        let Some(pattern) = rules.read_line(&file, line, text) else {
            continue;
        };
        let included = matching_files(&pattern);
        if included.is_empty() {
            rules.note(
                &file,
                line,
                format!("no file matches {pattern} here, so nothing is included"),
            );
        }
        for path in included {
            read(&path, rules, seen)?;
        }
    }
    Ok(())
}

/// Sorted and without hidden files, as glob(3) has them.
fn matching_files(pattern: &str) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    for component in Path::new(pattern) {
        let wanted = component.to_string_lossy();
        if !mcastd_config::is_pattern(&wanted) {
            for path in &mut paths {
                path.push(component);
            }
            continue;
        }
        paths = paths
            .iter()
            .flat_map(|folder| matching_entries(folder, &wanted))
            .take(MAX_FILES + 1)
            .collect();
    }
    paths.retain(|path| path.is_file());
    paths.sort();
    paths
}

fn matching_entries(folder: &Path, pattern: &str) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(Path::new(".").join(folder)) else {
        return Vec::new();
    };
    let names = entries
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into_owned());
    names
        .filter(|name| !name.starts_with('.') && name_matches(pattern, name))
        .map(|name| folder.join(name))
        .collect()
}

fn finish(rules: Rules) -> Result<Imported, Diagnostic> {
    if rules.routes.is_empty() && rules.joins.is_empty() {
        let reason = rules
            .differences
            .first()
            .map_or("", |(_, difference)| &difference.message);
        let separator = if reason.is_empty() { "" } else { "; " };
        return Err(Diagnostic::new(
            None,
            format!("it has no `mroute` or `mgroup` to convert{separator}{reason}"),
        ));
    }
    let yaml = render::render(&rules);
    let config = Config::parse("", yaml.as_bytes()).map_err(|error| {
        let reason = error.faults.first().map_or("", |fault| &fault.message);
        Diagnostic::new(None, format!("it has no valid equivalent: {reason}"))
    })?;
    Ok(Imported {
        yaml,
        differences: rules.differences,
        warnings: config.warnings,
    })
}
