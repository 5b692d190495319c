//! The commands of SQL shadowing.

mod config;
mod console;
pub mod nbctrl;
pub mod nbdir;
pub mod nbsqlsyn;
pub mod processes;
mod show;

use super::Command;

pub(super) fn definitions() -> Vec<clap::Command> {
    vec![
        nbctrl::Arguments::definition(),
        nbdir::Arguments::definition(),
        processes::Export::definition(),
        processes::Import::definition(),
        nbsqlsyn::Arguments::definition(),
    ]
}
