//! `mcastd import`. What is not in `smcroute` is for igmpproxy.

mod c_library;
mod groups;
mod links;
mod parse;
mod render;
mod smcroute;
#[cfg(test)]
mod tests;

use mcastd_config::{Config, Diagnostic, Position};

pub(super) use self::c_library::atoi;
pub use self::links::labels_of_this_machine;
pub use self::smcroute::smcroute;

pub struct Imported {
    pub yaml: String,
    /// What will behave differently, at its place in igmpproxy.conf.
    pub differences: Vec<Diagnostic>,
    /// What `check` says of `yaml`.
    pub warnings: Vec<Diagnostic>,
}

/// What the operator is told of a line. It becomes a comment.
#[derive(Debug)]
struct Remark {
    position: Position,
    text: String,
    /// Whether mcastd will behave differently, so that it is a warning too.
    is_difference: bool,
}

impl Remark {
    fn comment(position: Position, text: impl Into<String>) -> Self {
        Self {
            position,
            text: text.into(),
            is_difference: false,
        }
    }

    fn difference(position: Position, text: impl Into<String>) -> Self {
        Self {
            position,
            text: text.into(),
            is_difference: true,
        }
    }
}

/// Turns the text of an igmpproxy.conf into a valid configuration with the same policy.
///
/// `labels` are those of the machine's IPv4 addresses, in the kernel's order, which is how igmpproxy finds interfaces.
pub fn igmpproxy(text: &str, labels: &[String]) -> Result<Imported, Diagnostic> {
    let mut file = parse::parse(text)?;
    if let Some((position, name)) = &file.user {
        let text =
            format!("user {name}: not in this file; the systemd unit has its own, and `mcastd run` takes --user");
        file.remarks.push(Remark::difference(*position, text));
    }
    let (yaml, config, differences) = convert(file, labels)?;
    Ok(Imported {
        yaml,
        differences,
        warnings: config.warnings,
    })
}

/// The same for a daemon that runs by that file: the configuration, which warns of the differences too, and the `user`.
pub(super) fn igmpproxy_to_run(text: &str, labels: &[String]) -> Result<(Config, Option<String>), Diagnostic> {
    let mut file = parse::parse(text)?;
    let user = file.user.take().map(|(_, name)| name);
    let (_, mut config, mut warnings) = convert(file, labels)?;
    for warning in config.warnings {
        // Its place is in YAML that nobody sees.
        warnings.push(Diagnostic::new(None, warning.message));
    }
    config.warnings = warnings;
    Ok((config, user))
}

/// Returns the YAML, what it loads as, and the differences.
fn convert(mut file: parse::File, labels: &[String]) -> Result<(String, Config, Vec<Diagnostic>), Diagnostic> {
    let links = links::assign(&mut file, labels);
    file.remarks.sort_by_key(|remark| remark.position);
    let yaml = render::render(&file, &links);
    let config = Config::parse("", yaml.as_bytes()).map_err(|error| {
        let reason = error.faults.first().map_or("", |fault| &fault.message);
        Diagnostic::new(None, format!("it has no valid equivalent: {reason}"))
    })?;
    let differences = file
        .remarks
        .into_iter()
        .filter(|remark| remark.is_difference)
        .map(|remark| Diagnostic::new(Some(remark.position), remark.text))
        .collect();
    Ok((yaml, config, differences))
}
