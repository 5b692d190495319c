//! `dbstore` and `dbrestor`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::report::moment;
use super::{Destination, Maintenance};
use crate::backup::{Seen, Storage, Summary};
use crate::base::Result;
use crate::cli::print::{Out, notice, progress};
use crate::cli::{Command, stop_on_signals};
use crate::recover::database::Database;
use crate::site::Site;
use crate::store::volumes::Media;

/// Back up one database, with the stamp that dbrecov needs
#[derive(clap::Parser)]
#[command(name = "dbstore")]
pub struct Dbstore {
    /// The database. Without it, standard input names it
    db: Option<OsString>,
    #[command(flatten)]
    destination: Destination,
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

impl Command for Dbstore {
    const HELP: &str = include_str!("../help/dbstore.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), true, site, &stop)?;
        let mut storage = Storage::new(self.destination.media(), self.keyfile.as_deref(), site);
        storage.is_encrypted |= self.destination.encrypt;
        let bar = progress(None, "files");
        let summary = database.store(storage, &mut counting(&bar), &stop)?;
        bar.finish_and_clear();
        let line = conclusion(&database, "STORED", &summary);
        if self.destination.file.is_empty() {
            notice(line);
            return Ok(());
        }
        Ok(say(&line)?)
    }
}

impl Command for Restore {
    const HELP: &str = include_str!("../help/dbrestor.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), !self.file.is_empty(), site, &stop)?;
        let media = Media { devices: self.file, ..Media::default() };
        let (storage, bar) = (Storage::new(media, self.keyfile.as_deref(), site), progress(None, "files"));
        let summary = database.restore(&storage, self.from.as_deref(), &mut counting(&bar), &stop)?;
        bar.finish_and_clear();
        Ok(say(&conclusion(&database, "RESTORED", &summary))?)
    }
}
