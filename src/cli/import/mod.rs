//! `mcastd import igmpproxy`.

mod groups;
mod parse;
mod render;
#[cfg(test)]
mod tests;

use mcastd_config::{Config, Diagnostic};

/// Turns the text of an igmpproxy.conf into a valid configuration with the same policy.
pub fn igmpproxy(text: &str) -> Result<String, Diagnostic> {
    let yaml = render::render(&parse::parse(text)?);
    match Config::parse("", yaml.as_bytes()) {
        Ok(_) => Ok(yaml),
        Err(error) => {
            let reason = error.faults.first().map_or("", |fault| &fault.message);
            Err(Diagnostic::new(None, format!("it has no valid equivalent: {reason}")))
        }
    }
}
