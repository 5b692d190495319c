//! `rollforward`: every command in one file.

use std::ffi::{CString, OsStr, OsString};
use std::path::Path;
use std::process::ExitCode;

use super::{Command, run_with, verbs};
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

/// Acts as the command that it is called by, or that its first argument names. Otherwise that is a verb.
pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let find = |(place, word): (usize, &OsString)| {
        let name = if place == 0 { Path::new(word).file_name()? } else { OsStr::new(word) };
        let (_, run) = COMMANDS.iter().find(|(definition, _)| name.eq_ignore_ascii_case(definition().get_name()))?;
        Some((place, CString::new(name.as_encoded_bytes().to_ascii_lowercase()).ok()?, run))
    };
    let Some((place, name, run)) = arguments.iter().take(2).enumerate().find_map(find) else {
        programs::run_all_from_this_file();
        return run_with::<verbs::Arguments>(arguments);
    };
    programs::run_all_from_this_file();
    // The name that ps and pkill go by.
    let _ = rustix::thread::set_name(&name);
    run(arguments[place..].to_vec())
}
