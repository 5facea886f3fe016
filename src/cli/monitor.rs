//! `mcastd monitor`.

use std::io::Write;

use mcastd_config::Escaped;
use serde_json::Value;

use super::Error;
use super::arguments::Monitor;
use super::client::Client;
use crate::state::event::{ENVELOPE, EVENT_TIME};

pub(super) fn monitor(arguments: &Monitor, output: &mut impl Write) -> Result<(), Error> {
    let mut events = Client::connect(&arguments.control.socket)?.follow_events()?;
    loop {
        let notification = events.next()?;
        if arguments.json {
            writeln!(output, "{notification}")?;
        } else {
            writeln!(output, "{}", Escaped(&words_of(&notification[ENVELOPE])))?;
        }
        if events.is_idle() {
            output.flush()?;
        }
    }
}

/// The time, the event's name, and `leaf=value` for each leaf.
fn words_of(notification: &Value) -> String {
    let mut words = vec![notification[EVENT_TIME].as_str().unwrap_or_default().to_owned()];
    let Some(members) = notification.as_object() else {
        return words.join(" ");
    };
    for (name, content) in members {
        let (Some((_module, name)), Some(leaves)) = (name.split_once(':'), content.as_object()) else {
            continue;
        };
        words.push(name.to_owned());
        for (leaf, value) in leaves {
            match value.as_str() {
                Some(word) if !word.contains([' ', '"']) => words.push(format!("{leaf}={word}")),
                _ => words.push(format!("{leaf}={value}")),
            }
        }
    }
    words.join(" ")
}
