//! `dbutil`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Maintenance;
use super::report::{Report, moment};
use crate::base::text::{Lines, parse_keyword};
use crate::base::{Result, Stop, error, fail};
use crate::cli::print::Out;
use crate::cli::script::{Script, split};
use crate::cli::{Reported, stop_on_signals};
use crate::recover::database::{Database, Kind};
use crate::recover::utility::{Design, FLAGS, Status};
use crate::replicate::spec::split_once;
use crate::site::Site;

const SCHEMA_LINE_MAX_BYTES: usize = 16 << 20;

/// Create, erase and purge databases, and set their flags
#[derive(clap::Parser)]
#[command(name = "dbutil")]
pub struct Arguments {
    /// One command, word by word
    #[arg(value_name = "WORD", conflicts_with = "command")]
    words: Vec<OsString>,
    /// A command; repeat it for each. With none, they come from standard input
    #[arg(short, long, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// Print what SHOW finds as one JSON object, and all else on standard error
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    maintenance: Maintenance,
}

/// The parts of what SHOW prints.
#[derive(Clone, Copy, PartialEq)]
enum Shown {
    All,
    Flags,
    Word,
    Users,
    Sets,
}

const SHOWN: &[(&str, Shown)] = &[
    ("ALL", Shown::All),
    ("FLAGS", Shown::Flags),
    ("MAINT", Shown::Word),
    ("USERS", Shown::Users),
    ("CAPACITY", Shown::Sets),
];

fn setting(word: &OsStr) -> Option<(String, &OsStr)> {
    split_once(word, b'=').map(|(name, value)| (name.to_string_lossy().to_ascii_uppercase(), value))
}

fn read_schema(path: &Path) -> Result<String> {
    let (mut lines, mut schema, mut count) = (Lines::open(path, SCHEMA_LINE_MAX_BYTES)?, String::new(), 1);
    while let Some(line) = lines.next_line()? {
        schema.extend((std::mem::replace(&mut count, lines.number)..lines.number).map(|_| '\n'));
        schema += str::from_utf8(&line).map_err(|_| lines.locate(error!(Usage, "it is not valid UTF-8")))?;
    }
    Ok(schema)
}

fn design(name: &OsStr, options: &[OsString]) -> Result<Design> {
    let is_folder = name.as_bytes().ends_with(b"/") || Path::new(name).is_dir();
    Ok(match options.iter().map(|option| setting(option)).collect::<Option<Vec<_>>>().as_deref() {
        Some([]) if is_folder => Design::Records(Vec::new()),
        Some([]) => Design::Sqlite(String::new()),
        Some([(word, path)]) if word == "SCHEMA" => Design::Sqlite(read_schema(Path::new(path))?),
        Some([(word, names)]) if word == "SETS" => {
            Design::Records(split(names, |byte| *byte == b',')?.into_iter().map(Into::into).collect())
        }
        _ => fail!(Usage, "write: CREATE DB [SCHEMA=FILE | SETS=NAME,NAME...]"),
    })
}

fn show(status: &Status, part: Shown, out: &mut Out) -> Result<()> {
    let shows = |wanted| part == Shown::All || part == wanted;
    out.line(format_args!("For database {}", status.path))?;
    if part == Shown::All {
        out.line(if status.kind == Kind::Sqlite {
            "It is an SQLite database."
        } else {
            "It is a folder of record files."
        })?;
    }
    if shows(Shown::Word) {
        out.line(format_args!("Its creator is {}.", status.creator))?;
        out.line(if status.maint { "Maintenance word is set." } else { "Maintenance word is not present." })?;
    }
    if shows(Shown::Flags) {
        for (name, is_on) in [
            ("Access", status.access),
            ("Logging", status.logging),
            ("Recovery", status.recovery),
            ("Rollback", status.rollback),
        ] {
            out.line(format_args!("{name} is {}.", if is_on { "enabled" } else { "disabled" }))?;
        }
        out.line(
            status
                .stored_at
                .map_or("It has never been stored.".to_owned(), |time| format!("It was last stored {}.", moment(time))),
        )?;
        out.line(if status.store_flag { "DBSTORE flag is set." } else { "DBSTORE flag is not set." })?;
        let warnings =
            [(status.suspended, "Its recovery is suspended."), (status.bad, "BAD DATABASE: a load did not finish.")];
        warnings.iter().filter(|(holds, _)| *holds).try_for_each(|(_, text)| out.line(text))?;
    }
    if shows(Shown::Users) {
        out.line(if status.in_use { "It is in use." } else { "It is not in use." })?;
    }
    if shows(Shown::Sets) {
        out.table(["DATA SET", "ENTRIES"], status.sets.iter().map(|(name, count)| [name.clone(), count.to_string()]))?;
    }
    Ok(())
}

impl Arguments {
    fn set(database: &mut Database, options: &[OsString]) -> Result<&'static str> {
        match (options.first().and_then(|option| setting(option)), options.len()) {
            (Some((name, word)), 1) if name == "MAINT" && word.as_bytes().contains(&b'/') => {
                fail!(Usage, "a maintenance word cannot hold a slash")
            }
            (Some((name, word)), 1) if name == "MAINT" && word.is_empty() => {
                database.set_word(None).map(|()| "Maintenance word removed.")
            }
            (Some((name, word)), 1) if name == "MAINT" => {
                database.set_word(Some(word.as_bytes())).map(|()| "Maintenance word changed.")
            }
            (Some((name, value)), 1) if name == "BAD" && value.eq_ignore_ascii_case("NO") => {
                database.accept().map(|()| "The database is taken as good.")
            }
            _ => fail!(Usage, "write: SET DB MAINT=WORD, SET DB MAINT= or SET DB BAD=NO"),
        }
    }

    fn obey(&self, command: &str, words: &[OsString], site: &Site, stop: &Stop) -> Result<()> {
        if !["CREATE", "ERASE", "PURGE", "SHOW", "SET", "ENABLE", "DISABLE"].contains(&command) {
            fail!(
                Usage,
                "'{command}' is not a command; they are CREATE, ERASE, PURGE, SHOW, SET, ENABLE, DISABLE and EXIT"
            );
        }
        let (name, options) = words.split_first().ok_or_else(|| error!(Usage, "{command} needs a database"))?;
        let (mut database, mut report) = (self.maintenance.open(name, site)?, Report::new(self.json));
        let path = database.path.display().to_string();
        match (command, options) {
            ("CREATE", _) => database
                .create(&design(name, options)?, stop)
                .and_then(|()| report.say(format_args!("Database {path} has been CREATED."))),
            ("ERASE", []) => {
                database.erase(stop).and_then(|()| report.say(format_args!("Database {path} has been ERASED.")))
            }
            ("PURGE", []) => {
                database.purge(stop).and_then(|()| report.say(format_args!("Database {path} has been PURGED.")))
            }
            ("SET", _) => report.say(Self::set(&mut database, options)?),
            ("SHOW", [] | [_]) => {
                let part =
                    options.first().map_or(Ok(Shown::All), |word| parse_keyword(&word.to_string_lossy(), SHOWN))?;
                let status = database.status(matches!(part, Shown::All | Shown::Sets), stop)?;
                let mut out = Out::new();
                if self.json { out.json(&status) } else { show(&status, part, &mut out) }?;
                out.flush()
            }
            ("ENABLE" | "DISABLE", _) => {
                let list = options.iter().map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(",");
                let names: Vec<_> = list
                    .split([',', ' '])
                    .filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case("FOR"))
                    .collect();
                let flags = names.iter().map(|name| parse_keyword(name, FLAGS)).collect::<Result<Vec<_>>>()?;
                if flags.is_empty() {
                    fail!(Usage, "write: {command} DB FOR ACCESS,LOGGING,RECOVERY,ROLLBACK, or some of those");
                }
                database.set_flags(&flags, command == "ENABLE", stop)?;
                names.iter().try_for_each(|name| {
                    report.say(format_args!(
                        "{}{} is {}d.",
                        name[..1].to_uppercase(),
                        name[1..].to_lowercase(),
                        command.to_lowercase()
                    ))
                })
            }
            _ => fail!(
                Usage,
                "{command} does not take '{}'; put a path with spaces in quotes, or see --help",
                options[options.len() - 1].display()
            ),
        }
    }
}

impl crate::cli::Command for Arguments {
    const HELP: &str = include_str!("../help/dbutil.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        // A whole command in one argument is as good as one after -c.
        let mut script = match &self.words[..] {
            [command, words @ ..] if !words.is_empty() => {
                return Ok(self.obey(&command.to_string_lossy().to_ascii_uppercase(), words, site, &stop)?);
            }
            [] => Script::new(self.command.clone(), &stop),
            _ => Script::new(self.words.clone(), &stop),
        };
        let mut failure = None;
        while let Some((command, rest)) = script.command(">>")?.filter(|(command, _)| command != "EXIT") {
            failure =
                split(&rest, u8::is_ascii_whitespace).and_then(|words| self.obey(&command, &words, site, &stop)).err();
            match &failure {
                Some(error) if script.is_interactive() => log::error!("{error}"),
                Some(error) => return Err(script.locate(error.clone()).into()),
                None => {}
            }
        }
        script.check_not_empty()?;
        failure.map_or(Ok(()), |error| Err(Reported(error.kind().exit_code()).into()))
    }
}
