//! `rollforward`: every command in one file.

use std::ffi::{CString, OsStr, OsString};
use std::path::Path;
use std::process::ExitCode;

use super::{Command, run_with, with_version};
use crate::site::programs;

type Entry = (fn() -> clap::Command, fn(Vec<OsString>) -> ExitCode);

const fn entry<C: Command>() -> Entry {
    (C::definition, run_with::<C>)
}

const COMMANDS: &[Entry] = &[
    entry::<super::create_file::Arguments>(),
    entry::<super::db::Pause>(),
    entry::<super::db::Remove>(),
    entry::<super::db::Resume>(),
    entry::<super::db::Shutdown>(),
    entry::<super::db::Start>(),
    entry::<super::db::Status>(),
    entry::<super::db::Warmstart>(),
    entry::<super::recover::load::Load>(),
    entry::<super::recover::dbrecov::Arguments>(),
    entry::<super::recover::store::Restore>(),
    entry::<super::recover::store::Dbstore>(),
    entry::<super::recover::load::Unload>(),
    entry::<super::recover::dbutil::Arguments>(),
    entry::<super::backup::jbackup::Arguments>(),
    entry::<super::jchmod::Arguments>(),
    entry::<super::jfile::Arguments>(),
    entry::<super::jlogadmin::Arguments>(),
    entry::<super::jlogdup::Arguments>(),
    entry::<super::jloglist::Arguments>(),
    entry::<super::jlogmonitor::Arguments>(),
    entry::<super::jlogsql::Arguments>(),
    entry::<super::jlogstatus::Arguments>(),
    entry::<super::jlogsync::Arguments>(),
    entry::<super::backup::jrestore::Arguments>(),
    entry::<super::jrscan::Arguments>(),
    entry::<super::shadow::nbctrl::Arguments>(),
    entry::<super::shadow::nbdir::Arguments>(),
    entry::<super::shadow::processes::Export>(),
    entry::<super::shadow::processes::Import>(),
    entry::<super::shadow::nbsqlsyn::Arguments>(),
];

pub(super) fn commands() -> impl Iterator<Item = clap::Command> {
    COMMANDS.iter().map(|(definition, _)| definition())
}

pub(super) fn definition() -> clap::Command {
    let summary = |command: clap::Command| {
        let name: &str = command.get_name().to_owned().leak();
        clap::Command::new(name).about(command.get_about().cloned().unwrap_or_default())
    };
    let command =
        clap::Command::new("rollforward").about("Run any command of the journaling, standby and recovery toolkit");
    let command = command.subcommands(commands().map(summary)).disable_help_subcommand(true);
    with_version(command.subcommand_required(true).arg_required_else_help(true), include_str!("help/rollforward.txt"))
}

/// Acts as the command that it is called by, or else that its first argument names.
pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let find = |(place, word): (usize, &OsString)| {
        let name = if place == 0 { Path::new(word).file_name()? } else { OsStr::new(word) };
        let (_, run) = COMMANDS.iter().find(|(definition, _)| name.eq_ignore_ascii_case(definition().get_name()))?;
        Some((place, CString::new(name.as_encoded_bytes().to_ascii_lowercase()).ok()?, run))
    };
    let Some((place, name, run)) = arguments.iter().take(2).enumerate().find_map(find) else {
        // This prints the help, the version or what is wrong, and exits.
        definition().get_matches_from(arguments);
        return ExitCode::from(2);
    };
    programs::run_all_from_this_file();
    // The name that ps and pkill go by.
    let _ = rustix::thread::set_name(&name);
    run(arguments[place..].to_vec())
}
