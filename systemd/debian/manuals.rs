//! `manuals FOLDER` writes the manual pages and shell completions below FOLDER, which stands for `/usr/share`.
//!
//! It is an example to Cargo, so that its dependencies stay out of the daemon and `cargo test` has already built it.
#![forbid(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Command;
use clap_complete::{Generator, Shell};
use clap_mangen::Man;

/// What the main page says beyond the command line.
const APPENDIX: &str = include_str!("appendix.roff");

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/mcastd"),
    (Shell::Zsh, "zsh/vendor-completions/_mcastd"),
    (Shell::Fish, "fish/vendor_completions.d/mcastd.fish"),
];

fn main() -> io::Result<()> {
    let Some(share) = std::env::args_os().nth(1).map(PathBuf::from) else {
        return Err(io::Error::other("usage: manuals FOLDER"));
    };
    let mut command = mcastd::cli::definition()
        .bin_name("mcastd")
        .disable_help_subcommand(true);
    command.build();
    for (shell, path) in COMPLETIONS {
        let mut file = create(&share.join(path))?;
        shell.try_generate(&command, &mut file)?;
    }
    let mut main_page = write_pages(&command, &share.join("man/man8"))?;
    main_page.write_all(APPENDIX.as_bytes())
}

/// Writes a page for the command and for each one below it. Returns the command's own.
fn write_pages(command: &Command, folder: &Path) -> io::Result<File> {
    for subcommand in command.get_subcommands() {
        write_pages(subcommand, folder)?;
    }
    let page = Man::new(command.clone())
        .section("8")
        .source(concat!("mcastd ", env!("CARGO_PKG_VERSION")));
    let mut file = create(&folder.join(page.get_filename()))?;
    page.render(&mut file)?;
    Ok(file)
}

fn create(path: &Path) -> io::Result<File> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::create(path)
}
