//! igmpproxy's command line, as getopt(3) reads it: flags may be clustered, and may follow the file.

use std::ffi::OsString;
use std::path::PathBuf;

use mcastd_config::Escaped;
use tracing::level_filters::LevelFilter;

use crate::daemon::{Facility, LogSettings, LogTarget, Syslog};

pub const USAGE: &str = "\
Usage: igmpproxy [-h] [-n] [-d] [-v [-v]] FILE

  -n  Stay in the foreground
  -d  Stay in the foreground, and log to standard error instead of syslog
  -v  Log events too; twice, each message sent and each route change
  -h  Print this
";

const SYSLOG: Syslog = Syslog {
    ident: super::NAME,
    facility: Facility::User,
};

#[derive(Debug, PartialEq)]
pub enum Request {
    Run(Arguments),
    Help,
}

#[derive(Debug, PartialEq)]
pub struct Arguments {
    pub file: PathBuf,
    pub background: bool,
    pub log: LogSettings,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Misuse {
    #[error("the flag `{}` is not supported; there are -n, -d, -v and -h", Escaped(.0))]
    Flag(String),
    #[error("name exactly one configuration file, such as /etc/igmpproxy.conf")]
    NotOneFile,
}

pub fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Request, Misuse> {
    let mut files = Vec::new();
    let mut background = true;
    let mut log = LogSettings {
        target: LogTarget::Syslog(SYSLOG),
        level: LevelFilter::WARN,
    };
    for word in words.by_ref().take_while(|word| word != "--") {
        let text = word.to_string_lossy();
        if text.starts_with("--") {
            return Err(Misuse::Flag(text.into_owned()));
        }
        let Some(letters) = text.strip_prefix('-').filter(|letters| !letters.is_empty()) else {
            files.push(word);
            continue;
        };
        for letter in letters.chars() {
            match letter {
                'h' => return Ok(Request::Help),
                'n' => background = false,
                'd' => {
                    background = false;
                    log.target = LogTarget::BareStandardError;
                }
                // So a third one goes back, as it does in igmpproxy.
                'v' if log.level == LevelFilter::INFO => log.level = LevelFilter::DEBUG,
                'v' => log.level = LevelFilter::INFO,
                _ => return Err(Misuse::Flag(format!("-{letter}"))),
            }
        }
    }
    files.extend(words);
    let [file] = <[OsString; 1]>::try_from(files).map_err(|_| Misuse::NotOneFile)?;
    Ok(Request::Run(Arguments {
        file: file.into(),
        background,
        log,
    }))
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn parsed(line: &str) -> Result<Request, Misuse> {
        parse(line.split_whitespace().map(OsString::from))
    }

    #[test]
    fn flags_choose_the_place_and_the_log() {
        let syslog = LogTarget::Syslog(SYSLOG);
        let stderr = LogTarget::BareStandardError;
        for (line, file, background, target, level) in [
            ("conf", "conf", true, syslog, LevelFilter::WARN),
            ("-n -v conf", "conf", false, syslog, LevelFilter::INFO),
            ("conf -dvv", "conf", false, stderr, LevelFilter::DEBUG),
            ("-vvv -", "-", true, syslog, LevelFilter::INFO),
            ("-n -- -d", "-d", false, syslog, LevelFilter::WARN),
        ] {
            let file = file.into();
            let log = LogSettings { target, level };
            assert_eq!(
                parsed(line),
                Ok(Request::Run(Arguments { file, background, log })),
                "{line}"
            );
        }
    }

    #[test]
    fn the_first_of_help_and_misuse_decides() {
        assert_eq!(parsed("a b -hx"), Ok(Request::Help));
        assert_eq!(parsed("-nxh conf"), Err(Misuse::Flag("-x".into())));
        assert_eq!(parsed("--help"), Err(Misuse::Flag("--help".into())));
        for line in ["", "-n", "a b", "a -- -n"] {
            assert_eq!(parsed(line), Err(Misuse::NotOneFile), "{line}");
        }
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn clustering_and_the_place_of_the_file_change_nothing(letters in "[ndv]{1,6}", place in 0..7_usize) {
            let mut words: Vec<_> = letters.chars().map(|letter| format!("-{letter}")).collect();
            words.insert(place.min(words.len()), "conf".into());
            let request = parsed(&words.join(" "));
            prop_assert!(request.is_ok());
            prop_assert_eq!(request, parsed(&format!("-{letters} conf")));
        }

        #[test]
        fn any_bytes_are_a_file_or_a_flag_that_is_named_on_one_line(bytes: Vec<u8>) {
            let word = OsString::from_vec([b"/", &bytes[..]].concat());
            let is_that_file = matches!(parse([word.clone()].into_iter()), Ok(Request::Run(run)) if run.file == word);
            prop_assert!(is_that_file);
            let flag = OsString::from_vec([b"--x", &bytes[..]].concat());
            let refusal = parse([flag].into_iter()).unwrap_err().to_string();
            prop_assert!(refusal.contains("`--x") && !refusal.contains(char::is_control));
        }
    }
}
