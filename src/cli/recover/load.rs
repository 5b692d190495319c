//! `dbunload` and `dbload`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::{Destination, Maintenance};
use crate::base::Result;
use crate::cli::print::{Out, notice, progress};
use crate::cli::{Command, stop_on_signals};
use crate::recover::unload::DataSet;
use crate::site::Site;
use crate::store::volumes::Media;

/// Write all of a database as a portable stream
#[derive(clap::Parser)]
#[command(name = "dbunload")]
pub struct Unload {
    /// The database. Without it, standard input names it
    db: Option<OsString>,
    #[command(flatten)]
    destination: Destination,
    /// Print the counts as one JSON object
    #[arg(long, requires = "file")]
    json: bool,
    #[command(flatten)]
    maintenance: Maintenance,
}

/// Load what dbunload wrote into a database
#[derive(clap::Parser)]
#[command(name = "dbload")]
pub struct Load {
    /// The database. Without it, standard input names it
    db: Option<OsString>,
    /// The file or device to read; repeat it for each volume. The default is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// The name that the database had when it was unloaded, if that was another
    #[arg(long, value_name = "NAME")]
    from: Option<OsString>,
    /// Print the counts as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    maintenance: Maintenance,
}

fn lines(sets: &[DataSet]) -> impl Iterator<Item = String> {
    sets.iter().zip(1..).map(|(DataSet { name, entries, automatic }, number)| match automatic {
        true => format!("DATA SET {number}: AUTOMATIC MASTER ({name})"),
        false => format!("DATA SET {number}: {entries} ENTRIES ({name})"),
    })
}

fn print(sets: &[DataSet], volumes: usize, ending: [String; 2], as_json: bool) -> Result<()> {
    let mut out = Out::new();
    match as_json {
        true => out.json(&serde_json::json!({ "sets": sets, "volumes": volumes }))?,
        false => lines(sets).chain(ending).try_for_each(|line| out.line(line))?,
    }
    out.flush()
}

impl Command for Unload {
    const HELP: &str = include_str!("../help/dbunload.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), true, site, &stop)?;
        let (media, bar) = (self.destination.media(), progress(None, "entries"));
        let (sets, volumes) = database.unload(&media, self.destination.encrypt, &stop, &|| bar.inc(1))?;
        bar.finish_and_clear();
        let ending = [format!("END OF VOLUME {volumes}, 0 WRITE ERRORS RECOVERED"), "DATABASE UNLOADED".to_owned()];
        if media.devices.is_empty() {
            lines(&sets).chain(ending).for_each(notice);
            return Ok(());
        }
        Ok(print(&sets, volumes, ending, self.json)?)
    }
}

impl Command for Load {
    const HELP: &str = include_str!("../help/dbload.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let stop = stop_on_signals()?;
        let mut database = self.maintenance.choose(self.db.as_ref(), !self.file.is_empty(), site, &stop)?;
        let (media, bar) = (Media { devices: self.file, ..Media::default() }, progress(None, "entries"));
        let (sets, volumes) = database.load(&media, self.from.as_deref(), &stop, &|| bar.inc(1))?;
        bar.finish_and_clear();

        Ok(print(
            &sets,
            volumes,
            [format!("END OF VOLUME {volumes}, 0 READ ERRORS RECOVERED"), "DATABASE LOADED".to_owned()],
            self.json,
        )?)
    }
}
