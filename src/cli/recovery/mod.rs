//! dbrecov and its utilities.

pub mod dbrecov;
pub mod dbutil;
pub mod load;
mod report;
mod script;
pub mod store;

use std::ffi::OsString;
use std::io::IsTerminal;

use super::Command;
use crate::error::{Result, error};
use crate::os::Stop;
use crate::recovery::database::Database;
use crate::site::Site;
use script::Script;

const WORD_VARIABLE: &str = "ROLLFORWARD_MAINT";

pub(super) fn definitions() -> Vec<clap::Command> {
    vec![
        load::Load::definition(),
        dbrecov::Arguments::definition(),
        store::Restore::definition(),
        store::Store::definition(),
        load::Unload::definition(),
        dbutil::Arguments::definition(),
    ]
}

/// The maintenance word, for those who did not create the database.
#[derive(clap::Args)]
struct Maintenance {
    /// The database's maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT
    #[arg(long = "maint", value_name = "WORD")]
    word: Option<OsString>,
}

impl Maintenance {
    fn open(&self, name: &std::ffi::OsStr, site: &Site) -> Result<Database> {
        let word = self.word.clone().or_else(|| std::env::var_os(WORD_VARIABLE)).filter(|word| !word.is_empty());
        Database::named(name, word.as_deref(), site)
    }

    /// The database of the command line, or else the one that standard input names, if that is free.
    fn choose(&self, name: Option<&OsString>, is_input_free: bool, site: &Site, stop: &Stop) -> Result<Database> {
        let asked = match name {
            None if is_input_free || std::io::stdin().is_terminal() => {
                Script::input(stop).answer("WHICH DATABASE? ")?
            }
            name => name.cloned(),
        };
        self.open(&asked.ok_or_else(|| error!(Usage, "name the database"))?, site)
    }
}
