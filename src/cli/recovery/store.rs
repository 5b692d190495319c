//! `dbstore` and `dbrestor`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::Maintenance;
use super::report::moment;
use crate::backup::{Seen, Storage, Summary};
use crate::cli::print::{Out, notice, progress};
use crate::cli::{Command, stop_on_signals};
use crate::crypto::Key;
use crate::error::{IoContext, Result, error, fail};
use crate::os::{Stop, StoppableInput, file};
use crate::recovery::database::Database;
use crate::site::Site;
use crate::text::parse_size;
use crate::volumes::Media;

/// Back up one database, with the stamp that dbrecov needs
#[derive(clap::Parser)]
#[command(name = "dbstore")]
pub struct Store {
    /// The database. Without it, standard input names it
    db: Option<OsString>,
    /// The file, device or URL to write; repeat it for each volume. The default is standard output
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// The most to put on one volume, such as 4GiB
    #[arg(short = 'm', long, value_name = "SIZE", value_parser = parse_size)]
    volume_size: Option<u64>,
    /// Encrypt with the site key
    #[arg(long)]
    encrypt: bool,
    /// Encrypt with the key in this file
    #[arg(long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    maintenance: Maintenance,
}

/// Restore what dbstore saved, ready to be rolled forward
#[derive(clap::Parser)]
#[command(name = "dbrestor")]
pub struct Restore {
    /// Where the database is to be. Without it, standard input says
    db: Option<OsString>,
    /// The file, device or URL to read; repeat it for each volume. The default is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// The name that the database had when it was stored, if that was another
    #[arg(long, value_name = "NAME")]
    from: Option<OsString>,
    /// Decrypt with the key in this file, and not with the site key
    #[arg(long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    maintenance: Maintenance,
}

fn conclusion(database: &Database, verb: &str, summary: &Summary) -> String {
    let stored = database.root.settings.stored_at.map(moment).unwrap_or_default();
    let start = summary.label.as_ref().and_then(|label| label.start).filter(|_| summary.journaled > 0);
    let stamp = start.map(|start| format!(", AT TRANSACTION {}", start.seq)).unwrap_or_default();
    format!("DATABASE {verb}: {}, AS OF {stored}{stamp}", database.path.display())
}

fn counting(bar: &indicatif::ProgressBar) -> impl FnMut(&Seen<'_>) -> Result<()> {
    |_| {
        bar.inc(1);
        Ok(())
    }
}

fn say(line: &str) -> Result<()> {
    let mut out = Out::new();
    out.line(line).and_then(|()| out.flush())
}

impl Command for Store {
    const HELP: &str = include_str!("../help/dbstore.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), true, site, &stop)?;
        let (is_piped, key) = (self.file.is_empty(), self.keyfile.as_deref().map_or_else(|| site.key(), Key::in_file));
        let mut storage =
            Storage::new(Media { devices: self.file, volume_max_bytes: self.volume_size, ..Media::default() }, key);
        storage.is_encrypted |= self.encrypt || self.keyfile.is_some();
        let bar = progress(None, "files");
        let summary = database.store(storage, &mut counting(&bar), &stop)?;
        bar.finish_and_clear();
        let line = conclusion(&database, "STORED", &summary);
        if is_piped {
            notice(line);
            return Ok(());
        }
        Ok(say(&line)?)
    }
}

/// A copy of a backup that comes through a pipe, since its label is read before the rest.
fn keep_piped(devices: &[PathBuf], site: &Site, stop: &Stop) -> Result<Option<std::fs::File>> {
    let mut input: Box<dyn std::io::Read> = match devices {
        [] if std::io::stdin().is_terminal() => fail!(Usage, "name the backup with -f, or give it on standard input"),
        [] => Box::new(StoppableInput(stop.clone())),
        [pipe] if pipe.metadata().is_ok_and(|found| found.file_type().is_fifo()) => {
            Box::new(std::fs::File::open(pipe).cannot("open", pipe)?)
        }
        _ => return Ok(None),
    };
    file::create_folder(site.home(), file::PRIVATE_FOLDER)?;
    let mut copy = tempfile::tempfile_in(site.home()).cannot("spool the backup in", site.home())?;
    match std::io::copy(&mut input, &mut copy).cannot("spool the backup in", site.home()) {
        _ if stop.requested() => Err(error!(Interrupted, "a signal stopped the restore")),
        outcome => outcome.map(|_| Some(copy)),
    }
}

impl Command for Restore {
    const HELP: &str = include_str!("../help/dbrestor.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), !self.file.is_empty(), site, &stop)?;
        let copy = keep_piped(&self.file, site, &stop)?;
        let of_copy = |copy: &std::fs::File| {
            vec![Path::new("/proc/self/fd").join(std::os::fd::AsRawFd::as_raw_fd(copy).to_string())]
        };
        let media = Media { devices: copy.as_ref().map_or(self.file, of_copy), ..Media::default() };
        let (storage, bar) = (
            Storage::new(media, self.keyfile.as_deref().map_or_else(|| site.key(), Key::in_file)),
            progress(None, "files"),
        );
        let summary = database.restore(&storage, self.from.as_deref(), &mut counting(&bar), &stop)?;
        bar.finish_and_clear();
        Ok(say(&conclusion(&database, "RESTORED", &summary))?)
    }
}
