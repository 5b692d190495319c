//! Writing all of a database as a portable stream.
//!
//! It is an ordinary stream on serial volumes, with a history of its own. The first transaction is a memo that
//! holds the [`Label`]. The rest are the changes that build the database, cut into pieces of about a megabyte.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::database::{Database, Kind};
use crate::base::os::random;
use crate::base::stored::{StoredPath, checksum};
use crate::base::{Error, Result, Stop, error};
use crate::change::{self, Builder, Change, HistoryId, Mark, Origin, Position, Table, Time, Transaction};
use crate::journal::stream::{Ending, Preamble, StreamWriter};
use crate::records::usage::AccessMode;
use crate::site::root::Word;
use crate::store::volumes::{Media, VolumeWriter};

const PIECE_BYTES: u64 = 1 << 20;
pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Label {
    /// The version of this layout.
    pub(super) dbunload: u32,
    pub(super) path: StoredPath,
    pub(super) kind: Kind,
    pub(super) word: Option<Word>,
}

/// A table or a record file, and how many rows or records it has.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct DataSet {
    pub(crate) name: String,
    pub(crate) entries: u64,
    /// It is one that SQLite keeps by itself.
    pub(crate) automatic: bool,
}

/// Counts the entries of each set in a run of changes.
pub(super) struct Census<'a> {
    root: &'a Path,
    pub(super) sets: Vec<DataSet>,
}

impl<'a> Census<'a> {
    pub(super) fn new(root: &'a Path) -> Self {
        Self { root, sets: Vec::new() }
    }

    pub(super) fn note(&mut self, change: &Change<'_>) {
        let (name, automatic) = match change {
            Change::Table(table) => (table.name.clone(), crate::sqlite::has_prefix(&table.name, "sqlite_")),
            Change::File { path, .. } => {
                let within = path.strip_prefix(self.root).ok().filter(|rest| !rest.as_os_str().is_empty());
                (within.map(Path::as_os_str).or(path.file_name()).unwrap_or_default().to_string_lossy(), false)
            }
            Change::Row(_) | Change::Record(_) => {
                return self.sets.last_mut().into_iter().for_each(|set| set.entries += 1);
            }
            _ => return,
        };
        if self.sets.last().is_none_or(|last| last.name != name) {
            self.sets.push(DataSet { name: name.into_owned(), entries: 0, automatic });
        }
    }
}

/// Cuts changes into transactions, each of which names its file and table again.
struct Cutter {
    stream: StreamWriter<VolumeWriter>,
    builder: Builder,
    is_sqlite: bool,
    /// The file that is being written, and its last piece.
    file: Option<(PathBuf, Option<change::Link>)>,
    table: Option<Table<'static>>,
}

fn cannot_write(cause: std::io::Error) -> Error {
    cause.downcast().unwrap_or_else(|cause| error!(Output, "cannot write the stream: {cause}"))
}

impl Cutter {
    fn begin(&mut self) -> Result<()> {
        self.builder.begin(&Origin::here(0))?;
        match &self.file {
            Some((path, previous)) if self.is_sqlite => {
                self.builder.push(&Change::Database(change::Database::new(path, *previous)))
            }
            Some((path, previous)) => self.builder.push(&Change::File { path, previous: *previous }),
            None => Ok(()),
        }
    }

    fn cut(&mut self) -> Result<()> {
        let (body, last) = (self.builder.finish()?, self.stream.position());
        let body_check = checksum(body);
        let position = Position { seq: last.seq.next(), checksum: last.checksum.rotate_left(1) ^ body_check, ..last };
        self.file.iter_mut().for_each(|(_, previous)| *previous = Some(position.link()));
        let piece =
            Transaction { position, time: Time::now(), body, body_check, rewritten: true, place: None, parent: None };
        self.stream.write(&piece).map_err(cannot_write)
    }

    fn start_file(&mut self, path: &Path) -> Result<()> {
        self.cut()?;
        self.file = Some((path.to_owned(), None));
        self.begin()
    }

    fn push(&mut self, change: &Change<'_>) -> Result<()> {
        match change {
            Change::File { path, .. } => return self.start_file(path),
            Change::Base(base) => self.start_file(base.source)?,
            Change::Table(Table { name, identity, columns }) => {
                let own = |column: &change::Column<'_>| change::Column {
                    name: column.name.to_string().into(),
                    key: column.key,
                };
                self.table = Some(Table {
                    name: name.to_string().into(),
                    identity: *identity,
                    columns: columns.iter().map(own).collect(),
                });
            }
            Change::Row(_) | Change::Record(_) if self.builder.size_bytes() >= PIECE_BYTES => {
                self.cut().and_then(|()| self.begin())?;
                self.table.iter().try_for_each(|table| self.builder.push_table(table))?;
            }
            _ => {}
        }
        self.builder.push(change)
    }
}

impl Database {
    /// Gives the sets, and the number of volumes. `each_entry` is called for each row or record.
    pub(crate) fn unload(
        &mut self,
        media: &Media,
        encrypts: bool,
        stop: &Stop,
        each_entry: &dyn Fn(),
    ) -> Result<(Vec<DataSet>, usize)> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.root.check_good()?;
        let (kind, key) = (self.existing()?, self.site.key());
        if encrypts {
            key.check()?;
        }
        let start = Position { history: HistoryId(random()?), ..Position::NOWHERE };
        let preamble = Preamble { compressed: true, encrypted: encrypts, ..Preamble::at(start, None) };
        let stream = StreamWriter::new(VolumeWriter::new(media)?, &preamble, &key).map_err(cannot_write)?;
        let mut cutter = Cutter {
            stream,
            builder: Builder::new(self.site.home()),
            is_sqlite: kind == Kind::Sqlite,
            file: None,
            table: None,
        };
        let label = Label {
            dbunload: VERSION,
            path: StoredPath(self.path.clone()),
            kind,
            word: self.root.settings.word.clone(),
        };
        cutter.begin()?;
        cutter.push(&Change::Mark(
            Mark::Memo,
            &serde_json::to_string(&label).map_err(|cause| cannot_write(cause.into()))?,
        ))?;
        let mut census = Census::new(&self.path);
        self.walk(stop, &mut |change| {
            census.note(change);
            if matches!(change, Change::Row(_) | Change::Record(_)) {
                each_entry();
            }
            cutter.push(change)
        })?;
        cutter.cut()?;
        let mut volumes = cutter.stream.finish(Ending::Complete).map_err(cannot_write)?;
        volumes.finish().map(|()| (census.sets, volumes.volumes()))
    }
}
