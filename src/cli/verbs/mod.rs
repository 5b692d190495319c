//! The everyday jobs of `rollforward`. Each verb is a few calls of the library.

mod restore;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::base::crypto::Key;
use crate::site::Site;

/// Protect SQLite databases, and run any command of the toolkit
#[derive(clap::Parser)]
#[command(name = "rollforward", disable_help_subcommand = true, arg_required_else_help = true)]
pub(super) struct Arguments {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Build a database, byte for byte, as it was at any transaction
    Restore(restore::Arguments),
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("../help/rollforward.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        match self.verb {
            Verb::Restore(arguments) => Ok(arguments.run(site, &super::stop_on_signals()?)?),
        }
    }

    /// The other commands are listed beside the verbs.
    fn definition() -> clap::Command {
        let summary = |command: clap::Command| {
            let name: &str = command.get_name().to_owned().leak();
            clap::Command::new(name).about(command.get_about().cloned().unwrap_or_default())
        };
        let verbs = <Self as clap::CommandFactory>::command();
        super::with_version(verbs.subcommands(super::rollforward::commands().map(summary)), Self::HELP)
    }
}

#[derive(clap::Args)]
struct KeyOption {
    /// The key of an encrypted archive. Default: $ROLLFORWARD_KEYFILE, or the text of $ROLLFORWARD_KEY, or the site's key
    #[arg(long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
}

impl KeyOption {
    fn key(&self, site: &Site) -> Key {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let file = self.keyfile.clone().or_else(|| variable("ROLLFORWARD_KEYFILE").map(PathBuf::from));
        let of_text = || variable("ROLLFORWARD_KEY").map(|text| Key::from_phrase(text.as_bytes().trim_ascii()));
        file.as_deref().map(Key::in_file).or_else(of_text).unwrap_or_else(|| site.key())
    }
}
